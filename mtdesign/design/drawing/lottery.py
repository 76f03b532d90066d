"""The random draws, on arrays: who in each group gets which arm.

Where counts must be balanced across groups, `rounded_counts` first rounds them at
random, in a way that keeps their expectations and their totals.
"""

import math
from collections import defaultdict

import numpy as np

from mtdesign._typing import Ints


def draw_within(group: Ints, counts: Ints, rng: np.random.Generator) -> Ints:
    """Assign each group's units in the proportions of its row of `counts`.

    Units are shuffled and then laid at even steps, from a random start, along a line
    that the arms divide by their shares. Each unit gets each arm with exactly its
    share, and each arm's count is within one of its expected value.
    """
    sizes = np.bincount(group, minlength=len(counts))
    totals = counts.sum(axis=1)
    rank = random_ranks(group, rng)
    start = (rng.random(len(counts)) * totals).astype(np.int64)
    position = (rank * totals[group] + start[group]) // sizes[group]
    return _arm_at(position, group, counts)


def draw_independently(group: Ints, counts: Ints, rng: np.random.Generator) -> Ints:
    """Assign each unit by its own coin, in the proportions of its group's counts."""
    position = (rng.random(len(group)) * counts.sum(axis=1)[group]).astype(np.int64)
    return _arm_at(position, group, counts)


def draw_counts(group: Ints, counts: Ints, rng: np.random.Generator) -> Ints:
    """Give each group exactly its row of `counts`, which sums to its size."""
    return _arm_at(random_ranks(group, rng), group, counts)


def random_ranks(group: Ints, rng: np.random.Generator) -> Ints:
    """Number each group's units from 0 in a uniformly random order."""
    order = np.lexsort((rng.random(len(group)), group))
    sizes = np.bincount(group)
    rank = np.empty(len(group), dtype=np.int64)
    rank[order] = np.arange(len(group)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    return rank


def _arm_at(position: Ints, group: Ints, counts: Ints) -> Ints:
    totals = counts.sum(axis=1)
    along = (np.cumsum(totals) - totals)[group] + position
    return np.searchsorted(np.cumsum(counts), along, side="right") % counts.shape[1]


def rounded_counts(
    sizes: Ints, ratios: Ints, stratum: Ints, rng: np.random.Generator
) -> Ints:
    """Split each group's size among the arms, as (groups, arms).

    Every count has the expectation that its row of `ratios` gives it. It is that value
    rounded up or down, and so is each arm's total in each stratum and over all. Groups
    that are adjacent in a stratum tend to round opposite ways.
    """
    totals = ratios.sum(axis=1, keepdims=True)
    counts, remainders = np.divmod(sizes[:, None] * ratios, totals)
    group, arm = np.nonzero(remainders)
    whole = math.lcm(*set(totals[group, 0].tolist()))
    # No arm or stratum may gain from its position.
    rank = rng.permutation(stratum.max() + 1)[stratum[group]]
    order = np.lexsort((rng.random(len(group)), group, rank))
    group, arm, rank = group[order], arm[order], rank[order]

    # Units flow from their group, through their arm in the stratum, to the arm.
    n_groups, n_arms = ratios.shape
    arms = n_groups + rng.permutation(n_arms)
    cells = n_groups + n_arms * (1 + rank) + arm
    parts = [
        remainder * (whole // total)
        for remainder, total in zip(
            remainders[group, arm].tolist(), totals[group, 0].tolist(), strict=True
        )
    ]
    onward = dict.fromkeys([(node, -1) for node in arms.tolist()], 0)
    for cell, node, part in zip(
        cells.tolist(), (n_groups + arm).tolist(), parts, strict=True
    ):
        onward[node, -1] += part
        onward[cell, node] = onward.get((cell, node), 0) + part
    edges = [*onward, *zip(group.tolist(), cells.tolist(), strict=True)]
    flows = _Flows(edges, [part % whole for part in onward.values()] + parts, whole)
    flows.round(rng)
    counts[group, arm] += np.array(
        [p == whole for p in flows.parts[len(onward) :]], dtype=int
    )
    return counts


class _Flows:
    """The fractional parts of a flow, in units of 1 / `whole`.

    What enters a node differs from what leaves by a whole number, so a node with one
    fractional edge has another, and such edges form cycles. Pushing flow round a cycle,
    one way or the other at fair odds, makes an edge whole and changes no expectation.
    """

    def __init__(
        self, edges: list[tuple[int, int]], parts: list[int], whole: int
    ) -> None:
        self.edges, self.parts, self.whole = edges, parts, whole
        self.at: dict[int, list[int]] = defaultdict(list)
        for edge, ends in enumerate(edges):
            for node in ends:
                self.at[node].append(edge)

    def round(self, rng: np.random.Generator) -> None:
        parts, whole = self.parts, self.whole
        for start in reversed(range(len(parts))):
            while 0 < parts[start] < whole:
                cycle = self._cycle_from(start)
                room = [whole - parts[e] if sign > 0 else parts[e] for e, sign in cycle]
                up, down = min(room), whole - max(room)
                step = up if rng.random() < down / (up + down) else -down
                for edge, sign in cycle:
                    parts[edge] += sign * step

    def _cycle_from(self, edge: int) -> list[tuple[int, int]]:
        """Walk until a node recurs. Return the edges, each with its direction."""
        node = self.edges[edge][0]
        seen: dict[int, int] = {}
        path: list[tuple[int, int]] = []
        while node not in seen:
            seen[node] = len(path)
            if path:
                edge = self._another(node, edge)
            tail, head = self.edges[edge]
            path.append((edge, 1 if node == tail else -1))
            node = head if node == tail else tail
        return path[seen[node] :]

    def _another(self, node: int, edge: int) -> int:
        """Return the node's latest other fractional edge, forgetting whole ones."""
        edges, place = self.at[node], -1
        while True:
            if edges[place] == edge:
                place -= 1
            elif 0 < self.parts[edges[place]] < self.whole:
                return edges[place]
            else:
                del edges[place]
