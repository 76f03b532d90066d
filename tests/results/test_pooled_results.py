"""Which regressions `pool` takes, and how it weights a pilot's clusters."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import mtdesign as mt
from tests.experiments import experiment, fit, quietly

PLAIN = "y ~ arm + block(block)"
MAIN = fit(experiment([(1, 1)] * 60), PLAIN, "exact-small")
PILOT = experiment([(1, 1)] * 20, seed=1).eval(
    """
    age = 40 + 5 * z
    female = 1 * (g == 'f')
    untreated = 1 - arm
    product = arm * age
    other_product = untreated * age
    """
)
PILOT["rare"] = np.isin(np.arange(40), np.flatnonzero(PILOT.arm)[:2]) * 1
PILOT["school"] = PILOT.block % 4 + 4 * PILOT.arm
PILOT["few"] = 1 * (PILOT.block < 2)
PILOT["few_treated"] = PILOT.few * PILOT.arm


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("arm * age", "'arm:age' is an interaction"),
        ("arm * z", "interaction"),
        ("arm * g", "interaction"),
        ("arm + arm:age", "interaction"),
        ("arm + age + I(arm * age)", "interaction"),
        ("arm + age + product", "'product' is an interaction"),
        ("arm + product", "interaction"),
        ("arm + age + other_product", "interaction"),
        ("arm + few + few_treated", "interaction"),
        ("arm + took", "'took' .* depends on it"),
        ("arm + C(school)", "collinear"),
        ("0 + arm", "no intercept"),
        ("arm + age - 1", "no intercept"),
        ("0 + arm + untreated", "no intercept"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*rank")
def test_a_coefficient_that_is_not_the_effect(terms, message):
    with pytest.raises(mt.DesignError, match=message):
        MAIN.pool(smf.ols(f"y ~ {terms}", PILOT).fit())


@pytest.mark.parametrize(
    "terms",
    ["arm + age * g", "0 + arm + C(block)", "arm + rare", "arm * center(age)"],
)
def test_a_coefficient_that_is(terms):
    pilot = smf.ols(f"y ~ {terms}", PILOT).fit()
    expected = 0.75 * MAIN.params["arm"] + 0.25 * pilot.params["arm"]
    assert MAIN.pool(pilot).params["arm"] == pytest.approx(expected)


def test_a_regression_without_a_formula():
    with pytest.raises(mt.DesignError, match="no intercept"):
        MAIN.pool(sm.OLS(PILOT.y, PILOT[["arm", "age"]]).fit())
    pilot = sm.OLS(PILOT.y, sm.add_constant(PILOT[["arm", "age"]])).fit()
    assert MAIN.pool(pilot).pilot_weight == 0.25


def test_several_arms_subgroups_and_contrasts():
    main = fit(experiment([(1, 1, 1)] * 40), cov_type="exact-small")
    pilot = experiment([(10, 10, 10)], seed=1)
    assert main.pool(smf.ols("y ~ C(arm) + z", pilot).fit()).pilot_weight == 0.2
    with pytest.raises(mt.DesignError, match="interaction"):
        main.pool(smf.ols("y ~ C(arm) * z", pilot).fit())
    by_sex = quietly(MAIN.by, "g")
    assert by_sex.pool(smf.ols("y ~ g + arm:g", PILOT).fit()).pilot_weight == 0.25
    with pytest.raises(mt.DesignError, match="intercept for each level of 'g'"):
        by_sex.pool(smf.ols("y ~ arm:g", PILOT).fit())
    with pytest.raises(mt.DesignError, match="not the regression's coefficient"):
        MAIN.contrast({"arm": [1, -1]}).pool(smf.ols("y ~ arm", PILOT).fit())


IN_CLUSTERS = PLAIN + " + cluster(cluster)"
SCHOOLS = fit(experiment([(1, 1)] * 20, members=4), IN_CLUSTERS, "exact-small")
PUPILS = experiment([(1, 1)] * 5, seed=2, members=30)


def clustered(groups, data=PUPILS, **options):
    return smf.ols("y ~ arm", data).fit(
        "pinv", "cluster", {"groups": groups}, **options
    )


@pytest.mark.parametrize(
    "make",
    [
        lambda: quietly(fit, PUPILS, IN_CLUSTERS, "exact-small"),
        lambda: clustered(PUPILS.cluster),
        lambda: (
            smf.ols("y ~ arm", PUPILS)
            .fit()
            .get_robustcov_results("cluster", groups=PUPILS.cluster)
        ),
        lambda: clustered(PUPILS.block),
        lambda: clustered(PUPILS.block, PUPILS[["y", "arm"]]),
        lambda: clustered(PUPILS[["block", "cluster"]].to_numpy()),
        lambda: smf.gee("y ~ arm", "cluster", PUPILS).fit(),
        lambda: smf.mixedlm("y ~ arm", PUPILS, groups="cluster").fit(),
        lambda: smf.ols(
            "y ~ arm", PUPILS.groupby("cluster", as_index=False)[["y", "arm"]].mean()
        ).fit(cov_type="HC2"),
    ],
    ids=["ours", "CR", "bare", "pair", "pair only", "two-way", "GEE", "mixed", "means"],
)
def test_a_pilot_of_ten_clusters_beside_forty(make):
    pooled = SCHOOLS.pool(make())
    assert pooled.pilot_weight == 0.2
    assert "10 clusters beside 40 clusters" in pooled.summary().as_text()


def test_errors_clustered_by_pair_do_not_make_pairs_the_units():
    assert MAIN.pool(clustered(PILOT.block, PILOT)).pilot_weight == 0.25
    assert MAIN.pool(clustered(PUPILS.cluster)).pilot_weight == 10 / 130


def test_a_pilot_that_ignores_its_clusters_is_warned_of():
    gaps = PUPILS.assign(y=PUPILS.y.mask(PUPILS.cluster == 0))
    with pytest.warns(mt.InferenceWarning, match="9 clusters .* not clustered"):
        assert SCHOOLS.pool(smf.ols("y ~ arm", gaps).fit()).pilot_weight == 9 / 49
    ours = quietly(fit, gaps, PLAIN)
    with pytest.warns(mt.InferenceWarning, match="9 clusters .* not clustered"):
        assert SCHOOLS.pool(ours).pilot_weight == 9 / 49


def test_a_clustered_pilots_degrees_of_freedom_count_clusters():
    pilot = clustered(PUPILS.cluster, use_t=True)
    own, other = (0.8 * SCHOOLS.bse["arm"]) ** 2, (0.2 * pilot.bse["arm"]) ** 2
    expected = (own + other) ** 2 / (own**2 / SCHOOLS.df_resid + other**2 / 9)
    assert SCHOOLS.pool(pilot).df_resid == pytest.approx(expected)


def test_a_pilot_without_clusters_says_that_rows_were_counted():
    pooled = SCHOOLS.pool(smf.ols("y ~ arm", PILOT[["y", "arm"]]).fit())
    assert f"40 rows beside {SCHOOLS.nobs} rows" in pooled.summary().as_text()
    assert pooled.pilot_weight == 40 / (40 + SCHOOLS.nobs)


def test_a_pilot_of_four_pairs_brings_the_paired_t_tests_error():
    pilot = experiment([(1, 1)] * 4, seed=3)
    gaps = pilot.pivot(index="block", columns="arm", values="y").diff(axis=1)[1]
    pooled = MAIN.pool(quietly(fit, pilot, PLAIN, "exact-small"))
    own, other = (15 / 16 * MAIN.bse["arm"]) ** 2, (gaps.sem() / 16) ** 2
    assert pooled.bse["arm"] ** 2 == pytest.approx(own + other)
    expected = (own + other) ** 2 / (own**2 / MAIN.df_resid + other**2 / 3)
    assert pooled.df_resid == pytest.approx(expected)


def test_relative_effects_are_pooled_only_if_their_intervals_are_bounded():
    def lift(data, base):
        data = data.assign(y=data.y - data.y[data.arm == 0].mean() + base)
        return quietly(fit(data, PLAIN, "exact-small").relative)

    main = lift(experiment([(1, 1)] * 60), 50)
    firm, unclear = (lift(PILOT[["y", "arm", "block"]], base) for base in (50, 0.01))
    pooled = main.pool(firm)
    np.testing.assert_allclose(pooled.params, 0.75 * main.params + 0.25 * firm.params)
    assert "delta method" in " ".join(pooled.summary().as_text().split())
    with pytest.raises(mt.DesignError, match=r"In the pilot, .* no bounded"):
        main.pool(unclear)
    with pytest.raises(mt.DesignError, match=r"In the main experiment, .* no bounded"):
        unclear.pool(main)


@pytest.mark.parametrize("term", ["as_flag", "took", "among_controls"])
def test_products_and_take_up_are_refused_however_they_are_stored(term):
    data = experiment([(1, 1)] * 60, seed=2).eval("female = 1 * (g == 'f')")
    data["as_flag"] = (data.arm == 1) & (data.female == 1)
    data["took"] = data.took.map({0: "no", 1: "yes"})
    data["among_controls"] = (1 - data.arm) * data.female
    with pytest.raises(mt.DesignError, match="interaction with the treatment"):
        MAIN.pool(smf.ols(f"y ~ arm + female + {term}", data).fit())


@pytest.mark.parametrize(
    ("size", "estimand"), [("", "equal-weighted"), (", size=size", "size-weighted")]
)
def test_a_regression_on_rows_is_not_of_the_main_fits_estimand(size, estimand):
    data, rows = (experiment([(1, 1)] * 40, seed, members=6) for seed in (3, 4))
    formula = f"{PLAIN} + cluster(cluster{size})"
    main = fit(data, formula, "exact-small", estimand=estimand)
    pilot = smf.ols("y ~ arm", rows).fit("pinv", "cluster", {"groups": rows.cluster})
    with pytest.warns(mt.InferenceWarning, match="different averages"):
        main.pool(pilot)
