"""One draw, step by step: the shares, the blocks, and then the arms."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mtdesign._messages import collect_warnings, first_few
from mtdesign._typing import Floats, Ints
from mtdesign.blocking.baseline import read_groups
from mtdesign.blocking.blocking_result import Blocking, in_id_order, rows_of
from mtdesign.blocking.constraints import read_constraints
from mtdesign.blocking.forming import block_labels, block_points
from mtdesign.blocking.match import match, match_by_options
from mtdesign.data.tables.frames import get_column
from mtdesign.data.tables.labels import ordered_labels
from mtdesign.design.assignment import Assignment, without_gaps
from mtdesign.design.draw_options import Plan
from mtdesign.design.drawing import lottery, uneven_blocks
from mtdesign.design.drawing.enrolment import Roster
from mtdesign.design.drawing.rounding import rounded_counts
from mtdesign.design.spelling import category_orders, with_categories
from mtdesign.errors import DataError, DesignError, FormulaError

_MATCH_DEFAULTS = {"on": None, **(match.__kwdefaults__ or {})}


@dataclass(frozen=True, eq=False)
class _Layout:
    """Each unit's block, and its group: a stratum, whose row of `ratios` it follows."""

    block: Ints
    group: Ints
    ratios: Ints
    blocking: Blocking | None = None
    points: Floats | None = None


def draw(
    frame: pd.DataFrame,
    plan: Plan,
    blocking: Blocking | None = None,
    progress: bool = True,
    earlier: Ints | None = None,
) -> Assignment:
    """Randomize one batch. `earlier` has arm totals that its spares should even out."""
    _check_columns(frame, plan)
    frame = with_categories(frame, plan.categories)
    plan = replace(plan, categories=category_orders(frame, plan))
    roster = Roster(frame, plan)
    n_units, n_arms = len(roster.units), len(plan.allocation.counts)
    if n_units < n_arms and not plan.batch:
        raise DesignError(f"Too few units: {n_units} cannot fill {n_arms} arms.")
    roster.sizes()
    layout = _Layout(roster.strata.codes, roster.strata.codes, roster.ratios())
    if plan.is_matched:
        layout = _matched(roster, layout, progress)
    elif plan.blocks is not None:
        layout = _ready_made(roster, layout, blocking, progress)

    # Each batch has its own stream, so that one seed used twice does not repeat arms.
    key = (plan.batch,) if plan.batch else ()
    rng = np.random.default_rng(np.random.SeedSequence(plan.seed, spawn_key=key))
    arm, block = _draw_arms(plan, layout, rng)
    if earlier is not None and not np.ptp(layout.ratios, axis=1).any():
        arm = _evened(arm, earlier, rng)
    drawn = Assignment(
        frame.copy(),
        plan,
        layout.blocking,
        roster.unit_of_row,
        without_gaps(block) if plan.keeps_block_column else block,
        arm,
        layout.ratios,
        layout.group,
        np.zeros(n_units, dtype=np.intp),
    )
    if plan.totals is None or layout.points is None or layout.blocking is None:
        return drawn
    is_thin = drawn.counts.min(axis=1) == 1
    block = uneven_blocks.with_thin_neighbours(
        block, is_thin, layout.points, layout.group, progress
    )
    labels = block_labels(block, layout.blocking.labels.index)
    return replace(drawn, block=block, blocking=replace(layout.blocking, labels=labels))


def _check_columns(frame: pd.DataFrame, plan: Plan) -> None:
    taken = [
        n for n in plan.new_columns if n in frame.columns or n in frame.index.names
    ]
    if taken:
        raise DataError(
            f"The data already have a column {first_few(taken)}, which randomize() "
            "would overwrite. Rename or drop it; to use existing blocks, pass "
            "blocks='block', and to reopen a saved assignment, Design.from_record()."
        )


def _matched(roster: Roster, layout: _Layout, progress: bool) -> _Layout:
    plan, strata, units = roster.plan, roster.strata, roster.units
    sizes = layout.ratios.sum(axis=1)
    if plan.totals is not None:
        sizes[:] = uneven_blocks.block_size(layout.ratios[0], plan.replicates)
    clusters = None if plan.cluster is None else units
    constraints = read_constraints(
        roster.rows, plan.caliper, plan.apart, clusters, plan.trusted
    )
    if plan.batch and (np.bincount(strata.codes) < sizes).all():
        # A batch too small for a block is all leftovers, but needs its covariates.
        with collect_warnings():
            roster.points()
        return replace(layout, block=np.full(len(units), -1))
    points = roster.points()
    blocking = block_points(
        points,
        strata,
        sizes.tolist(),
        units.levels,
        plan.match_on,
        constraints=constraints,
        may_be_empty=plan.batch > 0,
        progress=progress,
    )
    if plan.totals is not None and constraints is None:
        blocking = uneven_blocks.absorb_leftovers(blocking, points, strata.codes)
    block = blocking.labels.to_numpy(dtype=np.intp, na_value=0) - 1
    return replace(layout, block=block, blocking=blocking, points=points)


