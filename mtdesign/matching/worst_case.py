"""The worst-case loss of blocks, and the blocks with the least (Bai 2020, B.5)."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import helmert

from mtdesign._typing import Bools, Floats, Ints

TOLERANCE = 1e-7
_MAX_REFINEMENTS = 60
_MAX_NODES = 20_000
# Constraints added in one round, where they come cheaply.
_RUNNERS_UP = 8
MAX_ROUNDS = 200
# Branch-and-bound nodes for one program; and nodes times variables for one search.
MAX_NODES = 500
MAX_WORK = 2_000_000
# A program's first node, with its cuts and heuristics, costs about this many others.
_ROOT_NODES = 50


@dataclass(frozen=True, eq=False)
class Outcome:
    """The best point found, if any, and a proved lower bound on the minimum."""

    point: Floats | None
    bound: float
    nodes: int
    reduced_costs: Floats


def _run_interruptibly(solver: Any) -> None:
    """Solve in a thread, because Python sees no Ctrl-C while compiled code runs.

    highspy's own handling prints, and returns as if the search had ended by itself.
    """

    def run() -> None:
        solver.HandleUserInterrupt = True
        solver.run()
        solver.HandleUserInterrupt = False  # Its callbacks would keep the solver alive.
        # On Windows a thread that still owns HiGHS's workers can hang as it ends.
        # Older releases have only the second name.
        getattr(solver, "resetThreadScheduler", solver.resetGlobalScheduler)(False)

    pool = ThreadPoolExecutor(1)
    try:
        search = pool.submit(run)
        while not search.done():
            wait([search], timeout=0.1)  # Windows cannot interrupt an endless wait.
        search.result()
    finally:
        # HiGHS can take half a minute to notice, so let it wind down on its own.
        solver.cancelSolve()
        pool.shutdown(wait=False)


def minimize(
    cost: Floats,
    matrix: Any,
    rows: tuple[Floats, Floats],
    columns: tuple[Floats, Floats],
    is_integer: Bools | None = None,
    max_nodes: int = 0,
) -> Outcome:
    """Minimize cost' x with `matrix` x between `rows` and x between `columns`.

    SciPy's own copy of HiGHS prints debugging lines to the user's terminal on some of
    these programs, so the solver's package is used directly.
    """
    import highspy

    matrix = sparse.csc_array(matrix)
    program: Any = highspy.HighsLp()
    program.num_row_, program.num_col_ = matrix.shape
    program.col_cost_ = cost
    program.row_lower_, program.row_upper_ = rows
    program.col_lower_, program.col_upper_ = columns
    program.a_matrix_.start_ = matrix.indptr
    program.a_matrix_.index_ = matrix.indices
    program.a_matrix_.value_ = matrix.data
    solver = highspy.Highs()
    options: dict[str, Any] = {"output_flag": False, "presolve": "off"}
    if is_integer is not None:
        kinds = highspy.HighsVarType.kContinuous, highspy.HighsVarType.kInteger
        program.integrality_ = [kinds[flag] for flag in is_integer.tolist()]
        options |= {"mip_max_nodes": max_nodes, "mip_rel_gap": 1e-8}
    for name, value in options.items():
        solver.setOptionValue(name, value)
    solver.passModel(program)
    if is_integer is None:
        solver.run()
    else:
        _run_interruptibly(solver)

    info, solution = solver.getInfo(), solver.getSolution()
    point = np.array(solution.col_value) if solution.value_valid else None
    status = solver.getModelStatus()
    if status not in (
        highspy.HighsModelStatus.kOptimal,
        highspy.HighsModelStatus.kSolutionLimit,
    ):
        return Outcome(None, -np.inf, max_nodes, np.zeros(len(cost)))
    if is_integer is None:
        return Outcome(
            point, info.objective_function_value, 0, np.array(solution.col_dual)
        )
    return Outcome(point, info.mip_dual_bound, info.mip_node_count, np.zeros(len(cost)))


def block_losses(values: Floats, blocks: Ints) -> Floats:
    """Return equation (2.47) for each row of `blocks`, under each row of `values`."""
    size = blocks.shape[1]
    return values[..., blocks].var(axis=-1) * size**2 / (size - 1)


def loss_directions(blocks: list[Ints], n_units: int) -> Floats:
    """Return the matrix A for which the loss of the blocks is |A h|^2."""
    parts = []
    for block in blocks:
        part = np.zeros((len(block) - 1, n_units))
        part[:, block] = helmert(len(block)) * np.sqrt(len(block) / (len(block) - 1))
        parts.append(part)
    return np.vstack(parts)


@dataclass(frozen=True, eq=False)
class WorstCase:
    """Harmful functions in rows, the worst one's loss, and a bound on any loss."""

    functions: Floats
    loss: float
    upper_bound: float


