"""A search of all pairs in NumPy, for small problems or where Numba fails."""

import numpy as np
from scipy.spatial.distance import cdist

from mtdesign._typing import Floats, Ints
from mtdesign.matching.partners.question import Found, Question, merged
from mtdesign.matching.rules import Rules

_CHUNK_VALUES = 1 << 16


class DenseSearch:
    """Answers questions about these points, among the pairs that `rules` allow."""

    def __init__(self, points: Floats, rules: Rules | None = None) -> None:
        self._points, self._rules = points, rules

    def __call__(self, question: Question) -> Found:
        order, k = question.duals.order, question.k
        located, asked = self._points[order], np.flatnonzero(question.asked)
        step = max(_CHUNK_VALUES // len(order), 16)
        parts = []
        for rows in np.split(asked, range(step, len(asked), step)):
            start = int(rows[0]) if question.is_pricing else 0
            costs = cdist(located[rows], located[start:])
            if question.is_pricing:
                _reduce(costs, question, rows)
            else:
                costs[np.arange(len(rows)), rows] = np.inf
            is_wanted = costs < (0 if question.is_pricing else np.inf)
            if self._rules is not None:
                is_wanted &= self._rules.allow(order[rows, None], order[start:])
            if np.count_nonzero(is_wanted) > 4 * k * len(rows):
                costs[~is_wanted] = np.inf
                is_wanted &= costs <= np.partition(costs, k - 1)[:, [k - 1]]
            row, column = np.divmod(np.flatnonzero(is_wanted), costs.shape[1])
            parts.append(Found(rows[row], start + column, costs[row, column]))
        found = merged(*parts)
        return found.where(found.ranks() < k)


def _reduce(costs: Floats, question: Question, rows: Ints) -> None:
    """Turn distances to the points from the first row onwards into reduced costs."""
    potentials, shared = question.duals.potentials, question.duals.shared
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