def _ready_made(
    roster: Roster, layout: _Layout, blocking: Blocking | None, progress: bool
) -> _Layout:
    plan = roster.plan
    if isinstance(plan.blocks, str):
        labels = get_column(roster.rows, plan.blocks)
    elif blocking is None:
        blocking = _match_again(roster, plan.blocks or {}, progress)
        if blocking is None:
            return replace(layout, block=np.full(len(roster.units), -1))
        labels = blocking.labels
    else:
        rows = rows_of(blocking, roster.frame)[roster.order]
        if plan.id is not None:
            blocking = in_id_order(blocking, rows, progress)
        labels = blocking.labels.iloc[rows]
        if blocking.treated_fraction is not None:
            ratios, group = roster.pilot_ratios(blocking.treated_fraction.iloc[rows])
            layout = replace(layout, ratios=ratios, group=group)

    block = roster.per_unit(ordered_labels(labels), "block").codes
    inside = block >= 0
    if not inside.any():
        raise DataError("No row has a block label. Check the column given as blocks=.")
    member = np.zeros(block.max() + 1, dtype=np.intp)
    member[block[inside]] = np.flatnonzero(inside)
    for codes in (roster.strata.codes, layout.group):
        if (codes[member][block] != codes)[inside].any():
            raise DesignError(
                "Some blocks cross the strata of within=. Pass within= to the function "
                "that forms the blocks, or leave it out here."
            )
    return replace(layout, block=block, blocking=blocking)


def _match_again(
    roster: Roster, described: dict[str, Any], progress: bool
) -> Blocking | None:
    """Repeat a call to match(). A later batch that is too small for it gives None."""
    options = dict(described)
    if options.pop("function", None) != "match":
        raise FormulaError(
            "blocks= takes a Blocking or the name of a column. A record only describes "
            "these blocks: form them again, and pass the result as blocks=."
        )
    if unknown := set(options) - set(_MATCH_DEFAULTS):
        raise FormulaError(
            f"blocks= describes a call to match(), which has no {first_few(unknown)}."
        )
    options = _MATCH_DEFAULTS | options
    if roster.plan.batch and isinstance(options["size"], int):
        strata = read_groups(
            roster.rows, options["within"], "stratum", roster.plan.trusted
        )
        if np.bincount(strata.codes).max() < options["size"]:
            return None
    return match_by_options(roster.rows, options, progress, roster.plan.trusted)


def _draw_arms(
    plan: Plan, layout: _Layout, rng: np.random.Generator
) -> tuple[Ints, Ints]:
    """Return each unit's arm and block, -1 standing for none."""
    block, ratios, inside = layout.block, layout.ratios, layout.block >= 0
    block_group = np.zeros(block.max() + 1, dtype=np.intp)
    block_group[block[inside]] = layout.group[inside]
    if plan.method == "bernoulli":
        return lottery.draw_independently(block, ratios[block_group], rng), block

    sizes, planned = np.bincount(block[inside]), ratios[block_group].sum(axis=1)
    leaves_spares = plan.leftovers == "unassigned"
    if not plan.batch and (
        sizes.max() < ratios.shape[1] or (leaves_spares and (sizes < planned).all())
    ):
        needed = planned.min() if plan.totals is None else ratios.shape[1]
        raise DesignError(
            f"Too few units: the largest block or stratum has {sizes.max()}, and the "
            f"arms need {needed}. Form larger blocks, or use fewer strata."
        )
    if leaves_spares:
        room = np.append(sizes - sizes % planned, 0)[block]
        block = np.where(lottery.random_ranks(block + 1, rng) < room, block, -1)
    # Units outside the blocks draw lots together in each stratum.
    lot = np.where(block >= 0, block, len(block_group) + layout.group)
    lot_group = np.append(block_group, np.arange(len(ratios)))
    if plan.totals is None and plan.leftovers != "balanced":
        arm = lottery.draw_within(lot, ratios[lot_group], rng)
        return (np.where(block < 0, -1, arm) if leaves_spares else arm), block
    lot_sizes = np.bincount(lot, minlength=len(lot_group))
    counts = rounded_counts(lot_sizes, ratios[lot_group], lot_group, rng)
    return lottery.draw_counts(lot, counts, rng), block


def _evened(arm: Ints, earlier: Ints, rng: np.random.Generator) -> Ints:
    """Swap the names of equally likely arms, so that spares go to those behind."""
    totals = np.bincount(arm, minlength=len(earlier))
    swapped = np.empty(len(earlier), dtype=np.intp)
    ahead, behind = (
        np.lexsort((rng.random(len(key)), key)) for key in (-totals, earlier)
    )
    swapped[ahead] = behind
    return swapped[arm]
