import numpy as np
import pytest
from scipy.spatial.distance import pdist

from mtdesign.matching.metrics import embed


def as_text(form):
    return np.vectorize(lambda value: float(form(value)))


STORAGE = {
    "float32": lambda x: x.astype(np.float32).astype(float),
    "6 decimals": lambda x: x.round(6),
    "2 decimals": lambda x: x.round(2),
    "3 decimals in float32": lambda x: x.round(3).astype(np.float32).astype(float),
    "float32 as text": as_text(lambda value: str(np.float32(value))),
    "6 digits": as_text("{:.6g}".format),
    "large float32": lambda x: (1e9 * x).astype(np.float32).astype(float),
}


def incomes(n, seed=0):
    rng = np.random.default_rng(seed)
    parts = np.exp(rng.normal(size=(n, 2)))
    return np.column_stack([parts, rng.normal(40, 9, n), parts.sum(axis=1)])


def dimensions(values, metric="mahalanobis"):
    return embed(values, metric).shape[1]


@pytest.mark.parametrize("storage", STORAGE)
def test_a_rounded_total_counts_once(storage):
    for seed, n in enumerate([12, 30, 100, 400, 3000]):
        assert dimensions(STORAGE[storage](incomes(n, seed))) == 3
    values = incomes(200)
    expected = pdist(values[:, :3], "mahalanobis")
    found = pdist(embed(STORAGE[storage](values), "mahalanobis"))
    assert found == pytest.approx(expected, abs=0.01)


def test_a_total_that_was_added_up_in_single_precision():
    parts = np.random.default_rng(0).normal(50, 5, (500, 12)).astype(np.float32)
    assert dimensions(np.c_[parts, parts.cumsum(axis=1)[:, -1]].astype(float)) == 12


def test_rounding_is_seen_beside_categories_filled_gaps_and_in_means():
    values = incomes(600)
    assert dimensions(np.c_[values.round(3), np.eye(3)[np.arange(600) % 3]]) == 5
    filled = values.round(3)
    filled[:40] = filled[40:].mean(axis=0)
    assert dimensions(filled) == 3
    assert dimensions(STORAGE["float32"](values).reshape(-1, 3, 4).mean(axis=1)) == 3


@pytest.mark.parametrize("metric", ["mahalanobis", "rank"])
def test_one_measure_in_two_units(metric):
    inches = np.random.default_rng(0).normal(66, 4, 500)
    assert dimensions(np.c_[inches, 2.54 * inches].round(2), metric) == 1


@pytest.mark.parametrize(
    ("storage", "difference"),
    [(None, 1e-6), ("float32", 1e-5), ("6 decimals", 1e-5), ("2 decimals", 0.02)],
)
def test_a_slight_but_real_difference_is_kept(storage, difference):
    x, z = np.random.default_rng(0).normal(size=(2, 300))
    values = STORAGE.get(storage, np.asarray)(np.c_[x, x + difference * z])
    found = pdist(embed(values, "mahalanobis"))
    apart = np.c_[values[:, 0], values[:, 1] - values[:, 0]]
    assert found == pytest.approx(pdist(apart, "mahalanobis"), rel=1e-6, abs=1e-9)


def test_other_real_differences_are_kept():
    rng = np.random.default_rng(0)
    year, start = rng.integers(1950, 2020, 20_000), rng.uniform(1.7e9, 1.8e9, 20_000)
    assert dimensions(np.c_[year, year**2, year**3].astype(float)) == 3
    assert dimensions(np.c_[year, year + rng.integers(2, size=20_000)] * 1.0) == 2
    assert dimensions(np.c_[start, start + rng.exponential(60, 20_000)]) == 2
    assert dimensions(rng.integers(1, 3, (200, 3)) / 10) == 3
    price = rng.normal(20, 5, 20_000).round(2)
    assert dimensions(np.c_[price, price - 0.25 * (np.arange(20_000) < 3)]) == 2


def test_chance_is_not_taken_for_collinearity_in_a_small_sample():
    rng = np.random.default_rng(0)
    for n in [4, 5, 6, 8] * 100:
        values = rng.normal(size=(n, 3)).round(1)
        assert dimensions(values) == np.linalg.matrix_rank(values - values[0])
