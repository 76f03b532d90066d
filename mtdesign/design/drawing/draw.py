"""One draw, step by step: the units, the shares, the blocks, and then the arms."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from mtdesign._messages import collect_warnings, first_few, show, warn
from mtdesign._typing import Bools, Floats, Ints
from mtdesign.blocking.baseline import (
    matching_features,
    matching_points,
    read_groups,
    read_ids,
)
from mtdesign.blocking.blocking_result import Blocking, in_id_order, rows_of
from mtdesign.blocking.match import (
    block_labels,
    block_points,
    codes_of,
    match,
    match_by_options,
    members_of,
    read_constraints,
    renumbered,
    stratum_order,
)
from mtdesign.blocking.shares import by_label, fraction_counts, places_of
from mtdesign.data.formulas.features import Features, group_means
from mtdesign.data.reading.row_labels import one_per_cluster
from mtdesign.data.tables.frames import get_column
from mtdesign.data.tables.labels import Labels, ordered_labels
from mtdesign.data.tables.values import as_numbers
from mtdesign.design.assignment import (
    Assignment,
    counts_by_block,
    id_order,
    without_gaps,
)
from mtdesign.design.column_types import category_orders, with_categories
from mtdesign.design.draw_options import (
    Plan,
    check_table_size,
    stratum_counts,
    total_ratios,
)
from mtdesign.design.drawing import lottery
from mtdesign.errors import DataError, DesignError, OptionError

# The most that unequal counts across blocks may multiply the variance by.
_MOST_INFLATION = 1.1
_MATCH_DEFAULTS = {"on": None, **(match.__kwdefaults__ or {})}


class BaselineUnits:
    """A baseline's units and strata. They are in id order, so row order is ignored."""

    def __init__(
        self, frame: pd.DataFrame, plan: Plan, stratified: bool = True
    ) -> None:
        self.frame, self.plan = frame, plan
        self.order = id_order(frame, plan.id)
        self.rows = frame if plan.id is None else frame.iloc[self.order]
        self.units = Labels(np.arange(len(frame)), self.rows.index)
        if plan.cluster is not None:
            self.units = read_ids(self.rows, plan.cluster, unique=False)
        # This alone is in the frame's own order.
        self.unit_of_row = self.units.codes[np.argsort(self.order)]
        within = plan.within if stratified else None
        strata = read_groups(self.rows, within, "stratum", plan.trusted)
        self.strata = self.per_unit(strata, "stratum")

    def per_unit(self, labels: Labels, role: str) -> Labels:
        """Give each unit the label of its rows, which must agree within a cluster."""
        codes = one_per_cluster(
            self.units,
            labels.codes,
            f"The {role} varies within a cluster",
            "Clusters are assigned whole.",
        )
        return Labels(codes, labels.levels)

    def sizes(self) -> Floats | None:
        """Return the clusters' sizes, if clusters are randomized."""
        name, clusters = self.plan.cluster_size, self.units
        if self.plan.cluster is None:
            return None
        if name is None:
            return np.bincount(clusters.codes).astype(float)
        what = f"The size {show(name)}"
        sizes = as_numbers(get_column(self.rows, name), what)
        sizes = one_per_cluster(
            clusters, sizes, f"{what} varies within a cluster", "Correct it."
        )
        if not (sizes > 0).all():
            raise DataError(
                f"{what} is missing or not positive for cluster "
                f"{clusters.name(~(sizes > 0))}. Fill it in."
            )
        return sizes

    def points(self) -> Floats:
        """Place the units for matching."""
        plan, units, sizes = self.plan, self.units, self.sizes()
        features = Features(np.empty((len(units), 0)), (), (), np.empty(0, dtype=bool))
        if plan.match_on is not None:
            features = matching_features(
                self.rows, plan.match_on, plan.missing, plan.trusted
            )
            if sizes is not None:
                features = features.by_group(units.codes, len(units))
        if plan.match_on_size and sizes is not None:
            if np.ptp(sizes) == 0 and sizes[0] == 1:
                raise DataError(
                    "match_on_size=True, but every cluster has one row. Name the "
                    "column of sizes with cluster_size=."
                )
            features = features.with_column(plan.cluster_size or "size", sizes)
        return matching_points(features, plan.metric, plan.weights)

    def ratios(self) -> Ints:
        """Return the arms' ratio in each stratum, as (strata, arms)."""
        plan, strata = self.plan, self.strata.levels
        if not plan.trusted:
            check_table_size(len(strata), plan.n_arms, len(self.frame))
        if plan.totals is None:
            return stratum_counts(
                plan.allocation, self._shares, strata, plan.replicates
            )
        ratio = total_ratios(plan.allocation, plan.totals, len(self.units), plan.noun)
        return np.tile(ratio, (len(strata), 1))

    @cached_property
    def _shares(self) -> Mapping[Any, Any] | None:
        """The shares, less those of strata that a later batch happens to lack."""
        shares, strata = self.plan.shares, self.strata.levels.tolist()
        if not (self.plan.batch and isinstance(shares, Mapping)):
            return shares
        places = zip(shares, places_of(shares, strata), strict=True)
        return {key: shares[key] for key, place in places if place >= 0}

    def pilot_ratios(self, fractions: pd.Series) -> tuple[Ints, Ints]:
        """Return the ratios for a pilot's treated fractions, and each unit's row."""
        plan, stated = self.plan, self.ratios()
        if fractions.isna().any():
            raise DataError(
                "Some of these blocks' treated fractions are unknown, as they can be "
                "in a reopened design. Form the blocks again from the pilot."
            )
        found = self.per_unit(ordered_labels(fractions), "treated fraction")
        is_stated = np.full(len(stated), plan.has_counts or plan.totals is not None)
        is_stated[
            list(by_label(self._shares or {}, self.strata.levels.tolist(), ""))
        ] = True
        share = (stated[:, -1] / stated.sum(axis=1))[self.strata.codes]
        differs = abs(share - found.levels.to_numpy()[found.codes]) > 1e-9
        if stated.shape[1] != 2 or (differs & is_stated[self.strata.codes]).any():
            raise DesignError(
                "These blocks were formed to treat "
                f"{first_few(np.round(found.levels, 3))} of their units, which the "
                f"arms {first_few(plan.allocation.labels)} and their counts, shares= "
                "or totals= contradict. Give two arms as a plain list, the control "
                "first, or change treated_fraction=."
            )
        if plan.replicates > 1:
            warn(
                "replicates= has no effect on a pilot's blocks, which are already "
                "formed."
            )
        return np.array(list(map(fraction_counts, found.levels))), found.codes


