"""Hashes that tell whether a frame is the one that a record describes."""

import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from mtdesign._typing import Floats
from mtdesign.blocking.baseline import csv_digest
from mtdesign.data.tables.frames import get_column
from mtdesign.data.tables.values import (
    distinct_values,
    is_categorical,
    is_numeric,
    parse_number,
)
from mtdesign.design.assignment import Assignment
from mtdesign.design.spelling import plain_text
from mtdesign.errors import DataError


def assignment_digest(assignment: Assignment, batch: int | None = None) -> str:
    """Hash the columns that the draw added, sorted by id, for all rows or one batch."""
    rows = assignment.id_order
    if batch is not None:
        rows = rows[assignment.batch[assignment.unit[rows]] == batch]
    return csv_digest(pd.DataFrame(assignment.new_columns()).iloc[rows])


def describe_input(rows: pd.DataFrame, id: str | None) -> dict[str, Any]:
    """Describe a baseline, given in id order."""
    return {
        "rows": len(rows),
        "columns": [str(name) for name in rows.columns],
        "sha256": csv_digest(rows),
        "dtypes": [str(dtype) for dtype in rows.dtypes],
        "column_digests": [column_digest(column) for _, column in rows.items()],
        "id_digest": None if id is None else column_digest(get_column(rows, id)),
    }


def column_digest(column: pd.Series) -> str:
    """Hash the values, however they are stored. Fractions count to seven digits."""
    if is_numeric(column):
        content = _number_bytes(column.to_numpy(dtype=float, na_value=np.nan))
        return hashlib.sha256(content).hexdigest()[:32]
    try:
        codes, values = distinct_values(column)
    except DataError:
        codes, values = distinct_values(column.map(str))
    texts = [*map(plain_text, values), ""]
    numbers = [parse_number(text) if text else np.nan for text in texts]
    if None in numbers:
        joined = "\0".join(np.array(texts, dtype=object)[codes])
        content = joined.encode(errors="backslashreplace")
    else:
        content = _number_bytes(np.array(numbers, dtype=float)[codes])
    return hashlib.sha256(content).hexdigest()[:32]


def _number_bytes(numbers: Floats) -> bytes:
    is_finite = np.isfinite(numbers)
    values = np.where(is_finite, numbers, 0.0)
    if (values % 1).any():
        # Readers and spreadsheets change the last bits, and Stata's floats keep 24.
        fraction, exponent = np.frexp(values)
        values = np.ldexp(np.round(fraction * 2**24), exponent - 24)
    kinds = np.isnan(numbers) + 2 * np.isposinf(numbers) + 3 * np.isneginf(numbers)
    return (values + 0.0).astype("<f8").tobytes() + kinds.astype("u1").tobytes()


def recorded_columns(
    frame: pd.DataFrame, described: Mapping[str, Any]
) -> dict[int, int]:
    """Map each recorded column that the frame has to its position there."""
    places: dict[str, list[int]] = {}
    for place, name in enumerate(frame.columns):
        places.setdefault(str(name), []).append(place)
    return {
        number: places[name].pop(0)
        for number, name in enumerate(described["columns"])
        if places.get(name)
    }


def as_stored(frame: pd.DataFrame, described: Mapping[str, Any]) -> pd.DataFrame:
    """Undo the changes of type that would change a draw, where the record has types."""
    frame = frame.copy(deep=False)
    if "dtypes" not in described:
        return frame
    for number, place in recorded_columns(frame, described).items():
        column, dtype = frame.iloc[:, place], described["dtypes"][number]
        if is_categorical(column) and dtype != "category":
            frame.isetitem(place, column.astype(object).infer_objects())
        elif dtype in ("float32", "Float32") and column.dtype.kind == "f":
            frame.isetitem(place, column.astype(dtype))
    return frame


def differing_columns(
    rows: pd.DataFrame, described: Mapping[str, Any]
) -> list[str] | None:
    """Name the recorded columns that the rows hold with other values.

    None means that this is not known: format 1 has one exact hash for all, which
    a file's rounding is enough to break.
    """
    places = recorded_columns(rows, described)
    if "column_digests" not in described:
        return [] if is_exact(rows, described) else None
    return [
        described["columns"][number]
        for number, place in places.items()
        if column_digest(rows.iloc[:, place]) != described["column_digests"][number]
    ]


def is_exact(rows: pd.DataFrame, described: Mapping[str, Any]) -> bool:
    """Whether the rows' recorded columns, as CSV text, are what was hashed."""
    places = list(recorded_columns(rows, described).values())
    return csv_digest(rows.iloc[:, places]) == described["sha256"]
