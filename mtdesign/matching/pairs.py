"""Optimal pairs: solve a sparse graph, and add the edges that its duals call for."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from math import inf

import numpy as np
from scipy.spatial import KDTree

from mtdesign._progress import progress_bar
from mtdesign._typing import Floats, Ints
from mtdesign.matching import compiled
from mtdesign.matching.blossom.solver import Advance, BlossomSolver, Duals
from mtdesign.matching.metrics import total_distance
from mtdesign.matching.partition import (
    Partition,
    best_fitting,
    isolation,
    sorted_blocks,
)
from mtdesign.matching.partners.kd_tree import Found, NeighbourQuery, merged
from mtdesign.matching.partners.search import Search, search_for

_CHUNK_VALUES = 1 << 16
# Vertices are taken in batches. One that violates more edges than this for each vertex
# at fault is far from done, and gives only the worst edge of each.
_FEW = 4
N_NEIGHBOURS = 10
# A solve that scans more edges than this, or needs more rounds, is given up.
MAX_WORK = 30_000_000
MAX_ROUNDS = 60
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

# The sparse graph on which pairs are first solved.


def sparse_solver(points: Floats, n_neighbours: int, search: Search) -> BlossomSolver:
    """Set up the graph of nearest neighbours, plus one perfect matching.

    With an odd count, one more vertex lies at distance zero from all: its partner is
    the point that fits worst.
    """
    n, tree = len(points), KDTree(points)
    nearest = _nearest(tree, min(n_neighbours, n - 1), search)
    edges = distinct_edges(
        np.append(np.repeat(np.arange(n), nearest.shape[1]), tree.indices[: n - 1 : 2]),
        np.append(nearest, tree.indices[1::2]),
    )
    weights = lengths(points, edges)
    potentials = half_shortest(n, edges, weights)
    if n % 2:
        edges = np.vstack([edges, np.column_stack([np.arange(n), np.full(n, n)])])
        weights = np.append(weights, np.zeros(n))
        # Capping keeps a far outlier's distance out of the other potentials' rounding.
        cap = np.sort(potentials)[-2]
        potentials = np.append(np.minimum(potentials, cap), -cap)
    return BlossomSolver(edges, weights, potentials)


def distinct_edges(u: Ints, v: Ints) -> Ints:
    """List each edge once, its lower end first, and drop the loops."""
    low, high = np.minimum(u, v).astype(np.int64), np.maximum(u, v)
    keys = np.sort((low << 32 | high)[low != high])
    keys = keys[np.diff(keys, prepend=-1) > 0]
    return np.column_stack([keys >> 32, keys & 0xFFFFFFFF])


def lengths(points: Floats, edges: Ints) -> Floats:
    """Return the distance between the two ends of each edge."""
    step = max(_CHUNK_VALUES // points.shape[1], 1)
    return np.concatenate(
        [
            np.linalg.norm(points[some[:, 0]] - points[some[:, 1]], axis=1)
            for some in np.split(edges, range(step, len(edges), step))
        ]
    )


def half_shortest(n: int, edges: Ints, weights: Floats) -> Floats:
    """Return feasible potentials: half of each vertex's shortest edge."""
    shortest = np.full(n, np.inf)
    for ends in edges.T:
        np.minimum.at(shortest, ends, weights)
    return shortest / 2


def _nearest(tree: KDTree, k: int, search: Search) -> Ints:
    """Return a row for each point that holds it and its k nearest neighbours."""
    n = tree.n
    if n < k + 2 or not compiled.is_needed(n):
        return tree.query(tree.data, k=k + 1)[1]
    found = search(NeighbourQuery.nearest(n, k + 1))
    nearest, distances = found.partner.reshape(n, -1), found.cost.reshape(n, -1)
    nearest[:, k] = np.arange(n)
    # SciPy's slower search settles a tie for the last place, whatever the size.
    is_tied = distances[:, k - 1] >= distances[:, k] * (1 - 1e-9)
    nearest[is_tied] = tree.query(tree.data[is_tied], k=k + 1)[1]
    return nearest


# Checking a sparse graph's duals against all pairs of points.


def price(duals: Duals, search: Search, n_points: int) -> tuple[Ints, float]:
    """Return edges of negative reduced cost, the worst first, and a lower bound.

    The bound holds whether or not there are any: lowering each potential by its worst
    violation makes the duals feasible.
    """
    n = len(duals.order)
    tolerance = 1e-10 * abs(duals.objective) / n
    found = _violations(duals, search, n_points, np.arange(n), _FEW + 1)
    bound = duals.objective + float(found.cost[found.ranks() == 0].sum())
    found = found.where(found.cost < -tolerance)
    batch = np.arange(n) // max((1 << 16) // n, 16)
    counts, allowance = _counts(found, batch)
    # These rows may have more than was asked for, which could tip their batch over.
    is_cut = (np.bincount(found.row, minlength=n) > _FEW) & (counts <= allowance)
    if is_cut.any():
        k = int(allowance[is_cut].max()) + 1
        more = _violations(duals, search, n_points, np.flatnonzero(is_cut), k)
        found = merged(
            found.where(~is_cut[found.row]), more.where(more.cost < -tolerance)
        )
        counts, allowance = _counts(found, batch)
    found = found.where((counts <= allowance)[found.row] | (found.ranks() == 0))
    found = found.where(np.argsort(found.cost, kind="stable"))
    return duals.order[np.column_stack([found.row, found.partner])], bound


