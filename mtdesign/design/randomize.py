"""From a baseline frame to an assignment."""

import secrets
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from mtdesign._messages import check_choice, check_count, first_few, show
from mtdesign._typing import Floats, Ints, Seed
from mtdesign.blocking.baseline import (
    Columns,
    matching_features,
    matching_points,
    read_groups,
    read_ids,
)
from mtdesign.blocking.blocks import Blocking, aligned, block_points
from mtdesign.data.clusters import one_per_cluster
from mtdesign.data.features import Features
from mtdesign.data.frames import as_frame, get_column
from mtdesign.data.labels import Labels, ordered_labels
from mtdesign.data.values import as_numbers
from mtdesign.design import allocation as alloc
from mtdesign.design.assignment import Assignment
from mtdesign.design.design import Design
from mtdesign.design.plan import Plan
from mtdesign.errors import DataError, DesignError, FormulaError


def randomize(
    data: Any,
    arms: Any = None,
    *,
    factors: Any = None,
    replicates: int = 1,
    match_on: Columns | None = None,
    blocks: Blocking | str | None = None,
    within: Columns | None = None,
    shares: Mapping[Any, Any] | None = None,
    method: str = "complete",
    cluster: str | None = None,
    cluster_size: str | None = None,
    match_on_size: bool = False,
    leftovers: str = "assign",
    metric: str = "mahalanobis",
    weights: Any = None,
    missing: str = "raise",
    id: str | None = None,
    rng: Seed = None,
    progress: bool = True,
) -> Design:
    """Form blocks and draw the assignment.

    `match_on` gives matched blocks, `blocks` uses ready ones, `within` alone gives
    stratified randomization, and none of them gives complete randomization.

    Parameters
    ----------
    data : DataFrame
        The baseline. It is not changed.
    arms : list or mapping, optional
        The arms, control first; or each arm's count in a block, as in
        ``{"none": 2, "cash": 1}``.
    factors : mapping or list of str, optional
        Instead of `arms`: each factor's two levels, low first. Names alone get 0 and 1.
    replicates : int, default 1
        How many times each block holds those counts.
    match_on : str or list of str, optional
        The covariates to match on, as in `match`.
    blocks : Blocking or str, optional
        The result of a matching function, or a column of block labels.
    within : str or list of str, optional
        The strata. Matched blocks stay inside them.
    shares : mapping, optional
        By stratum, the arms' counts or shares where they differ from `arms`, as in
        ``{"north": {"none": 0.75, "cash": 0.25}}``.
    method : {"complete", "bernoulli"}
        Fix the arms' counts in each block, or toss a coin for each unit.
    cluster : str, optional
        The column of clusters, which are matched on their means and assigned whole.
    cluster_size : str, optional
        The column of true cluster sizes; by default a cluster's number of rows.
    match_on_size : bool, default False
        Match clusters on their size as well.
    leftovers : {"assign", "unassigned"}
        What becomes of units that do not fill a block: each gets every arm with its
        proper probability, or none.
    metric, weights, missing
        As in `match`.
    id : str, optional
        A column that identifies each row. With it, a seed gives the same assignment in
        any row order, and `Design.model` can join the endline data.
    rng : int or numpy.random.Generator, optional
        The seed. Without one, a seed is drawn and recorded.
    progress : bool, default True
        Show a bar for a long run, on a terminal or in a notebook.

    Returns
    -------
    Design
    """
    frame = as_frame(data)
    allocation = alloc.read_allocation(arms, factors, replicates)
    plan = Plan(
        allocation,
        replicates,
        match_on,
        blocks,
        within,
        shares,
        method,
        cluster,
        cluster_size,
        match_on_size,
        leftovers,
        metric,
        weights,
        missing,
        id,
        _seed(rng),
    )
    _check_plan(plan, frame)

    # Everything below works on the rows in the order of their ids.
    order = (
        np.arange(len(frame)) if id is None else np.argsort(read_ids(frame, id).codes)
    )
    rows = frame if id is None else frame.iloc[order]
    units = Labels(np.arange(len(rows)), rows.index)
    if cluster is not None:
        units = read_ids(rows, cluster, unique=False)
    strata = _per_unit(read_groups(rows, within, "stratum"), units, "stratum")
    counts = alloc.stratum_counts(allocation, shares, strata.levels, replicates)
    if len(units) < len(allocation.counts):
        raise DesignError(
            f"Too few units: {len(units)} cannot fill {len(allocation.counts)} arms."
        )
    sizes = None if cluster is None else _cluster_sizes(plan, rows, units)

    blocking = blocks if isinstance(blocks, Blocking) else None
    block = strata.codes
    if plan.is_matched:
        points = _points(plan, rows, units, sizes)
        index = pd.DataFrame(index=units.levels)
        blocking = block_points(
            points,
            strata,
            counts.sum(axis=1).tolist(),
            index,
            match_on,
            progress=progress,
        )
        block = blocking.labels.to_numpy(dtype=np.intp, na_value=0) - 1
    elif blocks is not None:
        given = (
            aligned(blocks, blocks.labels, frame)
            if isinstance(blocks, Blocking)
            else get_column(frame, blocks)
        )
        block = _per_unit(ordered_labels(given.iloc[order]), units, "block").codes
    if blocking is not None and blocking.treated_fraction is not None:
        fractions = aligned(blocking, blocking.treated_fraction, frame).iloc[order]
        strata = _per_unit(ordered_labels(fractions), units, "treated fraction")
        counts = _pilot_counts(strata.levels, counts, allocation)

    arm, block = _draw(plan, block, strata.codes, counts)
    unit = np.empty(len(frame), dtype=np.intp)
    unit[order] = units.codes
    return Design(
        Assignment(
            frame.copy(), plan, blocking, order, unit, block, arm, counts, strata.codes
        )
    )


