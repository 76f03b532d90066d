"""Randomization tests against a brute-force refit over every assignment."""

import tracemalloc
from itertools import permutations, product

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mtdesign as mt
from mtdesign.estimation.redrawn_statistics import (
    EqualWeightFlips,
    PairFlips,
    as_moments,
    refit,
)
from mtdesign.estimation.redraws import Redraws
from mtdesign.inference.randomization import redraw_problem
from tests.experiments import CLUSTERED, FORMULA, MIXED, experiment, fit, quietly


def assignments(data, arm_sets):
    units = data.drop_duplicates("cluster").set_index("cluster")
    groups = [
        part.arm[part.arm.isin(s)]
        for _, part in units.groupby("block")
        for s in arm_sets
    ]
    for labels in product(*(sorted(set(permutations(group))) for group in groups)):
        arm = units.arm.to_numpy().copy()
        arm[np.concatenate([group.index for group in groups])] = np.concatenate(labels)
        yield data.assign(arm=arm[data.cluster])


def brute_force(data, arm_sets, analyse):
    def statistics(frame):
        results = quietly(analyse, frame)
        estimate, error = round(results.params.iloc[0], 12), results.bse.iloc[0]
        return estimate, estimate / error if error else estimate and estimate * np.inf

    draws = np.array(
        [statistics(frame) for frame in assignments(data, arm_sets)]
    ).round(9)
    observed = np.round(statistics(data), 9)
    return {
        "two-sided": (abs(draws) >= abs(observed)).mean(axis=0),
        "greater": (draws >= observed).mean(axis=0),
        "less": (draws <= observed).mean(axis=0),
    }, len(draws)


def check(data, arm_sets, analyse, null=0.0, shift=None):
    shifted = data if shift is None else data.assign(y=data.y - null * shift)
    expected, n_draws = brute_force(shifted, arm_sets, analyse)
    results = quietly(analyse, data)
    for alternative, pvalues in expected.items():
        for statistic, pvalue in zip(
            ("difference", "studentized"), pvalues, strict=True
        ):
            test = results.randomization_test(
                null=null, alternative=alternative, statistic=statistic
            )
            assert (test.exact, test.n_draws.iloc[0]) == (True, n_draws)
            assert test.pvalue.iloc[0] == pytest.approx(pvalue, abs=1e-12)


OUTCOMES = {
    "continuous": lambda y: y,
    "ties": lambda y: (y / 2).round() / 10,
    "binary": lambda y: 1.0 * (y > 0.5),
}


@pytest.mark.parametrize("outcome", OUTCOMES)
@pytest.mark.parametrize(
    ("blocks", "formula"),
    [
        ([(1, 1)] * 6, FORMULA),
        ([(1, 1, 1)] * 5, FORMULA),
        ([(1, 1), (2, 1), (2, 2), (1, 1)], FORMULA),
        ([(1, 1)] * 5, CLUSTERED),
    ],
    ids=["pairs", "triples", "mixed", "clusters"],
)
def test_enumeration(blocks, formula, outcome):
    data = experiment(blocks, members=4 * (formula == CLUSTERED))
    data["y"] = OUTCOMES[outcome](data.y)
    check(data, [(0, 1)], lambda d: fit(d, formula, "exact-contrast"))


@pytest.mark.parametrize("adjustment", ["residuals", "totals"])
def test_slopes_and_ratios_are_refitted_with_a_lost_cluster(adjustment):
    data = experiment([(1, 1)] * 6, members=3)
    data.loc[data.cluster == 3, "y"] = np.nan

    def analyse(d):
        return fit(
            d, CLUSTERED + " + z", model=mt.ClusterPairsModel, adjustment=adjustment
        )

    check(data, [(0, 1)], analyse, 0.7, data.arm)


@pytest.mark.parametrize("estimator", ["saturated", "fixed-effects"])
@pytest.mark.parametrize("formula", [FORMULA + " + z", CLUSTERED])
def test_strata(formula, estimator):
    data = experiment([(3, 3)] if "+ z" in formula else [(2, 2), (2, 3)])
    check(
        data,
        [(0, 1)],
        lambda d: fit(d, formula, model=mt.StratifiedModel, estimator=estimator),
        -0.4,
        data.arm,
    )