def _counts(found: Found, batch: Ints) -> tuple[Ints, Ints]:
    """Return, by vertex, its batch's violations and how many would be few."""
    total, at_fault = (
        np.bincount(batch[rows], minlength=len(batch))[batch]
        for rows in (found.row, found.row[found.ranks() == 0])
    )
    return total, _FEW * at_fault


def _violations(
    duals: Duals, search: Search, n_points: int, rows: Ints, k: int
) -> Found:
    """Find at least the k worst violations in these rows, as far as there are any."""
    asked = np.zeros(len(duals.order), dtype=bool)
    asked[rows] = True
    if len(asked) == n_points:
        return search(NeighbourQuery(duals, asked, k, True))
    # The vertex that an odd count adds is nowhere, so the search goes without it.
    spare, real = int(duals.order.argmax()), np.flatnonzero(duals.order < n_points)
    shared = np.minimum.reduceat(
        duals.shared[: real[-1] + 1], np.append(0, real[:-1] + 1)
    )
    without = replace(
        duals, order=duals.order[real], potentials=duals.potentials[real], shared=shared
    )
    parts = [_spare_violations(duals, spare, real)]
    if asked[real].any():
        found = search(NeighbourQuery(without, asked[real], k, True))
        parts.append(Found(real[found.row], real[found.partner], found.cost))
    found = merged(*parts)
    return found.where(asked[found.row])


def _spare_violations(duals: Duals, spare: int, real: Ints) -> Found:
    before = np.minimum.accumulate(duals.shared[spare:0:-1])[::-1]
    after = np.minimum.accumulate(duals.shared[spare + 1 :])
    row, partner = np.minimum(real, spare), np.maximum(real, spare)
    cost = -duals.potentials[row] - duals.potentials[partner]
    cost += 2 * np.append(before, after)
    return Found(row, partner, cost).where(cost < 0)


# Pairs with proof: solve a sparse graph, and add the edges that its duals call for.


def rounds(
    points: Floats, max_work: float, advance: Advance = int, n_free: int = 0
) -> Iterator[tuple[BlossomSolver, float, bool]]:
    """Yield the solver, a lower bound and whether it is a proof, round by round.

    The last round is the proof, or else the one in which work ran out. The last few
    pairs take most of the work, so the first round may leave `n_free` points unmatched,
    and each later one far fewer.
    """
    search = search_for(points)
    solver = sparse_solver(points, N_NEIGHBOURS, search)
    while True:
        is_solved = solver.solve(max_work, advance, n_free)
        violated, bound = price(solver.duals(), search, len(points))
        new = violated[solver.lacks(violated)]
        is_proof = is_solved and not len(new)
        yield solver, bound, is_proof
        if is_proof or (not is_solved and solver.work > max_work):
            return
        solver.add_edges(new, lengths(points, new))
        n_free //= 16


def optimal_pairs(points: Floats, advance: Advance = int) -> tuple[Ints, float] | None:
    """Return the pairs and a lower bound on the optimum, or None if work ran out."""
    for solver, bound, is_proof in islice(
        rounds(points, MAX_WORK, advance), MAX_ROUNDS
    ):
        if is_proof:
            return real_pairs(solver, len(points)), bound
    return None


def real_pairs(solver: BlossomSolver, n_points: int) -> Ints:
    """Return the solver's pairs, but for the one with the vertex of an odd count."""
    pairs = solver.pairs()
    return pairs[pairs[:, 1] < n_points]


def unpaired(pairs: Ints, n_points: int) -> Ints:
    """Return the points that are in no pair."""
    return np.flatnonzero(np.bincount(pairs.ravel(), minlength=n_points) == 0)


# Pairs of points: the choice of method, and what to do short of a proof.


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
    if method != "approximate" and (solved := optimal_pairs(points, advance)):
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
    taken = islice(
        rounds(points, max_work, advance, n // _FIRST_FREE),
        None if method == "exact" else MAX_ROUNDS,
    )
    wants_proof = method == "exact" or (method == "auto" and n <= EXACT_LIMIT)
    best, least, bound = np.zeros((0, 2), dtype=int), inf, 0.0
    for solver, new_bound, is_proof in taken:
        pairs = real_pairs(solver, n)
        if is_proof:
            return Partition(pairs, new_bound, "exact")
        if len(left := unpaired(pairs, n)) > 1:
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
    if solved := optimal_pairs(points[members]):
        pairs[longest] = members[solved[0]]
    return pairs