@dataclass(frozen=True, eq=False)
class _Layout:
    """The units' blocks and probabilities, before any arm is drawn.

    Each unit's `group` is its row of `ratios`: its stratum, or its treated fraction.
    """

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
    """Randomize one batch: read its units, form their blocks, and draw their arms.

    `earlier` has the arms' totals so far, if this batch should balance them.
    """
    _check_columns(frame, plan)
    frame = with_categories(frame, plan.categories)
    plan = replace(plan, categories=category_orders(frame, plan))
    baseline = BaselineUnits(frame, plan)
    n_units, n_arms = len(baseline.units), plan.n_arms
    if n_units < n_arms and not plan.batch:
        raise DesignError(f"Too few units: {n_units} cannot fill {n_arms} arms.")
    # Unusable cluster sizes are refused here, even if only the analysis needs them.
    baseline.sizes()
    layout = _Layout(baseline.strata.codes, baseline.strata.codes, baseline.ratios())
    if plan.is_matched:
        layout = _matched(baseline, layout, progress)
    elif plan.blocks is not None:
        layout = _ready_made(baseline, layout, blocking, progress)

    # Each batch has its own stream, so that one seed used twice does not repeat arms.
    key = (plan.batch,) if plan.batch else ()
    rng = np.random.default_rng(np.random.SeedSequence(plan.seed, spawn_key=key))
    arm, block = _draw_arms(plan, layout, rng)
    if earlier is not None and not np.ptp(layout.ratios, axis=1).any():
        arm = _balanced_with_earlier(arm, earlier, rng)
    blocking = layout.blocking
    if plan.keeps_block_column:
        block = without_gaps(block)
    if plan.totals is not None and layout.points is not None and blocking is not None:
        has_singleton = counts_by_block(block, arm, n_arms).min(axis=1) == 1
        block = _with_adjacent_singletons(
            block, has_singleton, layout.points, layout.group, progress
        )
        blocking = replace(blocking, labels=block_labels(block, blocking.labels.index))
    return Assignment(
        baseline=frame.copy(),
        plan=plan,
        unit=baseline.unit_of_row,
        block=block,
        arm=arm,
        batch=np.zeros(n_units, dtype=np.intp),
        ratios=layout.ratios,
        ratio_of=layout.group,
        blocking=blocking,
    )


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


