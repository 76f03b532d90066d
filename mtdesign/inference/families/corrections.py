"""Corrections that need only the p-values."""

import numpy as np

from mtdesign._typing import Floats

_GRID = np.arange(1, 1001) / 1000
# A p-value that equals its threshold is rejected, whichever way the two were rounded.
_ROUNDING = 1 + 1e-12


def holm(pvalues: Floats) -> Floats:
    """Return Holm's (1979) step-down p-values."""
    order, adjusted = np.argsort(pvalues), np.empty(len(pvalues))
    steps = pvalues[order] * np.arange(len(pvalues), 0, -1)
    adjusted[order] = np.maximum.accumulate(steps)
    return np.minimum(adjusted, 1)


def benjamini_hochberg(pvalues: Floats) -> Floats:
    """Return the least false discovery rate at which each is rejected (1995)."""
    order, adjusted = np.argsort(-pvalues), np.empty(len(pvalues))
    steps = pvalues[order] * len(pvalues) / np.arange(len(pvalues), 0, -1)
    adjusted[order] = np.minimum.accumulate(steps)
    return adjusted


def sharpened(pvalues: Floats) -> Floats:
    """Return Anderson's (2008) q-values: the least q at which two stages reject.

    The first stage, at q / (1 + q), rejects r of m. The second is at that level times
    m / (m - r) (Benjamini, Krieger and Yekutieli 2006).
    """
    plain, level = benjamini_hochberg(pvalues)[:, None], _GRID / (1 + _GRID) * _ROUNDING
    kept = (plain > level).sum(axis=0)
    rejected = plain * kept <= level * len(pvalues)
    return np.where(rejected, _GRID, 1.0).min(axis=1)
