"""From a baseline frame to a design."""

from collections.abc import Mapping
from typing import Any

from mtdesign._typing import Seed
from mtdesign.blocking.baseline import Columns
from mtdesign.blocking.blocking_result import Blocking
from mtdesign.data.tables.frames import as_frame
from mtdesign.design.contents import Contents
from mtdesign.design.design import Design
from mtdesign.design.draw_options import read_plan
from mtdesign.design.drawing.advice import warn_of_flaws
from mtdesign.design.drawing.steps import draw


def randomize(
    data: Any,
    arms: Any = None,
    *,
    factors: Any = None,
    replicates: int = 1,
    match_on: Columns | None = None,
    blocks: Blocking | str | Mapping[str, Any] | None = None,
    within: Columns | None = None,
    shares: Mapping[Any, Any] | None = None,
    totals: Mapping[Any, int] | None = None,
    method: str = "complete",
    cluster: str | None = None,
    cluster_size: str | None = None,
    match_on_size: bool = False,
    leftovers: str = "assign",
    metric: str = "mahalanobis",
    weights: Any = None,
    missing: str = "raise",
    caliper: Mapping[str, float] | None = None,
    apart: Columns | None = None,
    categories: Mapping[str, list[Any]] | None = None,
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
    totals : mapping, optional
        The exact number of units, or clusters, in some arms, as in ``{"cash": 60}``;
        the other arms share the rest equally. All units have the same probabilities.
        Matched blocks are about the smallest that are sure to hold every arm.
    method : {"complete", "bernoulli"}
        Fix the arms' counts in each block, or toss a coin for each unit.
    cluster : str, optional
        The column of clusters, which are matched on their means and assigned whole.
    cluster_size : str, optional
        The column of true cluster sizes; by default a cluster's number of rows.
    match_on_size : bool, default False
        Match clusters on their size as well.
    leftovers : {"assign", "balanced", "unassigned"}
        What becomes of units that do not fill a block or a stratum's shares: each gets
        every arm with its proper probability; the same, but balanced across strata so
        that each arm's total is within one of its share; or no arm.
    metric, weights, missing, caliper, apart
        As in `match`. Units that cannot be matched are leftovers.
    categories : mapping, optional
        By column, its categories in order. That order affects the draw and a CSV file
        loses it, so a record's options carry it.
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
    # The options are listed once, in `Plan`, which picks them out by name.
    plan = read_plan(locals(), rng)
    blocking = blocks if isinstance(blocks, Blocking) else None
    assignment = draw(as_frame(data), plan, blocking, progress)
    warn_of_flaws(assignment)
    return Design(Contents(assignment))
