import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mtdesign as mt
from tests.experiments import CLUSTERED, FORMULA, experiment, fit, quietly


def selective(blocks, **options):
    data = experiment(blocks, **options)
    return data.assign(y=data.y.mask(data.v > np.where(data.arm == 1, 1.3, 0.5)))


def bounds(*arguments, **options):
    return quietly(fit, *arguments, **options).bounds()


def trimmed_mean(values, weights, keep):
    """The mean of the highest values that hold `keep` of the weight, one by one."""
    left, total = keep, 0
    for value, weight in sorted(zip(values, weights, strict=True), reverse=True):
        total, left = total + value * min(weight, left), max(left - weight, 0)
    return total / keep


def test_one_block_gives_the_values_of_leebounds():
    def arm(assigned, observed, ones):
        return [1] * ones + [0] * (observed - ones) + [np.nan] * (assigned - observed)

    data = pd.DataFrame(
        {"y": arm(98, 42, 18) + arm(24, 10, 2), "arm": [1] * 98 + [0] * 24}
    )
    row = bounds(data.assign(block=1), FORMULA, "exact-small", mt.StratifiedModel).iloc[
        0
    ]
    assert_allclose([row.lower, row.upper], [0.2122449, 0.2408163], atol=5e-8)
    # Stata divides some of its variance terms by other counts.
    assert_allclose([row.lower_se, row.upper_se], [0.2209034, 0.1947452], rtol=0.02)
    assert_allclose(row.trimmed, 1 - (10 / 24) / (42 / 98))


@pytest.mark.parametrize("model", [mt.MatchedTuplesModel, mt.StratifiedModel])
@pytest.mark.parametrize("clustered", [False, True])
def test_trimming_by_hand(clustered, model):
    data = selective([(6, 9), (10, 5), (7, 7)], members=4 * clustered)
    units = data.drop_duplicates("cluster")
    share = units.groupby("block").size() / units.groupby(["block", "arm"]).size()
    weight = data.join(share.rename("s"), on=["block", "arm"]).s
    if clustered:
        weight = weight * data["size"] / data.groupby("cluster").arm.transform("size")
    data["w"] = weight / weight.groupby(data.arm).transform("sum")
    control, treated = (part for _, part in data.dropna().groupby("arm"))
    rate, base = control.w.sum(), np.average(control.y, weights=control.w)
    row = bounds(data, CLUSTERED if clustered else FORMULA, model=model).iloc[0]
    assert_allclose(row.upper, trimmed_mean(treated.y, treated.w, rate) - base)
    assert_allclose(row.lower, -trimmed_mean(-treated.y, treated.w, rate) - base)
    assert_allclose(row.response_gap, treated.w.sum() - rate)


def test_errors_are_the_jackknifes_and_the_interval_is_imbens_and_manskis():
    data = selective([(1, 1)] * 120).eval("y = y - x * (1 + arm)")
    row = bounds(data, FORMULA, "exact-small").iloc[0]
    without = [bounds(data[data.block != j]).iloc[0] for j in range(120)]
    jackknife = np.sqrt(119 * pd.DataFrame(without)[["lower", "upper"]].var(ddof=0))
    assert_allclose([row.lower_se, row.upper_se], jackknife, rtol=0.15)

    response = fit(data.assign(y=data.y.notna()), FORMULA, "exact-small")
    assert_allclose(
        [row.response_gap, row.response_pvalue], [*response.params, *response.pvalues]
    )
    c = (row.ci_upper - row.upper) / row.upper_se
    assert_allclose(row.ci_lower, row.lower - c * row.lower_se)
    width, t = (
        (row.upper - row.lower) / max(row.lower_se, row.upper_se),
        stats.t(response.df_resid),
    )
    assert_allclose(t.cdf(c + width) - t.cdf(-c), 0.95)


def test_without_attrition_the_bounds_are_the_estimate():
    results = fit(experiment([(1, 1, 1)] * 20), cov_type="exact-small")
    table = results.bounds(0.1)
    assert_allclose(
        table[["lower", "upper", "upper_se"]].T, [results.params] * 2 + [results.bse]
    )
    assert_allclose(table[["ci_lower", "ci_upper"]], results.conf_int(0.1))
    assert list(table.trimmed) == [0, 0] and list(table.response_pvalue) == [1, 1]


def test_invariances():
    data = selective([(1, 1)] * 41)
    table = bounds(data)
    assert_allclose(
        bounds(data.sample(frac=1, random_state=0).eval("y = y + 50")), table
    )
    present = data.groupby("block").y.transform("count") > 0
    assert_allclose(bounds(data.dropna()), bounds(data[present]))
    mirror = ["upper", "lower", "ci_upper", "ci_lower"]
    for other in (bounds(data, control=1), bounds(data.eval("y = -y"))):
        assert_allclose(
            -other[mirror], table[["lower", "upper", "ci_lower", "ci_upper"]]
        )


def test_subgroups_and_factors():
    data = selective([(1,) * 4] * 40).eval("a = arm // 2").eval("b = arm % 2")
    both = quietly(quietly(fit, data).by, "block < 20").bounds()
    assert_allclose(both.iloc[3:, :4], bounds(data[data.block < 20]).iloc[:, :4])
    with pytest.warns(mt.MtdesignWarning, match="'a:b' is not the effect of one"):
        factors = bounds(data, "y ~ a * b + block(block)", model=mt.FactorialBlocked)
    assert_allclose(
        factors.loc["a"][:2], bounds(data, "y ~ a + block(block)").iloc[0, :2]
    )


def test_refusals():
    data = selective([(1, 1)] * 40)
    for step, message in [
        (lambda: bounds(data, takeup="took"), "without takeup="),
        (lambda: bounds(data, missing="drop-block"), "broken blocks"),
        (lambda: bounds(data, cov_type="HC1"), "exact-small"),
        (lambda: bounds(data.dropna(), CLUSTERED), "have no row"),
        (lambda: quietly(quietly(fit, data.dropna()).by, "g").bounds(), "have no row"),
        (lambda: bounds(data.assign(w=data.y * 0 + 1), weights="w"), "'w' is missing"),
    ]:
        with pytest.raises(mt.MtdesignError, match=message):
            step()
    with pytest.warns(mt.MtdesignWarning, match="do not adjust"):
        assert_allclose(bounds(data, FORMULA + " + z"), bounds(data))


def test_a_stratum_that_lost_a_whole_arm_still_counts():
    data = experiment([(3, 3)] * 60)
    data.loc[(data.arm == 0) & (data.v < -0.25), "y"] = np.nan
    assert data.y.isna().groupby([data.block, data.arm]).all().any()
    strata = quietly(fit, data, model=mt.StratifiedModel, incomplete="drop")
    columns = ["lower", "upper", "trimmed"]
    assert_allclose(strata.bounds()[columns], quietly(fit, data).bounds()[columns])
