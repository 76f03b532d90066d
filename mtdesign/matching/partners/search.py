"""The search for partners that suits a problem's size."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from scipy.spatial.distance import cdist

from mtdesign._typing import Floats, Ints
from mtdesign.matching import compiled
from mtdesign.matching.partners.kd_search import EASE, Answer, Prices, search_leaves
from mtdesign.matching.partners.kd_tree import (
    LEAF,
    Found,
    NeighbourQuery,
    build_boxes,
    by_node,
    merged,
)
from mtdesign.matching.rules import Rules

_CHUNK_VALUES = 1 << 16
# The most coordinates to compare between two returns to Python, which sees Ctrl-C.
_SLICE = 4_000_000_000


class DenseSearch:
    """Searches all allowed pairs in NumPy, for small problems or where Numba fails."""

    def __init__(self, points: Floats, rules: Rules | None = None) -> None:
        self._points, self._rules = points, rules

    def __call__(self, query: NeighbourQuery) -> Found:
        order, k = query.duals.order, query.k
        located, asked = self._points[order], np.flatnonzero(query.asked)
        step = max(_CHUNK_VALUES // len(order), 16)
        parts = []
        for rows in np.split(asked, range(step, len(asked), step)):
            start = int(rows[0]) if query.is_pricing else 0
            costs = cdist(located[rows], located[start:])
            if query.is_pricing:
                _reduce(costs, query, rows)
            else:
                costs[np.arange(len(rows)), rows] = np.inf
            is_wanted = costs < (0 if query.is_pricing else np.inf)
            if self._rules is not None:
                is_wanted &= self._rules.allow(order[rows, None], order[start:])
            if np.count_nonzero(is_wanted) > 4 * k * len(rows):
                costs[~is_wanted] = np.inf
                is_wanted &= costs <= np.partition(costs, k - 1)[:, [k - 1]]
            row, column = np.divmod(np.flatnonzero(is_wanted), costs.shape[1])
            parts.append(Found(rows[row], start + column, costs[row, column]))
        found = merged(*parts)
        return found.where(found.ranks() < k)


def _reduce(costs: Floats, query: NeighbourQuery, rows: Ints) -> None:
    """Turn distances to the points from the first row onwards into reduced costs."""
    potentials, shared = query.duals.potentials, query.duals.shared
    start, stop = rows[0], rows[-1] + 1
    costs -= potentials[rows, None]
    costs -= potentials[start:]
    # Blossoms are runs of the order, so the duals that two vertices share are the
    # least of those shared by the consecutive vertices between them.
    common = np.where(
        np.arange(start, stop) > rows[:, None], shared[start:stop], np.inf
    )
    common = 2 * np.minimum.accumulate(common, axis=1)
    costs[:, : stop - start] += common
    beyond = 2 * np.minimum.accumulate(shared[stop:])
    reach = np.count_nonzero(beyond)
    costs[:, stop - start :][:, :reach] += np.minimum(common[:, -1:], beyond[:reach])


Search: TypeAlias = Callable[[NeighbourQuery], Found]


def search_for(points: Floats, rules: Rules | None = None) -> Search:
    """Choose by size alone, so that what was compiled before cannot matter."""
    kind = TreeSearch if compiled.is_needed(len(points)) else DenseSearch
    return kind(points, rules)


class TreeSearch:
    """Answers like `DenseSearch`, but skips boxes that hold nothing cheap enough."""

    def __init__(self, points: Floats, rules: Rules | None = None) -> None:
        self._boxes = build_boxes(points, rules or Rules.none(len(points)))
        self._step = max(_SLICE // (LEAF * points.size), 1)

    def __call__(self, query: NeighbourQuery) -> Found:
        boxes, rows = self._boxes, np.flatnonzero(query.asked)
        prices, shape = self._prices(query), (len(rows), query.k)
        ceiling = 0.0 if query.is_pricing else np.inf
        answer = Answer(
            # Until a partner turns up, a point is its own, which wins every tie.
            np.repeat(rows, query.k).reshape(shape),
            np.full(shape, ceiling),
            np.zeros(len(boxes.child) + 1, dtype=np.int64),
            np.zeros(len(boxes.child) + 1),
            *np.zeros((3, LEAF)),
        )
        leaves = np.flatnonzero((prices.slot >= 0).any(axis=1))
        leaves = leaves[np.argsort(boxes.start[leaves])]
        for some in np.split(leaves, range(self._step, len(leaves), self._step)):
            compiled.machine_code(search_leaves)(boxes, prices, answer, some)
        is_found = answer.cost < ceiling
        row = np.repeat(rows, is_found.sum(axis=1))
        return Found(row, answer.partner[is_found], answer.cost[is_found])

    def _prices(self, query: NeighbourQuery) -> Prices:
        boxes, duals = self._boxes, query.duals
        places = np.empty(len(duals.order), dtype=np.int64)
        places[duals.order] = np.arange(len(places))
        place = places[boxes.members]
        potential = duals.potentials[place]
        eased = potential + EASE * abs(potential)
        is_asked = query.asked[place] & (np.arange(LEAF) < boxes.size[:, None])
        return Prices(
            query.is_pricing,
            potential,
            eased,
            place,
            np.where(is_asked, np.cumsum(query.asked)[place] - 1, -1),
            by_node(np.maximum, eased.max(axis=1), boxes.child),
            by_node(np.maximum, place.max(axis=1), boxes.child),
            *_range_minima(duals.shared),
        )


def _range_minima(shared: Floats) -> tuple[Floats, Ints]:
    """Tabulate the least of each run of 1, 2, 4, ... places, until all are zero."""
    levels, span = [np.append(shared[1:], 0.0)], 1
    while levels[-1].any():
        below = levels[-1]
        levels.append(
            np.append(np.minimum(below[:-span], below[span:]), np.zeros(span))
        )
        span *= 2
    return np.array(levels), np.frexp(np.arange(len(shared)))[1].astype(np.int64) - 1
