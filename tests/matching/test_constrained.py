from functools import cache
from itertools import combinations

import networkx as nx
import numpy as np
import pytest
from scipy.spatial.distance import cdist

from mtdesign.matching import constrained
from mtdesign.matching.constrained import constrained_blocks
from mtdesign.matching.metrics import total_distance
from mtdesign.matching.pairs import pair

KINDS = ["plane", "line", "ties", "all equal", "outlier", "two sides"]


def problem(kind, n, rng):
    """Return points, and whole-number constraints that need no tolerance."""
    points = rng.normal(size=(n, 1 if kind == "line" else 2))
    values = rng.integers(0, 8, (n, rng.integers(3))).astype(float)
    limits = rng.integers(0, 5, values.shape[1]).astype(float)
    groups = rng.integers(-1, 3, (n, rng.integers(3)))
    if kind == "ties":
        points = points.round()
    elif kind == "all equal":
        points *= 0
    elif kind == "outlier":
        points[0] = 1e7
    elif kind == "two sides":
        groups = (points[:, :1] > 0.3).astype(int)
    return points, values, limits, groups


def permitted(values, limits, groups):
    close = (abs(values[:, None] - values) <= limits).all(axis=2)
    return close & ~((groups[:, None] == groups) & (groups >= 0)).any(axis=2)


def solve(points, size, *constraints):
    found = constrained_blocks(points, size, *constraints, False)
    allowed = permitted(*constraints)
    assert found.blocks.shape[1] == size
    assert len(np.unique(found.blocks)) == found.blocks.size
    assert all(allowed[two] for block in found.blocks for two in combinations(block, 2))
    return len(found.blocks), total_distance(points, found.blocks), found.lower_bound


def brute_force(points, size, allowed):
    """Return the least total distance for each possible number of blocks."""
    distance = cdist(points, points)

    @cache
    def best(free):
        if len(free) < size:
            return {0: 0.0}
        totals = dict(best(free[1:]))
        for others in combinations(free[1:], size - 1):
            twos = list(combinations((free[0], *others), 2))
            if all(allowed[two] for two in twos):
                cost = sum(distance[two] for two in twos)
                rest = best(tuple(u for u in free[1:] if u not in others))
                for count, total in rest.items():
                    totals[count + 1] = min(totals.get(count + 1, np.inf), total + cost)
        return totals

    return best(tuple(range(len(points))))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("n_neighbours", [1, 10])
def test_pairs_against_brute_force(kind, n_neighbours, engine, monkeypatch):
    monkeypatch.setattr(constrained, "N_NEIGHBOURS", n_neighbours)
    rng = np.random.default_rng(0)
    for n in list(range(1, 13)) * 3:
        points, *constraints = problem(kind, n, rng)
        most, least = max(brute_force(points, 2, permitted(*constraints)).items())
        count, total, bound = solve(points, 2, *constraints)
        assert count == most
        assert (total, bound) == pytest.approx((least, least), rel=1e-9)


@pytest.mark.parametrize("kind", KINDS)
def test_pairs_against_networkx(kind, engine, monkeypatch):
    monkeypatch.setattr(constrained, "N_NEIGHBOURS", 2)
    rng = np.random.default_rng(1)
    for n in (30, 41, 60, 75):
        points, *constraints = problem(kind, n, rng)
        distance, graph = cdist(points, points), nx.Graph()
        for u, v in np.argwhere(np.triu(permitted(*constraints), 1)):
            graph.add_edge(u, v, weight=-round(distance[u, v].item() * 2**45))
        expected = nx.max_weight_matching(graph, maxcardinality=True)
        least = sum(distance[edge] for edge in expected)
        count, total, bound = solve(points, 2, *constraints)
        assert count == len(expected)
        assert (total, bound) == pytest.approx((least, least), rel=1e-9)


def test_one_more_pair_is_worth_any_distance():
    # Equal points make 99 pairs at no cost. A hundredth needs all to be undone.
    points = np.repeat(np.arange(101.0) % 2, 2)[1:-1, None]
    constraints = np.arange(200.0)[:, None], np.ones(1), np.zeros((200, 0), dtype=int)
    assert solve(points, 2, *constraints) == pytest.approx((100, 100, 100))


@pytest.mark.parametrize("size", [2, 3])
def test_a_gap_equal_to_the_limit_is_allowed(size):
    def n_blocks(low, high, limit):
        values = np.linspace(low, high, size)[:, None]
        apart = np.zeros((size, 0), dtype=int)
        return len(
            constrained_blocks(values, size, values, np.array([limit]), apart).blocks
        )

    assert 0.4 - 0.1 > 0.3 and 1000.2 - 1000.1 > 0.1
    assert n_blocks(0.1, 0.4, 0.3) == n_blocks(1000.1, 1000.2, 0.1) == 1
    assert n_blocks(0.1, 0.4 + 1e-12, 0.3) == n_blocks(1e12, 1e12 + 1, 0) == 0


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("size", [3, 4])
def test_larger_blocks_obey_and_their_bound_holds(kind, size):
    rng = np.random.default_rng(2)
    made = possible = 0
    for n in list(range(2, 12)) * 2:
        points, *constraints = problem(kind, n, rng)
        totals = brute_force(points, size, permitted(*constraints))
        count, _, bound = solve(points, size, *constraints)
        assert bound <= totals[count] * (1 + 1e-12)
        made, possible = made + count, possible + max(totals)
    assert made >= 0.8 * possible
    points, *constraints = problem(kind, 300, rng)
    solve(points, size, *constraints)


def test_larger_blocks_use_everyone_where_that_takes_care():
    rng = np.random.default_rng(3)
    points, nothing = rng.normal(size=(300, 2)), np.zeros((300, 0), dtype=int)
    # Every block needs one unit of each large group, though these lie far apart.
    groups = np.repeat([0, 1, 2, 3], [100, 100, 50, 50])[:, None]
    assert solve(points + 9 * groups, 3, nothing, np.zeros(0), groups)[0] == 100
    values = np.arange(300.0)[:, None]
    assert solve(points, 3, values, np.array([2.0]), nothing)[0] == 100


@pytest.mark.slow
def test_twenty_thousand_units():
    rng = np.random.default_rng(4)
    points, site = rng.normal(size=(20_000, 3)), rng.integers(15, size=20_000)
    apart = np.zeros((20_000, 0), dtype=int)
    found = constrained_blocks(points, 2, site[:, None], np.zeros(1), apart)
    # A limit of zero makes strata, which can be solved one by one.
    strata = [pair(points[site == place]) for place in range(15)]
    assert (site[found.blocks[:, 0]] == site[found.blocks[:, 1]]).all()
    assert len(found.blocks) == sum(len(stratum.blocks) for stratum in strata)
    least = sum(stratum.lower_bound for stratum in strata)
    assert total_distance(points, found.blocks) == pytest.approx(least, rel=1e-9)
    assert found.lower_bound == pytest.approx(least, rel=1e-9)