class Adversary(ABC):
    """Finds the function under which given blocks do worst.

    The loss is convex in the function's values, so its maximum over a polytope is at a
    vertex. A class either lists its vertices or is searched for the worst one.
    """

    @abstractmethod
    def worst(self, directions: Floats, enough: float = np.inf) -> WorstCase:
        """Maximize |A h|^2. The search may stop at any loss of at least `enough`."""


@dataclass(frozen=True)
class ListedVertices(Adversary):
    """A class whose vertices can be generated in batches of rows."""

    batches: Callable[[], Iterator[Floats]]

    def worst(self, directions: Floats, enough: float = np.inf) -> WorstCase:
        functions, losses = np.empty((0, directions.shape[1])), np.empty(0)
        for batch in self.batches():
            losses = np.append(losses, ((batch @ directions.T) ** 2).sum(axis=1))
            worst = np.argsort(-losses, kind="stable")[:_RUNNERS_UP]
            functions, losses = np.vstack([functions, batch])[worst], losses[worst]
        return WorstCase(functions, float(losses[0]), float(losses[0]))


class DifferenceBounds(Adversary):
    """The functions with h_i - h_j <= limits[i, j]: Lipschitz or monotone ones."""

    def __init__(self, limits: Floats) -> None:
        # HiGHS's tolerances are absolute, so it sees a problem of unit scale.
        self._scale = float(limits.max()) or 1.0
        self._limits = limits / self._scale
        n = len(limits)
        first, second = np.triu_indices(n, 1)
        identity = sparse.csr_array(sparse.identity(n))
        self._rows = identity[first] - identity[second]
        self._range = -self._limits[second, first], self._limits[first, second]
        self._box = -self._limits[0], self._limits[:, 0]

    def _extreme(self, gradient: Floats) -> Floats:
        point = minimize(-gradient, self._rows, self._range, self._box).point
        assert point is not None, "the class is bounded and holds the zero function"
        return point

    def _climb(self, directions: Floats, values: Floats) -> tuple[float, Floats]:
        """Move to the vertex that is best for the gradient, while that gains."""
        loss = float(((directions @ values) ** 2).sum())
        while True:
            better = self._extreme(directions.T @ (directions @ values))
            gained = float(((directions @ better) ** 2).sum())
            if gained <= loss * (1 + TOLERANCE):
                return max((loss, values), (gained, better), key=lambda found: found[0])
            loss, values = gained, better

    def worst(self, directions: Floats, enough: float = np.inf) -> WorstCase:
        """Bound each square by chords, and add a knot wherever the bound is slack."""
        enough /= self._scale**2
        # The distances from one unit are a vertex, and a good place to start.
        starts = self._limits.T
        order = np.argsort(-((starts @ directions.T) ** 2).sum(axis=1))[:3]
        climbs = (self._climb(directions, starts[i] - starts[i, 0]) for i in order)
        loss, values = max(climbs, key=lambda found: found[0])
        upper = np.inf
        knots: list[list[float]] = []
        for _ in range(_MAX_REFINEMENTS):
            if loss >= enough or upper <= loss * (1 + TOLERANCE) + 1e-12:
                break
            knots = knots or [
                [a @ self._extreme(-a), 0, a @ self._extreme(a)] for a in directions
            ]
            candidate, bound = self._relaxed(directions, knots)
            upper = min(upper, bound)
            if candidate is None:
                break
            found = self._climb(directions, candidate)
            loss, values = max((loss, values), found, key=lambda found: found[0])
            for known, point in zip(knots, directions @ candidate, strict=True):
                known += [x for x in (point, -point) if min(known) < x < max(known)]
        if upper <= loss * (1 + TOLERANCE) + 1e-12:
            upper = loss
        return WorstCase(
            values[None] * self._scale, loss * self._scale**2, upper * self._scale**2
        )

    def _relaxed(
        self, directions: Floats, knots: list[list[float]]
    ) -> tuple[Floats | None, float]:
        """Maximize the chords. Each piece has a 0/1 choice and a position along it."""
        n = directions.shape[1]
        ends = [np.unique(np.round(known, 9)) for known in knots]
        ends = [end if len(end) > 1 else np.repeat(end, 2) for end in ends]
        low = np.concatenate([end[:-1] for end in ends])
        width = np.concatenate([np.diff(end) for end in ends])
        n_pieces = len(low)
        owner = np.repeat(np.arange(len(ends)), [len(end) - 1 for end in ends])
        member = sparse.csr_array((np.ones(n_pieces), (owner, np.arange(n_pieces))))
        identity = sparse.identity(n_pieces)
        matrix = sparse.bmat(
            [
                [self._rows, None, None],
                [sparse.csr_array(-directions), member * low, member * width],
                [None, member, None],
                [None, -identity, identity],
            ],
            format="csr",
        )
        zeros, ones = np.zeros(len(ends)), np.ones(len(ends))
        lower = np.concatenate(
            [self._range[0], zeros, ones, np.full(n_pieces, -np.inf)]
        )
        upper = np.concatenate([self._range[1], zeros, ones, np.zeros(n_pieces)])
        # Scaled up so that HiGHS's absolute gap of 1e-6 is far below the tolerance.
        gain = 1e3 * np.concatenate([np.zeros(n), low**2, (2 * low + width) * width])
        box = (
            np.append(self._box[0], np.zeros(2 * n_pieces)),
            np.append(self._box[1], np.ones(2 * n_pieces)),
        )
        is_choice = np.repeat([False, True, False], [n, n_pieces, n_pieces])
        found = minimize(-gain, matrix, (lower, upper), box, is_choice, _MAX_NODES)
        if found.point is None or found.nodes >= _MAX_NODES:
            # Each square is at most its value at the farther end of its range.
            return None, min(-found.bound / 1e3, sum((end**2).max() for end in ends))
        return found.point[:n], -found.bound / 1e3


