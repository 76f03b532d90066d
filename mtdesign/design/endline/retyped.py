"""Finds a column's values in another that a spreadsheet or Stata may have retyped."""

import unicodedata
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from mtdesign._typing import Ints
from mtdesign.data.tables.labels import Labels, as_text, label_text
from mtdesign.data.tables.values import distinct_values, parse_number

MISSING, UNKNOWN, AMBIGUOUS = -1, -2, -3


def common_codes(drawn: pd.Series, stated: pd.Series) -> tuple[Ints, Ints]:
    """Code both columns by the values of `drawn`, where "0007", 7 and "7.0" agree.

    A stated value may instead be MISSING, UNKNOWN, or AMBIGUOUS if it could be several.
    """
    ours, (codes, theirs) = Labels(*distinct_values(drawn)), distinct_values(stated)
    if ours.levels.inferred_type in ("mixed", "mixed-integer"):
        ours = as_text(ours)
    places = _find(ours.levels, theirs)
    if theirs.dtype.kind == "f" and theirs.dtype != ours.levels.dtype:
        # Beyond its whole numbers, a float stands for all of its neighbours.
        floats = theirs.to_numpy(dtype=f"f{theirs.dtype.itemsize}")
        places[abs(np.spacing(floats)) > 1] = AMBIGUOUS
    return ours.codes, np.append(places, MISSING)[codes]


def measurement_codes(drawn: pd.Series, stated: pd.Series) -> tuple[Ints, Ints]:
    """As `common_codes`, for values whose last digits a file may not have kept."""
    return common_codes(*map(_rounded, (drawn, stated)))


def _rounded(column: pd.Series) -> pd.Series:
    if column.dtype.kind != "f":
        return column
    values = column.to_numpy(dtype=float, na_value=np.nan)
    with np.errstate(all="ignore"):
        return pd.Series(np.where(values % 1 == 0, values, values.astype(np.float32)))


def _find(ours: pd.Index, theirs: pd.Index) -> Ints:
    are_numbers = ours.dtype.kind in "iuf" and theirs.dtype.kind in "iuf"
    if are_numbers or ours.inferred_type == theirs.inferred_type:
        places = ours.get_indexer(theirs)
        if are_numbers or (places >= 0).all():
            return np.where(places < 0, UNKNOWN, places)
    by_text = {label_text(value): place for place, value in enumerate(ours.tolist())}
    by_key: dict[Any, int] = {}
    for place, key in enumerate(map(_key, ours.tolist())):
        by_key[key] = AMBIGUOUS if key in by_key else place

    def find(value: Any) -> int:
        # The number 7 is no evidence for "7" against "007".
        if isinstance(value, str) and value in by_text:
            return by_text[value]
        return by_key.get(_key(value), by_text.get(label_text(value), UNKNOWN))

    return np.array(list(map(find, theirs.tolist())), dtype=np.intp)


def _key(value: Any) -> Any:
    """Reduce a label to what survives retyping: its number, or its trimmed text."""
    if not isinstance(value, str):
        # A Decimal cannot be compared with NumPy's integers.
        return int(value) if isinstance(value, np.integer) else value
    number = parse_number(value)
    if number is None:
        return unicodedata.normalize("NFC", value.strip())
    # Long ids have more digits than a float.
    exact = Decimal(value.strip().replace("\N{MINUS SIGN}", "-"))
    return exact if number.is_integer() else number
