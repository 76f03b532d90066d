"""Integers numbered from 0 in increasing order, with equal ones sharing a number."""

import numpy as np
import pandas as pd

from mtdesign._typing import Ints


def dense_ranks(values: Ints) -> tuple[Ints, Ints]:
    """Return each value's rank in a new array, and the distinct values in order."""
    low, high = int(values.min()), int(values.max())
    if high - low > 8 * len(values):
        codes, distinct = pd.factorize(values, sort=True, size_hint=len(values) // 2)
        return codes, distinct
    # A table beats hashing and sorting.
    offsets = np.subtract(values, low, dtype=np.intp)
    is_used = np.zeros(high - low + 1, dtype=bool)
    is_used[offsets] = True
    used = np.flatnonzero(is_used)
    if len(used) < len(is_used):
        rank = np.empty(len(is_used), dtype=np.min_scalar_type(len(used)))
        rank[used] = np.arange(len(used))
        offsets[:] = rank[offsets]
    return offsets, used + low


def one_row_each(codes: Ints, n_codes: int) -> Ints:
    """Return the place of a row with each code."""
    rows = np.empty(n_codes, dtype=np.intp)
    rows[codes] = np.arange(len(codes))
    return rows
