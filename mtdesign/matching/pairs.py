"""Pairs of points: the choice of method, and what to do short of a proof."""

from itertools import islice
from math import inf

import numpy as np
from scipy.spatial import KDTree

from mtdesign._progress import progress_bar
from mtdesign._typing import Floats, Ints
from mtdesign.matching import compiled, exact
from mtdesign.matching.blossom.solver import Advance
from mtdesign.matching.graph import lengths, sparse_solver
from mtdesign.matching.line import sorted_blocks
from mtdesign.matching.metrics import total_distance
from mtdesign.matching.partition import Partition, best_fitting, isolation
from mtdesign.matching.partners.search import search_for

# Up to this many distinct points every release gives the same pairs.
STABLE_LIMIT = 25_000
# Beyond this many, "auto" is content with pairs within GAP of the optimum.
EXACT_LIMIT = 250_000
GAP = 0.002
# Steps after which a large problem settles for the best that it has.
_MAX_WORK = 1_000_000_000
# The first round of a large problem leaves one point in this many to a rough match.
_FIRST_FREE = 200
_ROUGH_NEIGHBOURS = 7
_LONGEST_PAIRS = 500


@compiled.or_interpreted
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
    solve = _pair_few if len(rest) <= STABLE_LIMIT else _pair_many
    with progress_bar(None, "Pairing", progress) as bar:
        found = solve(points[rest], method, bar.update)
    blocks = np.vstack([twins, rest[found.blocks]])
    return Partition(blocks, found.lower_bound, found.method)


def _pair_duplicates(points: Floats) -> tuple[Ints, Ints]:
    """Pair equal points, which the triangle inequality shows to be optimal."""
    order = np.lexsort(points.T)
    is_new = np.append(True, (points[order[1:]] != points[order[:-1]]).any(axis=1))
    places = np.arange(len(points))
    second = np.flatnonzero((places - np.maximum.accumulate(places * is_new)) % 2)
    twins = np.column_stack([order[second - 1], order[second]])
    return twins, np.delete(order, np.append(second - 1, second))


def _pair_few(points: Floats, method: str, advance: Advance) -> Partition:
    if method != "approximate" and (solved := exact.optimal_pairs(points, advance)):
        return Partition(*solved, "exact")
    return Partition(*_rough_pairs(points, advance), "approximate")


def _pair_many(points: Floats, method: str, advance: Advance) -> Partition:
    # Neighbours in space become neighbours in memory, which is faster to read.
    order = KDTree(points).indices
    found = _best_of_rounds(points[order], method, advance)
    return Partition(order[found.blocks], found.lower_bound, found.method)


def _best_of_rounds(points: Floats, method: str, advance: Advance) -> Partition:
    """Go on to the proof, or keep the best pairs and bound of the rounds taken."""
    n = len(points)
    max_work = inf if method == "exact" else _MAX_WORK
    rounds = islice(
        exact.rounds(points, max_work, advance, n // _FIRST_FREE),
        None if method == "exact" else exact.MAX_ROUNDS,
    )
    wants_proof = method == "exact" or (method == "auto" and n <= EXACT_LIMIT)
    best, least, bound = np.zeros((0, 2), dtype=int), inf, 0.0
    for solver, new_bound, is_proof in rounds:
        pairs = exact.real_pairs(solver, n)
        if is_proof:
            return Partition(pairs, new_bound, "exact")
        if len(left := exact.unpaired(pairs, n)) > 1:
            pairs = np.vstack([pairs, left[_rough_pairs(points[left], advance)[0]]])
        if (total := float(lengths(points, pairs).sum())) < least:
            best, least = pairs, total
        bound = max(bound, new_bound)
        if not wants_proof and least <= bound * (1 + GAP):
            return Partition(best, bound, "approximate")
    bound = max(bound, best_fitting(isolation(points, 2), 2)[1])
    return Partition(_mend_longest(points, best), bound, "approximate")


def _rough_pairs(points: Floats, advance: Advance) -> tuple[Ints, float]:
    """Solve the graph of a few nearest neighbours, whose distances give the bound."""
    kept, bound = best_fitting(isolation(points, 2), 2)
    solver = sparse_solver(points[kept], _ROUGH_NEIGHBOURS, search_for(points[kept]))
    solver.solve(advance=advance)
    return _mend_longest(points, kept[solver.pairs()]), bound


def _mend_longest(points: Floats, pairs: Ints) -> Ints:
    """Solve the longest pairs again: they join groups that a sparse graph does not."""
    longest = np.argsort(lengths(points, pairs), kind="stable")[-_LONGEST_PAIRS:]
    members = pairs[longest].ravel()
    if solved := exact.optimal_pairs(points[members]):
        pairs[longest] = members[solved[0]]
    return pairs
