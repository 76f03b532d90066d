import inspect
import io
import pickle
from dataclasses import fields

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.iolib.summary2 import summary_col

import mtdesign as mt
from mtdesign.data.experiment import Options
from tests.experiments import (
    CLUSTERED,
    FORMULA,
    MIXED,
    assert_same,
    experiment,
    fit,
    quietly,
)

DATA = experiment(MIXED * 3)
MODEL = mt.MatchedTuplesModel.from_formula(FORMULA + " + z", DATA)


@pytest.mark.parametrize("cov_type", ["HC2", "HC3", "FE-HC2", "FE-HC3"])
@pytest.mark.parametrize("weighted", [False, True])
def test_leverage_corrections(weighted, cov_type):
    formula = "y ~ C(arm) + z" + " + C(block)" * cov_type.startswith("FE")
    weights = DATA["size"] if weighted else 1.0
    theirs = smf.wls(formula, DATA, weights=weights).fit(cov_type=cov_type[-3:])
    ours = fit(DATA, FORMULA + " + z", cov_type, weights="size" if weighted else None)
    terms = ours.params.index
    assert_allclose(ours.cov_params(), theirs.cov_params().loc[terms, terms])


def test_use_t():
    theirs = smf.ols("y ~ C(arm) + z", DATA).fit(cov_type="HC1", use_t=True)
    ours = MODEL.fit("HC1", use_t=True)
    assert_allclose(ours.pvalues, theirs.pvalues[1:3])
    assert_allclose(
        ours.wald_test().pvalue, theirs.wald_test(np.eye(4)[1:3], scalar=True).pvalue
    )
    assert_allclose(MODEL.fit("HC1").t_test(np.eye(2), use_t=True).pvalue, ours.pvalues)
    assert MODEL.fit("PCVE", use_t=True).df_resid == DATA.block.nunique() - 1
    assert MODEL.fit(use_t=True).df_resid == MODEL.fit("exact-small").df_resid
    normal = MODEL.fit("exact-small", use_t=False)
    assert_allclose(normal.pvalues, 2 * stats.norm.sf(abs(normal.tvalues)))
    assert not normal.by("g").use_t
    assert MODEL.fit("exact-small").wald_test(use_f=False).distribution == "chi2"


def test_cov_params_of_combinations():
    results, matrix = MODEL.fit(), np.array([[1, -1], [0.5, 0.5]])
    whole = results.cov_params()
    assert_allclose(
        results.cov_params(r_matrix=matrix), matrix @ whole.to_numpy() @ matrix.T
    )
    assert (
        results.cov_params(column=1)
        == results.cov_params(column=whole.index[1])
        == whole.iloc[1, 1]
    )
    assert_allclose(results.cov_params(column=[1, 0]), whole.iloc[::-1, ::-1])
    with pytest.raises(mt.FormulaError):
        results.cov_params(r_matrix=[[1, 2, 3]])


def test_another_procedure_for_the_same_effects():
    assert_same(
        MODEL.fit().by("g").get_robustcov_results("HC3"), MODEL.fit("HC3").by("g")
    )
    with pytest.raises(mt.FormulaError, match="'CR'"):
        MODEL.fit().get_robustcov_results("cluster", groups=DATA.block)


@pytest.mark.parametrize("pooled", [False, True])
def test_a_file_without_the_data(pooled):
    data = experiment(MIXED, members=3, lost=0.1).assign(secret="classified")
    results = quietly(fit, data, CLUSTERED + " + z", "exact-small")
    if pooled:
        results = results.pool(fit(experiment(MIXED, seed=1), CLUSTERED, "exact-small"))
    whole, bare = io.BytesIO(), io.BytesIO()
    results.save(whole)
    results.save(bare, remove_data=True)
    values = [value.tobytes() for value in data[["y", "z"]].dropna().to_numpy().ravel()]
    assert all(value in whole.getvalue() for value in values)
    assert not any(value in bare.getvalue() for value in [*values, b"classified"])
    assert len(bare.getvalue()) < 10_000
    loaded = mt.ExperimentResults.load(io.BytesIO(bare.getvalue()))
    assert_same(loaded, results)
    assert loaded.f_test().pvalue == results.f_test().pvalue
    assert loaded.summary(0.1).as_text() == results.summary(0.1).as_text()
    assert f"{results.bse.iloc[0]:.4f}" in summary_col([loaded]).as_text()
    assert_same(pickle.loads(whole.getvalue()), results)


def test_subset_scope_and_treatment():
    expected = fit(DATA[DATA.block > 9], FORMULA + " + I(z * 2)")
    for subset in (DATA.block > 9, DATA.index[DATA.block > 9], "block > 9"):
        results = fit(
            DATA,
            "y ~ I(z * k) + C(arm) + block(block)",
            subset=subset,
            eval_env={"k": 2},
            treatment="arm",
        )
        assert_same(results, expected)


def test_wide_data():
    long = experiment([(1, 1)] * 30, lost=0.1)
    table = long.pivot(index="block", columns="arm", values="y").set_axis(
        ["left", "right"], axis=1
    )
    table["x"] = long.groupby("block").x.mean()
    shuffled = table.sample(frac=1, random_state=0)
    results = quietly(
        mt.MatchedTuplesModel.from_wide, shuffled, ["left", "right"], match_on="x"
    ).fit()
    assert list(results.params.index) == ["arm[T.right]"]
    assert_same(results, quietly(fit, long))
    whole = mt.MatchedTuplesModel.from_wide(table.dropna(), ["left", "right"]).fit(
        "FE-nonrobust"
    )
    assert_allclose(
        whole.pvalues,
        stats.ttest_rel(table.left, table.right, nan_policy="omit").pvalue,
    )


@pytest.mark.parametrize(
    "model", [mt.MatchedTuplesModel, mt.FactorialBlocked, mt.StratifiedModel]
)
def test_signatures_follow_the_one_declaration(model):
    declared = {field.name: field.default for field in fields(Options)}
    for method in (model.__init__, model.from_formula):
        for name, parameter in inspect.signature(method).parameters.items():
            if parameter.kind is parameter.KEYWORD_ONLY:
                assert parameter.default == declared.get(name)
                assert name in (
                    model.__doc__ if method is model.__init__ else method.__doc__
                )
