"""The compiled search: the points of one leaf descend the tree of boxes together."""

from math import inf, sqrt
from typing import NamedTuple

from mtdesign._typing import Floats, Ints
from mtdesign.matching.compiled import kernel, rough_kernel
from mtdesign.matching.partners.kd_tree import LEAF, Boxes
from mtdesign.matching.partners.simd import lowest_bit, within

# Each term of a bound is eased by this share, so that rounding can hide no partner.
EASE = 1e-12


class Prices(NamedTuple):
    """A query, laid out like the tree."""

    is_pricing: bool
    # By leaf and column. `slot` is the point's row in the answer, or -1.
    potential: Floats
    eased: Floats
    place: Ints
    slot: Ints
    # By node.
    most_eased: Floats
    last_place: Ints
    # least_shared[level, i] is the least that neighbours share from place i to
    # i + 2 ** level, and level_of[m] is the highest level that spans at most m places.
    least_shared: Floats
    level_of: Ints


class Answer(NamedTuple):
    """The cheapest partners so far, by slot, and working space."""

    partner: Ints
    cost: Floats
    # Nodes to visit, and their distances less their greatest potentials.
    stack: Ints
    bounds: Floats
    # By column: how far a partner of no potential may be, and squared distances.
    reach: Floats
    to_box: Floats
    to_point: Floats


@kernel
def search_leaves(boxes: Boxes, prices: Prices, answer: Answer, leaves: Ints) -> None:
    """Answer the query for the points of these leaves."""
    stack, bounds = answer.stack, answer.bounds
    for leaf in leaves:
        home, first = boxes.node[leaf], len(prices.level_of)
        for column in range(LEAF):
            answer.reach[column] = -inf
            if prices.slot[leaf, column] >= 0:
                _update_reach(prices, answer, leaf, column)
                first = min(first, prices.place[leaf, column])
        stack[0], bounds[0], height, radius = 0, -inf, 1, _greatest(answer.reach)
        while height:
            height -= 1
            node, bound = stack[height], bounds[height]
            if bound > radius or _is_forbidden(boxes, home, node):
                continue
            if bound + _credit(prices, first, prices.last_place[node]) > radius:
                continue
            near = boxes.child[node]
            if near < 0:
                if _visit(boxes, prices, answer, leaf, ~near):
                    radius = _greatest(answer.reach)
                continue
            for side in range(2):
                stack[height] = near + side
                gap = _gap(boxes.low, boxes.high, home, near + side)
                bounds[height] = gap - prices.most_eased[near + side]
                height += 1
            if bounds[height - 2] < bounds[height - 1]:
                stack[height - 2], stack[height - 1] = near + 1, near
                bounds[height - 2], bounds[height - 1] = (
                    bounds[height - 1],
                    bounds[height - 2],
                )


@kernel
def _visit(boxes: Boxes, prices: Prices, answer: Answer, leaf: int, other: int) -> bool:
    """Offer the other leaf to the points that reach it. Tell if any took a partner."""
    node, reach, eased = boxes.node[other], answer.reach, prices.eased[other]
    most, last, took = prices.most_eased[node], prices.last_place[node], False
    low, high = boxes.low[node], boxes.high[node]
    columns = within(boxes.turned[leaf], low, high, reach, most, answer.to_box)
    while columns:
        column, columns = lowest_bit(columns), columns & (columns - 1)
        spare = reach[column] - _credit(prices, prices.place[leaf, column], last)
        if sqrt(answer.to_box[column]) > spare + most:
            continue
        point = boxes.exact[leaf, :, column]
        hits = within(boxes.exact[other], point, None, eased, spare, answer.to_point)
        while hits:
            j, hits = lowest_bit(hits), hits & (hits - 1)
            if j < boxes.size[other]:
                took |= _offer(boxes, prices, answer, (leaf, column), (other, j))
    return took


@kernel
def _offer(
    boxes: Boxes, prices: Prices, answer: Answer, u: tuple[int, int], v: tuple[int, int]
) -> bool:
    """Give v its rank among the partners of u, if it earns one."""
    place, partner, slot = prices.place[u], prices.place[v], prices.slot[u]
    if partner == place or (prices.is_pricing and partner < place):
        return False
    if _are_parted(boxes, boxes.members[u], boxes.members[v]):
        return False
    cost = sqrt(answer.to_point[v[1]]) - prices.potential[u] - prices.potential[v]
    if prices.is_pricing:
        cost += 2 * _shared(prices, place, partner)
    costs, partners, k = answer.cost, answer.partner, answer.cost.shape[1]
    rank = k
    while rank and cost <= costs[slot, rank - 1]:
        ahead = partners[slot, rank - 1]
        if cost == costs[slot, rank - 1] and (abs(ahead - place), ahead) < (
            abs(partner - place),
            partner,
        ):
            break
        if rank < k:
            costs[slot, rank], partners[slot, rank] = costs[slot, rank - 1], ahead
        rank -= 1
    if rank < k:
        costs[slot, rank], partners[slot, rank] = cost, partner
        _update_reach(prices, answer, u[0], u[1])
    return rank < k


@kernel
def _update_reach(prices: Prices, answer: Answer, leaf: int, column: int) -> None:
    worst = answer.cost[prices.slot[leaf, column], -1]
    answer.reach[column] = worst + EASE * abs(worst) + prices.eased[leaf, column]


@kernel
def _greatest(values: Floats) -> float:
    result = -inf
    for value in values:
        result = max(result, value)
    return result


@rough_kernel
def _gap(low: Floats, high: Floats, a: int, b: int) -> float:
    """Return the distance between two boxes."""
    total = 0.0
    for axis in range(low.shape[1]):
        gap = max(low[a, axis] - high[b, axis], low[b, axis] - high[a, axis], 0.0)
        total += gap * gap
    return sqrt(total)


@kernel
def _credit(prices: Prices, first: int, last: int) -> float:
    """Return the least that blossoms add to a cost between these two places."""
    if not prices.is_pricing:
        return 0.0
    return 2 * (1 - EASE) * _shared(prices, first, last) if first < last else inf


@kernel
def _shared(prices: Prices, first: int, last: int) -> float:
    """Return the duals of the blossoms that hold the points at both places."""
    table, level = prices.least_shared, prices.level_of[last - first]
    if level >= len(table):
        return 0.0
    return min(table[level, first], table[level, last - (1 << level)])


@kernel
def _is_forbidden(boxes: Boxes, a: int, b: int) -> bool:
    """Tell whether a rule keeps all points of one node from all of the other."""
    return _breaks(boxes.least_value, boxes.most_reach, boxes.sole_group, a, b)


@kernel
def _are_parted(boxes: Boxes, u: int, v: int) -> bool:
    return _breaks(boxes.values, boxes.reach, boxes.groups, u, v)


@kernel
def _breaks(values: Floats, reach: Floats, groups: Ints, a: int, b: int) -> bool:
    result = False
    for rule in range(values.shape[1]):
        result |= values[a, rule] > reach[b, rule] or values[b, rule] > reach[a, rule]
    for rule in range(groups.shape[1]):
        result |= groups[a, rule] == groups[b, rule] >= 0
    return result