def factorial(d, term):
    d = d.assign(a=d.arm // 2, b=d.arm % 2)
    return fit(
        d,
        f"y ~ {term} + block(block)",
        "exact-contrast",
        mt.FactorialBlocked,
        factors=["a", "b"],
    )


def test_a_main_effect_swaps_its_factor_only():
    data = experiment([(1, 1, 1, 1)] * 3)
    check(data, [(0, 2), (1, 3)], lambda d: factorial(d, "a"), 1.0, data.arm // 2)


def test_other_contrasts_permute_all_labels():
    data = experiment([(1, 1, 1)] * 3)
    weights = {0: -1, 1: 0.5, 2: 0.5}
    check(
        data,
        [(0, 1, 2)],
        lambda d: fit(d, FORMULA, "exact-contrast").contrast(weights),
        0.5,
        data.arm > 0,
    )
    assert (
        factorial(experiment([(1, 1, 1, 1)] * 2), "a:b")
        .randomization_test()
        .n_draws.iloc[0]
        == 24**2
    )


def test_subgroup():
    data = experiment([(1, 1)] * 6).assign(g=list("ffffffmmmmfm"))
    expected = brute_force(
        data, [(0, 1)], lambda d: fit(d, FORMULA, "exact-contrast").by("g")
    )[0]
    assert (
        fit(data).by("g").randomization_test().pvalue.iloc[0]
        == expected["two-sided"][1]
    )


@pytest.mark.parametrize("control", [0, 1])
@pytest.mark.parametrize("alternative", ["two-sided", "greater"])
def test_takeup_tests_the_outcome_net_of_the_null(control, alternative):
    data = experiment([(1, 1)] * 10)
    ours = fit(data, takeup="took", control=control).randomization_test(
        null=0.8, alternative=alternative
    )
    net = fit(data.assign(y=data.y - 0.8 * data.took)).randomization_test(
        alternative=alternative
    )
    assert ours.pvalue.iloc[0] == net.pvalue.iloc[0]


def shortcut_and_refit(shortcut, data, formula, **options):
    analysis = quietly(fit, data, formula, **options)._analysis
    cells, rng = analysis.cells, np.random.default_rng(0)
    columns = analysis.estimators[0].weight * rng.normal(size=(2, cells.n_units))
    contrast = np.array([[-1.0, 1, 0]])[:, : cells.n_arms]
    problem = redraw_problem(analysis, 0, columns, contrast, [0])
    units = next(Redraws(cells.counts, [np.arange(2)]).sample(40, 40, rng))
    flips = (units[:, : cells.n_blocks] >= cells.n_blocks).T.astype(np.uint8)
    return shortcut(problem).moments(flips), as_moments(*refit(problem, units))


@pytest.mark.parametrize(
    "blocks", [[(1, 1)] * 8, [(1, 1)] * 7, [(1, 1, 2), (1, 1, 1), (1, 1, 3)]]
)
def test_the_shortcut_for_sign_flips_equals_the_refit(blocks):
    assert_allclose(
        *shortcut_and_refit(EqualWeightFlips, experiment(blocks), FORMULA), atol=1e-13
    )


@pytest.mark.parametrize("n_pairs", [12, 13])
@pytest.mark.parametrize(
    ("formula", "lost"),
    [
        (FORMULA + " + z + v", 0),
        (CLUSTERED, 0),
        (CLUSTERED + " + z + x", 0),
        (FORMULA, 0.3),
        (CLUSTERED, 0.3),
    ],
)
def test_the_shortcut_for_pairs_equals_the_refit(formula, lost, n_pairs):
    data = experiment([(1, 1)] * n_pairs, lost=lost)
    assert_allclose(*shortcut_and_refit(PairFlips, data, formula), atol=1e-12)


@pytest.mark.parametrize("n_pairs", [12, 13])
def test_the_shortcut_for_adjusted_totals_equals_the_refit(n_pairs):
    options = {"model": mt.ClusterPairsModel, "adjustment": "totals"}
    data, formula = experiment([(1, 1)] * n_pairs, members=5), CLUSTERED + " + z + x"
    assert_allclose(
        *shortcut_and_refit(PairFlips, data, formula, **options), atol=1e-12
    )


def test_sampled_assignments_are_uniform():
    redraws = Redraws(np.array([[1, 2], [1, 1], [1, 1]]), [np.arange(2)])
    units = np.vstack(list(redraws.sample(6000, 700, np.random.default_rng(0))))
    frequencies = np.unique(units, axis=0, return_counts=True)[1]
    assert len(frequencies) == 2 * 6
    assert stats.chisquare(frequencies).pvalue > 0.001


@pytest.mark.parametrize("formula", [FORMULA, CLUSTERED])
def test_sampling_approximates_enumeration(formula):
    results = fit(experiment([(1, 1)] * 14), formula)
    exact = results.randomization_test(null=0.5, n_resamples=2**14)
    sampled = results.randomization_test(null=0.5, n_resamples=2**14 - 1, rng=0)
    p = exact.pvalue.iloc[0]
    assert exact.exact and not sampled.exact
    assert abs(sampled.pvalue.iloc[0] - p) < 4 * np.sqrt(p * (1 - p) / 2**14)
    assert sampled.null_distribution.iloc[0, 0] == sampled.statistic.iloc[0]


@pytest.mark.parametrize("statistic", ["studentized", "difference"])
@pytest.mark.parametrize("alternative", ["two-sided", "greater", "less"])
@pytest.mark.parametrize(
    ("n", "formula"), [(9, FORMULA), (60, FORMULA), (25, CLUSTERED + " + z")]
)
def test_interval_ends_are_where_the_pvalue_crosses(n, formula, alternative, statistic):
    results = fit(experiment([(1, 1)] * n), formula)
    options = {
        "alternative": alternative,
        "statistic": statistic,
        "n_resamples": 999,
        "rng": 1,
    }
    ends = results.randomization_test(**options).conf_int(0.1).iloc[0]
    assert list(np.isinf(ends)) == [alternative == "less", alternative == "greater"]
    for end, inwards in zip(ends, (1e-6, -1e-6), strict=True):
        if np.isfinite(end):
            inside, outside = (
                results.randomization_test(null=end + s, **options).pvalue.iloc[0]
                for s in (inwards, -inwards)
            )
            assert outside <= 0.1 < inside


def test_too_few_blocks_give_an_unbounded_interval():
    test = fit(experiment([(1, 1)] * 5)).randomization_test()
    with pytest.warns(
        mt.MtdesignWarning, match="unbounded: the blocks are too few.*32"
    ):
        assert list(test.conf_int().iloc[0]) == [-np.inf, np.inf]
    assert "unbounded" in repr(test)
    assert np.isfinite(test.conf_int(0.1).to_numpy()).all()


def test_a_perfectly_constant_effect():
    data = experiment([(1, 1)] * 8)
    test = quietly(
        fit, data.assign(y=0.1 * data.block + 0.3 * data.arm)
    ).randomization_test()
    assert test.pvalue.iloc[0] == 2 / 256
    assert_allclose(test.conf_int().iloc[0], 0.3, atol=1e-6)
    assert quietly(fit, data.assign(y=0.1)).randomization_test().pvalue.iloc[0] == 1


def test_seed_decides_and_row_order_and_level_do_not():
    data = experiment(MIXED, lost=0.1)
    data["y"] = data.y.round()

    def draws(frame, rng):
        results = quietly(fit, frame, FORMULA + " + z")
        return results.randomization_test(n_resamples=199, rng=rng).null_distribution

    moved = data.sample(frac=1, random_state=0).eval("y = y + 1e6")
    assert_allclose(draws(moved, 3), draws(data, 3), atol=1e-8)
    assert not np.allclose(draws(data, 4), draws(data, 3))


def test_memory_is_bounded_and_logs_stay_clean(capsys, monkeypatch):
    monkeypatch.setattr("mtdesign._progress._QUIET_SECONDS", 0)
    results = fit(experiment([(1, 1)] * 1000), CLUSTERED)
    tracemalloc.start()
    results.randomization_test(n_resamples=4000, rng=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    # All draws at once would take 64 MB for each of several arrays.
    assert peak < 30e6
    assert capsys.readouterr() == ("", "")
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    results.randomization_test(n_resamples=10)
    assert "Redrawing" in capsys.readouterr().err


@pytest.mark.parametrize(
    "options",
    [
        {"alternative": "bigger"},
        {"statistic": "t"},
        {"n_resamples": 0},
        {"null": np.nan},
        {"null": [1, 2]},
    ],
)
def test_bad_options(options):
    with pytest.raises(mt.FormulaError, match=next(iter(options))):
        fit(experiment([(1, 1)] * 4)).randomization_test(**options)
