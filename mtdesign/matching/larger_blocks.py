"""Blocks of more than two points, with a small within-block sum of squares."""

import numpy as np

from mtdesign._typing import Floats, Ints
from mtdesign.matching.line import sorted_blocks
from mtdesign.matching.metrics import total_distance
from mtdesign.matching.pairs import pair
from mtdesign.matching.partition import Partition, best_fitting, isolation, windows
from mtdesign.matching.refinement import refine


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
