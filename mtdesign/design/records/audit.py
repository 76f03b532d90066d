"""Whether a frame and its probabilities are the ones that a record describes.

`as_stored` first gives a baseline the types and labels that its record states.
`compare_baseline` then compares the two, and `audit_file` does so for a saved design.
"""

import re
from collections.abc import Hashable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mtdesign._messages import first_few
from mtdesign._typing import Floats
from mtdesign.blocking.allow_list import named_columns
from mtdesign.data.tables.frames import get_column
from mtdesign.data.tables.values import (
    distinct_values,
    is_categorical,
    is_missing,
    is_numeric,
    is_text,
    parse_number,
)
from mtdesign.design.assignment import AssignedUnits, Probabilities
from mtdesign.design.column_types import (
    READ_AS_MISSING,
    as_code,
    plain_text,
    relabelled,
    set_column,
    to_codes,
    to_kind,
    with_column,
)
from mtdesign.design.draw_options import Plan, installed_versions
from mtdesign.design.records.record import (
    describe_probabilities,
    details_of,
    differing_columns,
    draws_of,
    has_other_ids,
    has_unhashed_digits,
    is_exact,
    is_exact_in_id_order,
    recorded_columns,
    text_details,
)
from mtdesign.design.typed_json import read_zone
from mtdesign.errors import DataError

EDITED = (
    "Use the frame as it was first saved, with every row; if the treatment received "
    "differs from the assignment, keep it in another column."
)
# A saved file holds these notes, which tell a later load of the differences that were
# already known, so their text must not change.
_DIFFERS = "The assignment matches its record, but column "
_UNCONFIRMED = (
    "The assignment matches its record. The other columns could not be confirmed: "
    "format 1 hashes their exact text, which a file may round."
)
_ROUNDED = (
    "The baseline agrees with its record to seven digits, but is not stored exactly as "
    "it was at the draw."
)

_ZONED = re.compile(r"datetime64\[\w+, (.+)\]|timestamp\[\w+, tz=(.+?)\]\[pyarrow\]")
_TEXT = ("object", "str", "large_string", "category")


def as_stored(
    frame: pd.DataFrame, described: Mapping[str, Any], plan: Plan
) -> pd.DataFrame:
    """Undo what a reader did to the recorded columns, and no other change."""
    frame = frame.copy(deep=False)
    named = _labels_in_options(frame, plan)
    for number, place in recorded_columns(frame, described).items():
        column = frame.iloc[:, place]
        dtype = described["dtypes"][number] if "dtypes" in described else None
        # Records without these details may still name the labels in their options.
        details = text_details(named.get(column.name, []))
        details |= details_of(described, number)
        # Columns of lists, say, have no type to restore.
        with suppress(DataError):
            restored = _with_labels(_with_type(column, dtype, details), dtype, details)
            if restored is not column:
                set_column(frame, place, restored)
    return _with_lost_stratum(frame, described, plan)


def lost_labels(
    frame: pd.DataFrame, described: Mapping[str, Any]
) -> dict[str, list[str]]:
    """List, by column, the labels read as missing that could not be put back."""
    lost = {}
    for number, place in recorded_columns(frame, described).items():
        labels = details_of(described, number).get("read_as_missing", [])
        labels = [label for label in labels if label]
        column = frame.iloc[:, place]
        if labels and is_missing(column).any() and not column.isin(labels).any():
            lost[described["columns"][number]] = labels
    return lost


def _with_type(
    column: pd.Series, dtype: str | None, details: Mapping[str, Any]
) -> pd.Series:
    """Give a column its recorded type, if every value survives the conversion."""
    if dtype is None or dtype == str(column.dtype) != "object":
        return column
    if is_categorical(column):
        column = column.astype(object).infer_objects()
    kind, restored = _recorded_kind(dtype, details), None
    if zoned := _ZONED.fullmatch(dtype):
        with suppress(LookupError, TypeError, ValueError):
            restored = to_kind(column, "datetime", read_zone(zoned[1] or zoned[2]))
    elif kind == "datetime" and isinstance(column.dtype, pd.DatetimeTZDtype):
        # Release 0.2.0 kept a polars column's times in UTC, without their zone.
        restored = column.dt.tz_convert(None)
    elif kind == "number":
        restored = column if is_numeric(column) else to_kind(column, kind)
        if restored is not None and restored.dtype.kind == "f":
            restored = _narrowed(restored, dtype)
    elif kind is not None:
        restored = to_kind(column, kind)
    return column if restored is None else restored


def _recorded_kind(dtype: str, details: Mapping[str, Any]) -> str | None:
    """Tell from a record which kind `to_kind` should restore, if any."""
    name = dtype.lower()
    if name.startswith(("datetime64", "timestamp")):
        return "datetime"
    if name.startswith("date") or details.get("holds") == "date":
        return "date"
    if name.startswith(("timedelta", "duration")):
        return "timedelta"
    if name.startswith("bool"):
        return "boolean"
    return "number" if re.match(r"u?int\d|float|double", name) else None


