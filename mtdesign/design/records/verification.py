"""A draw repeated from its baseline, and compared with the design."""

from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mtdesign._messages import collect_warnings, count, first_few, show
from mtdesign._typing import Ints
from mtdesign.blocking.allow_list import UntrustedFormulaError
from mtdesign.blocking.blocking_result import Blocking
from mtdesign.blocking.match import block_labels
from mtdesign.data.tables.frames import find_column, get_column
from mtdesign.design.assignment import Assignment, id_order, without_gaps
from mtdesign.design.column_types import set_column, single_names, with_column
from mtdesign.design.draw_options import Plan, installed_versions
from mtdesign.design.drawing.batches import conformed, totals_to_even
from mtdesign.design.drawing.draw import draw
from mtdesign.design.records.audit import as_stored, has_same_probabilities
from mtdesign.design.records.record import (
    column_digest,
    describe_input,
    details_of,
    differing_columns,
    draws_of,
    has_same_values,
    is_exact,
    is_exact_in_id_order,
    long_digest,
    plans_of,
    recorded_columns,
    understood,
)
from mtdesign.design.records.typed_csv import as_saved
from mtdesign.errors import MtdesignError, OptionError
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
    blocks: Blocking | Sequence[Blocking | None] | None,
    progress: bool,
) -> Verification:
    """Repeat every batch's draw on its rows of the frame."""
    plans, id = plans_of(record, assignment.plan.trusted), assignment.plan.id
    blockings = _read_blockings(blocks, plans)
    baseline = frame.drop(columns=assignment.plan.new_columns, errors="ignore")
    baseline = _with_stored_id(baseline, record, assignment.plan)
    if reason := _other_rows(assignment, baseline):
        remedy = "Pass exactly the rows that were randomized, of all batches together."
        return Verification(False, False, False, (f"{reason} {remedy}",))
    own_row = assignment.id_order[np.argsort(id_order(baseline, id))]

    parts = [_compare_stated(assignment, frame, own_row)]
    if len(plans) > 1 and not _states_first_batch(record, plans[0]):
        note = "The record's own seed or options are not those of its first batch."
        parts.append(Verification(True, True, False, (note,)))
    for plan, drawn, blocking in zip(plans, draws_of(record), blockings, strict=True):
        inside = assignment.batch[assignment.unit[own_row]] == plan.batch
        plan = replace(plan, allocation=assignment.plan.allocation)
        described, own = drawn["input"], own_row[inside]
        rows, kept = (
            as_stored(part, described, plan)
            for part in (baseline[inside], assignment.baseline.iloc[own])
        )
        if plan.batch:
            rows = _as_extended(assignment, plan, rows, kept)
        data, notes = _compare_data(rows, kept, plan.id, described)
        if data:
            data, more = _compare_kept(rows, kept, described)
            notes += more
        if data and "dtypes" in described:
            rows = _with_kept_columns(rows, kept, plan.id, described)
        found = _RepeatedDraw(
            assignment,
            plan,
            rows,
            assignment.unit[own],
            "dtypes" not in described,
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


def _states_first_batch(record: Mapping[str, Any], first: Plan) -> bool:
    """Whether an extended record's top entries, which no draw reads, are true."""
    with suppress(MtdesignError), understood("The record"):
        stated = plans_of({**record, "batches": None}, first.trusted)[0]
        # A record of format 1 has no category orders, which extending it adds.
        ours, theirs = (
            plan.options() | {"categories": None} for plan in (stated, first)
        )
        return stated.seed == first.seed and ours == theirs
    return False


def _joint(verdicts: set[bool | None]) -> bool | None:
    """Combine verdicts: any False decides, and then any None."""
    return False if False in verdicts else None if None in verdicts else True


def _read_blockings(
    blocks: Blocking | Sequence[Blocking | None] | None, plans: list[Plan]
) -> list[Blocking | None]:
    given: list[Any] = (
        list(blocks) if isinstance(blocks, list | tuple) else [blocks] * len(plans)
    )
    if len(given) != len(plans) or not all(
        b is None or (isinstance(b, Blocking) and isinstance(p.blocks, dict))
        for b, p in zip(given, plans, strict=False)
    ):
        raise OptionError(
            "blocks= takes a Blocking formed again, or a list with one for each batch, "
            "and only if the design was given one."
        )
    return given


def _other_rows(assignment: Assignment, frame: pd.DataFrame) -> str:
    """Say why these cannot be the design's rows, or return "" if they can."""
    id, own = assignment.plan.id, assignment.baseline
    if len(frame) != len(own):
        return (
            f"The baseline has {count(len(frame), 'row')} and the design {len(own):,}."
        )
    if id is None:
        return ""
    ours, theirs = (get_column(f, id).iloc[id_order(f, id)] for f in (own, frame))
    is_same = has_same_values(ours, theirs)
    advice = " Floats round long ids: read them with dtype=str."
    is_rounded = theirs.dtype.kind == "f" and long_digest(ours) is not None
    reason = f"The values of {show(id)} are not the design's.{advice * is_rounded}"
    return "" if is_same else reason


def _with_stored_id(
    frame: pd.DataFrame, record: Mapping[str, Any], plan: Plan
) -> pd.DataFrame:
    """Restore the ids first, since the rows are put in order by them."""
    if plan.id is None or plan.id not in frame.columns:
        return frame
    ids = as_stored(frame[[plan.id]], record["input"], plan)
    return with_column(frame, plan.id, get_column(ids, plan.id))


def _as_extended(
    design: Assignment, plan: Plan, rows: pd.DataFrame, kept: pd.DataFrame
) -> pd.DataFrame:
    """Read a later batch's labels as `extend` did, if that gives the design's."""
    earlier = design.baseline[design.batch[design.unit] < plan.batch]
    for name in _other_columns(rows, kept):
        with suppress(MtdesignError), collect_warnings():
            old, new = (get_column(f, name).to_frame(name) for f in (earlier, rows))
            column = get_column(conformed(old, new, plan), name)
            if has_same_values(get_column(kept, name), column):
                rows = with_column(rows, name, column)
    return rows


def _other_columns(rows: pd.DataFrame, kept: pd.DataFrame) -> list[Hashable]:
    """Name the shared columns and index levels in which two frames differ."""
    theirs = single_names(rows)
    return [
        name
        for name in single_names(kept)
        if name in theirs
        and not has_same_values(get_column(kept, name), get_column(rows, name))
    ]


def _compare_kept(
    rows: pd.DataFrame, kept: pd.DataFrame, described: Mapping[str, Any]
) -> tuple[bool, list[str]]:
    """Compare the design's own copy, which `model` uses, with a true baseline."""
    other = [
        name
        for name in _other_columns(rows, kept)
        if (str(name) in described["columns"] or name in kept.index.names)
        and not has_same_values(
            get_column(kept, name), as_saved(get_column(rows, name))
        )
    ]
    note = (
        f"The design's own {first_few(other)} differs from this baseline, which agrees "
        "with the record as far as that can tell. model() uses the design's values."
    )
    return not other, [note] * bool(other)


def _with_kept_columns(
    rows: pd.DataFrame, kept: pd.DataFrame, id: str | None, described: Mapping[str, Any]
) -> pd.DataFrame:
    """Take the design's form of the values that the baseline has just confirmed.

    If that form has the record's exact hash, it is what the draw read: so a file's
    rounding, which can settle a tie the other way, does not fail an honest baseline.
    """
    if not is_exact_in_id_order(kept, described, id):
        return rows
    rows, ours = rows.copy(deep=False), recorded_columns(kept, described)
    for number, place in recorded_columns(rows, described).items():
        given, own = rows.iloc[:, place], kept.iloc[:, ours[number]]
        # A design reopened from a CSV file may itself have lost a type.
        is_closer = str(given.dtype) == described["dtypes"][number] != str(own.dtype)
        if not (is_closer or pd.api.types.infer_dtype(given) == "date"):
            set_column(rows, place, own.set_axis(rows.index))
    return rows


def _compare_stated(
    assignment: Assignment, frame: pd.DataFrame, own_row: Ints
) -> Verification:
    """Check the blocks and arms that the frame itself states, if it has any."""
    differing = [
        name
        for name, column in assignment.new_columns().items()
        if name in frame.columns
        and column_digest(get_column(frame, name))
        != column_digest(pd.Series(column[own_row]))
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
    """Tell whether a batch's rows are those in its record, with notes on why not."""
    order = id_order(rows, id)
    rows, own = rows.iloc[order], own.iloc[order]
    if is_exact(rows, described):
        return True, []
    if "column_digests" not in described and is_exact(own, described):
        places = list(recorded_columns(own, described).values())
        described = describe_input(own.iloc[:, places], None)
    found = recorded_columns(rows, described)
    lacking = [
        name
        for number, name in enumerate(described["columns"])
        if number not in found and not (name == id and find_column(rows, id))
    ]
    differing = differing_columns(rows, described)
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
        floats = [
            rows.iloc[:, place]
            for n, place in found.items()
            if "long_digest" in details_of(described, n)
        ]
        if rounded := [column.name for column in floats if column.dtype.kind == "f"]:
            notes.append(
                f"The long whole numbers of {first_few(rounded)} were read as floats, "
                "which round them. Read them with dtype=str."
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
class _RepeatedDraw:
    """One batch's draw, to repeat on `rows`. `units` has the design's unit for each."""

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
            moved, changed, is_as_stated = (
                self._with_own_blocks()
                if is_given
                else self._differences(self.plan, blocking)
            )
        except MtdesignError as error:
            if data and isinstance(error, UntrustedFormulaError):
                raise
            verdict = None if data else False
            return Verification(
                data, verdict, verdict, (f"The draw cannot be repeated. {error}",)
            )
        if moved or changed:
            notes += (
                f"Of {count(len(self.rows), 'row')}, {moved:,} got another block and "
                f"{changed:,} another arm." + (self._cause(moved) if data else ""),
            )
        if not (moved or changed or is_as_stated):
            notes += (
                "The design's clusters or probabilities are not those of the draw.",
            )
        is_same = not changed and (is_as_stated or bool(moved))
        return Verification(data, None if is_given else not moved, is_same, notes)

    def _differences(
        self, plan: Plan, blocking: Blocking | None
    ) -> tuple[int, int, bool]:
        """Count the rows that get another block, and another arm.

        Also tell whether the clusters and the probabilities are the design's.
        """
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
        has_same_clusters = np.array_equal(
            pd.factorize(again.unit)[0], pd.factorize(self.units)[0]
        )
        # A draw repeated with its blocks knows probabilities that the record may lack.
        is_as_stated = has_same_clusters and has_same_probabilities(
            self.design.probabilities.select(self.units),
            again.probabilities.select(again.unit),
            skip_unknown=True,
        )
        moved, changed = (
            int((ours != theirs).sum()) for ours, theirs in (blocks, arms)
        )
        return moved, changed, is_as_stated

    def _with_own_blocks(self) -> tuple[int, int, bool]:
        """Return `_differences` for a draw of the arms in the design's own blocks."""
        design, index = self.design, self.rows.index
        fraction = None
        if design.blocking is not None and design.blocking.treated_fraction is not None:
            own = design.probabilities.select(self.units)
            if not own.ratios[own.ratio_of].all():
                raise OptionError(
                    "The record does not have the leftovers' treated fractions. Form "
                    "the blocks again, and pass them as blocks=."
                )
            fraction = pd.Series(own.treated_fractions(), index)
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
        """Suggest why the draw came out differently although the data agree."""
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
                " Format 1 does not record a column's type: if one was categorical or "
                "held dates, make it so again."
            )
        now = installed_versions()
        older = [f"{k} {v}" for k, v in self.plan.versions.items() if now.get(k) != v]
        if older:
            cause += f" The draw was made with {', '.join(older)}."
        if not (moved or older or self.is_format_1):
            return (
                " The same data, blocks and seed always give the same arms under these "
                "versions, so the record does not describe how these arms were drawn."
            )
        return cause + " If the record is the registered one, use the design's arms."

    def _follows_seed(self) -> bool:
        try:
            return not self._with_own_blocks()[1]
        except MtdesignError:
            return False
