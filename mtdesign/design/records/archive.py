"""A design as one zip file of CSV and JSON."""

import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mtdesign._messages import collect_warnings, first_few, show, warn
from mtdesign.blocking.allow_list import named_columns
from mtdesign.blocking.shares import check_block_size
from mtdesign.design.added_columns import added_columns, beside, is_edited
from mtdesign.design.assignment import Assignment
from mtdesign.design.contents import Contents
from mtdesign.design.draw_options import Plan
from mtdesign.design.records import audit
from mtdesign.design.records import record as records
from mtdesign.design.records.reopening import (
    read_assignment,
    reads_composition,
    with_blocking,
    with_ratios,
)
from mtdesign.design.records.restoring import strata_options
from mtdesign.design.records.typed_csv import read_frame, write_frame
from mtdesign.design.records.zipped import read_members, too_large, write_members
from mtdesign.errors import DesignWarning, MtdesignError

_FRAME, _RECORD, _DETAILS = "frame.csv", "record.json", "details.json"
# A column costs far more memory than its cells, so a tiny file may not have many.
_FREE_COLUMNS = 5000


def save(
    contents: Contents, own_frame: pd.DataFrame, path: Path, overwrite: bool
) -> None:
    """Write the design, with any columns that the user added to its frame."""
    contents.check_probabilities()
    assignment = contents.assignment
    frame = _frame_to_save(assignment, own_frame)
    text, described = write_frame(frame)
    restored = read_frame(text, json.loads(json.dumps(described)))
    _warn_if_inexact(frame, restored)
    n_columns = assignment.baseline.shape[1]
    # What a load will find, so that it can tell a later edit from what is so already.
    found = audit.compare_baseline(
        replace(assignment, baseline=restored.iloc[:, :n_columns]), contents.record
    )
    balance = None
    if (table := contents.known_balance()[0]) is not None:
        balance_text, balance_types = write_frame(table)
        balance = {"csv": balance_text.decode(), **balance_types}
    details = {
        "frame": described,
        "baseline_columns": n_columns,
        "ratios": assignment.ratios.tolist(),
        "ratio_runs": records.runs(assignment.ratio_of[assignment.unit]),
        "balance": balance,
        "notes": list(dict.fromkeys([*contents.notes, *found.notes()])),
        "is_exact": found.is_exact,
    }
    with records.understood("The record"):
        record = json.dumps(contents.record, indent=2, allow_nan=False)
    members = {
        _FRAME: text,
        _RECORD: record.encode(),
        _DETAILS: json.dumps(details, allow_nan=False).encode(),
    }
    write_members(path, members, overwrite)


def load(path: Path, trusted: bool) -> tuple[Contents, pd.DataFrame]:
    """Read a design and its frame, and check them against the record."""
    members = read_members(path, (_RECORD, _DETAILS, _FRAME))
    record = records.read_record(members[_RECORD])
    what = f"The file {show(str(path))}"
    with records.understood(what):
        details = json.loads(members[_DETAILS])
        n_columns, notes = details["baseline_columns"], details["notes"]
        if not (records.fits(notes, [str]) and n_columns >= 0):
            raise ValueError("its details have the wrong form")
        tables = filter(None, (details["frame"], details["balance"]))
        if sum(len(t["types"]) for t in tables) > _FREE_COLUMNS + path.stat().st_size:
            raise too_large(what)
        frame = read_frame(members[_FRAME], details["frame"])
        plans = records.plans_of(record, trusted)
        baseline = frame.iloc[:, :n_columns].copy()
        assignment = read_assignment(frame, baseline, record, plans)
        _check_new_columns(assignment, frame)
        found = audit.audit_file(assignment, record, notes, details.get("is_exact"))
        assignment = _with_saved_ratios(assignment, details)
        cautions = audit.file_cautions(found)
        cautions += _check_ratios(assignment, plans, record, bool(cautions))
        assignment = with_blocking(
            assignment, [draw["matching"] for draw in records.draws_of(record)]
        )
        balance = details["balance"]
        if balance is not None:
            balance = read_frame(balance["csv"].encode(), balance).astype(float)
            if balance.shape[1] != len(assignment.plan.allocation.counts) + 2:
                raise ValueError("its balance table has other arms")
    for caution in cautions:
        warn(caution, DesignWarning)
    notes = list(dict.fromkeys([*notes, *audit.file_notes(found), *cautions]))
    return Contents(assignment, record, balance, notes), frame


