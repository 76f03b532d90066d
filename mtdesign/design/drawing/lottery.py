"""The random draws, on arrays: who in each group gets which arm."""

import numpy as np

from mtdesign._typing import Ints


def draw_within(group: Ints, counts: Ints, rng: np.random.Generator) -> Ints:
    """Assign each group's units in the proportions of its row of `counts`.

    Units are shuffled and then laid at even steps, from a random start, along a line
    that the arms divide by their shares. Each unit gets each arm with exactly its
    share, and each arm's count is within one of its expected value.
    """
    sizes = np.bincount(group, minlength=len(counts))
    totals = counts.sum(axis=1)
    rank = random_ranks(group, rng)
    start = (rng.random(len(counts)) * totals).astype(np.int64)
    position = (rank * totals[group] + start[group]) // sizes[group]
    return _arm_at(position, group, counts)


def draw_independently(group: Ints, counts: Ints, rng: np.random.Generator) -> Ints:
    """Assign each unit by its own coin, in the proportions of its group's counts."""
    position = (rng.random(len(group)) * counts.sum(axis=1)[group]).astype(np.int64)
    return _arm_at(position, group, counts)


def draw_counts(group: Ints, counts: Ints, rng: np.random.Generator) -> Ints:
    """Give each group exactly its row of `counts`, which sums to its size."""
    return _arm_at(random_ranks(group, rng), group, counts)


def random_ranks(group: Ints, rng: np.random.Generator) -> Ints:
    """Number each group's units from 0 in a uniformly random order."""
    order = np.lexsort((rng.random(len(group)), group))
    sizes = np.bincount(group)
    rank = np.empty(len(group), dtype=np.int64)
    rank[order] = np.arange(len(group)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    return rank


def _arm_at(position: Ints, group: Ints, counts: Ints) -> Ints:
    totals = counts.sum(axis=1)
    along = (np.cumsum(totals) - totals)[group] + position
    return np.searchsorted(np.cumsum(counts), along, side="right") % counts.shape[1]
