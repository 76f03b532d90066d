import pickle

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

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
)

PLAIN = "y ~ arm + block(block)"


@pytest.fixture(scope="module")
def results():
    return fit(experiment([(1, 1, 1)] * 20), PLAIN)


def test_tests_in_every_spelling(results):
    gap, row = results.params.diff().iloc[1] - 0.5, np.array([-1, 1])
    z = gap / np.sqrt(row @ results.cov_params() @ row)
    for hypothesis in ("arm[T.2] = arm[T.1] + 0.5", (row, 0.5), ([row], [0.5])):
        assert_allclose(results.t_test(hypothesis).tvalue, z)
        test = results.wald_test(hypothesis)
        assert isinstance(test.statistic, float) and isinstance(test.pvalue, float)
        assert (test.statistic, test.pvalue) == pytest.approx(
            (z**2, stats.chi2.sf(z**2, 1))
        )
    assert_allclose(results.t_test(np.eye(2)).conf_int(), results.conf_int())
    assert (
        results.wald_test().statistic
        == results.wald_test("arm[T.1] = 0, arm[T.2] = 0").statistic
    )
    with pytest.raises(mt.FormulaError, match=r"arm\[T.1\]"):
        results.t_test("arm[T.9] = 0")


def test_singular_joint_tests(results):
    with pytest.raises(mt.DesignError, match=r"singular.*follow from the others"):
        results.wald_test("arm[T.1] = 0, arm[T.2] = 0, arm[T.1] = arm[T.2]")
    few = experiment([(1,) * 6] * 4)
    with pytest.raises(mt.DesignError, match=r"singular.*too few blocks"):
        fit(few, cov_type="PCVE").wald_test()
    with pytest.warns(mt.MtdesignWarning, match="this is the F test"):
        assert fit(few, cov_type="exact-contrast").wald_test().distribution == "F"


@pytest.mark.parametrize(
    "cov_type", ["exact-contrast", "exact-small", "PCVE", "FE-HC1", "FE-nonrobust"]
)
@pytest.mark.parametrize("outcome", ["0.1", "1e6 + 0.1 * block + 0.3 * arm"])
def test_zero_variance_is_explained(outcome, cov_type):
    data = experiment([(1, 1)] * 12).eval(f"y = {outcome}")
    with pytest.warns(mt.MtdesignWarning, match="variance of 'arm' is zero"):
        results = fit(data, PLAIN, cov_type)
    assert results.bse.iloc[0] == 0
    assert "is zero" in results.summary().extra_txt
    assert results.compare([cov_type]).validity.iloc[0] == "zero variance"


def test_contrasts(results):
    named = results.contrast({"any": {1: 0.5, 2: 0.5, 0: -1}, "which": {2: 1, 1: -1}})
    matrix = np.array([[0.5, 0.5], [-1, 1]])
    assert isinstance(named, mt.ExperimentResults)
    assert list(named.params.index) == ["any", "which"]
    assert_allclose(named.cov_params(), matrix @ results.cov_params() @ matrix.T)
    single = results.contrast({2: 1, 1: -1})
    name = single.params.index[0]
    assert name == "arm[2] - arm[1]"
    assert_allclose(single.t_test(f"{name} = 0").pvalue, named.pvalues["which"])
    for bad in ({3: 1}, {1: 0}, {1: "x"}, [1, -1], {}):
        with pytest.raises(mt.FormulaError):
            results.contrast(bad)


def test_compare_repeats_each_fit():
    model = mt.MatchedTuplesModel.from_formula(CLUSTERED, experiment(MIXED, members=3))
    table = model.fit("HC1").compare()
    assert table.index.names == ["term", "method"]
    assert list(table) == [
        "coef",
        "std_err",
        "se_ratio",
        "pvalue",
        "ci_lower",
        "ci_upper",
        "validity",
    ]
    assert {"exact", "exact-small", "CR", "PCVE", "FE-CR"} <= set(
        table.index.unique("method")
    )
    for method in table.index.unique("method"):
        own, rows = model.fit(method), table.xs(method, level="method")
        assert_allclose(
            rows[["coef", "std_err", "pvalue", "ci_lower", "ci_upper"]],
            own.summary_frame().drop(columns="statistic"),
        )
        assert_allclose(rows.se_ratio, own.bse / model.fit().bse)


