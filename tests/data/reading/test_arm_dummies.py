"""A dummy for each arm gives the fit of one column of arms."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import mtdesign as mt
from tests.experiments import assert_same, fit, quietly
from tests.inference.checks.trials import STRATA, panel, said, trial

DUMMIES, COLUMN = "y ~ cash + x + kind + block(b)", "y ~ t + x + block(b)"


def with_dummies(data):
    return data.assign(cash=1 * (data.t == 1), kind=1 * (data.t == 2))


DATA = with_dummies(trial(20, (0, 1, 2)))


@pytest.mark.parametrize("treatment", [None, ["cash", "kind"], ("kind", "cash")])
@pytest.mark.parametrize(
    ("data", "more", "model"),
    [
        (DATA, "", mt.MatchedTuplesModel),
        (DATA.iloc[:12], "", mt.MatchedTuplesModel),
        (DATA.drop([0, 7, 20]), "", mt.MatchedTuplesModel),
        (with_dummies(trial(15, (0, 0, 1, 2))), "", mt.MatchedTuplesModel),
        (panel(DATA), " + cluster(id)", mt.MatchedTuplesModel),
        (with_dummies(trial(4, [0, 0, 1, 2] * 8)), "", STRATA),
        (DATA.assign(b=1), "", STRATA),
    ],
)
def test_the_numbers_are_those_of_one_column(data, more, model, treatment):
    options = {"cov_type": "exact-small", "model": model}
    found = quietly(fit, data, DUMMIES + more, treatment=treatment, **options)
    assert list(found.params.index) == ["cash", "kind"]
    assert_same(found, quietly(fit, data, COLUMN + more, **options))


@pytest.mark.parametrize(
    "retype",
    [
        lambda c: c.astype(bool),
        lambda c: c.astype("float32"),
        lambda c: c.astype("Int8"),
        lambda c: c.astype(str),
        lambda c: pd.Categorical.from_codes(c, ["No", "Yes"]),
        lambda c: pd.Categorical.from_codes(c, ["Other arms", "Got it"], ordered=True),
        lambda c: c.mask((c == 0) & (DATA.t > 0)),
    ],
)
def test_dummies_of_any_type(retype):
    data = DATA.assign(cash=retype(DATA.cash), kind=retype(DATA.kind))
    assert_same(fit(data, DUMMIES, "exact-small"), fit(DATA, COLUMN, "exact-small"))


def test_the_regression_is_reproduced_and_later_calls_agree():
    ols = smf.ols("y ~ cash + kind + x + C(b)", DATA).fit(cov_type="HC1")
    assert_allclose(fit(DATA, DUMMIES, "FE-HC1").bse, ols.bse[["cash", "kind"]])
    found, expected = (fit(DATA, f, "exact-small") for f in (DUMMIES, COLUMN))
    assert "read as the arms" in " ".join(str(found.summary()).split())
    gap = expected.contrast({1: 1, 2: -1})
    assert_same(found.contrast({"cash": 1, "kind": -1}), gap)
    assert_allclose(found.t_test("cash = kind").pvalue, gap.pvalues)
    tests = [r.randomization_test(n_resamples=99, rng=0) for r in (found, expected)]
    assert_allclose(tests[0].pvalue, tests[1].pvalue)


def test_the_reference_arm():
    expected = fit(DATA, COLUMN, "exact-small", control=2)
    assert_same(fit(DATA, DUMMIES, "exact-small", control="kind"), expected)
    full = DATA.assign(none=1 * (DATA.t == 0), other=1 * (DATA.t == 0))
    named = fit(full, DUMMIES + " + none", "exact-small")
    assert_same(named, fit(DATA, COLUMN, "exact-small"))
    assert_same(
        fit(full, "y ~ other + cash + kind + x + block(b)", "exact-small"), expected
    )


def test_arrays_take_a_table_of_dummies():
    model = mt.MatchedTuplesModel(
        DATA.y, DATA[["cash", "kind"]], DATA.b, covariates=DATA.x
    )
    assert_same(model.fit("exact-small"), fit(DATA, COLUMN, "exact-small"))


def test_what_is_in_doubt_is_not_read_as_an_arm():
    coins = with_dummies(trial(4, [0] * 60))
    coins = with_dummies(coins.assign(t=np.random.default_rng(0).choice(3, 240)))
    assert "treatment=['cash', 'kind']" in said(coins, DUMMIES, STRATA)
    assert "treatment=['cash', 'kind']" in said(DATA, DUMMIES, treatment="cash")
    named = coins.rename(columns={"cash": "t1", "kind": "t2"})
    assert len(fit(named, "y ~ t1 + t2 + block(b)", model=STRATA).params) == 2
    quads = trial(60, (0, 0, 1, 1))
    chose = quads.assign(cash=quads.t, kind=(1 - quads.t) * (quads.id % 7 < 3))
    assert list(quietly(fit, chose, DUMMIES).params.index) == ["cash"]
    assert "after the assignment" in said(chose, DUMMIES)
    rare = chose.assign(kind=chose.kind * (chose.id < 8))
    assert not said(rare, DUMMIES)


@pytest.mark.parametrize(
    ("changes", "treatment", "message"),
    [
        ({"kind": 1 * (DATA.t > 0)}, ["cash", "kind"], "FactorialBlocked"),
        ({"kind": 2 * DATA.kind}, ["cash", "kind"], "0/1 dummy"),
        ({"kind": 0}, ["cash", "kind"], "1 in no row"),
        ({"kind": DATA.kind.mask(DATA.t == 0)}, ["cash", "kind"], "is missing in"),
        ({}, ["cash", "knd"], "Did you mean 'kind'"),
        ({}, ["cash", "cash"], "twice"),
        ({}, DATA.t, "name of one term"),
    ],
)
def test_bad_dummies(changes, treatment, message):
    with pytest.raises(mt.MtdesignError, match=message):
        fit(DATA.assign(**changes), DUMMIES, treatment=treatment)


@pytest.mark.parametrize("subset", ["x > 0", "x > 0.5", "b < 30", "t < 3"])
def test_a_subset_reads_the_dummies_as_the_whole_frame_does(subset):
    data = with_dummies(trial(60, range(4))).eval("both = t == 3")
    found, expected = (
        quietly(fit, data, formula, "exact-small", subset=subset)
        for formula in ("y ~ cash + kind + both + block(b)", "y ~ t + block(b)")
    )
    assert_same(found, expected)


@pytest.mark.parametrize("seed", range(3))
def test_dummies_are_read_although_many_rows_are_absent(seed):
    data = with_dummies(trial(100, range(3), seed)).sample(frac=0.65, random_state=seed)
    assert_same(quietly(fit, data, DUMMIES), quietly(fit, data, COLUMN))


@pytest.mark.parametrize("seed", range(5))
def test_small_trials_with_absent_rows_are_read_or_named(seed):
    for data, model in [
        (trial(10, range(3), seed), mt.MatchedTuplesModel),
        (trial(1, [0, 0, 1, 2] * 25, seed), STRATA),
    ]:
        data = with_dummies(data).sample(frac=0.9, random_state=seed)
        summary = str(quietly(fit, data, DUMMIES, model=model).summary())
        assert "are read as the arms" in summary or "treatment=" in summary
