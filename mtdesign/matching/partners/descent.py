"""The compiled search: the points of one leaf descend the tree of boxes together."""

from math import inf, sqrt
from typing import NamedTuple

from mtdesign._typing import Floats, Ints
from mtdesign.matching.compiled import kernel
from mtdesign.matching.partners.boxes import LEAF, Boxes

# Bounds are lowered by this factor, so that rounding cannot make them too high.
_SAFE = 1 - 1e-12


class Prices(NamedTuple):
    """A question, laid out like the tree."""

    is_pricing: bool
    # By leaf and column. `slot` is the point's row in the answer, or -1.
    potential: Floats
    place: Ints
    slot: Ints
    # By node.
    most_potential: Floats
    last_place: Ints
    # least_shared[level, i] is the least that neighbours share from place i to
    # i + 2 ** level, and level_of[m] is the highest level that spans at most m places.
    least_shared: Floats
    level_of: Ints


class Answer(NamedTuple):
    """The cheapest partners so far, by slot, and working space."""

    partner: Ints
    cost: Floats
    stack: Ints
    gaps: Floats
    bar: Floats
    to_box: Floats
    to_point: Floats


@kernel
def search_leaves(boxes: Boxes, prices: Prices, answer: Answer, leaves: Ints) -> None:
    """Answer the question for the points of these leaves."""
    stack, gaps = answer.stack, answer.gaps
    for leaf in leaves:
        home, first = boxes.node[leaf], len(prices.level_of)
        for column in range(LEAF):
            slot = prices.slot[leaf, column]
            # A partner must cost no more than this bar to be of interest.
            answer.bar[column] = -inf if slot < 0 else answer.cost[slot, -1]
            first = min(first, prices.place[leaf, column])
        stack[0], gaps[0], height = 0, 0.0, 1
        radius = _radius(prices, answer, leaf)
        while height:
            height -= 1
            node = stack[height]
            bound = gaps[height] - prices.most_potential[node]
            if bound > radius or _is_forbidden(boxes, home, node):
                continue
            last = prices.last_place[node]
            if prices.is_pricing and (
                last <= first or bound + 2 * _shared(prices, first, last) > radius
            ):
                continue
            near = boxes.child[node]
            if near < 0:
                _visit(boxes, prices, answer, leaf, ~near)
                radius = _radius(prices, answer, leaf)
                continue
            far = near + 1
            to_near, to_far = _gap(boxes, home, near), _gap(boxes, home, far)
            if (
                to_far - prices.most_potential[far]
                < to_near - prices.most_potential[near]
            ):
                near, far, to_near, to_far = far, near, to_far, to_near
            stack[height], stack[height + 1] = far, near
            gaps[height], gaps[height + 1] = to_far, to_near
            height += 2


@kernel
def _radius(prices: Prices, answer: Answer, leaf: int) -> float:
    """Return how far any of the leaf's points could reach for one of no potential."""
    radius = -inf
    for column in range(LEAF):
        if answer.bar[column] > -inf:
            bar, potential = answer.bar[column], prices.potential[leaf, column]
            radius = max(
                radius, bar + potential + (1 - _SAFE) * (abs(bar) + abs(potential))
            )
    return radius


@kernel
def _gap(boxes: Boxes, a: int, b: int) -> float:
    low, high, total = boxes.low, boxes.high, 0.0
    for axis in range(low.shape[1]):
        total += (
            max(low[a, axis] - high[b, axis], low[b, axis] - high[a, axis], 0.0) ** 2
        )
    return sqrt(total) * _SAFE


@kernel
def _shared(prices: Prices, first: int, last: int) -> float:
    """Return the duals of the blossoms that hold the points at both places."""
    level = prices.level_of[last - first]
    if level >= len(prices.least_shared):
        return 0.0
    table = prices.least_shared
    return min(table[level, first], table[level, last - (1 << level)])


