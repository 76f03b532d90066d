"""An assignment rebuilt from its frame and its record.

The frame gives the blocks and arms, and the record's options give the probabilities.
`assemble` joins them with the recorded matching. No arm comes from a new draw.
"""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mtdesign._messages import collect_warnings, count, first_few, show, warn
from mtdesign._typing import Ints
from mtdesign.blocking.allow_list import UntrustedFormulaError, check_total_length
from mtdesign.blocking.baseline import read_groups
from mtdesign.blocking.blocking_result import Blocking
from mtdesign.blocking.match import block_labels
from mtdesign.blocking.minimax import MinimaxBlocking
from mtdesign.blocking.pilot import read_fractions
from mtdesign.blocking.shares import format_1_key
from mtdesign.data.tables.frames import find_column, get_column, name_rows
from mtdesign.data.tables.labels import Labels, ordered_labels
from mtdesign.data.tables.values import as_numbers, is_numeric
from mtdesign.design.assignment import (
    AssignedUnits,
    Assignment,
    Probabilities,
    without_gaps,
)
from mtdesign.design.column_types import (
    UNKNOWN,
    level_codes,
    plain_text,
    with_categories,
)
from mtdesign.design.contents import Contents
from mtdesign.design.draw_options import Plan, check_table_size
from mtdesign.design.drawing.draw import BaselineUnits, draw
from mtdesign.design.records import audit
from mtdesign.design.records.audit import EDITED, as_stored, lost_labels
from mtdesign.design.records.record import (
    assignment_digest,
    draws_of,
    from_runs,
    matchings_of,
    plans_of,
    recorded_columns,
)
from mtdesign.design.typed_json import decode
from mtdesign.errors import DataError, DesignWarning


def reopen(frame: pd.DataFrame, record: dict[str, Any], trusted: bool) -> Contents:
    """Check a user's frame against its record, and rebuild the design."""
    plans = plans_of(record, trusted)
    plan, described = plans[0], record["input"]
    for name in (*plan.new_columns, plan.id, plan.cluster):
        if name is not None and find_column(frame, name) is None:
            raise DataError(
                f"The frame has no column {show(name)}, only "
                f"{first_few(frame.columns)}. Pass the saved design.frame, check the "
                "separator and header that it was read with, and restore any name "
                "that the file changed."
            )
    if len(frame) != described["rows"]:
        raise DataError(
            f"The frame has {count(len(frame), 'row')} and the record "
            f"{described['rows']}. Keep all the rows that were randomized, lost units "
            "included, and no others."
        )
    if "levels" not in record:
        _warn_of_sorted_keys(record, plan)
    recorded = set(recorded_columns(frame, described).values())
    is_baseline = [
        place in recorded or (name in (plan.id, plan.cluster, plan.cluster_size))
        for place, name in enumerate(frame.columns)
    ]
    categories = _shared_categories(plans, frame)
    baseline = frame.loc[:, is_baseline].copy()
    baseline = as_stored(baseline, described, replace(plan, categories=categories))
    baseline = with_categories(baseline, categories)
    assigned = read_blocks_and_arms(frame, baseline, record, plans)
    notes = _check_baseline(assigned, record)
    refusal = None
    try:
        probabilities = derive_probabilities(assigned, plans, record)
    except UntrustedFormulaError as error:
        probabilities = Probabilities.unknown(len(assigned.arm), plan.n_arms)
        refusal = str(error)
    else:
        _check_probabilities(probabilities, plans, record, notes)
    assignment = assemble(assigned, probabilities, matchings_of(record), trusted)
    return Contents(assignment, record, notes=notes, refusal=refusal)


def _shared_categories(plans: list[Plan], frame: pd.DataFrame) -> dict[str, list[Any]]:
    """Return the categories of the columns that had them in every batch."""
    orders = [plan.categories or {} for plan in plans]
    return {
        name: list(dict.fromkeys(level for order in orders for level in order[name]))
        for name in orders[0]
        if name in frame.columns and all(name in order for order in orders)
    }


