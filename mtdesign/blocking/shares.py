"""Shares as whole counts in a block, and options that differ by stratum."""

import math
from collections.abc import Mapping
from fractions import Fraction
from typing import Any

import numpy as np
import pandas as pd

from mtdesign._messages import first_few
from mtdesign.data.lookup import find_level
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


def by_stratum(
    given: Mapping[Any, Any], strata: pd.Index, option: str
) -> dict[int, Any]:
    """Key a mapping by each stratum's place."""
    levels = strata.tolist()
    return {
        find_level(k, levels, f"a stratum for {option}"): v for k, v in given.items()
    }