@kernel
def _visit(boxes: Boxes, prices: Prices, answer: Answer, leaf: int, other: int) -> None:
    """Compare with the other leaf's points those of the leaf that reach its box."""
    node, squares, turned = boxes.node[other], answer.to_box, boxes.turned
    for column in range(len(squares)):
        squares[column] = 0.0
    for axis in range(turned.shape[1]):
        low, high = boxes.low[node, axis], boxes.high[node, axis]
        for column in range(len(squares)):
            value = turned[leaf, axis, column]
            squares[column] += max(low - value, value - high, 0.0) ** 2
    most, last = prices.most_potential[node], prices.last_place[node]
    for column in range(len(squares)):
        squares[column] = (
            sqrt(squares[column]) * _SAFE - prices.potential[leaf, column] - most
        )
    for column in range(boxes.size[leaf]):
        if squares[column] > answer.bar[column]:
            continue
        place, credit = prices.place[leaf, column], 0.0
        if prices.is_pricing:
            if last <= place:
                continue
            credit = 2 * _shared(prices, place, last)
        if squares[column] + credit <= answer.bar[column]:
            _compare(boxes, prices, answer, leaf, column, other, credit)


@kernel
def _compare(
    boxes: Boxes,
    prices: Prices,
    answer: Answer,
    leaf: int,
    column: int,
    other: int,
    credit: float,
) -> None:
    """Offer one point all those of a leaf, whose shared duals are at least `credit`."""
    # Squares are summed axis by axis, as SciPy sums them, so ties fall the same way.
    costs, exact = answer.to_point, boxes.exact
    for j in range(len(costs)):
        costs[j] = 0.0
    for axis in range(exact.shape[1]):
        value = exact[leaf, axis, column]
        for j in range(len(costs)):
            costs[j] += (value - exact[other, axis, j]) ** 2
    potential, place = prices.potential[leaf, column], prices.place[leaf, column]
    for j in range(len(costs)):
        costs[j] = sqrt(costs[j]) - potential - prices.potential[other, j]
    bar, slot = answer.bar[column], prices.slot[leaf, column]
    for j in range(boxes.size[other]):
        if costs[j] + credit > bar:
            continue
        cost, partner = costs[j], prices.place[other, j]
        if partner == place or (prices.is_pricing and partner < place):
            continue
        if not _allows(boxes, boxes.members[leaf, column], boxes.members[other, j]):
            continue
        if prices.is_pricing:
            cost += 2 * _shared(prices, place, partner)
        if cost <= bar:
            _insert(answer, slot, place, partner, cost)
            bar = answer.bar[column] = answer.cost[slot, -1]


@kernel
def _insert(answer: Answer, slot: int, place: int, partner: int, cost: float) -> None:
    costs, partners, k = answer.cost, answer.partner, answer.cost.shape[1]
    rank, key = k, (cost, abs(partner - place), partner)
    while rank:
        ahead = partners[slot, rank - 1]
        if (costs[slot, rank - 1], abs(ahead - place), ahead) < key:
            break
        if rank < k:
            costs[slot, rank], partners[slot, rank] = costs[slot, rank - 1], ahead
        rank -= 1
    if rank < k:
        costs[slot, rank], partners[slot, rank] = cost, partner


@kernel
def _is_forbidden(boxes: Boxes, a: int, b: int) -> bool:
    """Tell whether a rule keeps all points of one node from all of the other."""
    least, most = boxes.least_value, boxes.most_reach
    for rule in range(least.shape[1]):
        if least[a, rule] > most[b, rule] or least[b, rule] > most[a, rule]:
            return True
    for rule in range(boxes.sole_group.shape[1]):
        if boxes.sole_group[a, rule] == boxes.sole_group[b, rule] >= 0:
            return True
    return False


@kernel
def _allows(boxes: Boxes, u: int, v: int) -> bool:
    values, reach, groups = boxes.values, boxes.reach, boxes.groups
    for rule in range(values.shape[1]):
        if values[u, rule] > reach[v, rule] or values[v, rule] > reach[u, rule]:
            return False
    for rule in range(groups.shape[1]):  # noqa: SIM110 (Numba has no generators here)
        if groups[u, rule] == groups[v, rule]:
            return False
    return True
