"""Values as they come back from CSV, Stata or Excel, spelt one way."""

import re
import unicodedata
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from mtdesign._messages import first_few, show
from mtdesign._typing import Ints
from mtdesign.data.tables.frames import get_column
from mtdesign.data.tables.labels import label_text
from mtdesign.data.tables.values import distinct_values, is_categorical, parse_number
from mtdesign.design.draw_options import Plan
from mtdesign.errors import DataError, FormulaError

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