def _seed(rng: Seed) -> int:
    """Reduce any source of randomness to one integer that the record can hold."""
    if rng is None:
        # Larger integers do not survive every JSON reader.
        return secrets.randbits(53)
    if isinstance(rng, np.random.Generator | np.random.SeedSequence):
        return int(np.random.default_rng(rng).integers(2**53))
    check_count("rng", rng, 0)
    return int(rng)


def _check_plan(plan: Plan, frame: pd.DataFrame) -> None:
    check_choice("method", plan.method, ("complete", "bernoulli"))
    check_choice("leftovers", plan.leftovers, ("assign", "unassigned"))
    has_blocks = plan.blocks is not None
    conflicts = {
        "Give match_on= or blocks=, not both.": plan.is_matched and has_blocks,
        "blocks= takes a Blocking or the name of a column.": not isinstance(
            plan.blocks, Blocking | str | None
        ),
        "method='bernoulli' ignores blocks: drop it, or drop match_on= and blocks=.": (
            plan.method == "bernoulli" and (plan.is_matched or has_blocks)
        ),
        "shares= differ by stratum, so name the strata with within=.": (
            plan.shares is not None and plan.within is None
        ),
        "cluster_size= and match_on_size= need cluster=.": (
            plan.cluster is None
            and (plan.cluster_size is not None or plan.match_on_size)
        ),
        "weights= applies to matching, so it needs match_on=.": (
            plan.weights is not None and not plan.is_matched
        ),
        "A factor cannot be called 'block'. Rename it.": "block"
        in plan.allocation.levels,
    }
    for message, applies in conflicts.items():
        if applies:
            raise FormulaError(message)
    new = [*plan.allocation.levels] + ["block"] * (not plan.keeps_block_column)
    taken = [name for name in new if name in frame.columns or name in frame.index.names]
    if taken:
        raise DataError(
            f"The data already have a column {first_few(taken)}, which randomize() "
            "would overwrite. Rename or drop it; to use existing blocks, pass "
            "blocks='block'."
        )


