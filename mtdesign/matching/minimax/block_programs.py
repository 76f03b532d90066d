"""Blocks with the least worst-case loss, by mixed-integer programs on HiGHS.

Each candidate block is a 0/1 variable, and each function met so far a constraint. For
pairs this is program (B.55) of Bai (2020). For larger blocks it has the solutions of
(B.53) and (B.56), and is linear without their size indicators. The adversary adds the
function that hurts the present solution most, until none does.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy import sparse

from mtdesign._typing import Floats, Ints
from mtdesign.matching.minimax.highs import Outcome, minimize
from mtdesign.matching.minimax.worst_case import (
    TOLERANCE,
    Adversary,
    WorstCase,
    block_losses,
    loss_directions,
)

MAX_ROUNDS = 200
# Branch-and-bound nodes for one program; and nodes times variables for one search.
MAX_NODES = 500
MAX_WORK = 2_000_000
# A program's first node, with its cuts and heuristics, costs about this many others.
_ROOT_NODES = 50


@dataclass(frozen=True, eq=False)
class Solution:
    """Blocks, their worst case, and a bound on that of any of the candidates."""

    blocks: list[Ints]
    worst: WorstCase
    lower_bound: float


class MinimaxSearch:
    """Remembers the harmful functions from one program to the next."""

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
