"""A query for each point's nearest partners, and the k-d tree that answers it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mtdesign._typing import Bools, Floats, Ints
from mtdesign.matching.blossom.solver import Duals
from mtdesign.matching.rules import Rules

LEAF = 32
# With more coordinates than this, it pays to look for better axes.
_FEW_DIMENSIONS = 8
_SAMPLE = 128


@dataclass(frozen=True, eq=False)
class NeighbourQuery:
    """The `k` cheapest partners of the points that are `asked` about.

    When `is_pricing`, only negative costs count, and only partners later in the order,
    so that each pair is seen once.
    """

    duals: Duals
    asked: Bools
    k: int
    is_pricing: bool

    @classmethod
    def nearest(cls, n: int, k: int) -> "NeighbourQuery":
        """Ask for every point's nearest neighbours."""
        duals = Duals(np.arange(n), np.zeros(n), np.zeros(n), 0.0)
        return cls(duals, np.ones(n, dtype=bool), k, False)


class Found(NamedTuple):
    """Pairs as places in the duals' order, sorted by row and then cheapest first."""

    row: Ints
    partner: Ints
    cost: Floats

    def where(self, chosen: Bools | Ints) -> "Found":
        return Found(self.row[chosen], self.partner[chosen], self.cost[chosen])

    def ranks(self) -> Ints:
        """Return each pair's place among those of its row."""
        return np.arange(len(self.row)) - np.searchsorted(self.row, self.row)


def merged(*parts: Found) -> Found:
    """Join answers, and put them in order."""
    row, partner, cost = map(np.concatenate, zip(*parts, strict=True))
    return Found(row, partner, cost).where(
        np.lexsort((partner, abs(partner - row), cost, row))
    )


class Boxes(NamedTuple):
    """Nodes, each before its two children, and leaves, each a table of its points."""

    # By node: its first child, which the second follows, or else ~ its leaf's number.
    child: Ints
    low: Floats
    high: Floats
    least_value: Floats
    most_reach: Floats
    # The code that all its points have, or else a negative number.
    sole_group: Ints
    # By leaf, with a column for each point. Unused columns repeat the first point.
    node: Ints
    start: Ints
    size: Ints
    members: Ints
    exact: Floats
    turned: Floats
    # By point: the rules.
    values: Floats
    reach: Floats
    groups: Ints


def build_boxes(points: Floats, rules: Rules) -> Boxes:
    """Build a tree of boxes around the points, keeping separated groups apart.

    The boxes are in rotated coordinates, which only give bounds.
    """
    turned, urgency = _local_axes(points)
    order, child, starts, stops = _split(_with_rules(turned * urgency, rules))
    node = np.flatnonzero(child < 0)
    child[node] = ~np.arange(len(node))
    count, columns = (stops - starts)[node], np.arange(LEAF)
    members = order[starts[node, None] + columns * (columns < count[:, None])]

    def tables(values: Floats) -> Floats:
        return np.ascontiguousarray(values[members].transpose(0, 2, 1), dtype=float)

    exact = tables(points)
    inside = exact if turned is points else tables(turned)
    low, high = inside.min(axis=2), inside.max(axis=2)
    # Turning rounds the coordinates, and no point may fall outside its box for that.
    error = (
        1e-13
        * np.maximum(high, -low).max(axis=1, keepdims=True)
        * (inside is not exact)
    )
    codes = rules.groups[members]
    least_code = by_node(np.minimum, codes.min(axis=1), child)
    is_sole = least_code == by_node(np.maximum, codes.max(axis=1), child)
    return Boxes(
        child,
        by_node(np.minimum, low - error, child),
        by_node(np.maximum, high + error, child),
        by_node(np.minimum, rules.values[members].min(axis=1), child),
        by_node(np.maximum, rules.reach[members].max(axis=1), child),
        np.where(is_sole, least_code, -1),
        node,
        starts[node],
        count,
        members,
        exact,
        inside,
        rules.values,
        rules.reach,
        rules.groups,
    )


def by_node(extreme: np.ufunc, by_leaf: np.ndarray, child: Ints) -> np.ndarray:
    """Carry the leaves' least or greatest values up to every node."""
    result = np.empty((len(child), *by_leaf.shape[1:]), by_leaf.dtype)
    result[child < 0] = by_leaf
    levels, nodes = [], np.zeros(1, dtype=int)
    while len(nodes := nodes[child[nodes] >= 0]):
        levels.append(nodes)
        nodes = np.arange(child[nodes[0]], child[nodes[-1]] + 2)
    for nodes in reversed(levels):
        result[nodes] = extreme(result[child[nodes]], result[child[nodes] + 1])
    return result


