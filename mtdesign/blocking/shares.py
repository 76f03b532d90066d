"""Shares as whole counts in a block, and options that differ by stratum."""

import ast
import math
from collections.abc import Mapping
from contextlib import suppress
from fractions import Fraction
from typing import Any

import numpy as np

from mtdesign._messages import first_few
from mtdesign.data.tables.lookup import find_level
from mtdesign.errors import DesignError

_LARGEST_DENOMINATOR = 1000


def whole_counts(shares: list[Any], what: str) -> list[int]:
    """Return the smallest whole counts that have the given positive shares."""
    if all(isinstance(share, int | np.integer) and share > 0 for share in shares):
        return [int(share) for share in shares]
    try:
        values = np.array(shares, dtype=float)
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if (values > 0).all() and (values % 1 == 0).all():
        return values.astype(int).tolist()
    if not ((values > 0).all() and abs(values.sum() - 1) < 1e-9):
        raise DesignError(
            f"{what} needs positive whole counts, or positive shares that sum to 1, "
            f"not {first_few(shares)}."
        )
    fractions = [Fraction(v).limit_denominator(_LARGEST_DENOMINATOR) for v in values]
    if abs(np.array(fractions, dtype=float) - values).max() > 1e-9:
        raise DesignError(
            f"The shares {first_few(shares)} in {what} are not ratios of small whole "
            "numbers. Write a third as 1 / 3, or give counts."
        )
    denominator = math.lcm(*(fraction.denominator for fraction in fractions))
    return [int(fraction * denominator) for fraction in fractions]


def fraction_counts(fraction: float) -> list[int]:
    """Return the untreated and the treated in the smallest block with this fraction."""
    return whole_counts([1 - fraction, fraction], "treated_fraction")


def by_label(given: Mapping[Any, Any], labels: list[Any], what: str) -> dict[int, Any]:
    """Key a mapping by each label's place."""
    return {find_level(_as_meant(k, labels), labels, what): v for k, v in given.items()}


def _as_meant(key: Any, labels: list[Any]) -> Any:
    """Read a tuple that a record of format 1 wrote as the text of a list."""
    if isinstance(key, str) and key.startswith("[") and isinstance(labels[0], tuple):
        with suppress(SyntaxError, TypeError, ValueError):
            return tuple(ast.literal_eval(key))
    return key