def _matched(baseline: BaselineUnits, layout: _Layout, progress: bool) -> _Layout:
    """Form the blocks by matching the units within their strata."""
    plan, strata, units = baseline.plan, baseline.strata, baseline.units
    sizes = layout.ratios.sum(axis=1)
    if plan.totals is not None:
        sizes[:] = block_size(layout.ratios[0], plan.replicates)
    clusters = None if plan.cluster is None else units
    constraints = read_constraints(
        baseline.rows, plan.caliper, plan.apart, clusters, plan.trusted
    )
    if plan.batch and (np.bincount(strata.codes) < sizes).all():
        # A batch too small for a block is all leftovers, but needs its covariates.
        with collect_warnings():
            baseline.points()
        return replace(layout, block=np.full(len(units), -1))
    points = baseline.points()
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
        blocking = _absorb_leftovers(blocking, points, strata.codes)
    block = codes_of(blocking)
    return replace(layout, block=block, blocking=blocking, points=points)


def _ready_made(
    baseline: BaselineUnits,
    layout: _Layout,
    blocking: Blocking | None,
    progress: bool,
) -> _Layout:
    """Take the blocks from a column, a `Blocking` or a record's description."""
    plan = baseline.plan
    if isinstance(plan.blocks, str):
        labels = get_column(baseline.rows, plan.blocks)
    elif blocking is None:
        blocking = _match_again(baseline, plan.blocks or {}, progress)
        if blocking is None:
            return replace(layout, block=np.full(len(baseline.units), -1))
        labels = blocking.labels
    else:
        rows = rows_of(blocking, baseline.frame)[baseline.order]
        if plan.id is not None:
            blocking = in_id_order(blocking, rows, progress)
        labels = blocking.labels.iloc[rows]
        if blocking.treated_fraction is not None:
            ratios, group = baseline.pilot_ratios(blocking.treated_fraction.iloc[rows])
            layout = replace(layout, ratios=ratios, group=group)

    block = baseline.per_unit(ordered_labels(labels), "block").codes
    inside = block >= 0
    if not inside.any():
        raise DataError("No row has a block label. Check the column given as blocks=.")
    member = np.zeros(block.max() + 1, dtype=np.intp)
    member[block[inside]] = np.flatnonzero(inside)
    for codes in (baseline.strata.codes, layout.group):
        if (codes[member][block] != codes)[inside].any():
            raise DesignError(
                "Some blocks cross the strata of within=. Pass within= to the function "
                "that forms the blocks, or leave it out here."
            )
    return replace(layout, block=block, blocking=blocking)


def _match_again(
    baseline: BaselineUnits, described: dict[str, Any], progress: bool
) -> Blocking | None:
    """Repeat a call to match(). A later batch that is too small for it gives None."""
    options = dict(described)
    if options.pop("function", None) != "match":
        raise OptionError(
            "blocks= takes a Blocking or the name of a column. A record only describes "
            "these blocks: form them again, and pass the result as blocks=."
        )
    if unknown := set(options) - set(_MATCH_DEFAULTS):
        raise OptionError(
            f"blocks= describes a call to match(), which has no {first_few(unknown)}."
        )
    options = _MATCH_DEFAULTS | options
    if baseline.plan.batch and isinstance(options["size"], int):
        strata = read_groups(
            baseline.rows, options["within"], "stratum", baseline.plan.trusted
        )
        if np.bincount(strata.codes).max() < options["size"]:
            return None
    return match_by_options(baseline.rows, options, progress, baseline.plan.trusted)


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
    leaves_unassigned = plan.leftovers == "unassigned"
    if not plan.batch and (
        sizes.max() < ratios.shape[1] or (leaves_unassigned and (sizes < planned).all())
    ):
        needed = planned.min() if plan.totals is None else ratios.shape[1]
        raise DesignError(
            f"Too few units: the largest block or stratum has {sizes.max()}, and the "
            f"arms need {needed}. Form larger blocks, or use fewer strata."
        )
    if leaves_unassigned:
        room = np.append(sizes - sizes % planned, 0)[block]
        block = np.where(lottery.random_ranks(block + 1, rng) < room, block, -1)
    # Units outside the blocks draw lots together in each stratum.
    lot = np.where(block >= 0, block, len(block_group) + layout.group)
    lot_group = np.append(block_group, np.arange(len(ratios)))
    if plan.totals is None and plan.leftovers != "balanced":
        arm = lottery.draw_within(lot, ratios[lot_group], rng)
        return (np.where(block < 0, -1, arm) if leaves_unassigned else arm), block
    lot_sizes = np.bincount(lot, minlength=len(lot_group))
    counts = lottery.rounded_counts(lot_sizes, ratios[lot_group], lot_group, rng)
    return lottery.draw_counts(lot, counts, rng), block


