"""A family's interface, and its tests across outcomes."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mtdesign as mt
from tests.inference.families.outcomes import PAIRS, TRIPLES, fit, fits, outcomes


@pytest.fixture(scope="module")
def data():
    return outcomes(TRIPLES)


def test_the_index_keeps_the_order_given(data):
    family = mt.family(fits(data))
    assert family.params.index.names == ["outcome", "term"]
    assert list(family.params.index.unique(0)) == ["y", "u", "w"]
    assert family.params["u", "C(arm)[T.2]"] == fit(data, "u").params.iloc[1]
    assert_allclose(family.tvalues["w"], fit(data, "w").tvalues)


def test_a_difference_across_outcomes_is_the_effect_on_their_difference(data):
    family, gap = mt.family(fits(data)), fit(data, "I(y - u)")
    test = family.t_test("y:C(arm)[T.1] = u:C(arm)[T.1]")
    assert test.pvalue == pytest.approx(gap.pvalues.iloc[0])
    assert family.f_test("y:C(arm)[T.1] = u:C(arm)[T.1]").pvalue == pytest.approx(
        test.pvalue
    )


@pytest.mark.parametrize("cov_type", ["exact-small", "finite-population"])
def test_restrictions_on_one_member_are_its_own_tests(cov_type):
    members = fits(outcomes(TRIPLES, lost=0.1), cov_type=cov_type)
    family, matrix = mt.family(members), np.eye(6)[2:4]
    assert family.f_test(matrix).pvalue == pytest.approx(members[1].f_test().pvalue)
    assert family.wald_test(matrix).pvalue == pytest.approx(
        members[1].wald_test().pvalue
    )
    assert_allclose(family.t_test(matrix).pvalue, members[1].pvalues)


def test_the_wald_statistic_is_the_quadratic_form():
    family = mt.family(fits(outcomes(PAIRS * 10), "uw", cov_type="exact"))
    expected = family.params @ np.linalg.solve(family.cov_params(), family.params)
    assert family.wald_test().pvalue == pytest.approx(stats.chi2.sf(expected, 2))


def test_joint_tests_ignore_the_outcomes_scales(data):
    first = mt.family(fits(data, "uw"))
    second = mt.family(fits(data.eval("u = 1e7 * u + 4\nw = -w / 1e6"), "uw"))
    assert first.f_test().pvalue == pytest.approx(second.f_test().pvalue)
    assert first.wald_test().pvalue == pytest.approx(second.wald_test().pvalue)
    assert first.wald_test(use_f=True).pvalue == first.f_test().pvalue


def test_copies_of_an_outcome_have_its_t_test():
    members = fits(outcomes(PAIRS).eval("a = 3 * u\nb = -u"), "uab")
    family = mt.family(members)
    assert family.f_test().pvalue == pytest.approx(members[0].pvalues.iloc[0])
    with pytest.warns(mt.MtdesignWarning, match="this is the F test"):
        family.wald_test()


def test_draws_are_fixed_unless_asked_and_results_are_copies(data):
    family = mt.family(fits(data, "uw"))
    first = family.adjusted_pvalues()
    assert not first.equals(family.adjusted_pvalues(rng=1))
    for found in (family.params, family.pvalues, family.cov_params()):
        found.iloc[0] = 99
    assert first.equals(family.adjusted_pvalues())
    assert first.equals(pickle.loads(pickle.dumps(family)).adjusted_pvalues())


def test_what_cannot_be_a_family_is_refused(data):
    own = fit(data, "y")
    for given, error, message in [
        (own, mt.FormulaError, "takes a list"),
        ([], mt.FormulaError, "at least one"),
        ([own, own.model], mt.DesignError, "Entry 1 is a MatchedTuplesModel"),
        ({1: own, "1": own}, mt.FormulaError, "Several fits are named"),
        ([own, fit(data, "u", "", "HC1")], mt.DesignError, "a regression's errors"),
        ([own, fit(data, "u", "", "finite-population")], mt.DesignError, "targets"),
    ]:
        with pytest.raises(error, match=message):
            mt.family(given)


def test_bad_options_are_refused(data):
    family = mt.family(fits(data))
    for call, message in [
        (lambda: family.adjusted_pvalues("romano_wolf"), "Did you mean 'romano-wolf'"),
        (lambda: family.adjusted_pvalues(n_resamples=0), "at least 1"),
        (lambda: family.adjusted_pvalues(rng="a"), "rng must be"),
        (lambda: family.conf_int(95, simultaneous=True), "between 0 and 1"),
        (lambda: family.t_test("C(arm)[T.1] = 0"), "Use the terms 'y:C"),
    ]:
        with pytest.raises(mt.FormulaError, match=message):
            call()
