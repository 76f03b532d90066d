"""Blocks under limits on gaps, and with units that must be kept apart."""

import numpy as np

from mtdesign._progress import progress_bar
from mtdesign._typing import Floats, Ints
from mtdesign.matching import compiled
from mtdesign.matching.blossom.solver import Advance, BlossomSolver
from mtdesign.matching.larger_blocks import refine
from mtdesign.matching.metrics import total_distance
from mtdesign.matching.pairs import distinct_edges, half_shortest, lengths
from mtdesign.matching.partition import Partition, isolation
from mtdesign.matching.partners.kd_tree import NeighbourQuery
from mtdesign.matching.partners.search import Search, search_for
from mtdesign.matching.rules import Rules

N_NEIGHBOURS = 10
_N_VIOLATIONS = 3
_GROWTH = 8
# How many leftover units are tried as stand-ins for a unit that is taken from a block.
_STAND_INS = 200


def allowed_pairs(points: Floats, rules: Rules, advance: Advance) -> tuple[Ints, float]:
    """Return the most pairs that are allowed, and a bound on their total distance.

    Each unit left single pays a penalty. At any penalty, the optimum is the cheapest
    matching of its size, and at a large enough one it is also the largest. So the
    penalty is raised in stages. The first stage to reach the final size gives the
    answer, since large penalties leave few digits for the distances.
    """
    n, search = len(points), search_for(points, rules)
    near = search(NeighbourQuery.nearest(n, min(N_NEIGHBOURS, n - 1)))
    edges = distinct_edges(near.row, near.partner)
    if not len(edges):
        return edges, 0.0
    weights = lengths(points, edges)
    # One more pair adds less than n / 2 diameters, and saves two penalties.
    enough = n * float(np.linalg.norm(np.ptp(points, axis=0))) or 1.0
    penalty = 2 * float(
        np.quantile(np.append(weights[weights > 0], enough), 0.1, method="lower")
    )
    potentials = np.minimum(half_shortest(n, edges, weights), penalty)
    solver = BlossomSolver(edges, weights, potentials, penalty)
    most = len(np.unique(edges)) // 2
    best, bound = edges[:0], 0.0
    while True:
        value = _solve_priced(solver, points, search, penalty, advance)
        if len(pairs := solver.pairs()) > len(best):
            best, bound = pairs, value - penalty * (n - pairs.size)
        if len(best) == most or penalty >= enough:
            return best, bound
        penalty *= _GROWTH
        solver.raise_penalty(penalty)


def _solve_priced(
    solver: BlossomSolver,
    points: Floats,
    search: Search,
    penalty: float,
    advance: Advance,
) -> float:
    """Solve on all allowed pairs, and return a bound on distances plus penalties."""
    everyone = np.ones(len(points), dtype=bool)
    while True:
        solver.solve(advance=advance)
        duals = solver.duals()
        found = search(NeighbourQuery(duals, everyone, _N_VIOLATIONS, True))
        bound = duals.objective + float(found.cost[found.ranks() == 0].sum())
        found = found.where(found.cost < -1e-13 * penalty)
        found = found.where(np.argsort(found.cost, kind="stable"))
        new = duals.order[np.column_stack([found.row, found.partner])]
        if not len(new := new[solver.lacks(new)]):
            return bound
        solver.add_edges(new, lengths(points, new))


def allowed_tuples(points: Floats, size: int, rules: Rules, progress: bool) -> Ints:
    """Form larger blocks greedily in several orders, and keep the most blocks."""
    n, k = len(points), min(4 * size + 8, len(points) - 1)
    near = search_for(points, rules)(NeighbourQuery.nearest(n, k))
    counts = np.bincount(near.row, minlength=n)
    neighbours = np.split(near.partner, np.cumsum(counts)[:-1])
    # Units with few or distant partners go first, while they still have any. Along a
    # single limit, a sweep from one end wastes none.
    hardest = np.lexsort(
        (-np.bincount(near.row, near.cost, n), -_crowding(rules), counts)
    )
    orders = [hardest, *np.argsort(rules.values, axis=0, kind="stable").T[:2]]
    best: Ints = np.zeros((0, size), dtype=np.intp)
    with progress_bar(n * len(orders), "Forming blocks", progress) as bar:
        for order in orders:
            gathering = _Gathering(points, size, rules, neighbours, k)
            for seed in order:
                gathering.start(seed)
                bar.update()
            for seed in order:
                gathering.start_by_borrowing(seed)
            best = max(best, gathering.blocks(), key=len)
            if len(best) == n // size:
                break
    return refine(points, best, progress, rules) if len(best) else best


