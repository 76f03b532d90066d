"""Whether the arms' shares are the same in all blocks. Counts are (arms, blocks)."""

import numpy as np
from scipy import special

from mtdesign._typing import Ints
from mtdesign.data.experiment import Experiment


def shares_differ(counts: Ints, *, strict: bool = True) -> bool:
    """Whether the arms' shares differ across blocks by more than rounding explains.

    Theorem 4.2 of Bugni et al. (2019) needs `strict`: the differences that coins leave
    shrink as the sample grows, but their share of the variance does not. Otherwise
    shares within a percentage point count as one target share.
    """
    tolerance = 1e-12 if strict else 0.01
    sizes = counts.sum(axis=0)
    # How far the blocks are from any one share that is within a unit of all counts.
    gap = ((counts - 1) / sizes).max(axis=1) - ((counts + 1) / sizes).min(axis=1)
    spread = np.ptp(counts / sizes, axis=1)
    return bool(((gap > tolerance) | ((gap > -1e-12) & (spread > 0.2))).any())


def beyond_chance(counts: Ints, level: float = 0.01) -> bool:
    """Whether the shares differ by more than one coin for all blocks would explain."""
    expected = np.outer(counts.sum(axis=1), counts.sum(axis=0)) / counts.sum()
    statistic = ((counts - expected) ** 2 / expected).sum()
    df = (counts.shape[0] - 1) * (counts.shape[1] - 1)
    return bool(df and special.chdtrc(df, statistic) < level)


def coin_share(experiment: Experiment) -> float:
    """Return tau: how much of a coin's imbalance the strata's counts show.

    Fixed counts that lose a share of their units at random have that share of it.
    Shares that plainly differ by design are outside the paper's theory, and get none.
    """
    counts = experiment.units.counts
    if not shares_differ(counts) or beyond_chance(counts, 0.001):
        return 0.0
    if shares_differ(experiment.design.counts):
        return 1.0
    losses = experiment.losses
    return float(losses.lost_by_arm.sum() / losses.assigned_by_arm.sum())
