"""Columns given back a type that CSV, Stata or Excel took from them.

Each function keeps every value as it is, or returns None: nothing is guessed.
"""

import datetime as dt
import re
from typing import Any

import numpy as np
import pandas as pd

from mtdesign.data.tables.labels import label_text
from mtdesign.data.tables.values import distinct_values, parse_number

_WHOLE = re.compile(r"([+-]?\d{1,400})(\.0*)?")
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([ T].*)?")
_TRUTH = {"true": 1, "false": 0}


def exact_number(value: Any) -> int | float | None:
    """Read a number, a truth value or the text of either. Whole numbers stay exact."""
    if isinstance(value, int | np.integer | np.bool_):
        return int(value)
    if isinstance(value, float | np.floating):
        return float(value)
    text = str(value).strip().replace("\N{MINUS SIGN}", "-")
    if whole := _WHOLE.fullmatch(text):
        return int(whole[1])
    return _TRUTH.get(text.casefold(), parse_number(text))


def relabelled(like: pd.Series, codes: Any, values: list[Any], dtype: Any) -> pd.Series:
    """Spell out codes, -1 being a gap, as a column with the index and name given."""
    array = pd.Series(values, dtype=dtype).array.take(codes, allow_fill=True)
    return pd.Series(array, like.index, array.dtype, like.name)


def to_numbers(column: pd.Series) -> pd.Series | None:
    codes, values = distinct_values(column)
    numbers: list[Any] = list(map(exact_number, values.tolist()))
    if None in numbers:
        return None
    dtype: Any = float
    if any(isinstance(n, int) and abs(n) >= 2**53 for n in numbers):
        dtype = object
    if all(isinstance(n, int) and abs(n) < 2**63 for n in numbers):
        # With gaps NumPy's integers become floats, which round the long ones.
        dtype = "Int64" if dtype is object and (codes < 0).any() else np.int64
    return relabelled(column, codes, numbers, dtype)


def to_booleans(column: pd.Series) -> pd.Series | None:
    codes, values = distinct_values(column)
    numbers = list(map(exact_number, values.tolist()))
    if not set(numbers) <= {0, 1}:
        return None
    dtype = "boolean" if (codes < 0).any() else bool
    return relabelled(column, codes, list(map(bool, numbers)), dtype)


def to_dates(column: pd.Series, zone: Any = None) -> pd.Series | None:
    """Read dates, and text in ISO 8601: 01/02/2024 could be either of two days.

    Times that state their zone are moved to `zone`. Those that do not, must have none.
    """
    if column.dtype.kind == "M" and not isinstance(column.dtype, pd.ArrowDtype):
        if (column.dt.tz is None) != (zone is None):
            return None
        return column if zone is None else column.dt.tz_convert(zone)
    codes, values = distinct_values(column)
    if not all(
        isinstance(value, dt.date) or _ISO_DATE.fullmatch(str(value).strip())
        for value in values
    ):
        return None
    try:
        stamps = [pd.Timestamp(v.strip() if isinstance(v, str) else v) for v in values]
        if any((stamp.tz is None) != (zone is None) for stamp in stamps):
            return None
        dates = pd.to_datetime(stamps, utc=zone is not None)
        dates = dates if zone is None else dates.tz_convert(zone)
    except (OverflowError, ValueError):
        return None
    return pd.Series(
        dates.array.take(codes, allow_fill=True), column.index, name=column.name
    )


def to_days(column: pd.Series) -> pd.Series | None:
    """Read dates without a time of day, as Python's own."""
    stamps = to_dates(column)
    if stamps is None or not stamps.dt.normalize().equals(stamps):
        return None
    return stamps.dt.date.astype(object).where(stamps.notna(), None)


def to_durations(column: pd.Series) -> pd.Series | None:
    """Read durations, but not bare numbers, whose unit is unknown."""
    values = distinct_values(column)[1]
    if not all(isinstance(v, dt.timedelta) or " day" in str(v) for v in values):
        return None
    try:
        return pd.to_timedelta(column.astype(object))
    except (OverflowError, TypeError, ValueError):
        return None


def padded_width(labels: list[Any]) -> int | None:
    """Return the width of codes such as "01" and "12", if zeros pad them to one."""
    digits = [label for label in labels if isinstance(label, str) and label.isdecimal()]
    widths = set(map(len, digits))
    is_padded = any(label.startswith("0") and label != "0" for label in digits)
    return widths.pop() if is_padded and len(widths) == 1 else None


def as_code(value: Any, width: int | None) -> str:
    """Write a number as text, with the zeros in front that a reader dropped."""
    text = label_text(value)
    return text.zfill(width or 0) if text.isdecimal() else text


def single_names(frame: pd.DataFrame) -> dict[Any, None]:
    """List, in order, the columns and index levels that a name picks out."""
    levels = [n for n in frame.index.names if frame.index.names.count(n) == 1]
    columns = frame.columns[~frame.columns.duplicated(keep=False)]
    levels = [name for name in levels if name not in (None, *frame.columns)]
    return dict.fromkeys([*columns, *levels])


def with_column(frame: pd.DataFrame, name: Any, column: pd.Series) -> pd.DataFrame:
    """Return the frame with a column, or an index level, replaced."""
    frame = frame.copy(deep=False)
    if name in frame.columns:
        frame[name] = column.set_axis(frame.index)
    elif frame.index.nlevels == 1:
        frame.index = pd.Index(column, name=name, tupleize_cols=False)
    else:
        levels = [
            column.array if own == name else frame.index.get_level_values(place)
            for place, own in enumerate(frame.index.names)
        ]
        frame.index = pd.MultiIndex.from_arrays(levels, names=frame.index.names)
    return frame
