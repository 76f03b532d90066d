"""Values from other software, a separate implementation and the papers."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mtdesign as mt

PLAIN = "y ~ arm + block(block)"
CLUSTERED = " + cluster(cluster, size=size)"
AWARDS = "Bagrut_status ~ treated + block(pair) + cluster(school_id)"
PERU = "gradesq34 ~ treatment + block(class_level)"


def check(results, estimates, errors):
    if estimates is not None:
        assert_allclose(results.params, estimates, rtol=0, atol=1e-8)
    assert_allclose(results.bse, errors, rtol=0, atol=1e-8)


def test_pairs(shared):
    data = shared("simulated_pairs")
    model = mt.MatchedTuplesModel.from_formula(PLAIN, data)
    check(model.fit(), -0.0996733333, 0.2706655233)
    check(model.fit("exact-contrast"), None, 0.2608600974)
    check(model.fit("PCVE"), None, 0.3055682533 / np.sqrt(60 / 59))
    odd = mt.MatchedTuplesModel.from_formula(PLAIN, data[data.block <= 59])
    check(odd.fit(), -0.1453271186, 0.2723170126)
    adjusted = mt.MatchedTuplesModel.from_formula(PLAIN + " + z", data)
    check(adjusted.fit(), -0.1108609898, 0.2053181466)


def test_triples(shared):
    model = mt.MatchedTuplesModel.from_formula(PLAIN, shared("simulated_triples"))
    check(model.fit(), [-0.014964, 0.278064], [0.3164332044, 0.3574908793])
    check(model.fit("exact-contrast"), None, [0.3153604886, 0.3747242563])


@pytest.mark.parametrize(
    ("extra", "options", "cov_type", "estimate", "error"),
    [
        ("", {}, "exact", 1.2966163929, 0.3924166101),
        ("", {}, "CR", 1.2966163929, 0.5047914708),
        ("", {}, "PCVE", 1.2966163929, 0.4216801849),
        ("", {"estimand": "equal-weighted"}, "exact", 1.3339516037, 0.3618858517),
        (" + z", {}, "exact", 1.6081362639, 0.3432321955),
        (" + z", {"adjustment": "totals"}, "exact", 1.4351732913, 0.3532921607),
    ],
)
def test_cluster_pairs(shared, extra, options, cov_type, estimate, error):
    data = shared("simulated_cluster_pairs")
    model = mt.ClusterPairsModel.from_formula(
        PLAIN + CLUSTERED + extra, data, **options
    )
    check(model.fit(cov_type), estimate, error)


def test_achievement_awards(shared):
    data = shared("achievement_awards_2001")
    check(
        mt.ClusterPairsModel.from_formula(AWARDS, data).fit(),
        0.0467416095,
        0.0465972757,
    )
    pairs = mt.ClusterPairsModel.from_formula(AWARDS, data[data.pair != 7])
    check(pairs.fit(), 0.0492356082, 0.0542558471)


def test_resume_audit(shared):
    data = shared("resume_audit")
    formula = "received_callback ~ race + block(job_ad_id)"
    check(
        mt.MatchedTuplesModel.from_formula(formula, data).fit(),
        0.0320328542,
        0.0060392056,
    )
    fours = data[data.groupby("job_ad_id").race.transform("size") == 4]
    model = mt.FactorialBlocked.from_formula(
        formula.replace("race", "race * resume_quality"), fours
    )
    with pytest.warns(mt.MtdesignWarning, match="too wide"):
        results = model.fit()
    check(
        results,
        [0.0314748201, -0.0152877698, -0.0080935252],
        [0.0075961052, 0.0075405643, 0.0074486705],
    )


def test_yates_lost_plots(shared):
    data = shared("yates_missing")
    with pytest.warns(mt.MtdesignWarning, match="9 rows"):
        model = mt.FactorialBlocked.from_formula("y ~ n + p + k + block(block)", data)
    check(
        model.fit(),
        [-0.2051111111, 0.1287777778, -0.0277361111],
        [0.1402755921, 0.1539518474, 0.1449506588],
    )


def test_npk_is_refused(shared):
    with pytest.raises(mt.DesignError, match="confounded with blocks"):
        mt.FactorialBlocked.from_formula(
            "yield ~ N * P * K + block(block)", shared("npk")
        )


def peru(shared, formula):
    model = mt.StratifiedModel.from_formula(
        formula, shared("peru_iron"), control="placebo"
    )
    return model, ["treatment[T.soccer]", "treatment[T.physician]"]


def test_peru(shared):
    model, terms = peru(shared, PERU)
    results = model.fit()
    assert_allclose(results.params[terms], [-0.0511297087, 0.4090337305], atol=1e-8)
    assert_allclose(results.bse[terms], [0.2064541409, 0.2065145517], atol=1e-8)


def test_peru_matrices_of_the_paper(shared):
    model, terms = peru(shared, PERU)
    total, v_hc = (
        215 * model.fit(name).cov_params().loc[terms, terms].to_numpy()
        for name in ("exact", "SAT-HC1")
    )
    # To the digits that the paper prints.
    assert_allclose(v_hc, [[9.101, 4.503], [4.503, 8.879]], atol=5e-4)
    v_h = total - v_hc
    assert_allclose(v_h[0], [0.0630, 0.0385], atol=5e-5)
    assert_allclose(v_h[1, 1], 0.291, atol=5e-4)


def test_peru_with_covariates(shared):
    model, terms = peru(shared, PERU + " + pills_taken + age_months")
    # Pills follow treatment, so the cells' slopes reach far and their noise matters.
    with pytest.warns(mt.MtdesignWarning, match="noise of the cells' slopes"):
        results = model.fit()
    assert "by cell" in results.summary().as_text()
    assert_allclose(results.params[terms], [-0.0286158879, 0.3460868806], atol=1e-8)
    assert_allclose(results.bse[terms], [0.1816, 0.1857], rtol=0.005)
