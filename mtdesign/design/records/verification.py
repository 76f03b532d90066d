"""A draw repeated from its baseline, and compared with the design."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mtdesign._messages import collect_warnings, count, first_few, show
from mtdesign._typing import Ints
from mtdesign.blocking.blocking_result import Blocking
from mtdesign.blocking.forming import block_labels
from mtdesign.data.tables.frames import find_column, get_column
from mtdesign.design.assignment import Assignment, id_order, without_gaps
from mtdesign.design.draw_options import Plan, installed_versions
from mtdesign.design.drawing.batches import totals_to_even
from mtdesign.design.drawing.steps import draw
from mtdesign.design.records import digests
from mtdesign.design.records.record import draws_of, plans_of
from mtdesign.errors import FormulaError, MtdesignError
from mtdesign.reporting.render import TextSummary

_VERDICTS = {True: "agree", False: "DIFFER", None: "not checked"}


@dataclass(frozen=True, repr=False)
class Verification:
    """What `Design.verify` found. It is true if the draw was repeated and agrees.

    Attributes
    ----------
    data : bool
        Whether the baseline is the one in the record.
    blocks : bool or None
        Whether the same blocks come out. None if they were taken as given, because the
        baseline alone cannot form them.
    assignment : bool or None
        Whether the same arms come out. None if the record is not enough to tell.
    notes : tuple of str
        What differs, and the likely cause.
    """

    data: bool
    blocks: bool | None
    assignment: bool | None
    notes: tuple[str, ...] = ()

    def __bool__(self) -> bool:
        return self.data and self.blocks is not False and self.assignment is True

    def _summary(self) -> TextSummary:
        facts = {
            "Data": _VERDICTS[self.data],
            "Blocks": _VERDICTS[self.blocks],
            "Assignment": _VERDICTS[self.assignment],
        }
        return TextSummary("The Draw Repeated", facts, [], list(self.notes))

    def __repr__(self) -> str:
        return self._summary().as_text()

    def _repr_html_(self) -> str:
        return self._summary().as_html()


def verify(
    assignment: Assignment,
    record: dict[str, Any],
    frame: pd.DataFrame,
    blocks: Any,
    progress: bool,
) -> Verification:
    """Repeat every batch's draw on its rows of the frame."""
    plans, id = plans_of(record), assignment.plan.id
    blockings = _read_blockings(blocks, plans)
    baseline = frame.drop(columns=assignment.plan.new_columns, errors="ignore")
    if reason := _other_rows(assignment, baseline):
        remedy = "Pass exactly the rows that were randomized, of all batches together."
        return Verification(False, False, False, (f"{reason} {remedy}",))
    own_row = assignment.id_order[np.argsort(id_order(baseline, id))]

    parts = [_compare_stated(assignment, frame, own_row)]
    for plan, drawn, blocking in zip(plans, draws_of(record), blockings, strict=True):
        inside = assignment.batch[assignment.unit[own_row]] == plan.batch
        plan = replace(plan, allocation=assignment.plan.allocation)
        rows, own = digests.as_stored(baseline[inside], drawn["input"]), own_row[inside]
        data, notes = _compare_data(
            rows, assignment.baseline.iloc[own], id, drawn["input"]
        )
        found = _Repeat(
            assignment,
            plan,
            rows,
            assignment.unit[own],
            "dtypes" not in drawn["input"],
            progress,
        ).check(blocking, data)
        where = f"Batch {plan.batch + 1}: " if len(plans) > 1 else ""
        parts.append(
            replace(found, notes=tuple(where + n for n in (*notes, *found.notes)))
        )
    return Verification(
        all(part.data for part in parts),
        _joint({part.blocks for part in parts}),
        _joint({part.assignment for part in parts}),
        tuple(note for part in parts for note in part.notes),
    )


def _joint(verdicts: set[bool | None]) -> bool | None:
    return False if False in verdicts else None if None in verdicts else True


def _read_blockings(blocks: Any, plans: list[Plan]) -> list[Blocking | None]:
    given = list(blocks) if isinstance(blocks, list | tuple) else [blocks] * len(plans)
    if len(given) != len(plans) or not all(
        b is None or (isinstance(b, Blocking) and isinstance(p.blocks, dict))
        for b, p in zip(given, plans, strict=False)
    ):
        raise FormulaError(
            "blocks= takes a Blocking formed again, or a list with one for each batch, "
            "and only if the design was given one."
        )
    return given


def _other_rows(assignment: Assignment, frame: pd.DataFrame) -> str:
    """Say why these cannot be the design's rows; nothing if they can."""
    id, own = assignment.plan.id, assignment.baseline
    if len(frame) != len(own):
        return (
            f"The baseline has {count(len(frame), 'row')} and the design {len(own):,}."
        )
    if id is None:
        return ""
    ids = {
        digests.column_digest(get_column(f, id).iloc[id_order(f, id)])
        for f in (frame, own)
    }
    return "" if len(ids) == 1 else f"The values of {show(id)} are not the design's."


