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
from mtdesign.errors import DesignError, FormulaError

_LARGEST_DENOMINATOR = 1000
# The draw multiplies a block's size by a number of units, within 64 bits.
_LARGEST_BLOCK = 10**10


def check_block_size(size: int, what: str) -> None:
    """Refuse counts that no experiment has, before they overflow."""
    if size > _LARGEST_BLOCK:
        raise DesignError(
            f"{what} asks for blocks of over {_LARGEST_BLOCK:,} units. Give smaller "
            "numbers: a block needs only enough units to hold the arms' shares."
        )


def whole_counts(shares: list[Any], what: str) -> list[int]:
    """Return the smallest whole counts that have the given positive shares."""
    counts = _whole_counts(shares, what)
    check_block_size(sum(counts), what)
    return counts


def _whole_counts(shares: list[Any], what: str) -> list[int]:
    if all(isinstance(share, int | np.integer) and share > 0 for share in shares):
        return [int(share) for share in shares]
    try:
        values = np.array(shares, dtype=float)
    except (OverflowError, TypeError, ValueError):
        values = np.array([np.nan])
    if values.ndim != 1 or not np.isfinite(values).all():
        values = np.array([np.nan])
    if (values > 0).all() and (values % 1 == 0).all():
        return [int(value) for value in values]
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


def place_of(label: Any, labels: list[Any]) -> int:
    """Find a label as `by_label` does, or return -1."""
    try:
        return find_level(_as_meant(label, labels), labels, "")
    except FormulaError:
        return -1


def _as_meant(key: Any, labels: list[Any]) -> Any:
    """Read a tuple that a record of format 1 wrote as the text of a list."""
    if isinstance(key, str) and key.startswith("[") and isinstance(labels[0], tuple):
        with suppress(MemoryError, RecursionError, SyntaxError, TypeError, ValueError):
            return tuple(ast.literal_eval(key))
    return key
