"""Corrected p-values and simultaneous intervals."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats.multitest import multipletests

import mtdesign as mt
from mtdesign.inference.families import corrections
from mtdesign.inference.families import corrections as step_down
from tests.inference.families.outcomes import (
    PAIRS,
    TRIPLES,
    correlation,
    fit,
    fits,
    outcomes,
)

METHODS = ["romano-wolf", "westfall-young", "holm", "fdr_bh", "sharpened"]


@pytest.mark.parametrize("method", ["holm", "fdr_bh"])
def test_holm_and_benjamini_hochberg_match_statsmodels(method):
    family = mt.family(fits(outcomes(TRIPLES, lost=0.1)))
    found = family.adjusted_pvalues(method)
    assert found.index.equals(family.params.index)
    assert_allclose(found, multipletests(family.pvalues, method=method)[1])


@pytest.mark.parametrize(
    ("pvalues", "expected"),
    [
        ([0.001, 0.005, 0.01, 0.05, 0.1, 0.5], [7, 13, 16, 39, 64, 137]),
        ([0.02, 0.01, 0.03, 0.08, 0.168, 0.168, 0.168], [76, 76, 76, 87, *[107] * 3]),
    ],
)
def test_sharpened_q_values_match_andersons_code(pvalues, expected):
    assert_allclose(corrections.sharpened(np.array(pvalues)) * 1000, expected)


def test_sharpened_q_values_match_two_stages_run_at_each_level():
    pvalues, expected = np.random.default_rng(0).random(12) ** 3, np.ones(12)
    for q in np.arange(999, 0, -1) / 1000:
        first = multipletests(pvalues, q / (1 + q), "fdr_bh")[0]
        level = q / (1 + q) * 12 / max(12 - first.sum(), 1e-9)
        expected[multipletests(pvalues, method="fdr_bh")[1] <= level] = q
    assert_allclose(corrections.sharpened(pvalues), expected)


def test_romano_wolf_matches_the_normal_integrals():
    family = mt.family(fits(outcomes(PAIRS).eval("y = y - arm"), cov_type="exact"))
    sizes, matrix, steps = abs(family.tvalues.to_numpy()), correlation(family), []
    order = np.argsort(-sizes)
    for place, first in enumerate(order):
        rest = order[place:]
        box = np.full(len(rest), sizes[first])
        normal = stats.multivariate_normal(cov=matrix[np.ix_(rest, rest)], seed=0)
        steps.append(1 - normal.cdf(box, lower_limit=-box))
    found = family.adjusted_pvalues(n_resamples=200_000).to_numpy()[order]
    assert_allclose(found, np.maximum.accumulate(steps), atol=0.004)


def test_independent_statistics_get_sidaks_correction():
    pvalues = np.array([0.03, 0.2, 0.01, 0.5])
    matrix = step_down.working_correlation(np.diag([1.0, 4, 9, 2]), 8)
    expected = multipletests(pvalues, method="holm-sidak")[1]
    found = step_down.romano_wolf(pvalues, matrix, 200_000, 0)
    assert_allclose(found, expected, atol=0.004)
    level = step_down.simultaneous_level(0.2, matrix, 200_000, 0)
    assert level == pytest.approx(1 - 0.8**0.25, abs=0.001)


def test_one_test_and_its_copies_cost_nothing_with_few_blocks():
    data = outcomes(PAIRS[:8]).eval("a = 2 * u\nb = 1 - u")
    alone, copies = mt.family(fits(data, "u")), mt.family(fits(data, "uab"))
    assert_allclose(alone.adjusted_pvalues(), alone.pvalues)
    assert_allclose(alone.conf_int(simultaneous=True), alone.conf_int())
    draws = {"n_resamples": 200_000}
    assert_allclose(copies.adjusted_pvalues(**draws), copies.pvalues, atol=0.004)
    assert_allclose(
        copies.conf_int(simultaneous=True, **draws), copies.conf_int(), 0.02
    )


def test_romano_wolf_lies_between_raw_and_holm_and_agrees_with_its_intervals():
    family = mt.family(fits(outcomes(TRIPLES, lost=0.1)))
    adjusted = family.adjusted_pvalues()
    assert adjusted.between(family.pvalues, family.adjusted_pvalues("holm")).all()
    family = mt.family(fits(outcomes(TRIPLES), "uw"))
    least = family.adjusted_pvalues().min()
    for alpha, excludes in ((least + 1e-3, True), (least - 1e-3, False)):
        limits = family.conf_int(alpha, simultaneous=True)
        assert (limits[0] * limits[1] > 0).any() == excludes


@pytest.mark.slow
@pytest.mark.parametrize("shared", [0, 0.5])
def test_many_outcomes_on_few_degrees_of_freedom_keep_the_error_rate(shared):
    rng, df, rates = np.random.default_rng(0), 11, []
    root = np.linalg.cholesky(shared + (1 - shared) * np.eye(20)).T
    for seed in range(1500):
        sample, estimates = (rng.normal(size=(n, 20)) @ root for n in (df, 200))
        covariance = sample.T @ sample / df
        matrix = step_down.working_correlation(covariance, df)
        level = step_down.simultaneous_level(0.05, matrix, 1999, seed)
        largest = abs(estimates / np.sqrt(np.diag(covariance))).max(axis=1)
        rates.append(np.mean(largest > stats.t.isf(level / 2, df)))
    assert 0.04 < np.mean(rates) < 0.06


@pytest.mark.parametrize("method", METHODS)
def test_row_order_labels_shift_and_scale_change_nothing(method):
    data = outcomes([(2, 2, 1), (1, 1, 1), (3, 2, 2)] * 5, lost=0.1)
    changed = data.sample(frac=1, random_state=0, ignore_index=True)
    changed = changed.eval("y = 1e5 * y + 3e6\nu = u / 1e4 - 1\nblock = 3 * block + 7")
    first, second = (
        mt.family(fits(frame, "yuw", "z")).adjusted_pvalues(method, n_resamples=199)
        for frame in (data, changed)
    )
    assert_allclose(first, second, rtol=1e-6)


@pytest.mark.parametrize("method", ["romano-wolf", "holm", "fdr_bh", "sharpened"])
def test_a_constant_outcome_is_no_test(method):
    data = outcomes(PAIRS).assign(flat=3.0)
    found = mt.family(fits(data, ["u", "flat", "w"])).adjusted_pvalues(method)
    assert found["flat"].isna().all()
    assert_allclose(
        found.dropna(), mt.family(fits(data, "uw")).adjusted_pvalues(method)
    )
    alone = mt.family([fit(data, "flat")])
    assert alone.adjusted_pvalues(method).isna().all()
    assert (alone.conf_int(simultaneous=True) == 0).all(axis=None)