def read_blocks_and_arms(
    frame: pd.DataFrame,
    baseline: pd.DataFrame,
    record: dict[str, Any],
    plans: list[Plan],
) -> AssignedUnits:
    """Read the frame's blocks and arms, and refuse any that are not the record's."""
    plan = plans[0]
    baseline_units = BaselineUnits(baseline, plan, stratified=False)
    rows = frame.iloc[baseline_units.order]

    def per_unit(codes: Ints, role: str) -> Ints:
        return baseline_units.per_unit(Labels(codes, pd.Index([])), role).codes

    listed = record.get("batch_runs", [[0, len(rows)]])
    batch = from_runs(listed, len(rows), len(plans))
    sizes = [drawn["input"]["rows"] for drawn in draws_of(record)]
    if np.bincount(batch).tolist() != sizes or 0 in sizes:
        raise ValueError("its batches do not have the rows that it states")
    if any(other.new_columns != plan.new_columns for other in plans):
        raise ValueError("its batches have different arms")
    for candidate in _possible_plans(plan, rows, record):
        block = _block_codes(
            baseline_units.rows if plan.keeps_block_column else rows, plan, batch
        )
        arm = _arm_codes(rows, candidate, block)
        if plan.keeps_block_column:
            block = without_gaps(np.where(arm < 0, -1, block))
        check_table_size(int(block.max()) + 1, plan.n_arms, len(rows))
        if block.max() < 0 or ((block >= 0) & (arm < 0)).any():
            continue
        assigned = AssignedUnits(
            baseline=baseline,
            plan=candidate,
            unit=baseline_units.unit_of_row,
            block=per_unit(block, "block"),
            arm=per_unit(arm, "arm"),
            batch=per_unit(batch, "batch"),
        )
        if assignment_digest(assigned) == record["assignment_sha256"]:
            return assigned
    moved = (
        "" if plan.id is not None else ", or its rows were reordered and it has no id"
    )
    raise DataError(
        f"The frame's {first_few(plan.new_columns)} do not match the record's hash: "
        f"the assignment was edited, or belongs to another record{moved}. {EDITED}"
    )


def _block_codes(rows: pd.DataFrame, plan: Plan, batch: Ints) -> Ints:
    column = get_column(rows, "block")
    if plan.keeps_block_column:
        codes = ordered_labels(column).codes
        return np.where(codes < 0, -1, codes + batch * (codes.max() + 1))
    numbers = np.nan_to_num(as_numbers(column, "The column 'block'"))
    if (bad := (numbers % 1 != 0) | (numbers < 0) | (numbers > len(rows))).any():
        raise DataError(f"The block was edited in {name_rows(rows, bad)}. {EDITED}")
    return numbers.astype(np.intp) - 1


def _arm_codes(rows: pd.DataFrame, plan: Plan, block: Ints) -> Ints:
    arm, is_blank = np.zeros(len(rows), dtype=np.intp), np.zeros(len(rows), dtype=bool)
    for name, levels in plan.allocation.levels.items():
        column = get_column(rows, name)
        codes = level_codes(column, levels)
        if (unknown := codes == UNKNOWN).any():
            raise DataError(
                f"Column {show(name)} has {first_few(column[unknown].unique())} in "
                f"{name_rows(rows, unknown)}, and the record's arms are "
                f"{first_few(levels)}. {EDITED}"
            )
        # A reader takes an arm called "None" or "NA" for a missing value.
        lost = [
            place
            for place, level in enumerate(levels)
            if not plain_text(level) and place not in codes
        ]
        if len(lost) > 1 and (codes < 0).any() and plan.leftovers != "unassigned":
            raise DataError(
                f"The arms {first_few([levels[i] for i in lost])} were both read as "
                "missing. Read the file with keep_default_na=False."
            )
        if lost:
            has_arm = (block >= 0) | (plan.leftovers != "unassigned")
            codes = np.where((codes < 0) & has_arm, lost[0], codes)
        arm, is_blank = arm * len(levels) + codes, is_blank | (codes < 0)
    return np.where(is_blank, -1, arm)


