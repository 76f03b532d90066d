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

CASES = {
    "odd pairs": (mt.MatchedTuplesModel, FORMULA, experiment([(1, 1)] * 41)),
    "mixed": (mt.MatchedTuplesModel, FORMULA + " + z", experiment(MIXED, lost=0.1)),
    "clusters": (
        mt.ClusterPairsModel,
        CLUSTERED + " + z",
        experiment([(1, 1)] * 21, members=4),
    ),
    "factorial": (
        mt.FactorialBlocked,
        "y ~ I(arm // 2) * I(arm % 2) + block(block)",
        experiment([(2,) * 4] * 9),
    ),
    "strata": (
        mt.StratifiedModel,
        CLUSTERED + " + z",
        experiment([(9, 8), (7, 14)], members=2),
    ),
}


@pytest.mark.parametrize("cov_type", ["exact", "exact-small", "HC1", "FE-CR"])
@pytest.mark.parametrize("case", CASES)
def test_invariances(case, cov_type):
    model, formula, data = CASES[case]

    def refit(frame):
        return quietly(fit, frame, formula, cov_type, model)

    results = refit(data)
    shuffled = data.sample(frac=1, random_state=1)
    assert_same(refit(shuffled), results)
    assert_same(refit(shuffled.reset_index(drop=True)), results)
    assert_same(
        refit(data.assign(block=data.block**3 - 40, cluster=-data.cluster)), results
    )
    assert_same(refit(data.assign(size=data["size"] * 7)), results)
    # Adding 1e6 itself rounds the outcome at 1e-10.
    assert_same(refit(data.assign(y=data.y + 1e6)), results, 1e-8)
    scaled = refit(data.assign(y=-1e-6 * data.y))
    assert_allclose(scaled.tvalues, -results.tvalues, rtol=1e-10)


def test_relabelling_arms_changes_no_contrast():
    data = experiment(MIXED, lost=0.1)
    renamed = data.assign(arm=np.array(["z", "m", "a"])[data.arm])
    results = quietly(fit, renamed).contrast([{"m": 1, "z": -1}, {"a": 1, "z": -1}])
    assert_same(results, quietly(fit, data))


@pytest.mark.parametrize(
    "term",
    [
        "name",
        "flag",
        "C(arm)",
        "C(name, Treatment('b'))",
        "C(name, Treatment(reference=-1))",
        "C(arm, Treatment(1))",
        "C(name, levels=['c', 'a', 'b'])",
        "category",
        "Q('odd name')",
        "I(arm > 0)",
        "dummy",
    ],
)
def test_terms_are_named_and_referenced_as_in_ols(term):
    data = experiment([(1, 1, 1)] * 8)
    data = data.assign(
        name=np.array(list("abc"), dtype=object)[data.arm],
        flag=data.arm == 2,
        dummy=data.arm // 2,
    )
    data = data.assign(
        category=pd.Categorical(data.name, list("bca")), **{"odd name": data.name}
    )
    ours = fit(data, f"y ~ {term} + block(block)")
    pd.testing.assert_series_equal(
        ours.params,
        smf.ols(f"y ~ {term}", data).fit().params[1:],
        check_index_type=False,
    )


def test_numeric_arms():
    data = experiment([(1, 1, 1)] * 8).assign(dose=lambda d: d.arm * 5.0)
    assert list(fit(data, "y ~ dose + block(block)").params.index) == [
        "dose[T.5]",
        "dose[T.10]",
    ]
    pairs = experiment([(1, 1)] * 8)
    flipped = fit(pairs, "y ~ arm + block(block)", control=1)
    assert flipped.params.to_dict() == pytest.approx(
        {"arm[T.0]": -fit(pairs).params.iloc[0]}
    )


def test_the_callers_own_functions():
    def squash(values):
        return np.tanh(values / width)

    width = 2
    data = experiment([(1, 1)] * 20)
    model = mt.MatchedTuplesModel.from_formula(
        FORMULA + " + squash(z) + I(v / width)", data
    )
    assert_same(model.fit(), fit(data.assign(s=squash(data.z)), FORMULA + " + s + v"))


def test_array_constructors():
    d = experiment([(1, 1)] * 30, members=3)
    model = mt.ClusterPairsModel(
        d.y,
        d.arm,
        d.block,
        d.cluster,
        d["size"],
        covariates=d[["z", "v"]].to_numpy(),
        takeup=d.took,
        match_on=d.x,
    )
    expected = fit(
        d,
        CLUSTERED + " + z + v",
        model=mt.ClusterPairsModel,
        takeup="took",
        match_on="x",
    )
    assert_same(model.fit(), expected)
    assert_same(
        mt.MatchedTuplesModel(list(d.y), list(d.arm), list(d.block)).fit(),
        fit(d[["y", "arm", "block"]]),
    )
    s = experiment([(9, 9)] * 3)
    assert_same(
        mt.StratifiedModel(s.y, s.arm, s.block).fit(), fit(s, model=mt.StratifiedModel)
    )
    f = mt.datasets.factorial(10)
    arrays = mt.FactorialBlocked(f.y, f[["cash", "training"]], f.quad).fit()
    assert list(arrays.params.index) == ["cash", "training", "cash:training"]
    assert_same(
        arrays, fit(f, "y ~ cash * training + block(quad)", model=mt.FactorialBlocked)
    )


