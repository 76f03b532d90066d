from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from mtdesign.matching import compiled, pairs
from mtdesign.matching.metrics import embed
from mtdesign.matching.partners import simd
from mtdesign.matching.partners.kd_tree import NeighbourQuery
from mtdesign.matching.partners.search import DenseSearch, TreeSearch
from mtdesign.matching.rules import Rules
from tests.matching.test_pairs import KINDS, geometry

SEARCHES = [DenseSearch, pytest.param(TreeSearch, marks=pytest.mark.slow)]


def by_definition(points, rules, query):
    """List (row, partner, cost) from the full table of costs."""
    duals, places = query.duals, np.arange(len(points))
    costs = cdist(points[duals.order], points[duals.order])
    costs = costs - duals.potentials[:, None] - duals.potentials
    found = []
    for row in np.flatnonzero(query.asked):
        cost, is_open = costs[row], rules.allow(duals.order[row], duals.order)
        if query.is_pricing:
            cost[row + 1 :] += 2 * np.minimum.accumulate(duals.shared[row + 1 :])
            is_open &= (places > row) & (cost < 0)
        ranked = sorted((cost[j], abs(j - row), j) for j in places[is_open])
        found += [(row, j, value) for value, _, j in ranked[: query.k]]
    return found


@pytest.mark.parametrize("search", SEARCHES)
@pytest.mark.parametrize("kind", [*KINDS, "category"])
def test_a_search_finds_what_the_full_table_holds(search, kind, monkeypatch):
    monkeypatch.setattr(pairs, "N_NEIGHBOURS", 2)
    rng, n = np.random.default_rng(0), 300
    if kind == "category":
        columns = np.c_[rng.normal(size=n), np.eye(15)[rng.integers(15, size=n)]]
        points = embed(columns, "mahalanobis")
    else:
        points = geometry(kind, n, rng)
    duals = next(pairs.rounds(points, np.inf))[0].duals()
    pricing = NeighbourQuery(duals, np.ones(n, dtype=bool), 3, True)
    some = replace(pricing, asked=rng.random(n) < 0.3, k=20)
    limited = Rules.of(rng.random((n, 1)), np.array([0.2]), rng.integers(-1, 2, (n, 1)))
    for rules in (Rules.none(n), limited):
        for query in (NeighbourQuery.nearest(n, 6), pricing, some):
            found = search(points, rules)(query)
            expected = by_definition(points, rules, query)
            assert list(zip(*found, strict=True)) == expected


@pytest.mark.slow
def test_vector_instructions_agree_with_numpy():
    import numba

    compiled.machine_code(simd.lowest_bit)
    rng, found, expected = np.random.default_rng(0), *np.zeros((2, 32))
    within = numba.njit(lambda a, b, c, d, e, f: simd.within(a, b, c, d, e, f))
    lowest_bit = numba.njit(lambda bits: simd.lowest_bit(bits))
    for width in (1, 5, 17):
        table, low = rng.normal(size=(width, 32)), rng.normal(size=width)
        reach = np.append(rng.normal(size=30) * width, [np.inf, -np.inf])
        for high in (None, low + 1):
            bits = simd.within(table, low, high, reach, 0.5, expected)
            assert within(table, low, high, reach, 0.5, found) == bits
            assert found.tolist() == expected.tolist()
            assert lowest_bit(bits) == simd.lowest_bit(bits)
