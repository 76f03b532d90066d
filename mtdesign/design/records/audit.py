"""Whether a frame and its probabilities are the ones that a record describes."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mtdesign._messages import first_few
from mtdesign._typing import Ints
from mtdesign.data.tables.frames import get_column
from mtdesign.data.tables.values import is_categorical, is_numeric, parse_number
from mtdesign.design.assignment import Assignment
from mtdesign.design.draw_options import installed_versions
from mtdesign.design.records import digests
from mtdesign.design.records.record import probabilities
from mtdesign.design.spelling import plain_text
from mtdesign.errors import DataError

EDITED = (
    "Use the frame as it was first saved, with every row; if the treatment received "
    "differs from the assignment, keep it in another column."
)
# Saved files hold these notes, by which a later load knows what was admitted.
_DIFFERS = "The assignment matches its record, but column "
_UNCONFIRMED = (
    "The assignment matches its record. The other columns could not be confirmed: "
    "format 1 hashes their exact text, which a file may round."
)
_ROUNDED = (
    "The baseline agrees with its record to seven digits, but is not stored exactly as "
    "it was at the draw."
)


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


def compare_baseline(assignment: Assignment, record: Mapping[str, Any]) -> Findings:
    """Compare a baseline with its record. Other ids or clusters are refused."""
    plan, described = assignment.plan, record["input"]
    rows = assignment.baseline.iloc[assignment.id_order]
    places = digests.recorded_columns(rows, described)
    names = described["columns"]
    lacking = [name for number, name in enumerate(names) if number not in places]
    is_exact = digests.is_exact(rows, described)
    differing = digests.differing_columns(rows, described)
    own = {str(plan.cluster)} if plan.cluster is not None else set()
    own = (own | {"block"}).intersection(differing or ())
    if described.get("id_digest") and digests.has_other_ids(
        get_column(rows, plan.id), described
    ):
        own.add(str(plan.id))
    if own:
        raise DataError(
            f"Column {first_few(sorted(own))} differs from the record, and is part of "
            f"the assignment. {EDITED}"
        )
    if "dtypes" not in described:
        return Findings(is_exact, differing, [], lacking)
    unconfirmed = [
        names[number]
        for number, place in places.items()
        if not is_exact
        and digests.has_unhashed_digits(rows.iloc[:, place], described, number)
    ]
    is_exact = is_exact and all(
        _reads_as(rows.iloc[:, place], described["dtypes"][number])
        for number, place in places.items()
    )
    return Findings(is_exact, differing, unconfirmed, lacking)


def _reads_as(column: pd.Series, dtype: str) -> bool:
    """Whether a formula takes the column for numbers, or for categories, as it did."""
    if dtype.lower().startswith(("int8", "int16", "int32", "int64", "uint", "float")):
        return is_numeric(column)
    return is_categorical(column) == (dtype == "category")


def audit_file(
    assignment: Assignment,
    record: Mapping[str, Any],
    saved_notes: list[str],
    was_exact: bool,
) -> Findings:
    """Check a saved design's baseline, raising a ValueError that says what was edited.

    A design from `from_record` may differ from its record, and may be saved. Its file
    says so in its notes, and opens with the same caution.
    """
    described, baseline = record["input"], assignment.baseline
    _check_columns(assignment, described)
    found = compare_baseline(assignment, record)
    if found.differing is None:
        if _UNCONFIRMED in saved_notes or not _prints_alike(record):
            return found
        raise ValueError("its frame does not match the record's hash")
    places = digests.recorded_columns(baseline, described)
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
    if found.differing is None or file_cautions(found):
        return list(dict.fromkeys([*found.notes(), *file_cautions(found)]))
    return [] if found.is_exact else [_ROUNDED]


def _check_columns(assignment: Assignment, described: Mapping[str, Any]) -> None:
    """Refuse columns that pose as the baseline's, and categories in another order."""
    plan, baseline = assignment.plan, assignment.baseline
    recorded = set(digests.recorded_columns(baseline, described).values())
    # These may have been the index at the draw, and so not among the columns.
    keys = (plan.id, plan.cluster, plan.cluster_size)
    if strangers := [
        name
        for place, name in enumerate(baseline.columns)
        if place not in recorded and name not in keys
    ]:
        raise ValueError(f"the record has no column {first_few(strangers)}")
    for name, levels in (plan.categories or {}).items():
        column = baseline.get(name)
        if isinstance(column, pd.Series) and is_categorical(column):
            first = column.cat.categories[: len(levels)]
            if list(map(plain_text, first)) != list(map(plain_text, levels)):
                raise ValueError(f"the categories of {name!r} differ from the record")


def _prints_alike(record: Mapping[str, Any]) -> bool:
    """Whether this installation writes the CSV text that the hashing one did."""
    then, now = (
        (record.get("batches") or [record])[-1]["versions"],
        installed_versions(),
    )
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
    assignment: Assignment, record: Mapping[str, Any]
) -> bool | None:
    """Whether as many units have each set of probabilities as the record says."""
    stated, own = record.get("probabilities"), probabilities(assignment)
    if stated is None:
        return None
    if own is None or [e["units"] for e in own] != [e["units"] for e in stated]:
        return False
    ours, theirs = (np.array([e["by_arm"] for e in side]) for side in (own, stated))
    return ours.shape == theirs.shape and bool(np.allclose(ours, theirs, 0, 1e-12))


def has_same_probabilities(
    one: Assignment, other: Assignment, units: Ints | None = None
) -> bool:
    """Compare two assignments row by row, or `other` with these `units` of `one`."""
    own = one.ratio_of[one.unit if units is None else units]
    pairs = np.unique(np.column_stack([own, other.ratio_of[other.unit]]), axis=0)
    ours, theirs = one.ratios[pairs[:, 0]], other.ratios[pairs[:, 1]]
    if units is not None:
        # A draw repeated with its blocks knows what the record did not keep.
        ours, theirs = ours[ours.any(axis=1)], theirs[ours.any(axis=1)]
    ours, theirs = (r / np.maximum(r.sum(axis=1), 1)[:, None] for r in (ours, theirs))
    return ours.shape == theirs.shape and bool(np.allclose(ours, theirs, 0, 1e-12))