def _local_axes(points: Floats) -> tuple[Floats, Floats]:
    """Turn the points to the axes along which neighbours differ, and weigh these.

    A category spreads over many whitened coordinates, mixed with the numeric
    covariates. On these axes each of its levels is flat, and has a tight box. Cutting
    first along the axes of the greatest weight sets the levels apart.
    """
    if points.shape[1] <= _FEW_DIMENSIONS:
        return points, np.ones(points.shape[1])
    sample = np.linspace(0, len(points) - 1, min(_SAMPLE, len(points))).astype(int)
    centred = points - np.median(points[sample], axis=0)
    scores = centred[sample] @ centred.T
    scores -= np.einsum("np,np->n", centred, centred) / 2
    scores[np.arange(len(sample)), sample] = -np.inf
    steps = centred[scores.argmax(axis=1)] - centred[sample]
    steps /= np.maximum(np.linalg.norm(steps, axis=1, keepdims=True), 1e-300)
    spread, axes = np.linalg.eigh(steps.T @ steps)
    return centred @ axes, 1 / np.sqrt(np.maximum(spread, 0) + 0.1)


def _with_rules(points: Floats, rules: Rules) -> Floats:
    """Add coordinates that set forbidden partners apart, so boxes can rule them out."""
    extra = []
    for values, reach in zip(rules.values.T, rules.reach.T, strict=True):
        ordered = np.sort(values)
        rank = np.searchsorted(ordered, values)
        extra.append(rank / np.mean(np.searchsorted(ordered, reach, "right") - rank))
    for codes in rules.groups.T:
        _, group, sizes = np.unique(codes, return_inverse=True, return_counts=True)
        extra += [4.0 * (group == g) for g in np.flatnonzero(8 * sizes > len(codes))]
    if not extra:
        return points
    spread = np.ptp(np.quantile(points, [0.25, 0.75], axis=0), axis=0).max() or 1.0
    return np.column_stack([points, spread * np.transpose(extra)])


def _split(points: Floats) -> tuple[Ints, Ints, Ints, Ints]:
    """Cut each box across its longest side, level by level, down to the leaves.

    Returns an order of the points, and each node's first child and run of that order.
    """
    order = np.arange(len(points))
    starts, stops = np.array([0]), np.array([len(points)])
    levels, n_nodes = [], 1
    while len(starts):
        is_parent = stops - starts > LEAF
        child = np.where(is_parent, n_nodes + 2 * np.cumsum(is_parent) - 2, -1)
        levels.append((child, starts, stops))
        starts, stops = starts[is_parent], stops[is_parent]
        n_nodes += 2 * len(starts)
        cuts = _cut(points, order, starts, stops) if len(starts) else starts
        starts, stops = np.c_[starts, cuts].ravel(), np.c_[cuts, stops].ravel()
    child, starts, stops = map(np.concatenate, zip(*levels, strict=True))
    return order, child, starts, stops


def _cut(points: Floats, order: Ints, starts: Ints, stops: Ints) -> Ints:
    """Rearrange these runs of `order` into two sides, and return where each is cut."""
    sizes, runs = stops - starts, np.arange(len(starts))
    # A few of a box's points show well enough which side is the longest.
    few = points[order[np.linspace(starts, stops - 1, LEAF // 2).astype(int)]]
    axis = np.ptp(few, axis=0).argmax(axis=1)
    run, offsets = np.repeat(runs, sizes), np.cumsum(sizes) - sizes
    before = np.arange(len(run)) - offsets[run]
    places = starts[run] + before
    values = points[order[places], axis[run]]
    low, high = (f.reduceat(values, offsets) for f in (np.minimum, np.maximum))
    shares = (values - low[run]) / np.where(low < high, high - low, 1)[run]
    ranking = np.argsort(2 * run + shares)
    order[places] = order[places][ranking]
    # A gap that parts many points from many others is the place to cut. Without one,
    # the cut goes near the middle, where it leaves the leaves full.
    parted = np.diff(shares[ranking], prepend=0) * np.minimum(
        before, sizes[run] - before
    )
    most = np.maximum.reduceat(parted, offsets)
    at_gap = np.maximum.reduceat(before * (parted == most[run]), offsets)
    return starts + np.where(most > 4, at_gap, (sizes + LEAF) // (2 * LEAF) * LEAF)
