import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mtdesign as mt
from tests.experiments import (
    CLUSTERED,
    FORMULA,
    MIXED,
    experiment,
    fit,
    quietly,
    wide,
)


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
        y = z.sum(axis=1) + rng.normal(size=28)
        model = quietly(mt.MatchedTuplesModel, y, arm, block, covariates=z)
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


@pytest.mark.parametrize(("n", "cov_type"), [(12, "unordered"), (5, "exact-small")])
def test_unordered_pairs_give_the_paired_t_test(n, cov_type):
    data = experiment([(1, 1)] * n)
    control, treated = wide(data).T
    theirs, ours = stats.ttest_rel(treated, control), fit(data, cov_type=cov_type)
    assert_allclose([ours.tvalues.iloc[0], ours.pvalues.iloc[0]], theirs[:2])
    assert ours.df_resid == pytest.approx(n - 1)


def test_unordered_is_the_covariance_of_the_blocks_contrasts():
    data = experiment([(2, 1, 1)] * 9)
    means = wide(data)
    expected = np.cov((means[:, 1:] - means[:, :1]).T) / 9
    assert_allclose(fit(data, cov_type="unordered").cov_params(), expected)


def test_a_subgroup_of_lone_members_gets_about_welchs_error():
    data = experiment([(1, 1)] * 64)
    # Four members of each arm, no two of them in one block or in neighbours.
    data["g"] = ~((data.block % 8 == 0) & (data.arm == data.block // 8 % 2))
    members = [arm.y for _, arm in data[~data.g].groupby("arm")]
    welch = np.sqrt(sum(y.var() / len(y) for y in members))
    results = fit(data, cov_type="exact-small").by("g")
    assert results.bse.iloc[0] == pytest.approx(welch, rel=0.01)
    assert results.df_resid <= 6


@pytest.mark.slow
def test_finite_population_errors_are_charged_for_slopes():
    rng, unit, fits = np.random.default_rng(0), np.arange(60), []
    for _ in range(600):
        y, *covariates = rng.normal(size=(7, 60))
        model = mt.MatchedTuplesModel(
            y, unit % 2, unit // 2, covariates=np.transpose(covariates)
        )
        results = quietly(model.fit, "finite-population")
        fits.append([results.params.iloc[0], results.bse.iloc[0] ** 2])
    estimates, variances = np.transpose(fits)
    # The ratio's Monte Carlo error is 0.03.
    assert np.sqrt(variances.mean()) / estimates.std() == pytest.approx(1, abs=0.1)