def _narrowed(column: pd.Series, dtype: str) -> pd.Series:
    """Store floats as narrowly as the record says, unless one would overflow."""
    if dtype not in ("float16", "float32", "Float32"):
        return column
    is_too_large = np.isfinite(column) & (
        column.abs() > float(np.finfo(dtype.lower()).max)
    )
    return (
        column
        if is_too_large.any()
        else column.astype(pd.api.types.pandas_dtype(dtype))
    )


def _with_labels(
    column: pd.Series, dtype: str | None, details: Mapping[str, Any]
) -> pd.Series:
    """Give codes back their leading zeros, and gaps the label that they were."""
    if not (dtype is None or dtype.startswith(_TEXT)):
        return column
    if is_numeric(column) and "width" in details:
        column = to_codes(column, details["width"], None)
    labels = details.get("read_as_missing", [])
    return _filled(column, labels[0]) if len(labels) == 1 else column


def _filled(column: pd.Series, label: str) -> pd.Series:
    """Put a label in the column's gaps, unless the column already has that label."""
    codes, values = distinct_values(column)
    if codes.min() >= 0 or label in values.tolist():
        return column
    labels = values.tolist()
    if not is_text(column):
        labels = [as_code(value, None) for value in labels]
    return relabelled(column, codes % (len(labels) + 1), [*labels, label], None)


def _labels_in_options(
    frame: pd.DataFrame, plan: Plan
) -> dict[Hashable, list[Hashable]]:
    """List, by column, the labels that the plan's categories and shares name."""
    found: dict[Hashable, list[Hashable]] = {
        name: list(levels) for name, levels in (plan.categories or {}).items()
    }
    for within, by_stratum in plan.strata_options:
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
    for within, _ in plan.strata_options:
        for name in named_columns(frame, within)[0]:
            column = frame.get(name)
            if not isinstance(column, pd.Series) or not is_missing(column).any():
                continue
            for label in sorted(READ_AS_MISSING - {""}):
                tried = with_column(frame, name, _filled(column, label))
                if is_exact_in_id_order(tried, described, plan.id):
                    return tried
    return frame


# The comparison with the record.


class Findings(NamedTuple):
    """How a baseline compares with its record.

    Attributes
    ----------
    is_exact
        Whether it has the very text that was hashed, and types that read alike.
    differing
        The columns with other values. None if format 1 cannot tell.
    unconfirmed
        The columns whose values the record or the file holds too coarsely to tell.
    lacking
        The recorded columns that it does not have.
    """

    is_exact: bool
    differing: list[str] | None
    unconfirmed: list[str]
    lacking: list[str]

    def cautions(self) -> list[str]:
        """Word what deserves a warning, as well as a note in the summary."""
        texts = []
        if self.differing:
            texts.append(
                f"{_DIFFERS}{first_few(self.differing)} differs from the baseline that "
                "was randomized. Restore it before using it as a covariate."
            )
        if self.unconfirmed:
            texts.append(
                f"Column {first_few(self.unconfirmed)} could not be confirmed against "
                "the record, as one of the two lacks an exact form for its values. "
                "Compare it with your own copy of the baseline."
            )
        return texts

    def notes(self) -> list[str]:
        return [_UNCONFIRMED] if self.differing is None else self.cautions()


def compare_baseline(
    rows: pd.DataFrame, plan: Plan, record: Mapping[str, Any]
) -> Findings:
    """Compare a baseline in id order with its record. Refuse other ids or clusters."""
    described = record["input"]
    places = recorded_columns(rows, described)
    names = described["columns"]
    lacking = [name for number, name in enumerate(names) if number not in places]
    has_same_text = is_exact(rows, described)
    differing = differing_columns(rows, described)
    own = {str(plan.cluster)} if plan.cluster is not None else set()
    own = (own | {"block"}).intersection(differing or ())
    if described.get("id_digest") and has_other_ids(
        get_column(rows, plan.id), described
    ):
        own.add(str(plan.id))
    if own:
        raise DataError(
            f"Column {first_few(sorted(own))} differs from the record, and is part of "
            f"the assignment. {EDITED}"
        )
    if "dtypes" not in described:
        return Findings(has_same_text, differing, [], lacking)
    unconfirmed = [
        names[number]
        for number, place in places.items()
        if not has_same_text
        and has_unhashed_digits(rows.iloc[:, place], described, number)
    ]
    is_same = has_same_text and all(
        _reads_as(rows.iloc[:, place], described["dtypes"][number])
        for number, place in places.items()
    )
    return Findings(is_same, differing, unconfirmed, lacking)


def _reads_as(column: pd.Series, dtype: str) -> bool:
    """Whether a formula takes the column for numbers, or for categories, as it did."""
    if dtype.lower().startswith(("int8", "int16", "int32", "int64", "uint", "float")):
        return is_numeric(column)
    return is_categorical(column) == (dtype == "category")