def _crowding(rules: Rules) -> Ints:
    """Return the tenths of all units that the largest of each unit's groups holds."""
    largest = np.zeros(len(rules.groups), dtype=int)
    for codes in rules.groups.T:
        _, group, sizes = np.unique(codes, return_inverse=True, return_counts=True)
        largest = np.maximum(largest, 10 * sizes[group] // len(codes))
    return largest


class _Gathering:
    """Blocks made one at a time, each around a seed."""

    def __init__(
        self, points: Floats, size: int, rules: Rules, neighbours: list[Ints], k: int
    ) -> None:
        self._points, self._size, self._rules = points, size, rules
        self._neighbours, self._k = neighbours, k
        self._blocks = np.zeros((len(points) // size, size), dtype=np.intp)
        self._block_of = np.full(len(points), -1)
        self._count = 0

    def blocks(self) -> Ints:
        return self._blocks[: self._count]

    def start(self, seed: int) -> None:
        """Make a block of a free seed and the nearest free units that fit."""
        if self._block_of[seed] >= 0:
            return
        near = self._neighbours[seed]
        members = self._extend([seed], near[self._block_of[near] < 0])
        if len(members) < self._size and len(near) == self._k:
            members = self._extend([seed], self._free_partners(seed))
        self._record(members)

    def start_by_borrowing(self, seed: int) -> None:
        """Fill a free seed's block from others that can take a free unit instead."""
        near = self._neighbours[seed]
        if self._block_of[seed] >= 0 or len(near) < self._size - 1:
            return
        members = self._extend([seed], self._free_partners(seed))
        while len(members) < self._size and (unit := self._borrow(members)) >= 0:
            members.append(unit)
        self._record(members)

    def _borrow(self, members: list[int]) -> int:
        """Free a unit that fits with these members, and return it, or else -1."""
        near = np.concatenate([self._neighbours[member] for member in members])
        near = near[self._block_of[near] >= 0]
        near = near[self._rules.admit(np.array([members]), near)[0]]
        if not len(near):
            return -1
        free = np.setdiff1d(np.flatnonzero(self._block_of < 0), members, True)
        free = self._nearest_first(members[0], free)[:_STAND_INS]
        donors = self._blocks[self._block_of[near]]
        staying = donors[donors != near[:, None]].reshape(len(near), -1)
        rows, columns = np.nonzero(self._rules.admit(staying, free))
        if not len(rows):
            return -1
        unit, stand_in = near[rows[0]], free[columns[0]]
        block = self._block_of[stand_in] = self._block_of[unit]
        self._blocks[block] = [*staying[rows[0]], stand_in]
        self._block_of[unit] = -1
        return int(unit)

    def _extend(self, members: list[int], candidates: Ints) -> list[int]:
        """Add the first candidate that fits with all members, again and again."""
        while len(members) < self._size and len(candidates):
            members.append(candidates[0])
            candidates = candidates[self._rules.allow(candidates[0], candidates)]
        return members

    def _free_partners(self, seed: int) -> Ints:
        free = np.flatnonzero(self._block_of < 0)
        return self._nearest_first(seed, free[self._rules.allow(seed, free)])

    def _nearest_first(self, seed: int, units: Ints) -> Ints:
        gaps = self._points[units] - self._points[seed]
        return units[np.argsort(np.einsum("np,np->n", gaps, gaps), kind="stable")]

    def _record(self, members: list[int]) -> None:
        if len(members) == self._size:
            self._blocks[self._count], self._block_of[members] = members, self._count
            self._count += 1


@compiled.or_interpreted
def constrained_blocks(
    points: Floats,
    size: int,
    values: Floats,
    limits: Floats,
    groups: Ints,
    progress: bool = True,
) -> Partition:
    """Form as many blocks as the constraints allow, and among those the closest.

    Within a block no column of `values` may differ by more than its limit, and no
    column of `groups` may repeat a code other than -1. Pairs are optimal; larger blocks
    come from a heuristic. The bound holds for any choice of this many blocks.
    """
    # In random order, units that tie do not all turn to the same few partners.
    order = np.random.default_rng(0).permutation(len(points))
    rules = Rules.of(values, limits, groups).among(order)
    method = "exact" if size == 2 else "local search"
    if len(points) < size:
        return Partition(np.zeros((0, size), dtype=np.intp), 0.0, method)
    if size == 2:
        with progress_bar(None, "Pairing", progress) as bar:
            blocks, bound = allowed_pairs(points[order], rules, bar.update)
    else:
        blocks = allowed_tuples(points[order], size, rules, progress)
        bound = float(np.sort(isolation(points, size))[: blocks.size].sum()) / 2
    blocks = np.sort(order[blocks], axis=1)
    bound = min(max(float(bound), 0.0), total_distance(points, blocks))
    return Partition(blocks, bound, method)
