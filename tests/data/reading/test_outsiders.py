import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mtdesign as mt
from tests.experiments import CLUSTERED, FORMULA, assert_same, experiment, fit, quietly


def test_a_subgroup_keeps_the_shares_that_were_assigned():
    data = experiment([(3, 1), (1, 1)] * 25)
    chance = data.groupby(["block", "arm"]).y.transform("size") / data.groupby(
        "block"
    ).y.transform("size")
    women = data.assign(w=1 / chance).query("g == 'f'")
    means = [np.average(arm.y, weights=arm.w) for _, arm in women.groupby("arm")]
    results = fit(data, subset="g == 'f'")
    assert_allclose(results.arm_means, means, rtol=1e-10)
    assert results.losses["lost"].sum() == 0
    assert "a subgroup" in str(results.summary())


@pytest.mark.parametrize("chosen", ["block < 12", "arm < 2"])
def test_whole_blocks_and_arms_stand_alone(chosen):
    data = experiment([(1, 1, 1), (2, 1, 1)] * 12)
    assert_same(fit(data, subset=chosen), fit(data.query(chosen)))


@pytest.mark.parametrize("formula", [FORMULA, CLUSTERED])
@pytest.mark.parametrize("name", ["wave", "k"])
def test_a_survey_round_stands_alone(formula, name):
    last = experiment([(1, 1), (1, 2)] * 12, members=3 * (formula == CLUSTERED))
    panel = pd.concat([last.assign(y=last.v, **{name: 1}), last.assign(**{name: 2})])
    in_round = fit(panel, formula, "exact-small", subset=f"{name} == 2")
    assert_same(in_round, fit(last, formula, "exact-small"))


def test_a_subgroup_inside_a_round():
    last = experiment([(1, 1), (1, 2)] * 25)
    panel = pd.concat([last.assign(y=last.v, wave=1), last.assign(wave=2)])
    inside = fit(panel, subset="(wave == 2) & (g == 'f')")
    assert_same(inside, fit(last, subset="g == 'f'"))


def test_a_subgroups_share_of_a_cluster_counts_its_lost_rows():
    data = experiment([(1, 1)] * 30, members=8)
    share = (data.g == "f").groupby(data.cluster).mean()
    data.loc[(data.g == "m") & (data.v > 0) & (data.arm == 1), "y"] = np.nan
    schools = data[data.g == "f"].groupby("cluster")[["y", "size", "arm"]].mean()
    schools["a"] = schools["size"] * share
    means = [np.average(arm.y, weights=arm.a) for _, arm in schools.groupby("arm")]
    results = quietly(lambda: fit(data, CLUSTERED).by("g"))
    assert results.params.iloc[0] == pytest.approx(means[1] - means[0], rel=1e-10)


def test_a_subgroup_drops_a_block_only_for_its_own_losses():
    data = experiment([(1, 1)] * 80, lost=0.15)
    broken = data.block[data.y.isna() & (data.g == "f")]
    means = data[~data.block.isin(broken) & (data.g == "f")].groupby("arm").y.mean()
    results = quietly(lambda: fit(data, missing="drop-block").by("g"))
    assert results.params.iloc[0] == pytest.approx(means[1] - means[0], rel=1e-10)


def test_short_blocks_are_not_kept_while_others_are_dropped():
    data = experiment([(1, 3)] * 24, lost=0.2).dropna()
    with pytest.raises(mt.DesignError, match="unclear that a unit was lost"):
        fit(data, missing="drop-block")


def _with_year():
    data = experiment([(6, 2), (2, 6)] * 12)
    return data.assign(year=np.where(data.g == "f", 5, 6))


@pytest.mark.parametrize("chosen", ["year == 5", "g == 'f'", "mask"])
def test_a_persons_year_is_a_subgroup_and_no_round(chosen):
    data = _with_year()
    results = fit(data, subset=data.g == "f" if chosen == "mask" else chosen)
    assert_allclose(results.params, fit(data).by("g").params.iloc[:1], rtol=1e-10)


