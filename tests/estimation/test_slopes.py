"""Covariate adjustment where weights, losses or small cells strain it."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import mtdesign as mt
from tests.experiments import (
    CLUSTERED,
    FORMULA,
    MIXED,
    assert_same,
    experiment,
    fit,
    quietly,
)

STRATA = [(14, 16), (20, 12), (15, 15)]
MODELS = {
    "tuples": (MIXED, FORMULA, {}),
    "cluster pairs": ([(1, 1)] * 30, FORMULA, {"model": mt.ClusterPairsModel}),
    "factorial": (
        [(1,) * 4] * 20,
        "y ~ I(arm // 2) * I(arm % 2) + block(block)",
        {"model": mt.FactorialBlocked, "factors": ["I(arm // 2)", "I(arm % 2)"]},
    ),
    "fixed effects": (
        STRATA,
        FORMULA,
        {"model": mt.StratifiedModel, "estimator": "fixed-effects"},
    ),
    **{
        slopes: (STRATA, FORMULA, {"model": mt.StratifiedModel, "slopes": slopes})
        for slopes in ("cell", "arm", "common")
    },
}


def strata(data, terms=" + z + v", cov_type="exact", **options):
    return fit(data, FORMULA + terms, cov_type, mt.StratifiedModel, **options)


@pytest.mark.parametrize("by", [None, "g"])
@pytest.mark.parametrize("lost", [0, 0.1])
@pytest.mark.parametrize("name", MODELS)
def test_an_outcome_adjusted_for_itself_has_no_effect(name, lost, by):
    blocks, formula, options = MODELS[name]
    data = experiment(blocks, members=4, lost=lost).eval("pre = 3 * y + 7")
    formula += " + pre + cluster(cluster, size=size)"
    results = quietly(fit, data, formula, **options)
    results = quietly(results.by, by) if by else results
    assert_allclose(results.params, 0, atol=1e-12)
    assert_allclose(results.bse, 0, atol=1e-12)


@pytest.mark.parametrize("broken", ["attrition", "subgroup"])
def test_adjusting_for_the_matched_covariate_does_no_harm(broken):
    rng, estimates = np.random.default_rng(0), []
    data = pd.DataFrame({"block": np.arange(300) // 2, "arm": np.arange(300) % 2})
    for _ in range(40):
        data["x"], data["g"] = np.sort(rng.random(300)), rng.random(300) < 0.5
        data["y"] = data.x + rng.normal(size=300)
        data.loc[(rng.random(300) < 0.15) & (broken == "attrition"), "y"] = np.nan
        fits = [quietly(fit, data, FORMULA + terms) for terms in ("", " + x")]
        fits = [quietly(f.by, "g") for f in fits] if broken == "subgroup" else fits
        estimates.append([f.params.iloc[0] for f in fits])
    plain, adjusted = np.std(estimates, axis=0)
    assert adjusted < 1.1 * plain


def test_errors_after_selective_attrition_are_the_jackknifes():
    """The lost treated have high z, so the slope's noise is of the first order."""
    data = experiment([(1, 1)] * 150).eval("y = z + 2 * v")
    data.loc[(data.arm == 1) & (data.z > -0.3), "y"] = np.nan
    results = quietly(fit, data, FORMULA + " + z")
    assert "slopes' noise" in results.summary().as_text()
    jackknife = np.sqrt(149 * results.influence().coef.var(ddof=0))
    assert results.model.fit("exact-small").bse.iloc[0] == pytest.approx(
        jackknife, rel=0.1
    )


@pytest.mark.parametrize("slopes", ["arm", "common"])
def test_pooled_slopes_are_those_of_the_regression_on_cells(slopes):
    data = experiment([(4, 5, 3), (6, 3, 3), (4, 4, 7)])
    terms = "C(arm):z + C(arm):v" if slopes == "arm" else "z + v"
    line = smf.ols(f"y ~ 0 + C(block):C(arm) + {terms}", data).fit()
    means = [line.predict(data.assign(arm=arm)).mean() for arm in range(3)]
    assert_allclose(quietly(strata, data, slopes=slopes).arm_means, means)


@pytest.mark.parametrize("slopes", ["cell", "arm"])
def test_small_sample_errors_are_those_of_the_linear_weights(slopes):
    data = experiment([(6, 7), (8, 6)])
    terms = {"cell": "C(block):C(arm):z", "arm": "C(arm):z"}[slopes]
    line = smf.ols(f"y ~ 0 + C(block):C(arm) + {terms}", data).fit()

    def small(y):
        return quietly(strata, data.assign(y=y), " + z", "exact-small", slopes=slopes)

    omega = np.array([small(row).params.iloc[0] for row in np.eye(len(data))])
    leverage = line.get_influence().hat_matrix_diag
    effects = line.predict(data.assign(arm=1)) - line.predict(data.assign(arm=0))
    variance = omega**2 @ (line.resid**2 / (1 - leverage)) + effects.var(ddof=0) / len(
        data
    )
    assert_allclose(small(data.y).bse ** 2, variance)


@pytest.mark.parametrize(
    ("blocks", "terms", "expected"),
    [
        ([(100, 100)] * 4, " + z + v", "cell"),
        ([(4, 4)] * 40, " + z + v", "arm"),
        ([(20, 20)] * 30, " + I(block * arm_copy + 0.01 * z)", "arm"),
        ([(2, 12)] * 2, " + z + v", "common"),
    ],
)
def test_auto_pools_only_as_far_as_it_must(blocks, terms, expected):
    data = experiment(blocks).eval("arm_copy = arm")
    results = quietly(strata, data, terms)
    assert_same(results, quietly(strata, data, terms, slopes=expected))
    line = next(x for x in results.summary().as_text().splitlines() if "Slopes:" in x)
    assert expected in line


def test_noisy_slopes_that_were_asked_for_warn():
    with pytest.warns(mt.MtdesignWarning, match="so noisy.*slopes='auto'"):
        strata(experiment([(4, 4)] * 40), slopes="cell")
    data = experiment([(1, 1)] * 200, lost=0.15)
    with pytest.warns(mt.MtdesignWarning) as caught:
        fit(data, CLUSTERED + " + x", "exact-small", adjustment="totals")
    assert any("adjustment='residuals'" in str(w.message) for w in caught)
    with pytest.raises(mt.FormulaError, match="one common slope"):
        strata(experiment(STRATA), slopes="arm", estimator="fixed-effects")


def test_many_small_cells_pool_their_slopes_whose_biases_would_add_up():
    data = experiment([(10, 10)] * 1000).eval("y = arm * z ** 2")
    auto = strata(data)
    with pytest.warns(mt.MtdesignWarning, match="so many small cells"):
        by_cell = strata(data, slopes="cell")
    truth = (data.z**2).mean()
    assert abs(auto.params.iloc[0] - truth) < 2 * auto.bse.iloc[0]
    assert truth - by_cell.params.iloc[0] > 4 * by_cell.bse.iloc[0]
