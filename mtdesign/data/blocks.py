"""The composition of blocks: which arms they hold and which units they lack."""

import numpy as np

from mtdesign._messages import count, first_few, show
from mtdesign._typing import Ints
from mtdesign.data.arms import Arms
from mtdesign.data.labels import Labels
from mtdesign.errors import DesignError


def count_cells(block: Ints, arm: Ints, n_blocks: int, arms: Arms) -> Ints:
    """Count units as (blocks, arms), unless that table would be nearly empty."""
    if n_blocks * len(arms) > 8 * len(block):
        largest = int(np.bincount(block).max())
        if largest < len(arms) or n_blocks * len(arms) > 64 * len(block):
            raise DesignError(_no_complete_block(arms, largest))
    cells = np.bincount(block * len(arms) + arm, minlength=n_blocks * len(arms))
    return cells.reshape(n_blocks, len(arms))


def absent_units(counts: Ints, arms: Arms) -> Ints | None:
    """Infer the units without a row, as (blocks, arms), or None if there are none.

    A block that lacks an arm is filled up to the commonest composition of the blocks
    that hold every arm. A tie goes to the larger, since losses only shrink a block.
    """
    if counts.all():
        return None
    complete = counts.min(axis=1) > 0
    if not complete.any():
        totals = counts.sum(axis=0)
        rare = (totals > 0) & (totals < 0.25 * np.median(totals))
        if rare.any() and not arms.factors and counts[:, ~rare].all(axis=1).any():
            raise DesignError(
                f"No block holds every arm, because {first_few(arms.labels[rare])} of "
                f"{show(arms.name)} is in very few rows. If it is misspelt, correct it."
            )
        raise DesignError(_no_complete_block(arms, int(counts.sum(axis=1).max())))
    whole = counts[complete]
    common = whole[0]
    if (whole != common).any():
        kinds, first, frequency = np.unique(
            whole, axis=0, return_index=True, return_counts=True
        )
        common = kinds[np.lexsort((-first, kinds.sum(axis=1), frequency))[-1]]
    return np.maximum(common - counts, 0) * ~complete[:, None]


def _no_complete_block(arms: Arms, largest: int) -> str:
    start = (
        f"No block holds every arm: {show(arms.name)} has {count(len(arms), 'arm')} "
        f"({first_few(arms.labels, 4)}) and the largest block has "
        f"{count(largest, 'unit')}. "
    )
    if arms.factors:
        return start + (
            "This is an incomplete-block or fractional factorial, in which some "
            "effects are confounded with blocks, and not a fully blocked one. If some "
            "terms are covariates, name the factors with factors=[...]; otherwise use "
            "a model made for incomplete blocks."
        )
    if arms.labels.dtype.kind in "iuf" and len(arms) > max(2 * largest, 8):
        return start + (
            "It looks continuous. The first plain term of the formula must be the "
            "assigned arm, with the covariates after it."
        )
    return start + (
        "So this is not a matched design. Check the column in block(), and that the "
        "first plain term is the assigned arm."
    )


def check_matched(respondents: Ints, blocks: Labels, arms: Arms, noun: str) -> None:
    """Refuse a matched design that has too little data for a variance."""
    if len(blocks) < 2 or np.count_nonzero(np.einsum("jd->j", respondents)) < 2:
        raise DesignError(
            "The data have a single block with outcomes, and a matched design needs at "
            "least two blocks. For complete randomization use StratifiedModel."
        )
    check_arm_sizes(np.einsum("jd->d", respondents), arms, noun)


def check_arm_sizes(sizes: Ints, arms: Arms, noun: str, where: str = "") -> None:
    if sizes.min() < 2:
        raise DesignError(
            f"Arm {first_few(arms.labels[sizes < 2])} has fewer than two {noun}s with "
            f"data{where}, so its variance cannot be estimated. "
            + ("Merge small subgroups." if where else "Leave that arm's rows out.")
        )


def mostly_thin(counts: Ints) -> bool:
    """Whether at least half of the blocks have an arm with one unit or none."""
    return bool((counts.min(axis=1) < 2).mean() >= 0.5)


def check_strata(counts: Ints, blocks: Labels, arms: Arms, noun: str) -> None:
    """Refuse strata in which the saturated regression cannot be fitted or trusted."""
    if mostly_thin(counts) and len(blocks) > 1:
        raise DesignError(
            f"Most blocks have at most one {noun} in some arm, as pairs and tuples do. "
            "StratifiedModel needs several in each: use MatchedTuplesModel, or "
            "FactorialBlocked for factorials."
        )
    lacking = counts.min(axis=1) == 0
    if lacking.any():
        raise DesignError(
            f"Stratum {blocks.name(lacking)} has no {noun} with data in arm "
            f"{first_few(arms.labels[~counts.all(axis=0)])}, so its effect cannot be "
            "estimated. Merge it with a similar stratum, or leave its rows out."
        )
    check_arm_sizes(counts.sum(axis=0), arms, noun)
