import numpy as np
import pytest
from numpy.testing import assert_allclose

import mtdesign as mt
from tests.experiments import CLUSTERED, FORMULA, experiment, fit, quietly, wide


@pytest.mark.parametrize("counts", [(180, 20), (60, 60, 60)])
def test_rows_that_differ_by_arm_give_the_delta_method(counts):
    data = experiment([counts], members=9)
    data = data[(data.arm != 1) | (data.groupby("cluster").cumcount() < 2)]
    model = mt.StratifiedModel.from_formula(FORMULA + " + cluster(cluster)", data)
    hc1 = sum(counts) / (sum(counts) - len(counts))
    assert_allclose(model.fit().cov_params(), hc1 * model.fit("CR").cov_params())


def test_small_sample_scores_allow_for_each_clusters_leverage():
    data = experiment([(1, 1)] * 12)
    y, size, n = wide(data), wide(data, "size"), 12
    share = size / size.sum(axis=0)

    def variance(outcomes):
        scores = n * share * (outcomes - (share * outcomes).sum(axis=0))
        d = (scores * np.sqrt((1 - 1 / n) / (1 - share))) @ [-1, 1]
        return ((d[::2] - d[1::2]) ** 2).sum() / (2 * n**2) + d.var(ddof=1) / (2 * n)

    results = fit(data, CLUSTERED, "exact-small")
    assert_allclose(results.bse**2, variance(y))

    # The same quadratic form in the pairs' differences, whose variances follow shares.
    gaps = np.kron(np.eye(n // 2), [[1, -1], [-1, 1]])
    form = gaps / (2 * n**2) + (np.eye(n) - 1 / n) / (2 * n * (n - 1))
    product = form * (share**2).sum(axis=1)
    assert_allclose(
        results.df_resid, np.trace(product) ** 2 / np.trace(product @ product)
    )
    assert results.df_resid < fit(data, FORMULA, "exact-small").df_resid


def test_fixed_effects_after_coins_have_the_papers_third_term():
    """Equations (26), (27) and (29) of Bugni, Canay and Shaikh (2019), with tau = 1."""
    rng = np.random.default_rng(0)
    stratum, share = rng.integers(4, size=40_000), 0.2
    arm = 1 * (rng.random(len(stratum)) < share)
    y = 2 * arm * (stratum - 1.5) + rng.normal(size=len(arm))
    results = quietly(
        mt.StratifiedModel, y, arm, stratum, estimator="fixed-effects"
    ).fit()
    heterogeneity, balance = 4 * 1.25, share * (1 - share)
    limit = heterogeneity + 1 / balance + (1 - 2 * share) ** 2 / balance * heterogeneity
    assert results.bse.iloc[0] ** 2 * len(y) == pytest.approx(limit, rel=0.03)


def test_fixed_effects_warn_of_unequal_sizes_in_small_strata_only():
    options = {"model": mt.StratifiedModel, "estimator": "fixed-effects"}
    fit(experiment([(200, 200)] * 3), CLUSTERED, **options)
    with pytest.warns(mt.MtdesignWarning, match="unequal cluster sizes.*biased"):
        results = fit(experiment([(3, 3)] * 100), CLUSTERED, "exact-small", **options)
    assert results.compare(["exact-small"]).validity.iloc[0] == "may over-reject"