def audit_file(
    assigned: AssignedUnits,
    record: Mapping[str, Any],
    saved_notes: list[str],
    was_exact: bool,
) -> Findings:
    """Check a saved design's baseline, raising a ValueError that says what was edited.

    A design from `from_record` may differ from its record, and may be saved. Its file
    says so in its notes, and opens with the same caution.
    """
    described, baseline = record["input"], assigned.baseline
    _check_columns(assigned, described)
    found = compare_baseline(assigned.sorted_baseline, assigned.plan, record)
    if found.differing is None:
        if _UNCONFIRMED in saved_notes or not _prints_alike(record):
            return found
        raise ValueError("its frame does not match the record's hash")
    places = recorded_columns(baseline, described)
    lossy = {
        described["columns"][number]
        for number, place in places.items()
        if described["columns"][number] in found.differing
        and _has_no_exact_form(baseline.iloc[:, place], described["dtypes"][number])
    }
    edited = [name for name in found.differing if name not in lossy]
    if edited and not any(note.startswith(_DIFFERS) for note in saved_notes):
        raise ValueError(f"column {first_few(edited)} differs from the record")
    if was_exact and not found.is_exact and _prints_alike(record):
        raise ValueError("its frame does not match the record's hash")
    return found._replace(
        differing=edited, unconfirmed=[*found.unconfirmed, *sorted(lossy)]
    )


def file_cautions(found: Findings) -> list[str]:
    """Word what a loaded file should warn of."""
    lacking = (
        f"The file lacks column {first_few(found.lacking)} of the baseline that was "
        "randomized, so nothing of that name in design.frame is covered by the record."
    )
    return found.cautions() + [lacking] * bool(found.lacking)


def file_notes(found: Findings) -> list[str]:
    """Word what a loaded file's summary should note."""
    if found.differing is None or file_cautions(found):
        return list(dict.fromkeys([*found.notes(), *file_cautions(found)]))
    return [] if found.is_exact else [_ROUNDED]


def _check_columns(assigned: AssignedUnits, described: Mapping[str, Any]) -> None:
    """Refuse columns that pose as the baseline's, and categories in another order."""
    plan, baseline = assigned.plan, assigned.baseline
    recorded = set(recorded_columns(baseline, described).values())
    # These may have been the index at the draw, and so not among the columns.
    keys = (plan.id, plan.cluster, plan.cluster_size)
    if unrecorded := [
        name
        for place, name in enumerate(baseline.columns)
        if place not in recorded and name not in keys
    ]:
        raise ValueError(f"the record has no column {first_few(unrecorded)}")
    for name, levels in (plan.categories or {}).items():
        column = baseline.get(name)
        if isinstance(column, pd.Series) and is_categorical(column):
            first = column.cat.categories[: len(levels)]
            if list(map(plain_text, first)) != list(map(plain_text, levels)):
                raise ValueError(f"the categories of {name!r} differ from the record")


def _prints_alike(record: Mapping[str, Any]) -> bool:
    """Whether this installation writes the CSV text that the hashing one did."""
    then, now = draws_of(record)[-1]["versions"], installed_versions()
    return all(then.get(name) == now[name] for name in ("numpy", "pandas")) and not any(
        "pyarrow" in dtype for dtype in record["input"].get("dtypes", ())
    )


def _has_no_exact_form(column: pd.Series, dtype: str) -> bool:
    """Whether saving may have changed how a column prints, as with nested values."""
    if any(sign in dtype for sign in ("<", "tzfile", "tzlocal", "tzoffset")):
        return True
    if dtype != "object":
        return False
    # Among text, a 32-bit float is hashed as it prints, but loads with more digits.
    values = column.dropna().tolist()
    has_text = any(isinstance(v, str) and parse_number(v) is None for v in values)
    return any(
        isinstance(value, list | tuple | dict)
        or getattr(value, "tzinfo", None)
        or (has_text and isinstance(value, float))
        for value in values
    )


def has_recorded_probabilities(
    probabilities: Probabilities, record: Mapping[str, Any]
) -> bool | None:
    """Whether as many units have each set of probabilities as the record says."""
    stated, own = record.get("probabilities"), describe_probabilities(probabilities)
    if stated is None:
        return None
    if own is None or [e["units"] for e in own] != [e["units"] for e in stated]:
        return False
    ours, theirs = (np.array([e["by_arm"] for e in side]) for side in (own, stated))
    return _are_close(ours, theirs)


def has_same_probabilities(
    one: Probabilities, other: Probabilities, skip_unknown: bool = False
) -> bool:
    """Compare probabilities unit by unit, or only for the units that `one` knows."""
    pairs = np.unique(np.column_stack([one.ratio_of, other.ratio_of]), axis=0)
    ours, theirs = one.ratios[pairs[:, 0]], other.ratios[pairs[:, 1]]
    if skip_unknown:
        ours, theirs = ours[ours.any(axis=1)], theirs[ours.any(axis=1)]
    return _are_close(
        *(r / np.maximum(r.sum(axis=1), 1)[:, None] for r in (ours, theirs))
    )


def _are_close(ours: Floats, theirs: Floats) -> bool:
    return ours.shape == theirs.shape and bool(np.allclose(ours, theirs, 0, 1e-12))
