"""Checks for blocks that are not those of the randomization, or not the model's."""

import numpy as np
from scipy import special

from mtdesign._messages import count, first_few, show
from mtdesign._typing import Ints
from mtdesign.inference.checks.evidence import (
    Evidence,
    as_term,
    first_members,
    joint_codes,
    less_means,
)

_NARROWING = 0.92
_FAR_LARGER, _USUAL_BLOCKS = 4, 5
_LARGE_CELL, _NOTABLE_LOSS = 5, 0.01


def merged_blocks(evidence: Evidence) -> str | None:
    """Find a column that splits the blocks into complete ones, whose levels differ."""
    counts, experiment = evidence.counts, evidence.experiment
    can_split = (counts.min(axis=1) > 1) @ counts.sum(axis=1) > len(evidence) / 2
    if len(counts) < 2 or not (can_split and evidence.has_whole_blocks):
        return None
    columns, places = evidence.columns, evidence.suspects[1]
    found = []
    for place in places:
        codes = evidence.labels(place)
        if codes.max() < 1 or (codes < 0).mean() > 0.1:
            continue
        part = joint_codes(evidence.block, codes)
        if _chance_of_even_parts(evidence, part) * len(places) < 0.005:
            narrowing = _narrowing(evidence, part)
            if narrowing < _NARROWING:
                found.append(
                    (round(narrowing, 2), not columns.are_labels[place], place)
                )
    if not found:
        return None
    narrowing, _, place = min(found)
    name = columns.names[place]
    return (
        f"The column {show(name)} splits the blocks into smaller ones that still hold "
        "every arm, more evenly than chance would. If the labels of "
        f"{show(experiment.block_name)} restart in each {show(name)}, write "
        f"block({as_term(name)}, {experiment.block_name}): the standard errors would "
        f"be about {narrowing:.0%} of these. If it is a second treatment, use "
        "FactorialBlocked; if it is a round with the same units, add cluster(id)."
    )


def _chance_of_even_parts(evidence: Evidence, part: Ints) -> float:
    """Return how often parts of blocks would share out the arms as evenly by chance."""
    n_parts, n_arms, counts = int(part.max()) + 1, evidence.n_arms, evidence.counts
    if n_parts < 1.5 * len(counts) or n_parts * n_arms > 1.5 * len(evidence):
        return 1.0
    table = np.bincount(part * n_arms + evidence.arm, minlength=n_parts * n_arms)
    table = table.reshape(n_parts, n_arms)
    sizes, block_sizes = table.sum(axis=1), counts.sum(axis=1)
    losses = evidence.experiment.losses
    lost = losses.lost_by_arm.sum() / losses.assigned_by_arm.sum()
    if table.all(axis=1) @ sizes < 0.8 * (1 - lost) ** (n_arms - 1) * len(evidence):
        return 1.0
    block = evidence.block[first_members(part)]
    expected = sizes[:, None] * (counts / block_sizes[:, None])[block]
    pearson = ((table - expected) ** 2 / np.maximum(expected, 1e-9)).sum()
    if pearson < 1e-9:
        # Only these tables are so even, and they are multivariate hypergeometric.
        above, below = (sizes, counts), (table, block_sizes)
        logs = [special.gammaln(values + 1).sum() for values in (*above, *below)]
        return float(np.exp(sum(logs[:2]) - sum(logs[2:])))
    freedom = (np.bincount(block) - 1) * (np.count_nonzero(counts, axis=1) - 1)
    mean = freedom @ (block_sizes / np.maximum(block_sizes - 1, 1))
    if pearson > 0.5 * mean:
        return 1.0
    # The margin stands for whole counts, which can be nearly even by luck.
    return float(special.chdtr(freedom.sum(), pearson + 0.15 * freedom.sum()))


def _narrowing(evidence: Evidence, part: Ints) -> float:
    """Estimate the standard error with these parts as blocks, over that without."""
    merged = evidence.residuals
    split = less_means(merged, part)
    spare = len(evidence) - evidence.n_arms + 1
    before = merged @ merged / (spare - len(evidence.counts))
    after = split @ split / max(spare - int(part.max()) - 1, 1)
    return float(np.sqrt(after / before)) if before > 0 else 1.0


def outsized_block(evidence: Evidence) -> str | None:
    """Find one matched block, or a few, far larger than all the others."""
    analysis, experiment = evidence.analysis, evidence.experiment
    sizes = analysis.cells.block_sizes
    if analysis.is_stratified or sizes.max() < _FAR_LARGER * sizes.min():
        return None
    frequency = np.bincount(sizes)
    kinds = np.flatnonzero(frequency)
    n_up_to = np.cumsum(frequency[kinds])[:-1]
    is_gap = kinds[1:] >= _FAR_LARGER * kinds[:-1]
    is_gap &= n_up_to >= max(_USUAL_BLOCKS, 0.8 * len(sizes))
    if not is_gap.any():
        return None
    usual = kinds[is_gap.argmax()]
    units = experiment.units
    has_data = np.bincount(units.per_row(units.block), minlength=len(sizes)) > 0
    large = np.flatnonzero((sizes > usual) & has_data)
    if not len(large):
        return None
    return (
        f"Block {first_few(experiment.units.block_labels[large])} of "
        f"{show(experiment.block_name)} holds "
        f"{count(sizes[large].sum(), experiment.unit_noun)}, and no other block more "
        f"than {usual}: it is {sizes.max() / usual:.0f} times as large, and has "
        f"{sizes[large].sum() / sizes.sum():.0%} of the weight. If the label marks "
        "units that were never matched and randomized, remove their rows from the data "
        "before the fit."
    )


def losses_in_large_cells(evidence: Evidence) -> str | None:
    """Find strata that lost units, and were given to a model for matched blocks."""
    experiment, losses = evidence.experiment, evidence.experiment.losses
    n_lost = losses.lost_by_arm.sum()
    if evidence.analysis.is_stratified or (
        n_lost < _NOTABLE_LOSS * losses.assigned_by_arm.sum()
    ):
        return None
    counts = experiment.design.counts
    if counts.mean() < _LARGE_CELL or (counts.min(axis=0) < 2).mean() >= 0.5:
        return None
    factors = experiment.arms.factors
    harm = (
        "Dropping a whole stratum for a loss discards its respondents"
        if experiment.options.missing == "drop-block"
        else "A matched model pools the respondents of all blocks, so losses that "
        "differ by block and arm bias it"
    )
    return (
        f"The blocks of {show(experiment.block_name)} are large strata, with about "
        f"{counts.mean():,.0f} {experiment.unit_noun}s in each arm, and "
        f"{count(n_lost, experiment.unit_noun)} lost. {harm}. Use StratifiedModel with "
        f"the same formula{f' and factors={list(factors)}' * bool(factors)}, which "
        "compares the arms within each stratum."
    )