def _balanced_with_earlier(arm: Ints, earlier: Ints, rng: np.random.Generator) -> Ints:
    """Relabel equally likely arms, so that those that are behind get more units."""
    totals = np.bincount(arm, minlength=len(earlier))
    swapped = np.empty(len(earlier), dtype=np.intp)
    ahead, behind = (
        np.lexsort((rng.random(len(key)), key)) for key in (-totals, earlier)
    )
    swapped[ahead] = behind
    return swapped[arm]


# Matched blocks for `totals=`, whose shares no small block holds exactly.


def block_size(ratio: Ints, replicates: int) -> int:
    """Choose the size of matched blocks for arms in this ratio.

    Blocks are large enough to hold `replicates` units of every arm. They hold the ratio
    exactly if that takes less than twice the size. Otherwise they grow until rounding
    the arms' counts adds little to the variance.
    """
    whole = int(ratio.sum())
    size = -(-replicates * whole // int(ratio.min()))
    exact = whole * -(-size // whole)
    if exact < 2 * size:
        return exact
    while True:
        expected = size * ratio / whole
        low = size * ratio // whole
        inverse = (low + 1 - expected) / low + (expected - low) / (low + 1)
        if inverse.sum() <= _MOST_INFLATION * (1 / expected).sum():
            return size
        size += 1


def _absorb_leftovers(blocking: Blocking, points: Floats, stratum: Ints) -> Blocking:
    """Add each leftover to the nearest block of its stratum, since any size will do."""
    block = codes_of(blocking)
    centres = group_means(points, block, blocking.n_blocks)
    added = 0.0
    for rows in members_of(stratum):
        leftovers, own = rows[block[rows] < 0], np.unique(block[rows][block[rows] >= 0])
        if len(leftovers) == 0 or len(own) == 0:
            continue
        nearest = own[KDTree(centres[own]).query(points[leftovers])[1]]
        for row, chosen in zip(leftovers, nearest, strict=True):
            members = rows[block[rows] == chosen]
            added += float(np.linalg.norm(points[members] - points[row], axis=1).sum())
            block[row] = chosen
    return replace(
        blocking,
        labels=block_labels(block, blocking.labels.index),
        total_distance=blocking.total_distance + added,
        is_optimal=blocking.is_optimal and added == 0,
    )


def _with_adjacent_singletons(
    block: Ints, has_singleton: Bools, points: Floats, stratum: Ints, progress: bool
) -> Ints:
    """Number first, as neighbours, the blocks that have a singleton arm.

    Only their variance uses adjacent blocks, and any other block between two of them
    would shift the pairing.
    """
    if has_singleton.all() or not has_singleton.any():
        return block
    centres = group_means(points, block, len(has_singleton))
    block_stratum = np.zeros(len(has_singleton), dtype=np.intp)
    block_stratum[block[block >= 0]] = stratum[block >= 0]
    singletons = np.flatnonzero(has_singleton)
    parts = [
        singletons[rows] for rows in members_of(block_stratum[singletons]) if len(rows)
    ]
    order = stratum_order([centres[part] for part in parts], "auto", progress)
    return renumbered(
        block, np.append(np.concatenate(parts)[order], np.flatnonzero(~has_singleton))
    )
