"""Blocks of more than two points, with a small within-block sum of squares."""

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from mtdesign._progress import progress_bar
from mtdesign._typing import Floats, Ints
from mtdesign.matching.line import sorted_blocks
from mtdesign.matching.metrics import total_distance
from mtdesign.matching.pairs import pair
from mtdesign.matching.partition import Partition, best_fitting, isolation, windows

# Blocks whose members are reassigned together.
_WINDOW = 400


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
    return Partition(_refine(points, kept[blocks], progress), bound, name)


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


def _refine(points: Floats, blocks: Ints, progress: bool) -> Ints:
    """Improve the blocks window by window, the leftover points taking part."""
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
                blocks[window] = _reassign(points, blocks[window], spare, n_rounds, rng)
                bar.update(len(window))
    return blocks


def _reassign(
    points: Floats, blocks: Ints, spare: Ints, n_rounds: int, rng: np.random.Generator
) -> Ints:
    """Take one member from each block and put them back optimally, many times over.

    Adding a point raises a block's sum of squares in proportion to its squared distance
    from the other members' mean, so each round is a linear assignment problem. Points
    in `spare` compete for the places, and it is updated with those left over.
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
        taken = linear_sum_assignment(cdist(others, points[movers], "sqeuclidean"))[1]
        blocks[rows, chosen] = movers[taken]
        spare[:] = np.delete(movers, taken)
    return blocks
