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


def levels(results):
    return results.contrast(np.eye(len(results.arm_means)))


def close(actual, expected):
    assert_allclose(actual, expected, rtol=1e-10, atol=1e-13)


@pytest.mark.parametrize("n_arms", [2, 3, 5])
def test_tuples_paper(n_arms):
    data = experiment([(1,) * n_arms] * 14)
    results = levels(fit(data))
    close(results.params, wide(data).mean(axis=0))
    close(results.cov_params(), papers.tuples_covariance(wide(data)))


def test_replicate_design():
    data = experiment([(2, 2, 2)] * 9)
    halves = data.assign(
        block=2 * data.block + data.groupby(["block", "arm"]).cumcount()
    )
    close(
        levels(fit(data)).cov_params(),
        papers.tuples_covariance(wide(halves), replicated=True),
    )


def test_dissertation_forms():
    data = experiment([(1, 1)] * 18)
    close(
        fit(data, cov_type="exact-contrast").bse ** 2, papers.pairs_variance(wide(data))
    )
    close(
        fit(data, cov_type="exact-sum").bse ** 2, papers.pairs_sum_variance(wide(data))
    )


def test_two_controls_as_two_arms_give_the_papers_version():
    data = experiment([(1, 1, 1, 1)] * 12)
    weights = np.array([-0.5, -0.5, 1, 0])
    expected = weights @ papers.tuples_covariance(wide(data)) @ weights
    close(fit(data).contrast(dict(enumerate(weights))).bse ** 2, expected)


def test_cluster_paper():
    data = experiment([(1, 1)] * 12, members=6)
    y, size = wide(data), wide(data, "size")
    results = fit(data, CLUSTERED, model=mt.ClusterPairsModel)
    close(results.arm_means, papers.cluster_means_and_scores(y, size)[0])
    close(results.bse**2, papers.cluster_pairs_variance(y, size))
    equal = fit(data, CLUSTERED, model=mt.ClusterPairsModel, estimand="equal-weighted")
    close(equal.bse**2, papers.pairs_variance(y))


def test_cluster_tuples_of_appendix_c():
    data = experiment([(1, 1, 1)] * 10, members=4)
    scores = papers.cluster_means_and_scores(wide(data), wide(data, "size"))[1]
    close(
        levels(quietly(fit, data, CLUSTERED)).cov_params(),
        papers.tuples_covariance(scores),
    )


def test_one_row_a_cluster():
    data = experiment([(1, 1)] * 9, members=5)
    means = data.groupby("cluster", as_index=False)[
        ["block", "arm", "size", "y"]
    ].mean()
    assert_same(fit(means, CLUSTERED), fit(data, CLUSTERED))
    assert_same(fit(means, FORMULA + " + cluster(size=size)"), fit(data, CLUSTERED))


def test_default_size_is_the_number_of_rows():
    data = experiment([(1, 1)] * 9, members=5)
    data["size"] = data.groupby("cluster").y.transform("size")
    assert_same(fit(data, FORMULA + " + cluster(cluster)"), fit(data, CLUSTERED))


@pytest.mark.parametrize("form", ["arm", "contrast"])
@pytest.mark.parametrize("lost", [0, 0.2])
@pytest.mark.parametrize("clustered", [False, True])
@pytest.mark.parametrize(
    "blocks",
    [
        MIXED,
        [(2, 1, 1)] * 11,
        [(1, 1)] * 13,
        [(2, 2)] * 4 + [(1, 2)],
        [(1, 2)] + [(2, 2)] * 4,
    ],
    ids=["mixed", "two-controls", "odd", "one-singleton-last", "one-singleton-first"],
)
def test_general_formula(blocks, clustered, lost, form):
    data = experiment(blocks, lost=lost)
    weight = data.y.notna() * (data["size"] if clustered else 1.0)
    columns = (column.to_numpy() for column in (data.block, data.arm, data.y, weight))
    means, covariance = papers.general_covariance(*columns, form)
    results = levels(
        quietly(fit, data, CLUSTERED if clustered else FORMULA, f"exact-{form}")
    )
    close(results.params, means)
    close(results.cov_params(), covariance)


def test_stratified_paper():
    data = experiment([(6, 4, 5), (3, 9, 4), (7, 7, 12), (5, 3, 3)])
    theta, v_h, v_hc = papers.strata_variances(data)
    results = fit(data, model=mt.StratifiedModel)
    close(results.params, theta)
    close(results.cov_params(), (v_h + v_hc) / len(data))


def test_strata_fixed_effects_follow_theorem_4_2():
    data = experiment([(6, 6, 7), (9, 9, 9), (5, 4, 5)])
    results = fit(data, model=mt.StratifiedModel, estimator="fixed-effects")
    regression = smf.ols("y ~ C(arm) + C(block)", data).fit()
    close(results.params, regression.params[results.params.index])
    close(results.cov_params(), sum(papers.strata_variances(data)[1:]) / len(data))


def test_one_stratum_is_the_two_sample_test():
    data = experiment([(20, 31)])
    regression = smf.ols("y ~ C(arm)", data).fit(cov_type="HC1")
    results = fit(data, "y ~ arm + block(1)", model=mt.StratifiedModel)
    close(results.bse, regression.bse.iloc[1])


def test_huge_block_effects_cost_no_precision():
    data = experiment([(1, 1)] * 20)
    steep = data.assign(y=data.y + 1e7 * data.block)
    for cov_type in ("exact-contrast", "PCVE", "FE-HC1"):
        assert_same(fit(steep, cov_type=cov_type), fit(data, cov_type=cov_type), 1e-6)
