"""A baseline back from a file, given the types and labels that its record states."""

import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from mtdesign.blocking.allow_list import named_columns
from mtdesign.data.tables.values import (
    distinct_values,
    is_categorical,
    is_missing,
    is_numeric,
    is_text,
)
from mtdesign.design import column_types as types
from mtdesign.design.draw_options import Plan
from mtdesign.design.records import digests
from mtdesign.design.spelling import READ_AS_MISSING
from mtdesign.design.typed_json import read_zone
from mtdesign.errors import DataError

_ZONED = re.compile(r"datetime64\[\w+, (.+)\]|timestamp\[\w+, tz=(.+?)\]\[pyarrow\]")
_TEXT = ("object", "str", "large_string", "category")


def as_stored(
    frame: pd.DataFrame, described: Mapping[str, Any], plan: Plan
) -> pd.DataFrame:
    """Undo what a reader did to the recorded columns, and no other change."""
    frame = frame.copy(deep=False)
    named = _labels_in_options(frame, plan)
    for number, place in digests.recorded_columns(frame, described).items():
        column = frame.iloc[:, place]
        dtype = described["dtypes"][number] if "dtypes" in described else None
        # Records without these details may still name the labels in their options.
        details = digests.text_details(named.get(column.name, []))
        details |= digests.details_of(described, number)
        # Columns of lists, say, have no type to restore.
        with suppress(DataError):
            restored = _with_labels(_with_type(column, dtype, details), dtype, details)
            if restored is not column:
                frame.isetitem(place, restored)
    return _with_lost_stratum(frame, described, plan)


def lost_labels(frame: pd.DataFrame, described: Mapping[str, Any]) -> dict[str, Any]:
    """By column, the labels that were read as missing and could not be put back."""
    lost = {}
    for number, place in digests.recorded_columns(frame, described).items():
        labels = digests.details_of(described, number).get("read_as_missing", [])
        labels = [label for label in labels if label]
        column = frame.iloc[:, place]
        if labels and is_missing(column).any() and not column.isin(labels).any():
            lost[described["columns"][number]] = labels
    return lost


def _with_type(
    column: pd.Series, dtype: str | None, details: Mapping[str, Any]
) -> pd.Series:
    if dtype is None or dtype == str(column.dtype) != "object":
        return column
    if is_categorical(column):
        column = column.astype(object).infer_objects()
    name, restored = dtype.lower(), None
    if zoned := _ZONED.fullmatch(dtype):
        with suppress(LookupError, TypeError, ValueError):
            restored = types.to_dates(column, read_zone(zoned[1] or zoned[2]))
    elif name.startswith(("datetime64", "timestamp")):
        restored = types.to_dates(column)
        if isinstance(column.dtype, pd.DatetimeTZDtype):
            # Release 0.2.0 kept a polars column's times in UTC, without their zone.
            restored = column.dt.tz_convert(None)
    elif name.startswith("date") or details.get("holds") == "date":
        restored = types.to_days(column)
    elif name.startswith(("timedelta", "duration")):
        restored = types.to_durations(column)
    elif name.startswith("bool"):
        restored = types.to_booleans(column)
    elif re.match(r"u?int\d|float|double", name):
        restored = column if is_numeric(column) else types.to_numbers(column)
        if restored is not None and restored.dtype.kind == "f":
            restored = _narrowed(restored, dtype)
    return column if restored is None else restored


def _narrowed(column: pd.Series, dtype: str) -> pd.Series:
    if dtype not in ("float16", "float32", "Float32"):
        return column
    is_too_large = np.isfinite(column) & (
        column.abs() > float(np.finfo(dtype.lower()).max)
    )
    return column if is_too_large.any() else column.astype(dtype)


def _with_labels(
    column: pd.Series, dtype: str | None, details: Mapping[str, Any]
) -> pd.Series:
    """Give codes back their leading zeros, and gaps the label that they were."""
    if not (dtype is None or dtype.startswith(_TEXT)):
        return column
    if is_numeric(column) and "width" in details:
        codes, values = distinct_values(column)
        texts = [types.as_code(value, details["width"]) for value in values]
        column = types.relabelled(column, codes, texts, None)
    labels = details.get("read_as_missing", [])
    return _filled(column, labels[0]) if len(labels) == 1 else column


def _filled(column: pd.Series, label: str) -> pd.Series:
    codes, values = distinct_values(column)
    if codes.min() >= 0 or label in values.tolist():
        return column
    labels = values.tolist()
    if not is_text(column):
        labels = [types.as_code(value, None) for value in labels]
    return types.relabelled(column, codes % (len(labels) + 1), [*labels, label], None)


def strata_options(plan: Plan) -> list[tuple[Any, Any]]:
    """List each `within`, with the option that has an entry for each of its strata."""
    made = plan.blocks if isinstance(plan.blocks, dict) else {}
    return [
        (plan.within, plan.shares),
        (made.get("within"), made.get("treated_fraction")),
    ]


def _labels_in_options(frame: pd.DataFrame, plan: Plan) -> dict[Any, list[Any]]:
    found = {name: list(levels) for name, levels in (plan.categories or {}).items()}
    for within, by_stratum in strata_options(plan):
        names = named_columns(frame, within)[0]
        for key in by_stratum if isinstance(by_stratum, Mapping) else ():
            parts = key if isinstance(key, tuple) and len(names) > 1 else (key,)
            for name, label in zip(names, parts, strict=False):
                found.setdefault(name, []).append(label)
    return found


def _with_lost_stratum(
    frame: pd.DataFrame, described: Mapping[str, Any], plan: Plan
) -> pd.DataFrame:
    """Find by the exact hash which label a stratum had, since none can be missing."""
    if len(frame) != described["rows"]:
        return frame
    for within, _ in strata_options(plan):
        for name in named_columns(frame, within)[0]:
            column = frame.get(name)
            if not isinstance(column, pd.Series) or not is_missing(column).any():
                continue
            for label in sorted(READ_AS_MISSING - {""}):
                tried = types.with_column(frame, name, _filled(column, label))
                if digests.is_exact_in_id_order(tried, described, plan.id):
                    return tried
    return frame
