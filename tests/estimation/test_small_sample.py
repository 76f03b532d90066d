import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mtdesign as mt
from tests.experiments import CLUSTERED, FORMULA, MIXED, experiment, fit, quietly, wide


@pytest.mark.parametrize(("n", "k"), [(2, 2), (12, 2), (20, 3), (6, 8)])
def test_closed_form_for_equal_blocks(n, k):
    data = experiment([(1,) * k] * n)
    results = fit(data, cov_type="exact-small")
    beta = 1 / (k * (n - 1))
    alpha = 2 * (1 - 1 / k) / n + beta
    df = 1 / (alpha**2 * n / 2 + beta**2 * (n / 2 - 1))
    d = wide(data)[:, 1] - wide(data)[:, 0]
    variance = (1 - 1 / k) * ((d[::2] - d[1::2]) ** 2).sum() / n**2 + d.var(ddof=1) / (
        k * n
    )
    assert results.use_t
    assert_allclose(results.df_resid, df)
    assert_allclose(results.bse.iloc[0] ** 2, variance)
    assert_allclose(results.pvalues, 2 * stats.t.sf(abs(results.tvalues), df))
    assert_allclose(
        results.conf_int().diff(axis=1)[1], 2 * stats.t.isf(0.025, df) * results.bse
    )


@pytest.mark.parametrize("blocks", [MIXED[:7], [(2, 2, 2)] * 3, [(1, 1, 1)] * 5])
def test_satterthwaite_value_of_the_actual_quadratic_form(blocks):
    """Recover the variance's matrix by polarization, and take its eigenvalues' df."""
    data = experiment(blocks)
    n = len(data)

    def small(y):
        model = mt.MatchedTuplesModel(y, data.arm, data.block)
        return model.fit("exact-small").contrast({1: 1, 0: -1})

    def variance(*rows):
        return small(data.y + np.eye(n)[list(rows)].sum(axis=0)).bse.iloc[0] ** 2

    single, base = [variance(i) for i in range(n)], variance()
    form = np.zeros((n, n))
    for i, j in zip(*np.triu_indices(n), strict=True):
        form[i, j] = form[j, i] = (variance(i, j) - single[i] - single[j] + base) / 2
    assert_allclose(
        small(data.y).df_resid, np.trace(form) ** 2 / (form**2).sum(), rtol=1e-8
    )


def test_joint_test_is_hotellings():
    results = fit(experiment([(1, 1, 1, 1)] * 14), cov_type="exact-small")
    wald = results.params @ np.linalg.solve(results.cov_params(), results.params)
    df, test = results.df_resid, results.wald_test()
    assert_allclose(test.statistic, (df - 2) * wald / (3 * df))
    assert_allclose(test.pvalue, stats.f.sf(test.statistic, 3, df - 2))
    name = results.params.index[0]
    assert_allclose(results.wald_test(name).pvalue, results.pvalues[name])
    assert_allclose(results.t_test(name).pvalue, results.pvalues[name])


def test_joint_test_needs_degrees_of_freedom():
    results = fit(experiment([(1,) * 6] * 6), cov_type="exact-small")
    with pytest.warns(mt.MtdesignWarning, match="degrees of freedom.*the F test"):
        assert results.wald_test().pvalue == results.f_test().pvalue


def test_covariates_and_small_subgroups_cost_degrees_of_freedom():
    data = experiment([(1, 1)] * 20, members=3)
    plain = fit(data, CLUSTERED, "exact-small")
    assert_allclose(
        fit(data, CLUSTERED + " + z + v", "exact-small").df_resid,
        plain.df_resid * 17 / 19,
    )
    subset = fit(data[data.block < 6], CLUSTERED, "exact-small")
    assert_allclose(plain.by("block < 6").df_resid, subset.df_resid)


def test_one_stratum_is_welchs_test():
    data = experiment([(8, 8)])
    welch = stats.ttest_ind(
        data.y[data.arm == 1], data.y[data.arm == 0], equal_var=False
    )
    results = fit(data, cov_type="exact-small", model=mt.StratifiedModel)
    assert_allclose(results.tvalues, welch.statistic)
    assert_allclose(results.df_resid, 14)


@pytest.mark.slow
def test_covers_with_few_pairs_and_covariates_where_the_papers_does_not():
    rng = np.random.default_rng(0)
    block, arm = np.repeat(np.arange(14), 2), np.tile([0, 1], 14)
    covered = []
    for _ in range(1000):
        z = rng.normal(size=(28, 3))
        model = mt.MatchedTuplesModel(
            z.sum(axis=1) + rng.normal(size=28), arm, block, covariates=z
        )
        covered.append(
            [
                quietly(model.fit, c).pvalues.iloc[0] > 0.05
                for c in ("exact", "exact-small")
            ]
        )
    large, small = np.mean(covered, axis=0)
    assert large < 0.9
    assert abs(small - 0.95) < 3 * np.sqrt(0.95 * 0.05 / 1000)


def test_summary_points_to_the_remedies_under_50_blocks():
    few, many = (
        fit(experiment([(1, 1)] * n), FORMULA).summary().extra_txt for n in (49, 50)
    )
    assert "exact-small" in few and "randomization_test" in few
    assert "exact-small" not in (many or "")
