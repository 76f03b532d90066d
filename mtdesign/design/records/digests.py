"""Hashes that tell whether a frame is the one that a record describes."""

import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from mtdesign._typing import Floats, Ints
from mtdesign.blocking.baseline import csv_digest
from mtdesign.data.tables.frames import get_column
from mtdesign.data.tables.values import (
    distinct_values,
    is_numeric,
    parse_number,
)
from mtdesign.design.assignment import Assignment, id_order
from mtdesign.design.column_types import exact_number, padded_width, to_numbers
from mtdesign.design.spelling import READ_AS_MISSING, plain_text
from mtdesign.errors import DataError

WIDEST_CODE = 40


def assignment_digest(assignment: Assignment, batch: int | None = None) -> str:
    """Hash the columns that the draw added, sorted by id, for all rows or one batch."""
    rows = assignment.id_order
    if batch is not None:
        rows = rows[assignment.batch[assignment.unit[rows]] == batch]
    return csv_digest(pd.DataFrame(assignment.new_columns()).iloc[rows])


def describe_input(rows: pd.DataFrame, id: str | None) -> dict[str, Any]:
    """Describe a baseline, given in id order."""
    described = {
        "rows": len(rows),
        "columns": [str(name) for name in rows.columns],
        "sha256": csv_digest(rows),
        "dtypes": [str(dtype) for dtype in rows.dtypes],
        "column_digests": [column_digest(column) for _, column in rows.items()],
        "id_digest": None if id is None else column_digest(get_column(rows, id)),
    }
    # These keys are left out where they have nothing to say, as in older records.
    details = [_column_details(column) for _, column in rows.items()]
    if any(details):
        described["column_details"] = details
    if id is not None and (digest := _stored_long_digest(get_column(rows, id))):
        described["id_long_digest"] = digest
    return described


def details_of(described: Mapping[str, Any], number: int) -> Mapping[str, Any]:
    return described["column_details"][number] if "column_details" in described else {}


def _column_details(column: pd.Series) -> dict[str, Any]:
    """Say what a column's dtype and digest do not, and a CSV file would lose."""
    details: dict[str, Any] = {}
    if digest := _stored_long_digest(column):
        details["long_digest"] = digest
    if column.dtype.kind not in "OU":
        return details
    try:
        codes, values = distinct_values(column)
    except DataError:  # lists, which no reader gives back
        return details
    details |= text_details(values.tolist())
    if "read_as_missing" in details and (codes < 0).any():
        details["read_as_missing"].insert(0, "")
    if values.inferred_type == "string" and all(map(str.isdecimal, values)):
        # Codes without zeros in front are still text.
        is_bare = not any(v.startswith("0") and v != "0" for v in values)
        details |= {"width": 1} if is_bare and len(values) else {}
    if column.dtype == object and values.inferred_type == "date":
        details["holds"] = "date"
    return details


def text_details(labels: list[Any]) -> dict[str, Any]:
    """Describe the labels that a reader takes for gaps, or strips of their zeros."""
    texts = {label for label in labels if isinstance(label, str)}
    details: dict[str, Any] = {}
    if lost := sorted(texts & READ_AS_MISSING):
        details["read_as_missing"] = lost
    width = padded_width(list(texts))
    if width and width <= WIDEST_CODE:
        details["width"] = width
    return details


def _distinct(column: pd.Series) -> tuple[Ints, pd.Index]:
    try:
        return distinct_values(column)
    except DataError:
        return distinct_values(column.map(str))


def long_digest(column: pd.Series) -> str | None:
    """Hash exactly the whole numbers from 2**53 up, which `column_digest` rounds."""
    if column.dtype.kind in "bMm":
        return None
    if is_numeric(column):
        sizes = abs(column.to_numpy(dtype=float, na_value=np.nan))
        if not (sizes >= 2**53).any():
            return None
    codes, values = _distinct(column)
    texts = [*map(_long_text, values.tolist()), ""]
    if not any(texts):
        return None
    joined = "\0".join(np.array(texts, dtype=object)[codes])
    return hashlib.sha256(joined.encode()).hexdigest()[:32]


def _long_text(value: Any) -> str:
    if isinstance(value, str) and len(value) < 16:
        return ""
    number = exact_number(value)
    if isinstance(number, float) and number.is_integer():
        number = int(number)
    return hex(number) if isinstance(number, int) and abs(number) >= 2**53 else ""


def _stored_long_digest(column: pd.Series) -> str | None:
    """A float has no digits beyond those that `column_digest` holds."""
    return None if column.dtype.kind == "f" else long_digest(column)


def has_same_values(own: pd.Series, other: pd.Series) -> bool:
    """Whether `other` holds the values of `own`, row by row, however it stores them."""
    if column_digest(own) != column_digest(other):
        return False
    digest = _stored_long_digest(own)
    return digest is None or digest == long_digest(other)


def has_other_ids(ids: pd.Series, described: Mapping[str, Any]) -> bool:
    digest = described.get("id_long_digest")
    return column_digest(ids) != described["id_digest"] or (
        digest is not None and digest != long_digest(ids)
    )


def has_unhashed_digits(
    column: pd.Series, described: Mapping[str, Any], number: int
) -> bool:
    """Whether a column has long numbers that release 0.2.0 recorded only as floats."""
    is_hashed = "long_digest" in details_of(described, number)
    if is_hashed or described["dtypes"][number].lower().startswith(("float", "double")):
        return False
    # Beside other text, a run of digits is hashed as it is.
    return long_digest(column) is not None and (
        is_numeric(column)
        or to_numbers(column.map(str).mask(column.isna())) is not None
    )


def column_digest(column: pd.Series) -> str:
    """Hash the values, however they are stored. Fractions count to seven digits."""
    if is_numeric(column):
        content = _number_bytes(column.to_numpy(dtype=float, na_value=np.nan))
        return hashlib.sha256(content).hexdigest()[:32]
    codes, values = _distinct(column)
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
        if not _is_recorded(rows.iloc[:, place], described, number)
    ]


def _is_recorded(column: pd.Series, described: Mapping[str, Any], number: int) -> bool:
    digest = details_of(described, number).get("long_digest")
    if digest is not None and digest != long_digest(column):
        return False
    digest = described["column_digests"][number]
    if column_digest(column) == digest:
        return True
    return column.dtype == object and column_digest(column.map(_as_array)) == digest


def _as_array(value: Any) -> Any:
    """Give back an array of a polars or Arrow column, which a file keeps as a list."""
    if not isinstance(value, list):
        return value
    is_numbers = all(isinstance(item, int | float) for item in value)
    if is_numbers:
        return np.array(value)
    return np.fromiter(value, object, len(value))


def is_exact(rows: pd.DataFrame, described: Mapping[str, Any]) -> bool:
    """Whether the rows' recorded columns, as CSV text, are what was hashed."""
    places = list(recorded_columns(rows, described).values())
    return csv_digest(rows.iloc[:, places]) == described["sha256"]


def is_exact_in_id_order(
    frame: pd.DataFrame, described: Mapping[str, Any], id: str | None
) -> bool:
    return is_exact(frame.iloc[id_order(frame, id)], described)
