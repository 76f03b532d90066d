"""The score of any blocking against a known index."""

from typing import Any

import numpy as np
import pandas as pd

from mtdesign._messages import first_few
from mtdesign.blocking.blocking_result import Blocking
from mtdesign.data.tables.labels import ordered_labels
from mtdesign.data.tables.values import as_numbers
from mtdesign.errors import DataError, DesignError


def blocking_loss(blocks: Any, index: Any) -> float:
    """Return the part of the estimator's variance that the blocks control.

    Over blocks of size n, this is the sum of (g_i - g_j)^2 / (n - 1) over all two
    members. With half of each block treated it is N^2 times the variance that
    assignment adds, for N units.

    Parameters
    ----------
    blocks : Blocking or array_like
        Each unit's block. Units without one are skipped.
    index : array_like
        Each unit's expected outcome if treated plus that if untreated, g.

    Returns
    -------
    float

    References
    ----------
    Bai (2020), equation (2.47).
    """
    labels = blocks.labels if isinstance(blocks, Blocking) else pd.Series(blocks)
    has_index = isinstance(blocks, Blocking | pd.Series) and isinstance(
        index, pd.Series
    )
    if has_index and not labels.index.equals(index.index):
        if not index.index.is_unique:
            raise DataError("index has other rows than the blocks. Align the two.")
        index = index.reindex(labels.index)
    if np.shape(index) != (len(labels),):
        raise DataError(
            f"index must give one number for each of {len(labels):,} units."
        )
    codes = ordered_labels(labels).codes
    values = as_numbers(pd.Series(index), "index")[codes >= 0]
    if np.isnan(values).any():
        rows = labels.index[codes >= 0][np.isnan(values)]
        raise DataError(f"index is missing in rows {first_few(rows)}. Fill it in.")
    codes = codes[codes >= 0]
    sizes = np.bincount(codes)
    if len(sizes) == 0 or sizes.min() < 2:
        raise DesignError(
            "The loss needs blocks of at least two units. Merge the single ones."
        )
    deviations = values - (np.bincount(codes, values) / sizes)[codes]
    return float(np.bincount(codes, deviations**2) @ (sizes / (sizes - 1)))