def _possible_plans(
    plan: Plan, rows: pd.DataFrame, record: Mapping[str, Any]
) -> list[Plan]:
    """List the plans that a record may mean: format 1 wrote mappings' keys as text."""
    allocation = plan.allocation
    if "levels" in record:
        return [plan]
    if allocation.is_factorial:
        names = [name for name in rows.columns if name in allocation.levels]
        levels = {name: allocation.levels[name] for name in names} | allocation.levels
        return [replace(plan, allocation=replace(allocation, levels=levels)), plan]
    if not isinstance(draws_of(record)[0]["options"]["arms"], dict):
        return [plan]
    labels = list(map(format_1_key, allocation.labels))
    if not all(isinstance(label, int | float) for label in labels):
        return [plan]
    typed = replace(plan, allocation=replace(allocation, levels={"arm": labels}))
    return [typed, plan] if is_numeric(get_column(rows, "arm")) else [plan, typed]


def _warn_of_sorted_keys(record: Mapping[str, Any], plan: Plan) -> None:
    options = record["options"]
    if isinstance(options.get("arms"), dict) and list(options) == sorted(options):
        warn(
            "The record's keys were sorted, so the arms' order is lost and "
            f"{show(plan.allocation.labels[0])} is taken as the control. If it is not, "
            "pass control= to model().",
            DesignWarning,
        )


def _check_baseline(assigned: AssignedUnits, record: dict[str, Any]) -> list[str]:
    """Refuse other ids, clusters or blocks. Return notes on the other columns."""
    found = audit.compare_baseline(assigned.sorted_baseline, assigned.plan, record)
    if found.differing is None and assigned.plan.keeps_block_column:
        # Strata that may not be evaluated leave this to verify().
        with suppress(UntrustedFormulaError):
            _check_own_blocks(assigned)
    for caution in found.cautions():
        warn(caution, DesignWarning)
    for name, labels in lost_labels(assigned.baseline, record["input"]).items():
        warn(
            f"In column {show(name)}, {first_few(labels)} was read as missing, and "
            "cannot be told from the other gaps. Read the file with "
            "keep_default_na=False and na_values=['']."
        )
    return found.notes()


def _check_probabilities(
    probabilities: Probabilities,
    plans: list[Plan],
    record: dict[str, Any],
    notes: list[str],
) -> None:
    """Refuse probabilities that the record contradicts, though the data agree."""
    is_derived = not any(map(reads_composition, plans, draws_of(record)))
    has_same = audit.has_recorded_probabilities(probabilities, record)
    if is_derived and not notes and has_same is False:
        raise DataError(
            "The record's options do not give its probabilities on this frame. Use an "
            "untouched record, and read the frame's strata as they were written: with "
            "keep_default_na=False, and with dtype=str for codes. If the strata call a "
            "function of your own, pass trust=True."
        )


def _check_own_blocks(assigned: AssignedUnits) -> None:
    """Check a user's block labels by the draw, as format 1 hashed only the arms."""
    with collect_warnings():
        again = draw(assigned.baseline, assigned.plan, progress=False)
    if not np.array_equal(again.arm, assigned.arm):
        raise DataError(
            "The record's seed does not give these arms in these blocks, so the column "
            f"'block' was edited, or has lost the order of its categories. {EDITED}"
        )


def derive_probabilities(
    assigned: AssignedUnits, plans: list[Plan], record: dict[str, Any]
) -> Probabilities:
    """Work out each unit's probabilities from its batch's options."""
    if not plans[0].trusted:
        check_total_length([on for plan in plans for on in plan.strata_with_shares])
    tables: list[Ints] = []
    ratio_of = np.zeros(len(assigned.arm), dtype=np.intp)
    for plan, drawn in zip(plans, draws_of(record), strict=True):
        inside = assigned.batch[assigned.unit] == plan.batch
        rows = assigned.baseline[inside]
        if len(plans) > 1 and plan.strata_with_shares:
            rows = with_categories(
                as_stored(rows, drawn["input"], plan), plan.categories
            )
        baseline_units = BaselineUnits(rows, plan, stratified=bool(plan.shares))
        made = plan.blocking_options
        units = assigned.unit[inside]
        if made.get("function") == "match_from_pilot":
            fraction = made["treated_fraction"]
            within = made["within"] if isinstance(fraction, Mapping) else None
            strata = read_groups(baseline_units.rows, within, "stratum", plan.trusted)
            with collect_warnings():
                ratios, codes = baseline_units.pilot_ratios(
                    pd.Series(read_fractions(fraction, strata, within)[strata.codes])
                )
            codes = codes[baseline_units.unit_of_row]
        elif reads_composition(plan, drawn):
            ratios, codes = _ratios_by_composition(assigned, units)
        else:
            ratios, codes = (
                baseline_units.ratios(),
                baseline_units.strata.codes[baseline_units.unit_of_row],
            )
        ratio_of[units] = codes + sum(map(len, tables))
        tables.append(ratios)
    return Probabilities(np.vstack(tables), ratio_of)