def test_a_doubtful_name_that_decides_cluster_sizes_warns():
    data = experiment([(1, 1)] * 24, members=30)
    data["year"] = np.where((data.g == "f") | ~data.cluster.duplicated(), 5, 6)
    model = mt.MatchedTuplesModel
    with pytest.warns(mt.DesignWarning, match="survey rounds of 'year'"):
        model.from_formula(CLUSTERED, data, subset="year == 5")
    model.from_formula(CLUSTERED, data.eval("young = year == 5"), subset="young")


def test_ids_show_a_round_of_any_name_that_lacks_rows():
    last = experiment([(4, 2), (3, 5), (2, 2)] * 8).rename(columns={"cluster": "who"})
    earlier = [last.sample(frac=0.7, random_state=k).assign(t=k) for k in (0, 1)]
    panel = pd.concat([*earlier, last.assign(t=2)], ignore_index=True)
    assert_same(fit(panel, subset="t == 2"), fit(last))


@pytest.mark.parametrize(
    "choice",
    [
        {"subset": "(g == 'f') & found"},
        {"weights": "I(1.0 * ((g == 'f') & found))"},
        {"subset": "nearly"},
    ],
)
def test_a_choice_that_follows_response_is_named(choice):
    data = experiment([(1, 1)] * 150, lost=0.15).eval("found = y == y")
    data["nearly"] = data.found | (data.found.eq(False).cumsum() <= 2)
    model = mt.MatchedTuplesModel
    with pytest.warns(mt.AttritionWarning) as said:
        model.from_formula(FORMULA, data, missing="drop-block", **choice)
    assert any("keeps the blocks of those lost" in str(w.message) for w in said)
    results = quietly(fit, data, **choice)
    with pytest.warns(mt.AttritionWarning, match="bounds are too narrow"):
        results.bounds()


def test_a_baseline_subgroup_with_losses_has_silent_bounds():
    data = experiment([(1, 1)] * 150, lost=0.15)
    results = quietly(fit, data, subset="g == 'f'")
    whole = quietly(quietly(fit, data).by, "g")
    assert_allclose(results.bounds()["lower"], whole.bounds()["lower"].iloc[:1])


def test_an_outcome_that_depends_on_the_subset_says_so():
    data = experiment([(1, 1)] * 100)
    with pytest.warns(mt.MtdesignWarning, match="rows of subset= alone"):
        fit(data, "standardize(y) ~ arm + block(block)", subset="g == 'f'")
    fit(data, "np.tanh(y) ~ arm + block(block)", subset="g == 'f'")


@pytest.mark.parametrize("cov_type", ["exact", "exact-small"])
def test_blocks_that_outsiders_lose_do_not_move_a_subgroups_error(cov_type):
    data = experiment([(1, 1)] * 60)
    lost = data.assign(y=data.y.mask((data.g == "m") & (data.v > 0)))
    whole, broken = (
        quietly(quietly(fit, d, FORMULA, cov_type, missing="drop-block").by, "g")
        for d in (data, lost)
    )
    assert_allclose(broken.params.iloc[0], whole.params.iloc[0], rtol=1e-10)
    assert_allclose(broken.bse.iloc[0], whole.bse.iloc[0], rtol=1e-10)


def test_a_subgroups_ratio_with_fixed_effects_is_that_of_its_respondents():
    data = experiment([(28, 24), (20, 36)] * 2, lost=0.2)
    formula = "ratio(y, size) ~ arm + block(block)"
    options = {"model": mt.StratifiedModel, "estimator": "fixed-effects"}
    alone = quietly(fit, data.dropna().query("g == 'f'"), formula, **options)
    by_group = quietly(quietly(fit, data, formula, **options).by, "g")
    assert_allclose(by_group.params.iloc[0], alone.params.iloc[0], rtol=1e-10)
