"""The composition of blocks: which arms they hold and which units they lack.

Counts are (arms, blocks), unless a function says otherwise.
"""

import numpy as np
import pandas as pd
from scipy import special

from mtdesign._messages import count, first_few, show
from mtdesign._typing import Ints
from mtdesign.data.arms import Arms
from mtdesign.errors import DesignError

# Blocks plainly share a composition if this many of the complete ones have it.
_PLAIN_SHARE = 2 / 3


def check_table_size(block: Ints, n_blocks: int, arms: Arms) -> None:
    """Refuse blocks whose table of counts would be nearly empty."""
    if n_blocks * len(arms) > 8 * len(block):
        largest = int(np.bincount(block).max())
        if largest < len(arms) or n_blocks * len(arms) > 64 * len(block):
            raise DesignError(_no_complete_block(arms, largest))


def check_some_complete(counts: Ints, arms: Arms) -> None:
    if counts.all(axis=0).any():
        return
    totals = counts.sum(axis=1)
    rare = (totals > 0) & (totals < 0.25 * np.median(totals))
    if rare.any() and not arms.factors and counts[~rare].all(axis=0).any():
        raise DesignError(
            f"No block holds every arm, because {first_few(arms.labels[rare])} of "
            f"{show(arms.name)} is in very few rows. If it is misspelt, correct it."
        )
    raise DesignError(_no_complete_block(arms, int(counts.sum(axis=0).max())))


def commonest(counts: np.ndarray) -> tuple[np.ndarray, int]:
    """Return the commonest composition as a column, and how many blocks have it.

    A tie goes to the larger, since losses only shrink a block.
    """
    if (counts == counts[:, :1]).all():
        return counts[:, :1], counts.shape[1]
    kinds, first, frequency = np.unique(
        counts, axis=1, return_index=True, return_counts=True
    )
    best = np.lexsort((-first, kinds.sum(axis=0), frequency))[-1]
    return kinds[:, [best]], int(frequency[best])


def absent_units(counts: Ints) -> tuple[Ints, str]:
    """Infer the units without a row, and say what casts doubt on that, if anything.

    Every block that is short of the commonest complete composition is filled up to it.
    To fill only those that lack an arm would weight the arms' losses differently.
    """
    complete = counts.all(axis=0)
    common, n_common = commonest(counts[:, complete])
    within = (counts - common).max(axis=0) <= 0
    doubt = ""
    if n_common < _PLAIN_SHARE * complete.sum():
        doubt = "the other blocks share no one composition"
    elif not within[~complete].all():
        doubt = "it has more units in another arm than the usual block has"
    elif _too_many_are_short(counts[:, within], common):
        doubt = "so many blocks are short of the usual one that some may be by design"
    return np.maximum(common - counts, 0) * (within | ~complete), doubt


def n_short_blocks(counts: Ints) -> int:
    """Count the blocks that hold every arm, yet look as if they had lost a unit."""
    complete = counts.all(axis=0)
    common = commonest(counts[:, complete])[0]
    within = (counts <= common).all(axis=0)
    if _too_many_are_short(counts[:, within], common):
        return 0
    return int((complete & within & (counts < common).any(axis=0)).sum())


def _too_many_are_short(counts: Ints, common: Ints) -> bool:
    """Whether blocks that hold every arm are short more often than losses explain.

    At the rate of loss that they imply for an arm, more blocks would lack it whole, or
    the other arms would have lost about as many.
    """
    n_blocks = counts.shape[1]
    lost, assigned = (common - counts).sum(axis=1), n_blocks * common[:, 0]
    is_short = ((counts > 0) & (counts < common)).any(axis=1)
    emptied = special.bdtr(
        (counts == 0).sum(axis=1), n_blocks, (lost / assigned) ** common[:, 0]
    )
    as_many = special.bdtrc(lost - 1, lost.sum(), assigned / assigned.sum())
    return bool((is_short & (np.minimum(emptied, as_many) < 0.001)).any())


def name_incomplete(counts: Ints, labels: pd.Index, arms: Arms) -> tuple[str, str]:
    """List the blocks that lack an arm, and the arms that are lacking."""
    return (
        first_few(labels[~counts.all(axis=0)]),
        first_few(arms.labels[~counts.all(axis=1)]),
    )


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


def check_matched(respondents: Ints, arms: Arms, noun: str) -> None:
    """Refuse a matched design that has too little data for a variance."""
    if np.count_nonzero(respondents.any(axis=0)) < 2:
        raise DesignError(
            "The data have a single block with outcomes, and a matched design needs at "
            "least two blocks. For complete randomization use StratifiedModel."
        )
    check_arm_sizes(respondents.sum(axis=1), arms, noun)


def check_arm_sizes(sizes: Ints, arms: Arms, noun: str, where: str = "") -> None:
    if sizes.min() < 2:
        raise DesignError(
            f"Arm {first_few(arms.labels[sizes < 2])} has fewer than two {noun}s with "
            f"data{where}, so its variance cannot be estimated. "
            + ("Merge small subgroups." if where else "Leave that arm's rows out.")
        )


def mostly_thin(by_block: Ints) -> bool:
    """Whether half of the (blocks, arms) counts have an arm with one unit or none."""
    return bool((by_block.min(axis=1) < 2).mean() >= 0.5)


def check_strata(counts: Ints, labels: pd.Index, arms: Arms, noun: str) -> None:
    """Refuse strata in which the saturated regression cannot be fitted or trusted."""
    complete = counts[:, counts.all(axis=0)]
    if complete.size and mostly_thin(complete.T) and len(labels) > 1:
        raise DesignError(
            f"Most blocks have at most one {noun} in some arm, as pairs and tuples do. "
            "StratifiedModel needs several in each: use MatchedTuplesModel, or "
            "FactorialBlocked for factorials."
        )
    if not counts.all():
        strata, lacking = name_incomplete(counts, labels, arms)
        raise DesignError(
            f"Stratum {strata} has no {noun} with data in arm {lacking}, so its effect "
            "cannot be estimated. Pass incomplete='drop' to analyse the other strata, "
            "or merge it with a similar one."
        )
    check_arm_sizes(counts.sum(axis=1), arms, noun)