@pytest.mark.parametrize(
    ("blocks", "formula", "model", "conservative"),
    [
        (
            [(1, 1)] * 9,
            FORMULA,
            mt.MatchedTuplesModel,
            "nonrobust HC0 HC1 PCVE FE-nonrobust FE-HC1",
        ),
        ([(1, 1, 1)] * 9, FORMULA, mt.MatchedTuplesModel, "HC0 HC1 PCVE"),
        ([(1, 1), (1, 2)] * 9, FORMULA, mt.MatchedTuplesModel, ""),
        ([(1, 1)] * 9, CLUSTERED, mt.ClusterPairsModel, "CR PCVE"),
        ([(9, 21)] * 3, FORMULA, mt.StratifiedModel, "HC0 HC1 FE-HC0 FE-HC1"),
    ],
)
def test_validity_depends_on_the_design(blocks, formula, model, conservative):
    data = experiment(blocks, members=3 * (formula == CLUSTERED))
    verdicts = (
        fit(data, formula, model=model).compare().validity.groupby("method").first()
    )
    assert set(verdicts.index[verdicts == "conservative"]) == set(conservative.split())
    assert set(verdicts.index[verdicts == "exact"]) == {"exact", "exact-small"}


def test_comparisons_are_computed_only_when_asked_for(monkeypatch):
    monkeypatch.setattr("mtdesign.inference.analysis.Regression", None)
    results = fit(experiment(MIXED))
    assert results.conf_int().shape == (2, 2)
    with pytest.raises(TypeError):
        results.compare()


def test_pickles_with_all_it_can_do():
    def own(values):
        return np.tanh(values)

    data = experiment([(1, 1)] * 20, members=3)
    model = mt.ClusterPairsModel.from_formula(
        CLUSTERED + " + own(z)", data, takeup="took"
    )
    results = model.fit("exact-small")
    restored = pickle.loads(pickle.dumps(results))
    assert restored.summary().as_text() == results.summary().as_text()
    assert_same(restored.by("g"), results.by("g"))
    assert_same(restored.model.fit("CR"), model.fit("CR"))


def test_subgroups_of_whole_blocks_are_separate_fits():
    data = experiment([(1, 1, 1)] * 40).assign(
        site=lambda d: np.where(d.block < 16, "a", "b")
    )
    for cov_type in ("exact", "exact-small"):
        both = fit(data, PLAIN + " + z", cov_type).by("site")
        parts = [
            fit(part, PLAIN + " + z", cov_type) for _, part in data.groupby("site")
        ]
        assert both.params.index[2] == "arm[T.1]:site[b]"
        assert_allclose(both.params, np.concatenate([part.params for part in parts]))
        assert_allclose(both.bse, np.concatenate([part.bse for part in parts]))
    assert_allclose(both.cov_params().iloc[:2, 2:], 0, atol=1e-15)


def test_subgroups_across_blocks_have_the_covariance_of_their_scores():
    data = experiment([(1, 1)] * 30)
    results = fit(data, PLAIN).by("g")
    means = data.groupby(["g", "arm"]).y.mean()
    assert_allclose(results.arm_means, means)
    share = data.groupby(["g", "arm"]).y.transform("size") / 30
    scores = (data.y - data.groupby(["g", "arm"]).y.transform("mean")) / share
    difference = scores * np.where(data.g == "m", 1, -1)
    covariance = papers.general_covariance(
        data.block.to_numpy(), data.arm.to_numpy(), difference, np.ones(60), "arm"
    )[1]
    variance = covariance[0, 0] + covariance[1, 1] - 2 * covariance[0, 1]
    assert results.equality_test().statistic == pytest.approx(
        results.params.diff().iloc[1] ** 2 / variance
    )
    assert "same in all subgroups" in results.summary().as_text()


def test_subgroups_inside_clusters_weigh_their_share_of_each():
    data = experiment([(1, 1)] * 20, members=6)
    weight = data["size"] / data.groupby("cluster").y.transform("size")
    cells = [data.g, data.arm]
    assert_allclose(
        fit(data, CLUSTERED).by("g").arm_means,
        (weight * data.y).groupby(cells).sum() / weight.groupby(cells).sum(),
    )


@pytest.mark.parametrize(
    ("column", "message"),
    [
        ("z", "fewer than two"),
        ("arm", "fewer than two"),
        ("gap", "missing in row 3"),
        ("one", "2 to 100"),
        ("G", "Did you mean 'g'"),
    ],
)
def test_bad_subgroups(column, message):
    data = experiment([(1, 1)] * 20).assign(one=1, gap=lambda d: d.g.drop(3))
    with pytest.raises(mt.MtdesignError, match=message):
        fit(data).by(column)


@pytest.mark.parametrize("model", [mt.MatchedTuplesModel, mt.StratifiedModel])
@pytest.mark.parametrize("control", [0, 1])
@pytest.mark.filterwarnings("ignore:The 'exact' standard error")
def test_effect_on_compliers(model, control):
    data = experiment([(9, 9)] * 6, members=3)
    formula = CLUSTERED + " + z"
    results = fit(data, formula, model=model, takeup="took", control=control)
    first = fit(data.assign(y=data.took), formula, model=model, control=control)
    effect = (
        fit(data, formula, model=model, control=control).params / first.params
    ).iloc[0]
    net = fit(data.assign(y=data.y - effect * data.took), formula, model=model)
    assert_allclose(results.params, effect)
    assert_allclose(results.bse, net.bse.iloc[0] / abs(first.params))
    assert_same(results.first_stage, first)
    assert "First stage" in results.summary().as_text()


