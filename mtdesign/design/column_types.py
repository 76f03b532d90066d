"""Values and columns as they come back from CSV, Stata or Excel, read one way."""

import datetime as dt
import re
import unicodedata
from collections.abc import Mapping
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from mtdesign._messages import first_few, show
from mtdesign._typing import Ints
from mtdesign.data.tables.frames import get_column
from mtdesign.data.tables.labels import Labels, as_text, label_text
from mtdesign.data.tables.values import distinct_values, is_categorical, parse_number
from mtdesign.design.draw_options import Plan
from mtdesign.errors import DataError, FormulaError

# Values as they come back from CSV, Stata or Excel, spelt one way.

# What pandas reads as missing.
READ_AS_MISSING = {"", "NA", "N/A", "n/a", "#NA", "#N/A", "<NA>", "NaT", "None"}
READ_AS_MISSING |= {"NaN", "nan", "-NaN", "-nan", "NULL", "null"}
FORMULA_SIGNS = ("=", "+", "-", "@")
_TRUTH = {"true": "1", "false": "0"}
_IDLE_FRACTION = re.compile(r"(?<=\d:\d\d:\d\d)(\.\d*[1-9])?\.?0*(?=$|[+-])")


def plain_text(value: Any) -> str:
    """Write a value so that its trip through a file changes nothing."""
    text = unicodedata.normalize("NFC", label_text(value).strip())
    if text.startswith("'") and text[1:].lstrip().startswith(FORMULA_SIGNS):
        text = text[1:].lstrip()
    if text in READ_AS_MISSING:
        return ""
    if text.isdecimal():
        return text.lstrip("0") or "0"
    if (number := parse_number(text)) is not None:
        return label_text(number)
    if ":" in text:
        text = _IDLE_FRACTION.sub(r"\1", text).removesuffix(" 00:00:00")
    return _TRUTH.get(text.casefold(), text)


def level_codes(column: pd.Series, levels: list[Any]) -> Ints:
    """Find each row among the levels: -1 if it is missing, and -2 if it is unknown."""
    codes, values = distinct_values(column)
    places = np.full(len(values), -2)
    # The exact spelling goes last, since it tells "7" from "07".
    for spell in (plain_text, label_text):
        known = {spell(level): place for place, level in enumerate(levels)}
        if len(known) == len(levels):
            found = [known.get(spell(value), -2) for value in values]
            places = np.where(np.array(found) >= 0, found, places).astype(np.intp)
    return np.append(places, -1)[codes]


def category_orders(frame: pd.DataFrame, plan: Plan) -> dict[Any, list[Any]] | None:
    """List the categories of columns that the draw reads, whose order affects it."""
    return {
        name: column.cat.categories.tolist()
        for name, column in frame.items()
        if is_categorical(column)
        and name not in (plan.id, plan.cluster)
        and plan.mentions(name)
    } or None


def with_categories(frame: pd.DataFrame, categories: Any) -> pd.DataFrame:
    """Make columns categorical, in the orders given."""
    if categories is None:
        return frame
    if not isinstance(categories, Mapping) or not all(
        isinstance(levels, list | tuple) and len(set(levels)) == len(levels)
        for levels in categories.values()
    ):
        raise FormulaError(
            "categories= maps columns to their distinct categories in order, as in "
            "{'schooling': ['low', 'middle', 'high']}."
        )
    frame = frame.copy(deep=False)
    for name, levels in categories.items():
        column = get_column(frame, name)
        if is_categorical(column) and column.cat.categories.tolist() == list(levels):
            continue
        codes = level_codes(column, list(levels))
        if (codes == -2).any():
            raise DataError(
                f"Column {show(name)} has {first_few(column[codes == -2].unique())}, "
                f"which its categories {first_few(levels)} lack. Correct one of them."
            )
        index = pd.Index(list(levels), tupleize_cols=False)
        frame[column.name] = pd.Categorical.from_codes(codes, index, ordered=True)
    return frame


# Columns given back a type that CSV, Stata or Excel took from them.
#
# Each function keeps every value as it is, or returns None: nothing is guessed.

_WHOLE = re.compile(r"([+-]?\d{1,400})(\.0*)?")
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([ T].*)?")
_TRUTH_VALUES = {"true": 1, "false": 0}


def exact_number(value: Any) -> int | float | None:
    """Read a number, a truth value or the text of either. Whole numbers stay exact."""
    if isinstance(value, int | np.integer | np.bool_):
        return int(value)
    if isinstance(value, float | np.floating):
        return float(value)
    text = str(value).strip().replace("\N{MINUS SIGN}", "-")
    if whole := _WHOLE.fullmatch(text):
        return int(whole[1])
    return _TRUTH_VALUES.get(text.casefold(), parse_number(text))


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


# Finds a column's values in another that a spreadsheet or Stata may have retyped.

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
