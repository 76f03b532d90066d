"""Blocks of more than two points, and an order in which adjacent blocks are close."""

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from mtdesign._progress import progress_bar
from mtdesign._typing import Bools, Floats, Ints
from mtdesign.matching.metrics import total_distance
from mtdesign.matching.pairs import pair
from mtdesign.matching.partition import (
    Partition,
    best_fitting,
    isolation,
    sorted_blocks,
    windows,
)
from mtdesign.matching.rules import Rules

# Blocks whose members are reassigned together.
_WINDOW = 400


def refine(
    points: Floats, blocks: Ints, progress: bool, rules: Rules | None = None
) -> Ints:
    """Lower the within-block sum of squares by exchanges, leftover points included."""
    n_blocks, size = blocks.shape
    spare = np.setdiff1d(np.arange(len(points)), blocks)
    rng = np.random.default_rng(0)
    # Large problems get fewer rounds, to keep the work about linear and bearable.
    n_passes = 2 if n_blocks <= _WINDOW else 6 if n_blocks <= 10_000 else 3
    n_rounds = min(size, 12) * (
        20 if n_blocks <= _WINDOW else 5 if n_blocks <= 10_000 else 3
    )
    with progress_bar(n_passes * n_blocks, "Refining blocks", progress) as bar:
        for _ in range(n_passes):
            for window in windows(points[blocks].mean(axis=1), _WINDOW, 1, rng):
                near = _nearby(points, spare, blocks[window])
                blocks[window], spare[near] = _reassign(
                    points, blocks[window], spare[near], n_rounds, rng, rules
                )
                bar.update(len(window))
    return blocks


def _nearby(points: Floats, spare: Ints, blocks: Ints) -> Ints:
    """Choose the leftover points that compete in a window, where rules leave many."""
    gaps = np.linalg.norm(points[spare] - points[blocks].mean(axis=(0, 1)), axis=1)
    return np.sort(np.argsort(gaps, kind="stable")[: max(_WINDOW, blocks.shape[1])])


def _reassign(
    points: Floats,
    blocks: Ints,
    spare: Ints,
    n_rounds: int,
    rng: np.random.Generator,
    rules: Rules | None,
) -> tuple[Ints, Ints]:
    """Take one member from each block and put them back optimally, many times over.

    Adding a point raises a block's sum of squares in proportion to its squared distance
    from the other members' mean, so each round is a linear assignment problem. Points
    in `spare` compete for the places, and those left over are returned too.
    """
    n_blocks, size = blocks.shape
    rows = np.arange(n_blocks)
    for _ in range(n_rounds):
        members = points[blocks]
        centres = members.mean(axis=1)
        # Members far from their block's centre are the likeliest to gain by moving.
        spread = ((members - centres[:, None]) ** 2).sum(axis=2)
        if not spread.any():
            break
        chosen = (spread * rng.random(spread.shape) ** 3).argmax(axis=1)
        others = (centres * size - members[rows, chosen]) / (size - 1)
        movers = np.append(blocks[rows, chosen], spare)
        costs = cdist(others, points[movers], "sqeuclidean")
        if rules is not None:
            staying = blocks[np.arange(size) != chosen[:, None]].reshape(n_blocks, -1)
            costs[~rules.admit(staying, movers)] = np.inf
        taken = linear_sum_assignment(costs)[1]
        blocks[rows, chosen] = movers[taken]
        spare = np.delete(movers, taken)
    return blocks, spare


def form_blocks(
    points: Floats, size: int, method: str = "auto", progress: bool = True
) -> Partition:
    """Group the points in blocks, leaving out the worst-fitting remainder."""
    if size == 2:
        return pair(points, method, progress)
    if points.shape[1] == 1 or len(points) == size:
        blocks = sorted_blocks(points[:, 0], size)
        return Partition(blocks, total_distance(points, blocks), "sorting")
    kept, bound = best_fitting(isolation(points, size), size)
    if size & (size - 1) == 0:
        name, blocks = (
            "recursive pairing",
            recursive_pairs(points[kept], size, method, progress),
        )
    else:
        name, blocks = "local search", _halved(points[kept], size)
    return Partition(refine(points, kept[blocks], progress), bound, name)


def recursive_pairs(points: Floats, size: int, method: str, progress: bool) -> Ints:
    """Pair the points, then the pairs on their means, and so on up to `size`."""
    blocks = np.arange(len(points))[:, None]
    while blocks.shape[1] < size:
        pairs = pair(points[blocks].mean(axis=1), method, progress).blocks
        blocks = blocks[pairs].reshape(len(pairs), -1)
    return blocks


def _halved(points: Floats, size: int) -> Ints:
    """Take blocks of equal points first, and cut the rest in halves down to `size`."""
    order = np.lexsort(points.T)
    starts = np.flatnonzero(np.append(True, np.diff(points[order], axis=0).any(axis=1)))
    copies = np.diff(starts, append=len(points))
    place = np.arange(len(points)) - np.repeat(starts, copies)
    is_whole = place < np.repeat(copies // size * size, copies)
    rest = order[~is_whole]
    halves = [rest[window] for window in windows(points[rest], size, size)]
    return np.concatenate([order[is_whole], *halves]).reshape(-1, size)


def neighbour_order(
    centres: Floats, method: str = "auto", progress: bool = True
) -> Ints:
    """Pair the blocks' centres, and list the blocks pair by pair.

    Blocks 2j - 1 and 2j are then close, as Theorem 1.4.3 of Bai (2020) requires.

    An odd block comes last, straight after the block nearest to it, from which it
    borrows its variance. On a line the order is that of the centres.
    """
    if len(centres) <= 2 or centres.shape[1] == 1:
        return np.argsort(centres[:, 0], kind="stable")
    pairs = pair(centres, method, progress).blocks
    order = pairs[np.argsort(centres[pairs, 0].sum(axis=1), kind="stable")].ravel()
    if len(centres) % 2 == 0:
        return order
    odd = np.setdiff1d(np.arange(len(centres)), order)
    nearest = int(np.linalg.norm(centres[order] - centres[odd], axis=1).argmin())
    ending = [nearest ^ 1, nearest]
    return np.concatenate([np.delete(order, ending), order[ending], odd])


def adjacent_block_order(centres: Floats, has_singleton: Bools) -> Ints:
    """Order the blocks that need a neighbour, after those that do not."""
    singletons, others = np.flatnonzero(has_singleton), np.flatnonzero(~has_singleton)
    if len(singletons) == 1:
        distances = np.linalg.norm(centres[others] - centres[singletons], axis=1)
        others = others[np.argsort(-distances, kind="stable")]
    return np.append(others, singletons[neighbour_order(centres[singletons])])