def test_takeup_by_subgroup_and_at_the_extremes():
    data = experiment([(1, 1)] * 60)
    subset = fit(data[data.block < 20], takeup="took")
    assert_allclose(fit(data, takeup="took").by("block >= 20").bse.iloc[0], subset.bse)
    assert_same(fit(data.assign(took=data.arm), takeup="took"), fit(data))
    with pytest.warns(mt.MtdesignWarning, match="first stage is weak"):
        fit(data.assign(took=data.took * (data.block < 3)), takeup="took")
    with pytest.warns(mt.MtdesignWarning, match="recode it as 1 and 0"):
        fit(data.assign(took=2 - data.took), takeup="took")
    with pytest.raises(mt.DesignError, match="no compliers"):
        fit(data.assign(took=1), takeup="took")
    with pytest.raises(mt.DesignError, match="two arms"):
        fit(experiment(MIXED), takeup="took")


@pytest.mark.parametrize("control", ["encouraged", "standard"])
def test_a_stated_contrast_of_compliers_does_not_depend_on_the_control(control):
    data = experiment([(1, 1)] * 12).eval("y = 2 * took + 0.5 * z")
    effect = quietly(fit, data, PLAIN, takeup="took")
    named = data.assign(arm=np.where(data.arm, "encouraged", "standard"))
    results = quietly(fit, named, PLAIN, takeup="took", control=control)
    assert_same(results, effect)
    for sign in (1, -2):
        stated = results.contrast({"encouraged": sign, "standard": -sign})
        assert_allclose(stated.params, sign * effect.params)
        ends = [r.randomization_test().conf_int().to_numpy() for r in (stated, effect)]
        assert_allclose(ends[0], np.sort(sign * ends[1]))


def test_the_weak_stage_warning_uses_the_fits_own_procedure():
    data = experiment([(1, 1)] * 40)
    # Take-up is mostly the pair's own, and the pairs' labels carry no order.
    data["took"] = data.block * 7 % 10 / 12 + 0.1 * data.arm + 0.02 * (data.z > 0)
    model = mt.MatchedTuplesModel.from_formula(PLAIN, data, takeup="took")
    assert model.fit("exact-small").first_stage.tvalues.iloc[0] ** 2 > 10
    statistic = quietly(model.fit, "HC1").first_stage.tvalues.iloc[0] ** 2
    with pytest.warns(mt.MtdesignWarning, match=f"weak .F = {statistic:.1f}"):
        model.fit("HC1")


def test_pooling_is_equation_2_45():
    main, pilot = experiment([(1, 1)] * 40), experiment([(9, 11)], seed=1)
    ours = fit(main, PLAIN, "exact-sum")
    for fitted in (
        fit(pilot, PLAIN, model=mt.StratifiedModel),
        smf.ols("y ~ arm", pilot).fit(cov_type="HC1"),
    ):
        pooled = ours.pool(fitted)
        m, n = 20, 40
        estimate = (
            m / (m + 2 * n) * fitted.params["arm"]
            + 2 * n / (m + 2 * n) * ours.params["arm"]
        )
        variance = (
            m / (m + 2 * n) * m * fitted.bse["arm"] ** 2
            + 2 * n / (m + 2 * n) * 2 * n * ours.bse["arm"] ** 2
        )
        assert pooled.tvalues["arm"] == pytest.approx(
            np.sqrt(m + 2 * n) * estimate / np.sqrt(variance)
        )
        assert (pooled.nobs, pooled.use_t) == (100, False)
    assert "Pilot's weight:  0.200" in pooled.summary().as_text()
    small = fit(main, PLAIN, "exact-small")
    assert small.pool(fitted).df_resid > small.df_resid


def test_pooling_refuses_what_does_not_belong_together():
    main, pilot = experiment([(1, 1)] * 40), experiment([(1, 1)] * 20, seed=1)
    results = fit(main, PLAIN)
    for other, message in [
        (results, "same data"),
        (fit(pilot), "no term 'arm'"),
        (quietly(fit, pilot, PLAIN, takeup="took"), "different things"),
        (results.model, "fit"),
    ]:
        with pytest.raises(mt.DesignError, match=message):
            results.pool(other)
    with pytest.raises(mt.DesignError, match="effect on compliers"):
        fit(main, PLAIN, takeup="took").pool(smf.ols("y ~ arm", pilot).fit())