def _check_new_columns(assignment: Assignment, frame: pd.DataFrame) -> None:
    """Refuse a baseline that takes in the assignment, or the columns added after it."""
    start, names = assignment.baseline.shape[1], assignment.plan.new_columns
    if set(frame.columns[start : start + len(names)]) != set(names):
        raise ValueError(f"{first_few(names)} does not follow its baseline")


def _with_saved_ratios(assignment: Assignment, details: dict[str, Any]) -> Assignment:
    listed, n_arms = details["ratios"], len(assignment.plan.allocation.counts)
    # A row of zeros stands for probabilities that a record did not keep.
    if not records.fits(listed, [[int]]) or not all(
        len(row) == n_arms and (min(row) > 0 or not any(row)) for row in listed
    ):
        raise ValueError("its probabilities have the wrong form")
    check_block_size(max(map(sum, listed)), "A probability in the file")
    by_row = records.from_runs(details["ratio_runs"], len(assignment.unit), len(listed))
    ratio_of = np.zeros_like(assignment.arm)
    ratio_of[assignment.unit] = by_row
    ratios = np.array(listed, dtype=np.intp)
    inside = assignment.block >= 0
    shared = assignment.by_block(ratio_of)[assignment.block[inside]]
    if (ratio_of[assignment.unit] != by_row).any() or (
        shared != ratio_of[inside]
    ).any():
        raise ValueError("its probabilities differ within a block or a cluster")
    return replace(assignment, ratios=ratios, ratio_of=ratio_of)


def _check_ratios(
    assignment: Assignment, plans: list[Plan], record: dict[str, Any], is_excused: bool
) -> list[str]:
    """Check each unit's probabilities against the record. Returns any caution.

    A file `is_excused` if it has already been found to differ from its record.
    """
    problem = "its probabilities differ from the record"
    has_recorded = audit.has_recorded_probabilities(assignment, record)
    try:
        # Even with trust, the caller's variables may not be those of the draw.
        sealed = [replace(plan, trusted=False) for plan in plans]
        with collect_warnings():
            derived = with_ratios(assignment, sealed, record)
    except MtdesignError:
        derived = None
    is_same = derived is not None and audit.has_same_probabilities(assignment, derived)
    is_guess = any(map(reads_composition, plans, records.draws_of(record)))
    if has_recorded is False and not (is_excused or (is_guess and is_same)):
        raise ValueError(problem)
    if derived is None or is_same or (is_guess and has_recorded):
        return []
    strata = [on for plan in plans for on, shares in strata_options(plan) if shares]
    if not any(None in named_columns(assignment.baseline, on)[0] for on in strata):
        raise ValueError(problem)
    # An expression may have been evaluated otherwise by the program of the draw.
    return [
        "The units' probabilities in the file are not those that the record's strata "
        "give. Check them with verify() before you rely on this design."
    ]


def _frame_to_save(assignment: Assignment, own: Any) -> pd.DataFrame:
    added = added_columns(assignment, own)
    if is_edited(assignment, own):
        warn(
            "design.frame was edited after the draw, and the file holds its rows and "
            "columns as they were drawn"
            + (", without those that you added. " if added is None else ". ")
            + "Save the edited frame separately if you need it."
        )
    return assignment.frame if added is None else beside(assignment.frame, added)


def _warn_if_inexact(frame: pd.DataFrame, restored: pd.DataFrame) -> None:
    inexact = [
        name
        for (name, before), (_, after) in zip(
            frame.items(), restored.items(), strict=True
        )
        if not before.reset_index(drop=True).equals(after.reset_index(drop=True))
    ] + ["the index"] * (not frame.index.equals(restored.index))
    if inexact:
        warn(
            f"CSV and JSON have no form for the type of {first_few(inexact)}, which "
            "will load as plain values or text. The assignment is not affected."
        )
