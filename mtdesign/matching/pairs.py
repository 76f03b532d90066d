"""Pairs of points: optimal where the exact solver reaches, close to it beyond."""

import numpy as np

from mtdesign._progress import progress_bar
from mtdesign._typing import Floats, Ints
from mtdesign.matching.exact import optimal_pairs, solved_pairs, sparse_solver
from mtdesign.matching.line import sorted_blocks
from mtdesign.matching.metrics import total_distance
from mtdesign.matching.partition import Partition, best_fitting, isolation, windows

# The proof compares all pairs of points, so its cost grows with their square.
EXACT_LIMIT = 25_000
# Points solved together on their graph of nearest neighbours, without the proof.
_WINDOW = 60_000
_WINDOW_NEIGHBOURS = 7
_LONGEST_PAIRS = 500


def pair(points: Floats, method: str = "auto", progress: bool = True) -> Partition:
    """Pair the points to minimize total distance; an odd count leaves the worst out.

    `method` is "auto", "exact" (whatever the size) or "approximate".
    """
    if points.shape[1] == 1 or len(points) <= 2:
        blocks = sorted_blocks(points[:, 0], 2)
        return Partition(blocks, total_distance(points, blocks), "sorting")
    twins, rest = _pair_duplicates(points)
    if len(rest) < 2:
        return Partition(twins, 0.0, "exact")
    solved = None
    if method == "exact" or (method == "auto" and len(rest) <= EXACT_LIMIT):
        with progress_bar(None, "Pairing", progress) as bar:
            solved = optimal_pairs(points[rest], bar.update)
    pairs, bound = solved or _windowed_pairs(points[rest], progress)
    return Partition(
        np.vstack([twins, rest[pairs]]), bound, "exact" if solved else "approximate"
    )


def _pair_duplicates(points: Floats) -> tuple[Ints, Ints]:
    """Pair equal points, which the triangle inequality shows to be optimal."""
    order = np.lexsort(points.T)
    is_new = np.append(True, (points[order[1:]] != points[order[:-1]]).any(axis=1))
    places = np.arange(len(points))
    second = np.flatnonzero((places - np.maximum.accumulate(places * is_new)) % 2)
    twins = np.column_stack([order[second - 1], order[second]])
    return twins, np.delete(order, np.append(second - 1, second))


def _lengths(points: Floats, pairs: Ints) -> Floats:
    return np.linalg.norm(points[pairs[:, 0]] - points[pairs[:, 1]], axis=1)


def _windowed_pairs(points: Floats, progress: bool) -> tuple[Ints, float]:
    """Solve compact windows of points, and then the pairs that this leaves long.

    Long pairs arise at the windows' borders, and between separated groups, which the
    graph of nearest neighbours does not connect.
    """
    nearest = isolation(points, 2)
    kept, bound = best_fitting(nearest, 2)
    with progress_bar(None, "Pairing", progress) as bar:

        def solve(members: Ints, start: Ints | None = None) -> Ints:
            solver = sparse_solver(points[members], _WINDOW_NEIGHBOURS, start)
            solver.solve(advance=bar.update)
            return members[solved_pairs(solver, len(members))]

        parts = windows(points[kept], _WINDOW, 2)
        pairs = np.vstack([solve(kept[window]) for window in parts])
        if len(parts) > 1:
            # The pairs that most exceed their members' nearest-neighbour distances.
            regret = _lengths(points, pairs) - nearest[pairs].mean(axis=1)
            worst = np.argsort(regret, kind="stable")[-len(pairs) // 3 :]
            centres, rng = points[pairs[worst]].mean(axis=1), np.random.default_rng(0)
            for window in windows(centres, _WINDOW // 2, 1, rng):
                # The present pairs stay in the graph, so this pass cannot do harm.
                present = np.arange(2 * len(window)).reshape(-1, 2)
                pairs[worst[window]] = solve(pairs[worst[window]].ravel(), present)
    longest = np.argsort(_lengths(points, pairs), kind="stable")[-_LONGEST_PAIRS:]
    members = pairs[longest].ravel()
    if solved := optimal_pairs(points[members]):
        pairs[longest] = members[solved[0]]
    return pairs, bound