def _per_unit(labels: Labels, units: Labels, role: str) -> Labels:
    codes = one_per_cluster(
        units,
        labels.codes,
        f"The {role} varies within a cluster",
        "Clusters are assigned whole.",
    )
    return Labels(codes, labels.levels)


def _cluster_sizes(plan: Plan, rows: pd.DataFrame, clusters: Labels) -> Floats:
    if plan.cluster_size is None:
        return np.bincount(clusters.codes).astype(float)
    what = f"The size {show(plan.cluster_size)}"
    sizes = as_numbers(get_column(rows, plan.cluster_size), what)
    sizes = one_per_cluster(
        clusters, sizes, f"{what} varies within a cluster", "Correct it."
    )
    if not (sizes > 0).all():
        raise DataError(
            f"{what} is missing or not positive for cluster "
            f"{clusters.name(~(sizes > 0))}. Fill it in."
        )
    return sizes


def _points(
    plan: Plan, rows: pd.DataFrame, units: Labels, sizes: Floats | None
) -> Floats:
    features = Features(np.empty((len(units), 0)), (), (), np.empty(0, dtype=bool))
    if plan.match_on is not None:
        features = matching_features(rows, plan.match_on, plan.missing)
        if sizes is not None:
            features = features.by_group(units.codes, len(units))
    if plan.match_on_size and sizes is not None:
        if np.ptp(sizes) == 0 and sizes[0] == 1:
            raise DataError(
                "match_on_size=True, but every cluster has one row. Name the column of "
                "sizes with cluster_size=."
            )
        features = features.with_column(plan.cluster_size or "size", sizes)
    return matching_points(features, plan.metric, plan.weights)


def _pilot_counts(
    fractions: pd.Index, stated: Ints, allocation: alloc.Allocation
) -> Ints:
    """Return the counts for each treated fraction of a pilot's blocking."""
    planned = np.array(
        [alloc.whole_counts([1 - f, f], "treated_fraction") for f in fractions]
    )
    shares = set(np.round(stated[:, -1] / stated.sum(axis=1), 9))
    if stated.shape[1] != 2 or shares not in ({0.5}, set(np.round(fractions, 9))):
        raise DesignError(
            f"These blocks were formed to treat {first_few(np.round(fractions, 3))} of "
            f"their units, which the arms {first_few(allocation.labels)} and their "
            "counts contradict. Give two arms as a plain list, the control first."
        )
    return planned


def _draw(plan: Plan, block: Ints, stratum: Ints, counts: Ints) -> tuple[Ints, Ints]:
    """Return each unit's arm and block, -1 standing for none."""
    inside = block >= 0
    if not inside.any():
        raise DataError("No row has a block label. Check the column given as blocks=.")
    block_stratum = np.zeros(block.max() + 1, dtype=np.intp)
    block_stratum[block[inside]] = stratum[inside]
    if (block_stratum[block[inside]] != stratum[inside]).any():
        raise DesignError(
            "Some blocks cross the strata of within=. Form the blocks within them, or "
            "leave out within=."
        )
    block_counts = counts[block_stratum]
    rng = np.random.default_rng(plan.seed)
    if plan.method == "bernoulli":
        return alloc.draw_independently(block, block_counts, rng), block

    sizes, planned = np.bincount(block[inside]), block_counts.sum(axis=1)
    if sizes.max() < counts.shape[1] or (
        plan.leftovers == "unassigned" and (sizes < planned).all()
    ):
        raise DesignError(
            f"Too few units: the largest block or stratum has {sizes.max()}, and the "
            f"arms need {planned.min()}. Form larger blocks, or use fewer strata."
        )
    if plan.leftovers == "unassigned":
        fits = alloc.random_ranks(block + 1, rng) < (sizes - sizes % planned)[block]
        block = np.where(fits, block, -1)
    # Units outside the blocks form one more group in each stratum.
    group = np.where(block >= 0, block, len(block_counts) + stratum)
    arm = alloc.draw_within(group, np.vstack([block_counts, counts]), rng)
    return (arm if plan.leftovers == "assign" else np.where(block < 0, -1, arm)), block
