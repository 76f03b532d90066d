"""A design as one zip file of CSV and JSON."""

import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mtdesign._messages import first_few, show, warn
from mtdesign.design.contents import Contents
from mtdesign.design.records import record as records
from mtdesign.design.records.reopening import read_assignment, with_blocking
from mtdesign.design.records.typed_csv import read_frame, write_frame
from mtdesign.design.records.zipped import read_members, write_members

_FRAME, _RECORD, _DETAILS = "frame.csv", "record.json", "details.json"


def save(
    contents: Contents, own_frame: pd.DataFrame, path: Path, overwrite: bool
) -> None:
    """Write the design, with any columns that the user added to its frame."""
    assignment = contents.assignment
    frame = _frame_to_save(assignment.frame, own_frame)
    text, described = write_frame(frame)
    _warn_if_inexact(frame, read_frame(text, json.loads(json.dumps(described))))
    balance = None
    if (table := contents.known_balance()) is not None:
        balance_text, balance_types = write_frame(table)
        balance = {"csv": balance_text.decode(), **balance_types}
    details = {
        "frame": described,
        "baseline_columns": assignment.baseline.shape[1],
        "ratios": assignment.ratios.tolist(),
        "ratio_runs": records.runs(assignment.ratio_of[assignment.unit]),
        "balance": balance,
        "notes": contents.notes,
    }
    members = {
        _FRAME: text,
        _RECORD: json.dumps(contents.record, indent=2, allow_nan=False).encode(),
        _DETAILS: json.dumps(details, allow_nan=False).encode(),
    }
    write_members(path, members, overwrite)


def load(path: Path) -> tuple[Contents, pd.DataFrame]:
    """Read a design and its frame. No formula is evaluated, and nothing is drawn."""
    members = read_members(path, (_RECORD, _DETAILS, _FRAME))
    record = records.read_record(members[_RECORD])
    with records.understood(f"The file {show(str(path))}"):
        details = json.loads(members[_DETAILS])
        frame = read_frame(members[_FRAME], details["frame"])
        baseline = frame.iloc[:, : details["baseline_columns"]].copy()
        assignment = read_assignment(frame, baseline, record)
        ratio_of = np.zeros_like(assignment.arm)
        ratio_of[assignment.unit] = records.from_runs(details["ratio_runs"], len(frame))
        assignment = replace(
            assignment, ratios=np.array(details["ratios"], dtype=int), ratio_of=ratio_of
        )
        assignment = with_blocking(
            assignment, [draw["matching"] for draw in records.draws_of(record)]
        )
        balance = details["balance"]
        table = (
            None if balance is None else read_frame(balance["csv"].encode(), balance)
        )
        return Contents(assignment, record, table, list(details["notes"])), frame


def _frame_to_save(drawn: pd.DataFrame, own: Any) -> pd.DataFrame:
    is_aligned = isinstance(own, pd.DataFrame) and own.index.equals(drawn.index)
    if is_aligned and own.equals(drawn):
        return drawn
    if is_aligned:
        is_added = ~own.columns.isin(drawn.columns)
        if is_added.any():
            added = own.loc[:, is_added]
            whole = pd.concat(
                [drawn.reset_index(drop=True), added.reset_index(drop=True)], axis=1
            ).set_axis(drawn.index)
        else:
            whole = drawn
        if own.columns.is_unique and all(
            name in own.columns and own[name].equals(column)
            for name, column in drawn.items()
        ):
            return whole
    warn(
        "design.frame was edited after the draw, and the file holds its rows and "
        "columns as they were drawn. Save the edited frame separately if you need it."
    )
    return whole if is_aligned else drawn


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
