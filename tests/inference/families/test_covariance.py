"""The joint covariance, against fits of sums and against repeated experiments."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mtdesign as mt
from tests.experiments import MIXED, quietly
from tests.inference.families.outcomes import (
    PAIRS,
    STRATA,
    TRIPLES,
    correlation,
    fit,
    fits,
    outcomes,
)

STRATIFIED = {"model": mt.StratifiedModel}


@pytest.mark.parametrize("cov_type", ["exact", "exact-small", "finite-population"])
@pytest.mark.parametrize(
    ("compositions", "members", "terms", "options"),
    [
        (PAIRS, None, "", {}),
        (TRIPLES, None, "z", {"match_on": "v"}),
        (MIXED, None, "", {"weights": "size"}),
        (PAIRS, 5, "z + cluster(cluster, size=size)", {}),
        (STRATA, None, "z", STRATIFIED),
        (STRATA, 3, "cluster(cluster)", STRATIFIED | {"estimator": "fixed-effects"}),
    ],
)
def test_the_sum_of_two_effects_has_the_variance_of_the_summed_outcome(
    compositions, members, terms, options, cov_type
):
    if cov_type == "finite-population" and "estimator" in options:
        compositions = [(8, 8)] * 5
    data = outcomes(compositions, members=members, lost=0.05).eval("total = y + u")
    data.loc[data.total.isna(), ["y", "u"]] = np.nan
    *parts, total = fits(data, ["y", "u", "total"], terms, cov_type, **options)
    add = np.hstack([np.eye(len(total.params))] * 2)
    found = add @ mt.family(parts).cov_params().to_numpy() @ add.T
    assert_allclose(found, total.cov_params(), rtol=1e-8)


def test_pairs_follow_the_formula_written_out():
    data = outcomes(PAIRS)
    table = data.pivot(index="block", columns="arm", values=["y", "u"])
    d = (table.xs(1, level=1, axis=1) - table.xs(0, level=1, axis=1)).to_numpy()
    n, gaps = len(d), d[::2] - d[1::2]
    expected = gaps.T @ gaps / (2 * n**2) + np.cov(d.T, bias=True) / (2 * n)
    found = mt.family(fits(data, "yu", "", "exact-contrast")).cov_params()
    assert_allclose(found, expected)


def assorted():
    data = outcomes([(1, 1)] * 150, lost=0.1).eval("high = y + 20")
    data["visits"] = np.arange(len(data)) % 4
    plain = fit(data, "y")
    return {
        "plain": plain,
        "adjusted": fit(data, "u", "z + v", "exact"),
        "whole pairs": fit(data, "w", missing="drop-block", match_on="v"),
        "take-up": fit(data, "y", takeup="took"),
        "relative": fit(data, "high").relative(),
        "quantiles": quietly(plain.quantile_effects, [0.4, 0.6]),
        "subgroups": quietly(plain.by, "g"),
        "ratio": fit(data, "ratio(high, visits)"),
        "weighted": fit(data, "u", weights="size"),
        "dependent": plain.contrast([[-1, 1], [-2, 2], [1, 0]]),
    }


def test_every_kind_of_member_keeps_its_own_numbers():
    members = assorted()
    family = mt.family(members)
    for name, own in members.items():
        assert_array_equal(family.params[name], own.params)
        assert_array_equal(family.bse[name], own.bse)
        assert_array_equal(family.pvalues[name], own.pvalues)
        assert_array_equal(family.conf_int(0.1).loc[name], own.conf_int(0.1))
        assert_array_equal(family.cov_params().loc[name, name], own.cov_params())
    assert np.linalg.eigvalsh(correlation(family))[0] > -1e-9


def test_the_order_of_members_only_reorders_the_covariance():
    members = assorted()
    forward = mt.family(members).cov_params()
    backward = mt.family(dict(reversed(members.items()))).cov_params()
    assert_allclose(backward.loc[forward.index, forward.index], forward, atol=1e-9)


@pytest.mark.parametrize(
    ("compositions", "options"),
    [(STRATA, STRATIFIED), (TRIPLES, {"missing": "drop-block"}), (PAIRS, {})],
)
def test_a_rescaled_copy_is_perfectly_correlated_on_any_layout(compositions, options):
    data = outcomes(compositions, lost=0.1).eval("copy = 5 - 1e6 * y")
    found = correlation(mt.family(fits(data, ["y", "copy", "u"], "z", **options)))
    n_terms = len(found) // 3
    assert_allclose(np.diag(found, n_terms)[:n_terms], -1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("compositions", "first", "second"),
    [
        ([(40, 30), (25, 45), (40, 40)], STRATIFIED, STRATIFIED | {"terms": "v"}),
        ([(1, 1)] * 150, {}, {"missing": "drop-block", "cov_type": "exact"}),
        ([(8, 8)] * 20, {}, STRATIFIED),
    ],
)
def test_differing_layouts_give_the_correlation_over_repeated_experiments(
    compositions, first, second
):
    estimates, stated = [], []
    for seed in range(600):
        data = outcomes(compositions, seed, lost=0.2)
        family = mt.family([fit(data, "y", **first), fit(data, "u", **second)])
        estimates.append(family.params)
        stated.append(correlation(family)[0, 1])
    actual = np.corrcoef(np.transpose(estimates))[0, 1]
    assert abs(np.mean(stated) - actual) < 3 * (1 - actual**2) / np.sqrt(600)
