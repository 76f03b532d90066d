"""Integers numbered from 0 in increasing order, with equal ones sharing a number."""

import numpy as np
import pandas as pd

from mtdesign._typing import Ints


def dense_ranks(values: Ints) -> tuple[Ints, Ints]:
    """Return each value's rank, and the distinct values in order.

    Values that are their own ranks are not copied.
    """
    low, high = int(values.min()), int(values.max())
    if high - low > 8 * len(values):
        codes, distinct = pd.factorize(values, sort=True, size_hint=len(values) // 2)
        return codes, distinct
    # A table beats hashing and sorting.
    offsets = np.subtract(values, low, dtype=np.intp) if low else values
    offsets = offsets.astype(np.intp, copy=False)
    is_used = np.ones(high - low + 1, dtype=bool)
    if high - low > 1:
        is_used[:] = False
        is_used[offsets] = True
    if is_used.all():
        return offsets, np.arange(low, high + 1)
    used = np.flatnonzero(is_used)
    rank = np.empty(len(is_used), dtype=np.min_scalar_type(len(used)))
    rank[used] = np.arange(len(used), dtype=rank.dtype)
    return rank.take(offsets).astype(np.intp), used + low


def one_row_each(codes: Ints, n_codes: int) -> Ints:
    """Return the place of a row with each code, or -1 if there is none."""
    # Scattered writes are quicker in narrow integers, of which more fit in the cache.
    narrow = np.min_scalar_type(-len(codes) - 1)
    rows = np.full(n_codes, -1, dtype=narrow)
    rows[codes] = np.arange(len(codes), dtype=narrow)
    return rows.astype(np.intp)