def _compare_stated(
    assignment: Assignment, frame: pd.DataFrame, own_row: Ints
) -> Verification:
    """Check the blocks and arms that the frame itself states, if it has any."""
    differing = [
        name
        for name, column in assignment.new_columns().items()
        if name in frame.columns
        and digests.column_digest(get_column(frame, name))
        != digests.column_digest(pd.Series(column[own_row]))
    ]
    notes = (f"The frame's own {first_few(differing)} is not the design's.",)
    return Verification(
        True,
        "block" not in differing,
        set(differing) <= {"block"},
        notes if differing else (),
    )


def _compare_data(
    rows: pd.DataFrame, own: pd.DataFrame, id: str | None, described: Mapping[str, Any]
) -> tuple[bool, list[str]]:
    order = id_order(rows, id)
    rows, own = rows.iloc[order], own.iloc[order]
    if digests.is_exact(rows, described):
        return True, []
    if "column_digests" not in described and digests.is_exact(own, described):
        places = list(digests.recorded_columns(own, described).values())
        described = digests.describe_input(own.iloc[:, places], None)
    found = digests.recorded_columns(rows, described)
    lacking = [
        name
        for number, name in enumerate(described["columns"])
        if number not in found and not (name == id and find_column(rows, id))
    ]
    differing = digests.differing_columns(rows, described)
    notes = [f"The baseline lacks column {first_few(lacking)}."] if lacking else []
    if differing:
        moved = (
            ""
            if id is not None
            else " Without an id, the rows must be in their first order."
        )
        notes.append(
            f"The values of {first_few(differing)} differ from the record's.{moved}"
        )
    elif differing is None and not lacking:
        notes.append(
            "The baseline's text differs from the record's hash, and format 1 cannot "
            "tell an edit from rounding. Older versions of pandas read a CSV file "
            "exactly only with float_precision='round_trip'."
        )
    if notes:
        return False, notes
    return True, [
        "The values agree to seven digits, but are not stored exactly as they were."
    ]


@dataclass(frozen=True, eq=False)
class _Repeat:
    """One batch's rows, with the design's unit for each."""

    design: Assignment
    plan: Plan
    rows: pd.DataFrame
    units: Ints
    is_format_1: bool
    progress: bool

    def check(self, blocking: Blocking | None, data: bool) -> Verification:
        made = self.plan.blocks
        is_given = (
            blocking is None
            and isinstance(made, dict)
            and made.get("function") != "match"
        )
        notes: tuple[str, ...] = ()
        if is_given:
            notes = (
                "The baseline alone cannot form these blocks, so the design's were "
                "used. To check them too, form them again and pass them as blocks=.",
            )
        try:
            moved, changed = (
                self._with_own_blocks()
                if is_given
                else self._differences(self.plan, blocking)
            )
        except MtdesignError as error:
            verdict = None if data else False
            return Verification(
                data, verdict, verdict, (f"The draw cannot be repeated. {error}",)
            )
        if moved or changed:
            notes += (
                f"Of {count(len(self.rows), 'row')}, {moved:,} got another block and "
                f"{changed:,} another arm." + (self._cause(moved) if data else ""),
            )
        return Verification(data, None if is_given else not moved, not changed, notes)

    def _differences(self, plan: Plan, blocking: Blocking | None) -> tuple[int, int]:
        """Count the rows that get another block, and another arm."""
        with collect_warnings():
            again = draw(
                self.rows,
                plan,
                blocking,
                self.progress,
                totals_to_even(self.design, plan.batch),
            )
        blocks = (
            without_gaps(again.block[again.unit]),
            without_gaps(self.design.block[self.units]),
        )
        arms = again.arm[again.unit], self.design.arm[self.units]
        return int((blocks[0] != blocks[1]).sum()), int((arms[0] != arms[1]).sum())

    def _with_own_blocks(self) -> tuple[int, int]:
        design, index = self.design, self.rows.index
        fraction = None
        if design.blocking is not None and design.blocking.treated_fraction is not None:
            ratios = design.ratios[design.ratio_of[self.units]]
            if not ratios.all():
                raise FormulaError(
                    "The record does not have the leftovers' treated fractions. Form "
                    "the blocks again, and pass them as blocks=."
                )
            fraction = pd.Series(ratios[:, -1] / ratios.sum(axis=1), index)
        labels = block_labels(design.block[self.units], index)
        plan = replace(
            self.plan,
            blocks={},
            match_on=None,
            match_on_size=False,
            weights=None,
            caliper=None,
            apart=None,
        )
        return self._differences(
            plan, Blocking(labels, 0, 0, False, "", None, fraction)
        )

    def _cause(self, moved: int) -> str:
        """Explain a difference that the data do not."""
        cause = ""
        if moved and self.design.blocking is not None:
            cause = (
                " Rounding, on another processor or in a file, can settle a tie in the "
                "matching differently."
            )
            if self.design.counts.size and self._follows_seed():
                cause += " In the design's own blocks, the seed does give its arms."
        if self.is_format_1:
            cause += (
                " Format 1 does not record the order of a column's categories: if one "
                "was categorical, make it so again."
            )
        now = installed_versions()
        older = [f"{k} {v}" for k, v in self.plan.versions.items() if now.get(k) != v]
        if older:
            cause += f" The draw was made with {', '.join(older)}."
        return cause + " The design itself holds the assignment that was made."

    def _follows_seed(self) -> bool:
        try:
            return not self._with_own_blocks()[1]
        except MtdesignError:
            return False
