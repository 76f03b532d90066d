"""Tables from any source as pandas frames, and their columns by name."""

import unicodedata
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from mtdesign._messages import first_few, show, suggestion
from mtdesign._typing import Bools
from mtdesign.data.tables.values import is_missing
from mtdesign.errors import DataError, FormulaError


def as_frame(data: Any, role: str = "data") -> pd.DataFrame:
    """Return a frame that later changes to the caller's rows or columns leave alone."""
    library = type(data).__module__.partition(".")[0]
    if isinstance(data, pd.DataFrame):
        frame = data.copy(deep=not _copies_on_write())
    elif library == "polars" and hasattr(data, "lazy"):
        columns = data.lazy().collect().get_columns()
        frame = pd.DataFrame({column.name: _from_polars(column) for column in columns})
    elif library == "pyarrow" and hasattr(data, "column_names"):
        frame = data.to_pandas(integer_object_nulls=True)
    elif isinstance(data, Mapping):
        try:
            frame = pd.DataFrame(dict(data))
        except (ValueError, TypeError) as error:
            raise DataError(f"The columns of {role} do not line up: {error}") from None
    else:
        raise DataError(
            f"{role} must be a pandas or polars DataFrame, not {type(data).__name__}."
        )
    if len(frame) == 0:
        raise DataError(f"{role} has no rows. Check how it was read or filtered.")
    return frame


def _copies_on_write() -> bool:
    """Whether pandas itself keeps edits to a frame out of its shallow copies."""
    return not pd.__version__.startswith("2.") or pd.options.mode.copy_on_write is True


def _from_polars(column: Any) -> Any:
    kind = type(column.dtype).__name__
    if kind == "Enum":
        return pd.Categorical(column.to_list(), column.dtype.categories.to_list())
    if column.dtype.is_integer() and column.null_count():
        # Floats would round large ids.
        return pd.array(column.to_list())
    if zone := getattr(column.dtype, "time_zone", None):
        # NumPy has no zones, so polars hands over the instants in UTC.
        return pd.DatetimeIndex(column.to_numpy(), tz="UTC").tz_convert(zone).array
    return column.to_numpy()


def find_column(frame: pd.DataFrame, name: object) -> Hashable | None:
    """Return the column or index level that `name` means, or None."""
    if not isinstance(name, Hashable):
        raise FormulaError(
            f"Name one column here, as text; a {type(name).__name__} will not do. Put "
            "the values in a column of the data first."
        )
    if name in frame.columns or (name is not None and name in frame.index.names):
        return name
    if isinstance(name, str):
        # Accents have two encodings, and Python normalizes the names in a formula.
        normal = unicodedata.normalize("NFKC", name)
        for column in [*frame.columns.tolist(), *filter(None, frame.index.names)]:
            if unicodedata.normalize("NFKC", str(column)) == normal:
                return column
    return None


def get_column(frame: pd.DataFrame, name: object) -> pd.Series:
    """Return one column, or say which one was probably meant."""
    found = find_column(frame, name)
    if found is None:
        hint = suggestion(name, frame.columns)
        raise FormulaError(
            f"The data have no column {show(name)}."
            + (hint or f" The columns are {first_few(frame.columns, 12)}.")
        )
    if found not in frame.columns:
        if frame.index.names.count(found) > 1:
            raise DataError(
                f"The name {show(name)} is duplicated: several index levels have it. "
                "Rename them with rename_axis()."
            )
        level: Any = found  # pandas takes any name here, but declares only text.
        return pd.Series(frame.index.get_level_values(level), frame.index, name=found)
    column = frame[found]
    if isinstance(column, pd.DataFrame):
        raise DataError(
            f"The column name {show(name)} is duplicated: {column.shape[1]} columns "
            "have it. Rename or drop all but one."
        )
    return column


def empty_rows(frame: pd.DataFrame, among: Bools | None = None) -> Bools:
    """Find the rows with no value at all, such as a spreadsheet's blank lines."""
    empty = np.ones(len(frame), dtype=bool) if among is None else among.copy()
    for place in range(frame.shape[1]):
        if empty.any():
            empty[empty] = is_missing(frame.iloc[:, place][empty])
    return empty


def name_rows(frame: pd.DataFrame, rows: np.ndarray) -> str:
    """Name some rows, given by mask or position, by their index labels."""
    labels = frame.index[rows]
    return f"row{'s' if len(labels) > 1 else ''} {first_few(labels)}"
