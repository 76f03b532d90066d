from functools import cache

import networkx as nx
import numpy as np
import pytest
from scipy.spatial.distance import cdist

from mtdesign.matching import pairs
from mtdesign.matching import pairs as exact
from mtdesign.matching.blossom import solver as blossom
from mtdesign.matching.larger_blocks import neighbour_order
from mtdesign.matching.metrics import total_distance


def brute_force(points):
    distance = cdist(points, points)

    @cache
    def best(free):
        if len(free) < 2:
            return 0
        options = [
            distance[free[0], v] + best(tuple(u for u in free[1:] if u != v))
            for v in free[1:]
        ]
        return min([*options, best(free[1:])] if len(free) % 2 else options)

    return best(tuple(range(len(points))))


def geometry(kind, n, rng):
    points = rng.normal(size=(n, 2))
    if kind == "ties":
        return rng.integers(0, int(n**0.4) + 1, (n, 3)).astype(float)
    if kind == "skewed":
        return np.exp(3 * points)
    if kind == "outlier":
        points[0] = 1e7
    if kind == "odd groups":
        size = int(n**0.6) | 1
        points += 200 * rng.normal(size=(n, 2))[np.arange(n) // size]
    return rng.normal(size=(n, 6)) if kind == "six dimensions" else points


KINDS = ["plane", "ties", "skewed", "outlier", "odd groups", "six dimensions"]


def solve(points, method="auto"):
    found = pairs.pair(points, method)
    assert len(np.unique(found.blocks)) == found.blocks.size == len(points) // 2 * 2
    return total_distance(points, found.blocks), found


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("n_neighbours", [1, 10])
def test_brute_force(kind, n_neighbours, engine, monkeypatch):
    # With one neighbour nearly every edge has to come from pricing and repair.
    monkeypatch.setattr(exact, "N_NEIGHBOURS", n_neighbours)
    rng = np.random.default_rng(0)
    for n in list(range(2, 14)) * 5:
        points = geometry(kind, n, rng)
        total, found = solve(points)
        assert total == pytest.approx(brute_force(points), rel=1e-10)
        assert found.lower_bound == pytest.approx(total, rel=1e-9)


@pytest.mark.parametrize("kind", KINDS)
def test_an_outside_solver(kind, engine, monkeypatch):
    monkeypatch.setattr(exact, "N_NEIGHBOURS", 3)
    rng = np.random.default_rng(1)
    for n in (40, 61, 90):
        points = geometry(kind, n, rng)
        distance = cdist(points, points)
        graph = nx.from_numpy_array(distance + 1 - np.eye(n))
        expected = sum(distance[edge] for edge in nx.min_weight_matching(graph))
        assert solve(points)[0] == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize(
    ("n", "p", "optimum"),
    [
        (1000, 5, 386.998414),
        (2000, 2, 67.032099),
        (2000, 5, 679.010264),
        (2000, 10, 1839.032190),
        (5000, 5, 1417.941594),
    ],
)
def test_known_optima(n, p, optimum):
    total, found = solve(np.random.default_rng(0).normal(size=(n, p)))
    assert (total, found.lower_bound) == pytest.approx((optimum, optimum), abs=1e-6)


@pytest.mark.parametrize("kind", KINDS)
def test_hard_geometry_is_proved_optimal(kind):
    total, found = solve(geometry(kind, 2000, np.random.default_rng(2)))
    assert found.method == "exact"
    assert found.lower_bound == pytest.approx(total, rel=1e-9)


def test_the_bound_holds_before_the_optimum_is_reached(engine, monkeypatch):
    points = np.random.default_rng(0).normal(size=(200, 4))
    optimum = solve(points)[0]
    monkeypatch.setattr(exact, "N_NEIGHBOURS", 2)
    solver, bound, is_proof = next(exact.rounds(points, np.inf))
    assert not is_proof
    assert bound < optimum < total_distance(points, solver.pairs())


@pytest.mark.parametrize(
    "limits",
    [
        {"MAX_WORK": 1000},
        {"MAX_ROUNDS": 1},
        {"STABLE_LIMIT": 1000, "EXACT_LIMIT": 1000},
        {"STABLE_LIMIT": 1000, "_MAX_WORK": 90_000},
        {"STABLE_LIMIT": 1000, "MAX_ROUNDS": 1},
    ],
    ids=" ".join,
)
def test_past_its_limits_the_solver_says_approximate(limits, monkeypatch):
    points = np.random.default_rng(0).normal(size=(3001, 3))
    optimum = solve(points)[0]
    for name, limit in limits.items():
        monkeypatch.setattr(exact if hasattr(exact, name) else pairs, name, limit)
    total, found = solve(points)
    assert found.method == "approximate"
    assert found.lower_bound < optimum <= total * (1 + 1e-12) < 1.02 * optimum


def test_neighbours_are_optimally_paired_and_an_odd_block_follows_its_nearest():
    centres = np.random.default_rng(0).normal(size=(11, 2))
    order = neighbour_order(centres)
    assert sorted(order) == list(range(11))
    assert total_distance(centres, order[:-1].reshape(-1, 2)) == pytest.approx(
        brute_force(centres)
    )
    assert order[-2] == np.argsort(cdist(centres, centres)[order[-1]])[1]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("method", ["auto", "exact", "approximate"])
def test_large_problems_are_proved_or_certified(kind, method, engine, monkeypatch):
    points = geometry(kind, 401, np.random.default_rng(3))
    optimum = solve(points)[0]
    monkeypatch.setattr(pairs, "STABLE_LIMIT", 10)
    monkeypatch.setattr(pairs, "_FIRST_FREE", 10)
    monkeypatch.setattr(blossom, "_SLICE", 100)
    total, found = solve(points, method)
    assert found.lower_bound <= optimum * (1 + 1e-12)
    gap = pairs.GAP if method == "approximate" else 1e-9
    assert total <= found.lower_bound * (1 + gap)


@pytest.mark.slow
def test_a_hundred_thousand_units_reach_the_known_optimum():
    total, found = solve(np.random.default_rng(0).normal(size=(100_000, 5)))
    assert found.method == "exact"
    assert total == pytest.approx(15632.7817, abs=1e-4)
    assert found.lower_bound == pytest.approx(total, rel=1e-9)
