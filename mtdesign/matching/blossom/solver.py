"""The solver as its callers see it: arrays in, arrays out."""

from collections.abc import Callable
from dataclasses import dataclass
from math import inf
from typing import Any, TypeAlias

import numpy as np

from mtdesign._typing import Bools, Floats, Ints
from mtdesign.matching import compiled
from mtdesign.matching.blossom import growth, nesting, repair
from mtdesign.matching.blossom.queues import Queue, roomy_store
from mtdesign.matching.blossom.state import (
    NONE,
    TREES,
    WORK,
    converted,
    initial_state,
)

# Told how many more pairs have been made.
Advance: TypeAlias = Callable[[int], object]

# Steps between two returns to Python, which then sees Ctrl-C and draws the bar.
_SLICE = 200_000


@dataclass(frozen=True, eq=False)
class Duals:
    """A dual solution, its vertices in an `order` that keeps each blossom together.

    `shared` sums the duals of the blossoms that each shares with the one before it.
    """

    order: Ints
    potentials: Floats
    shared: Floats
    objective: float


class BlossomSolver:
    """Solves on a graph, given by its edges' two ends, from feasible potentials.

    Each vertex left single costs `penalty`. If that is infinite, the graph must have a
    perfect matching.
    """

    def __init__(
        self, edges: Ints, weights: Floats, potentials: Floats, penalty: float = inf
    ) -> None:
        self._state = initial_state(potentials, penalty)
        self._keys: Ints = np.zeros(0, dtype=np.int64)
        self._weights: Floats = np.zeros(0)
        self._is_compiled = False
        self._extend(edges, weights)
        self._run(repair.match_greedily)

    @property
    def work(self) -> int:
        """The steps taken so far."""
        return int(self._state.tally[WORK])

    def solve(
        self, max_work: float = inf, advance: Advance = int, n_free: int = 0
    ) -> bool:
        """Match all but at most `n_free` vertices, and tell whether it is all.

        The solve also stops after `max_work` steps in all. The duals stay feasible.
        """
        s, time, before = self._state, 0.0, self.work
        queue: Queue = roomy_store(growth.margin(s)) if self._is_compiled else []
        self._run(growth.plant, queue)
        while (n_trees := int(s.tally[TREES])) > n_free:
            if self._is_compiled:
                queue = roomy_store(growth.margin(s), queue)
            limit = int(min(self.work + _SLICE, max_work))
            time = self._run(growth.grow, queue, time, limit)
            advance(n_trees // 2 - int(s.tally[TREES]) // 2)
            if self.work > max_work:
                break
        if not self._is_compiled:
            compiled.note_interpreted(self.work - before)
        if not s.tally[TREES]:
            return True
        s.offset[:] = self._column(np.add(s.offset, np.multiply(s.label, time)))
        s.label[:] = s.waiting[:] = self._column(np.zeros(s.n, dtype=np.int64))
        s.tally[TREES] = 0
        return False

    def lacks(self, edges: Ints) -> Bools:
        """Tell which of these edges are not in the graph."""
        keys = edges[:, 0] * self._state.n + edges[:, 1]
        return np.searchsorted(self._keys, keys) == np.searchsorted(
            self._keys, keys, "right"
        )

    def add_edges(self, edges: Ints, weights: Floats) -> None:
        """Add new edges, and undo as much of the solution as they make infeasible."""
        self._extend(edges, weights)
        self._run(repair.admit, *map(self._column, (*edges.T, weights)))

    def raise_penalty(self, penalty: float) -> None:
        """Charge more for a single vertex, so that each looks for a partner again."""
        s = self._state
        mates = np.where(np.equal(s.mate_in, s.mate_out), NONE, s.mate_in)
        self._state = s._replace(penalty=float(penalty), mate_in=self._column(mates))

    def duals(self) -> Duals:
        s, room = self._state, len(self._state.name)
        order, stack = (self._column(np.zeros(m, np.int64)) for m in (s.n, room))
        shared, sums = (self._column(np.zeros(m)) for m in (s.n, room))
        objective = self._run(nesting.lay_out, order, shared, stack, sums)
        potentials = (np.asarray(s.own) + np.asarray(s.offset)[s.group])[order]
        objective += float(potentials.sum())
        return Duals(np.asarray(order), potentials, np.asarray(shared), objective)

    def pairs(self) -> Ints:
        """Return the matched pairs, each with its lower vertex first."""
        s = self._state
        # Settling the blossoms destroys them, and the graph is only read.
        copy = s._replace(
            **{
                name: getattr(s, name).copy()
                for name in s._fields[s._fields.index("own") :]
            }
        )
        self._kernel(nesting.dissolve_all)(copy)
        inside, outside = np.asarray(copy.mate_in), np.asarray(copy.mate_out)
        first = np.flatnonzero(((inside != NONE) & (inside < outside))[: s.n])
        return np.column_stack([first, outside[first]])

    def _extend(self, edges: Ints, weights: Floats) -> None:
        """Merge edges into the graph, and settle whether to go on compiled."""
        n, (u, v) = self._state.n, edges.astype(np.int64).T
        keys = np.concatenate([self._keys, u * n + v, v * n + u])
        order = np.argsort(keys, kind="stable")
        self._keys = keys[order]
        self._weights = np.concatenate([self._weights, weights, weights])[order]
        self._is_compiled = compiled.pays(n)
        graph = self._state._replace(
            bounds=np.searchsorted(self._keys, np.arange(n + 1) * n),
            target=self._keys % n,
            weight=self._weights,
        )
        self._state = converted(graph, to_lists=not self._is_compiled)

    def _column(self, values: Any) -> Any:
        return np.ascontiguousarray(values) if self._is_compiled else values.tolist()

    def _kernel(self, function: Callable[..., Any]) -> Callable[..., Any]:
        return compiled.machine_code(function) if self._is_compiled else function

    def _run(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return self._kernel(function)(self._state, *arguments)
