"""Ratios of totals, sampling weights, and the effect in the sample at hand."""

from itertools import combinations, product

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import mtdesign as mt
from tests import papers
from tests.experiments import (
    CLUSTERED,
    FORMULA,
    MIXED,
    assert_same,
    experiment,
    fit,
    quietly,
    wide,
)

RATIO = "ratio(revenue, orders) ~ C(arm) + block(block)"


def shop(blocks, **options):
    data = experiment(blocks, **options)
    data["orders"] = np.random.default_rng(1).poisson(1.5 + data.arm)
    return data.assign(revenue=data.orders * (data.y + 10) + 1)


def test_a_ratio_of_totals_keeps_units_without_a_denominator():
    data = shop([(1, 1)] * 40)
    assert (data.orders == 0).any()
    y, x = wide(data, "revenue"), wide(data, "orders")
    ratios = y.sum(axis=0) / x.sum(axis=0)
    results = fit(data, RATIO, "exact-contrast")
    assert (results.nobs, results.losses.lost.sum()) == (80, 0)
    assert_allclose(results.arm_means, ratios)
    assert_allclose(
        results.bse**2, papers.pairs_variance((y - ratios * x) / x.mean(axis=0))
    )
    assert_allclose(results.relative().params, ratios[1] / ratios[0] - 1)


@pytest.mark.parametrize("model", [mt.MatchedTuplesModel, mt.StratifiedModel])
def test_a_ratio_is_a_mean_over_clusters_of_the_denominators_size(model):
    data = shop([(9, 5)] * 4, lost=0.1).eval("orders = orders + 1")
    means = data.assign(y=data.revenue / data.orders, size=data.orders)
    for cov_type in ("exact", "exact-small"):
        ours = quietly(fit, data, RATIO, cov_type, model)
        theirs = quietly(fit, means, CLUSTERED, cov_type, model)
        assert_same(ours, theirs)
        assert ours.df_resid == pytest.approx(theirs.df_resid)
        assert_same(quietly(ours.by, "g"), quietly(theirs.by, "g"))


@pytest.mark.parametrize("terms", ["", " + z"])
def test_redraws_of_a_ratio_are_refits(terms):
    data = shop([(1, 1)] * 6).eval("orders = orders + (block % 2)")
    net = data.assign(revenue=data.revenue - 0.4 * data.arm * data.orders)

    def statistic(flips):
        frame = net.assign(arm=net.arm ^ np.repeat(flips, 2))
        return abs(quietly(fit, frame, RATIO + terms, "exact-contrast").tvalues.iloc[0])

    every = np.array([statistic(flips) for flips in product((0, 1), repeat=6)])
    test = quietly(fit, data, RATIO + terms).randomization_test(null=0.4)
    assert_allclose(np.sort(abs(test.null_distribution.iloc[:, 0])), np.sort(every))


def test_bad_denominators_and_weights():
    data = shop([(1, 1)] * 10)
    for frame, formula, options, message in [
        (data.eval("orders = orders * arm"), RATIO, {}, "is zero for all"),
        (data.eval("orders = orders - 1"), RATIO, {}, "'orders' is negative"),
        (data, RATIO, {"takeup": "took"}, "compliers of a ratio"),
        (data, FORMULA, {"weights": "z"}, "'z' is negative"),
        (data.eval("w = 1 - arm"), FORMULA, {"weights": "w"}, "fewer than two"),
    ]:
        with pytest.raises(mt.MtdesignError, match=message):
            fit(frame, formula, **options)


@pytest.mark.parametrize("cov_type", ["exact", "exact-small", "HC1", "FE-HC1"])
def test_sampling_weights_multiply_the_units_weights(cov_type):
    data = experiment(MIXED, lost=0.1)
    weighted = quietly(fit, data, FORMULA + " + z", cov_type, weights="size")
    assert_same(weighted, quietly(fit, data, CLUSTERED + " + z", cov_type))
    assert_same(
        weighted, quietly(fit, data, FORMULA + " + z", cov_type, weights="size / 1e4")
    )
    model = quietly(
        mt.MatchedTuplesModel,
        data.y,
        data.arm,
        data.block,
        covariates=data.z,
        weights=data["size"],
    )
    assert_same(quietly(model.fit, cov_type), weighted)


def test_sampling_weights_within_clusters():
    data = experiment([(1, 1)] * 20, members=4).eval("w = exp(v)")
    total = data.w * data["size"] / data.groupby("cluster").y.transform("size")
    theirs = smf.wls("y ~ C(arm)", data, weights=total).fit(cov_type="HC1")
    assert_allclose(
        fit(data, CLUSTERED, "exact-small", weights="w").params, theirs.params.iloc[1]
    )
    assert_allclose(fit(data, CLUSTERED, "HC1", weights="w").bse, theirs.bse.iloc[1])


@pytest.mark.parametrize("varying", [0, 1])
@pytest.mark.parametrize(
    ("block", "n_blocks", "model"),
    [
        ((1, 1), 6, mt.MatchedTuplesModel),
        ((1, 2), 3, mt.MatchedTuplesModel),
        ((2, 2), 2, mt.StratifiedModel),
    ],
)
def test_the_finite_population_variance_over_every_assignment(
    block, n_blocks, model, varying
):
    data, size = experiment([block] * n_blocks), sum(block)
    effect, draws = 1 + varying * data.z, []
    choices = [np.isin(range(size), c) for c in combinations(range(size), block[1])]
    for treated in product(choices, repeat=n_blocks):
        arm = 1 * np.ravel(treated)
        results = model(data.v + arm * effect, arm, data.block).fit("finite-population")
        draws.append([results.params.iloc[0], results.bse.iloc[0] ** 2])
    estimates, variances = np.transpose(draws)
    assert_allclose(estimates.mean(), effect.mean())
    if varying:
        assert variances.mean() > estimates.var()
    elif n_blocks % 2 == 0:
        assert_allclose(variances.mean(), estimates.var())


def test_the_finite_population_formula_in_pairs():
    data = experiment([(1, 1)] * 20)
    d, results = wide(data) @ [-1, 1], fit(data, cov_type="finite-population")
    assert_allclose(results.bse**2, ((d[::2] - d[1::2]) ** 2).sum() / 20**2)
    assert results.df_resid == pytest.approx(10)
    assert "sample at hand" in results.summary().extra_txt
