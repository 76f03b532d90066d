"""The largest loss of given blocks over a class of functions (Bai 2020, B.5).

The loss is convex in the function's values, so its maximum over a polytope is at a
vertex. A class either lists its vertices or is searched for the worst one.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import helmert

from mtdesign._typing import Floats, Ints
from mtdesign.matching.minimax.highs import minimize

TOLERANCE = 1e-7
_MAX_REFINEMENTS = 60
_MAX_NODES = 20_000
# Constraints added in one round, where they come cheaply.
_RUNNERS_UP = 8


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
    """Finds the function under which given blocks do worst."""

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
