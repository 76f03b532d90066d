"""Every naive procedure against statsmodels itself."""

import numpy as np
import patsy
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import mtdesign as mt
from tests.experiments import CLUSTERED, FORMULA, MIXED, experiment, fit, quietly

NAMES = [
    "nonrobust",
    "HC0",
    "HC1",
    "CR",
    "PCVE",
    "BCVE",
    "FE-nonrobust",
    "FE-HC0",
    "FE-HC1",
    "FE-CR",
]


def regression(data, terms, cov_type, weights=1.0):
    kind = cov_type.removeprefix("FE-")
    formula = f"y ~ {terms}" + " + C(block)" * cov_type.startswith("FE-")
    model = smf.wls(formula, data, weights=weights)
    if kind in ("nonrobust", "HC0", "HC1"):
        return model.fit(cov_type=kind)
    groups = data.cluster if kind == "CR" else data.block
    return model.fit(
        cov_type="cluster", cov_kwds={"groups": groups, "use_correction": False}
    )


@pytest.mark.parametrize("cov_type", NAMES)
@pytest.mark.parametrize("covariates", ["", " + z + g"])
@pytest.mark.parametrize(
    "design", ["pairs", "unbalanced", "size-weighted", "equal-weighted"]
)
def test_equals_statsmodels(design, covariates, cov_type):
    clustered = design.endswith("weighted")
    blocks = [(1, 1)] * 15 if design == "pairs" else MIXED
    data = experiment(blocks, members=5 * clustered, lost=0.15 * (design != "pairs"))
    options = {"estimand": design} if clustered else {}
    ours = quietly(
        fit,
        data,
        (CLUSTERED if clustered else FORMULA) + covariates,
        cov_type,
        **options,
    )

    kept = data.dropna()
    size = kept["size"] if design == "size-weighted" else 1
    weights = size / kept.groupby("cluster").y.transform("size")
    theirs = regression(kept, "C(arm)" + covariates, cov_type, weights)
    terms = ours.params.index
    assert ours.use_t == theirs.use_t
    assert ours.nobs == theirs.nobs
    assert_allclose(ours.params, theirs.params[terms], rtol=1e-10)
    assert_allclose(
        ours.cov_params(), theirs.cov_params().loc[terms, terms], rtol=1e-10
    )
    assert_allclose(ours.pvalues, theirs.pvalues[terms], rtol=1e-8)
    assert_allclose(ours.conf_int(0.1), theirs.conf_int(0.1).loc[terms], rtol=1e-9)
    joint = theirs.wald_test(
        np.eye(len(theirs.params))[1 : 1 + len(terms)], scalar=True
    )
    assert_allclose(ours.wald_test().statistic, joint.statistic, rtol=1e-9)
    assert_allclose(ours.wald_test().pvalue, joint.pvalue, rtol=1e-8)


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC1"])
@pytest.mark.parametrize("covariates", ["", " + z"])
def test_saturated_regression(cov_type, covariates):
    data = experiment([(6, 4), (3, 9), (7, 12)])
    theirs = smf.ols("y ~ 0 + C(block) + C(block):arm" + covariates, data).fit(
        cov_type=cov_type
    )
    weights = np.zeros(len(theirs.params))
    weights[3:6] = data.groupby("block").size() / len(data)
    expected = theirs.t_test(weights)
    ours = fit(data, FORMULA + covariates, f"SAT-{cov_type}", mt.StratifiedModel)
    assert_allclose(ours.params, expected.effect, rtol=1e-10)
    assert_allclose(ours.bse, expected.sd.ravel(), rtol=1e-10)
    assert_allclose(ours.pvalues, expected.pvalue, rtol=1e-8)


@pytest.mark.parametrize("cov_type", ["HC1", "PCVE", "FE-nonrobust", "FE-HC1"])
def test_subgroups_are_the_interacted_regression(cov_type):
    data = experiment([(1, 1)] * 40)
    ours = fit(data, "y ~ arm + z + block(block)", cov_type).by("g")
    theirs = regression(data, "g + g:arm + z", cov_type)
    terms = ["g[f]:arm", "g[m]:arm"]
    assert_allclose(ours.params, theirs.params[terms], rtol=1e-10)
    assert_allclose(ours.cov_params(), theirs.cov_params().loc[terms, terms], rtol=1e-9)


def test_factorial_effects_are_twice_the_effect_coded_coefficients():
    data = mt.datasets.factorial(12).rename(columns={"quad": "block"})
    ours = fit(
        data, "y ~ cash * training + block(block)", "FE-HC1", mt.FactorialBlocked
    )
    coded = data.assign(cash=2 * data.cash - 1, training=2 * data.training - 1)
    theirs = regression(coded, "cash * training", "FE-HC1")
    assert_allclose(ours.params, 2 * theirs.params[ours.params.index], rtol=1e-10)
    assert_allclose(ours.bse, 2 * theirs.bse[ours.params.index], rtol=1e-10)


@pytest.mark.parametrize("fixed", [False, True])
def test_takeup_is_two_stage_least_squares(fixed):
    data = experiment([(1, 1)] * 40)
    others = "z" + " + C(block)" * fixed
    x, z = (
        np.asarray(patsy.dmatrix(f"{others} + {last}", data))
        for last in ("took", "arm")
    )
    bread = np.linalg.inv(z.T @ x)
    residuals = data.y.to_numpy() - x @ bread @ z.T @ data.y
    sandwich = bread @ (z.T * residuals**2) @ z @ bread.T
    ours = fit(data, "y ~ arm + z + block(block)", "FE-" * fixed + "HC0", takeup="took")
    assert_allclose(ours.params, (bread @ z.T @ data.y)[-1], rtol=1e-10)
    assert_allclose(ours.bse**2, sandwich[-1, -1], rtol=1e-9)


def test_pooled_regression_keeps_a_covariate_that_blocks_absorb():
    data = experiment([(1, 1)] * 15).assign(level=lambda d: d.block**2.0)
    ours = quietly(fit, data, FORMULA + " + level", "HC1")
    theirs = sm.OLS.from_formula("y ~ C(arm) + level", data).fit(cov_type="HC1")
    assert_allclose(ours.bse, theirs.bse.iloc[1], rtol=1e-10)


def test_fixed_effects_do_not_identify_a_level():
    with pytest.raises(mt.DesignError, match="sum to zero"):
        fit(experiment([(1, 1)] * 8), cov_type="FE-HC1").contrast({1: 1})
