"""The rows that statsmodels' `subset=` picks: by a mask, or by index labels."""

from typing import Any

import numpy as np
import pandas as pd

from mtdesign._messages import first_few
from mtdesign._typing import Bools
from mtdesign.errors import DataError, FormulaError


def subset_mask(index: pd.Index, subset: Any) -> Bools:
    """Mark the chosen rows, refusing a choice that could be read in two ways."""
    if isinstance(subset, slice):
        return _from_slice(index, subset)
    if not pd.api.types.is_list_like(subset) or getattr(subset, "ndim", 1) != 1:
        raise FormulaError(
            "subset= takes a boolean mask, a list of index labels, or an expression "
            f"such as 'age > 40'; not this {type(subset).__name__}."
        )
    if not isinstance(subset, pd.Series):
        subset = subset if isinstance(subset, np.ndarray) else list(subset)
        subset = pd.Series(subset, index if len(subset) == len(index) else None)
        if len(subset) != len(index) and is_mask(subset):
            raise DataError(
                f"The mask in subset= has {len(subset):,} entries for {len(index):,} "
                "rows. Compute it on the same frame."
            )
    return (_from_mask if is_mask(subset) else _from_labels)(index, subset)


def is_mask(values: pd.Series) -> bool:
    return pd.api.types.infer_dtype(values) == "boolean" or values.dtype.kind == "b"


def _from_slice(index: pd.Index, labels: slice) -> Bools:
    mask = np.zeros(len(index), dtype=bool)
    try:
        mask[index.slice_indexer(labels.start, labels.stop, labels.step)] = True
    except (KeyError, TypeError) as error:
        raise DataError(
            f"subset={labels} is not a range of the index ({error}). Pass a mask."
        ) from None
    return mask


def _from_mask(index: pd.Index, mask: pd.Series) -> Bools:
    if not mask.index.equals(index):
        if not (mask.index.is_unique and index.isin(mask.index).all()):
            raise DataError(
                "The index of the mask in subset= is not the data's. Compute it on the "
                "same frame, or pass a NumPy array to match rows by position."
            )
        mask = mask.reindex(index)
    if mask.hasnans:
        raise DataError(
            f"subset= is missing in rows {first_few(index[mask.isna().to_numpy()])}. "
            "Say whether they are in, for example with .fillna(False)."
        )
    return mask.to_numpy(dtype=bool)


def _from_labels(index: pd.Index, labels: pd.Series) -> Bools:
    flat = index.to_flat_index()
    try:
        given = labels.value_counts(dropna=False)
        held = flat.value_counts(dropna=False).reindex(given.index, fill_value=0)
    except TypeError:
        raise FormulaError("subset= must be a flat list of index labels.") from None
    unknown = (held == 0) & (given > 0)
    if unknown.any():
        raise DataError(
            "subset= has labels that the index lacks: "
            f"{first_few(given.index[unknown])}. Correct them, or pass a boolean mask."
        )
    # A mask of 0 and 1 would otherwise be read as the first two rows, many times over.
    repeated = (given > 1) & (given != held)
    if repeated.any():
        raise DataError(
            f"subset= repeats the index labels {first_few(given.index[repeated])}. "
            "Pass each once, or a mask of True and False."
        )
    return flat.isin(labels)