@pytest.fixture(scope="module")
def cube():
    data = experiment([(1,) * 8] * 10)
    return data.assign(
        a=data.arm // 4, b=np.where(data.arm // 2 % 2, "yes", "no"), c=data.arm % 2 == 1
    )


def test_factorial_effects_of_every_order(cube):
    results = fit(cube, "y ~ a * b * c + block(block)", model=mt.FactorialBlocked)
    signs = {"a": 2 * cube.a - 1, "b": 2 * (cube.b == "yes") - 1, "c": 2 * cube.c - 1}
    assert list(results.params.index) == ["a", "b", "a:b", "c", "a:c", "b:c", "a:b:c"]
    for term, estimate in results.params.items():
        sign = np.prod([signs[factor] for factor in term.split(":")], axis=0)
        assert estimate == pytest.approx(
            cube.y[sign > 0].mean() - cube.y[sign < 0].mean()
        )
        by_arm = pd.Series(sign / 4).groupby(cube.arm).first()
        assert results.bse[term] == pytest.approx(
            fit(cube).contrast(by_arm).bse.iloc[0]
        )
    mains = fit(
        cube,
        "y ~ a + b + c + block(block)",
        model=mt.FactorialBlocked,
        control={"b": "yes"},
    )
    assert_allclose(mains.tvalues, results.tvalues[["a", "b", "c"]] * [1, -1, 1])


def test_conditional_effects(cube):
    results = fit(cube, "y ~ a * b * c + block(block)", model=mt.FactorialBlocked)
    each = results.conditional_effects("a")
    means = cube.groupby(["b", "c", "a"]).y.mean().unstack()
    assert each.params.index[1] == "a[b=no, c=True]"
    assert_allclose(each.params, means[1] - means[0])
    given = results.conditional_effects("a", given="b")
    assert_allclose(
        given.params, results.params["a"] + np.array([-1, 1]) * results.params["a:b"]
    )
    assert given.wald_test("a[b=no] = a[b=yes]").pvalue == pytest.approx(
        results.pvalues["a:b"]
    )
    assert (
        results.contrast({(1, "no", True): 1, (0, "no", True): -1}).bse.iloc[0]
        == each.bse.iloc[1]
    )


def test_factorial_with_covariates_clusters_and_strata(cube):
    formula = "y ~ C(a) * b + z + block(block) + cluster(cluster, size=size)"
    results = fit(cube, formula, model=mt.FactorialBlocked, factors=["a", "b"])
    tuples = fit(cube.assign(arm=cube.arm // 2), CLUSTERED + " + z")
    assert_same(
        results,
        tuples.contrast(np.array([[-1, -1, 1, 1], [-1, 1, -1, 1], [1, -1, -1, 1]]) / 2),
    )
    strata = fit(
        cube,
        "y ~ a * b + block(block // 5)",
        model=mt.StratifiedModel,
        factors=["a", "b"],
    )
    assert strata.params["a"] == pytest.approx(
        cube.groupby("a").y.mean().diff().iloc[1]
    )


def test_match_on_restores_the_order_that_labels_lost():
    data = experiment([(1, 1, 1)] * 40).eval("y = y + 5 * x")
    scrambled = data.assign(block=np.random.default_rng(0).permutation(40)[data.block])
    with pytest.warns(mt.MtdesignWarning, match="too wide.*match_on="):
        assert (fit(scrambled).bse > 2 * fit(data).bse).all()
    assert_same(fit(scrambled, match_on="x"), fit(data))
    two = quietly(fit, scrambled, match_on="x + g")
    for frame in (scrambled.sample(frac=1, random_state=0), data):
        assert_same(quietly(fit, frame, match_on="x + g"), two)


def test_match_on_survives_dropped_blocks():
    data = experiment([(1, 1)] * 30, lost=0.1)
    dropped = quietly(fit, data, missing="drop-block", match_on="x")
    assert_same(dropped, quietly(fit, data, missing="drop-block"))


def test_fixed_effects_warn_only_where_shares_differ(shared):
    with pytest.warns(mt.MtdesignWarning, match="shares differ"):
        results = fit(
            experiment([(20, 10), (10, 20)]),
            model=mt.StratifiedModel,
            estimator="fixed-effects",
        )
    assert results.compare().validity.iloc[0] == "may over-reject"
    formula = "gradesq34 ~ treatment + block(class_level)"
    fit(
        shared("peru_iron"),
        formula,
        model=mt.StratifiedModel,
        estimator="fixed-effects",
    )


def test_fixed_effects_warn_of_the_small_imbalance_that_coins_leave():
    options = {"model": mt.StratifiedModel, "estimator": "fixed-effects"}
    fit(experiment([(3000, 7001), (3001, 6999)]), **options)
    with pytest.warns(mt.MtdesignWarning, match="by chance"):
        results = fit(experiment([(2970, 7030), (3030, 6970)]), **options)
    assert results.compare().validity.iloc[0] == "exact"
    assert "allowing for random arm shares" in results.summary().as_text()


def test_example_data_are_seeded():
    for name in mt.datasets.__all__:
        make = getattr(mt.datasets, name)
        assert make(rng=1).equals(make(rng=1)) and not make(rng=1).equals(make(rng=2))