def reads_composition(plan: Plan, drawn: Mapping[str, Any]) -> bool:
    """Whether a batch had treated fractions that only its blocks still show."""
    made = plan.blocking_options
    is_described = made.get("function") == "match_from_pilot"
    return not is_described and _has_fractions(made, drawn["matching"])


def _has_fractions(made: object, matching: Mapping[str, Any] | None) -> bool:
    """Whether blocks came with treated fractions, as those from a pilot do."""
    method = "" if matching is None else str(matching["method"])
    return isinstance(made, dict) and (
        "treated_fraction" in made or method.startswith(("plugin", "penalized"))
    )


def _ratios_by_composition(assigned: AssignedUnits, units: Ints) -> tuple[Ints, Ints]:
    """Read unrecorded fractions off the blocks. A leftover's may be unknown."""
    block = assigned.block[units]
    ratios, kind = np.unique(
        assigned.counts[block[block >= 0]], axis=0, return_inverse=True
    )
    codes = np.full(len(units), 0 if len(ratios) == 1 else len(ratios))
    codes[block >= 0] = kind.ravel()
    return np.vstack([ratios, np.zeros_like(ratios[0])]), codes


def assemble(
    assigned: AssignedUnits,
    probabilities: Probabilities,
    matchings: list[dict[str, Any] | None],
    trusted: bool,
) -> Assignment:
    """Make an assignment from its parts, with each batch's recorded matching."""
    facts = [decode(matching) for matching in matchings if matching is not None]
    return Assignment(
        baseline=assigned.baseline,
        plan=assigned.plan,
        unit=assigned.unit,
        block=assigned.block,
        arm=assigned.arm,
        batch=assigned.batch,
        ratios=probabilities.ratios,
        ratio_of=probabilities.ratio_of,
        blocking=_blocking(assigned, probabilities, facts, trusted) if facts else None,
    )


def _blocking(
    assigned: AssignedUnits,
    probabilities: Probabilities,
    facts: list[dict[str, Any]],
    trusted: bool,
) -> Blocking:
    """Rebuild the `Blocking` from the units' blocks and the facts of each matching."""
    plan = assigned.plan
    index, units, on = assigned.baseline.index, assigned.unit, plan.match_on
    if isinstance(plan.blocks, dict):
        on = plan.blocks.get("on")
    else:
        baseline_units = BaselineUnits(assigned.baseline, plan, stratified=False)
        first = np.unique(baseline_units.units.codes, return_index=True)[1]
        index, units = baseline_units.units.levels, units[baseline_units.order][first]
    fraction = None
    if _has_fractions(plan.blocks, facts[0]):
        share = probabilities.select(units).treated_fractions()
        fraction = pd.Series(share, index, name="treated_fraction")
    total, bound, loss = (
        sum(fact.get(key, np.nan) for fact in facts)
        for key in ("total_distance", "lower_bound", "worst_case_loss")
    )
    parts = (
        block_labels(assigned.block[units], index),
        total,
        bound,
        all(fact["is_optimal"] for fact in facts),
        " and ".join(dict.fromkeys(fact["method"] for fact in facts)),
        on,
        fraction,
    )
    if np.isnan(loss):
        return Blocking(*parts, _is_trusted=trusted)
    return MinimaxBlocking(*parts, worst_case_loss=loss, _is_trusted=trusted)