@dataclass(frozen=True, eq=False)
class Solution:
    """Blocks, their worst case, and a bound on that of any of the candidates."""

    blocks: list[Ints]
    worst: WorstCase
    lower_bound: float


class MinimaxSearch:
    """Remembers the harmful functions from one program to the next.

    Each candidate block is a 0/1 variable, and each function met so far a constraint.
    For pairs this is program (B.55) of Bai (2020). For larger blocks it has the
    solutions of (B.53) and (B.56), and is linear without their size indicators. The
    adversary adds the function that hurts the present solution most, until none does.
    """

    def __init__(
        self, adversary: Adversary, n_units: int, advance: Callable[[], object]
    ) -> None:
        self._adversary, self._n_units, self._advance = adversary, n_units, advance
        self._functions: Floats = np.empty((0, n_units))

    def evaluate(self, blocks: list[Ints], enough: float = np.inf) -> Solution:
        worst = self._adversary.worst(loss_directions(blocks, self._n_units), enough)
        self._functions = np.unique(
            np.vstack([self._functions, worst.functions]), axis=0
        )
        self._advance()
        return Solution(blocks, worst, 0.0)

    def oracle_bound(self) -> float:
        """Bound any blocks' worst case: sorted pairs are best for a known function."""
        ordered = np.sort(self._functions, axis=1)
        return float(((ordered[:, 1::2] - ordered[:, ::2]) ** 2).sum(axis=1).max())

    def bounded(self, start: Solution, largest: int) -> Solution:
        """Search all partitions into even blocks of at most `largest` units."""
        if largest >= 4:
            # A better solution to start from rules out many candidates.
            start = self._merged(start)
        units = range(self._n_units)
        sizes = range(2, min(largest, self._n_units) + 1, 2)
        return self._improve(
            start, [np.array(list(combinations(units, k))) for k in sizes]
        )

    def hierarchical(self, best: Solution) -> Solution:
        """Merge blocks two at a time while that helps: Algorithm B.5.1."""
        while len((merged := self._merged(best)).blocks) < len(best.blocks):
            best = merged
        return Solution(best.blocks, best.worst, self.oracle_bound())

    def _merged(self, start: Solution) -> Solution:
        options = start.blocks + [
            np.append(*two) for two in combinations(start.blocks, 2)
        ]
        sizes = sorted({len(block) for block in options})
        return self._improve(
            start, [np.array([b for b in options if len(b) == k]) for k in sizes]
        )

    def _improve(self, best: Solution, candidates: list[Ints]) -> Solution:
        bound, work, seen = self.oracle_bound(), 0, set()
        for _ in range(MAX_ROUNDS):
            ceiling = best.worst.upper_bound
            if bound >= ceiling * (1 - TOLERANCE) or work > MAX_WORK:
                break
            blocks, relaxed, used = self._master(candidates, ceiling)
            bound, work = max(bound, relaxed), work + used
            key = frozenset(frozenset(block.tolist()) for block in blocks)
            if not blocks or key in seen or bound >= ceiling * (1 - TOLERANCE):
                break
            seen.add(key)
            rival = self.evaluate(blocks, enough=ceiling * (1 - TOLERANCE))
            if rival.worst.upper_bound < ceiling * (1 - TOLERANCE):
                best = rival
        return Solution(best.blocks, best.worst, min(bound, best.worst.upper_bound))

    def _master(
        self, candidates: list[Ints], ceiling: float
    ) -> tuple[list[Ints], float, int]:
        """Minimize the largest loss under the known functions.

        Returns the blocks, a lower bound on that loss, and the work done.
        """
        # In thousandths of the best loss so far, so that HiGHS's absolute gap is nil.
        losses = (
            np.hstack([block_losses(self._functions, b) for b in candidates])
            * 1e3
            / ceiling
        )
        options = [block for blocks in candidates for block in blocks]
        column = np.repeat(np.arange(len(options)), [len(block) for block in options])
        covers = sparse.csc_array(
            (np.ones(len(column)), (np.concatenate(options), column))
        )
        limit = 1e3 * (1 + 1e-5)
        kept = np.flatnonzero(losses.max(axis=0) <= limit)
        relaxed = _partition(covers[:, kept], losses[:, kept], integer=False)
        if relaxed.bound >= 1e3 * (1 - TOLERANCE):
            return [], relaxed.bound * ceiling / 1e3, 0
        # A block whose reduced cost exceeds the gap is in no better solution.
        kept = kept[relaxed.bound + relaxed.reduced_costs[:-1] <= limit]
        found = _partition(covers[:, kept], losses[:, kept], integer=True)
        chosen = kept[:0] if found.point is None else kept[found.point[:-1] > 0.5]
        bound = max(found.bound, relaxed.bound) * ceiling / 1e3
        return (
            [options[place] for place in chosen],
            bound,
            (found.nodes + _ROOT_NODES) * len(kept),
        )


def _partition(covers: sparse.csc_array, losses: Floats, integer: bool) -> Outcome:
    """Choose blocks that cover each unit once; the last variable bounds the loss."""
    n_units, n_options = covers.shape
    matrix = sparse.bmat(
        [
            [covers, None],
            [sparse.csc_array(losses), sparse.csc_array(-np.ones((len(losses), 1)))],
        ]
    )
    heights = [n_units, len(losses)]
    is_choice = np.arange(n_options + 1) < n_options
    return minimize(
        np.where(is_choice, 0.0, 1.0),
        matrix,
        (np.repeat([1, -np.inf], heights), np.repeat([1.0, 0.0], heights)),
        (np.zeros(n_options + 1), np.where(is_choice & integer, 1.0, np.inf)),
        is_choice if integer else None,
        MAX_NODES,
    )
