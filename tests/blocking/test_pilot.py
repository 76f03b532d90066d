import numpy as np
import pytest
import statsmodels.formula.api as smf
from sklearn.linear_model import LinearRegression

import mtdesign as mt
from tests.blocking.test_match import members
from tests.experiments import quietly

MAIN = mt.datasets.baseline(60).drop(columns="profit")
PILOT = (
    mt.datasets.baseline(24, rng=1)
    .assign(t=[0, 1] * 12)
    .eval("profit = profit + t * 3 * age")
)
FORMULA = "profit ~ t + income + age"


def arm_fits(terms="income + age"):
    return [smf.ols(f"profit ~ {terms}", PILOT[PILOT.t == arm]).fit() for arm in (0, 1)]


@pytest.mark.parametrize(("fraction", "size"), [(0.5, 2), (1 / 3, 3), (0.4, 5)])
def test_plugin_sorts_on_equation_2_21(fraction, size):
    control, treated = (f.predict(MAIN) for f in arm_fits("income + age + region"))
    expected = mt.match(
        MAIN.assign(g=treated / fraction + control / (1 - fraction)), "g", size=size
    )
    learner = LinearRegression()
    for options in ({"method": "plugin"}, {"learner": learner}):
        blocking = mt.match_from_pilot(
            MAIN, FORMULA + " + region", PILOT, treated_fraction=fraction, **options
        )
        assert blocking.labels.equals(expected.labels)
    assert not hasattr(learner, "coef_")


@pytest.mark.parametrize("constant", ["0", "1"])
def test_penalized_is_equations_2_24_to_2_31(constant):
    fits = arm_fits(f"{constant} + income + age")
    beta = sum(f.params for f in fits).to_numpy()
    sigma = sum(f.ssr / f.nobs * np.asarray(f.normalized_cov_params) for f in fits)
    x = MAIN.assign(Intercept=1)[fits[0].params.index].to_numpy()
    z = x @ np.linalg.cholesky(np.outer(beta, beta) + sigma)
    expected = mt.match(
        {str(i): c for i, c in enumerate(z.T)},
        [str(i) for i in range(len(beta))],
        metric="euclidean",
    )
    blocking = mt.match_from_pilot(MAIN, f"{FORMULA} + {constant}", PILOT)
    assert blocking.is_optimal and members(blocking) == members(expected)
    assert blocking.total_distance == pytest.approx(expected.total_distance)
    neighbours = [(b.labels + 1) // 2 for b in (blocking, expected)]
    assert (neighbours[0].groupby(neighbours[1]).nunique() == 1).all()


def test_fractions_by_stratum_reach_the_assignment_and_the_saturated_estimator():
    fractions = {"north": 0.25, "south": 2 / 3}
    blocking = mt.match_from_pilot(
        MAIN, FORMULA, PILOT, treated_fraction=fractions, within="region"
    )
    design = mt.randomize(MAIN, [0, 1], blocks=blocking, id="firm", rng=0)
    frame = design.frame.assign(y=MAIN.income).dropna()
    assert np.allclose(
        frame.groupby("block").arm.transform("mean"), frame.region.map(fractions)
    )
    gaps = frame.groupby(["region", "arm"]).y.mean().unstack().diff(axis=1)[1]
    results = quietly(design.model, "y", frame[["firm", "y"]]).fit()
    assert results.params.iloc[0] == pytest.approx(
        gaps @ frame.region.value_counts(normalize=True)
    )
    with pytest.raises(mt.DesignError, match="contradict"):
        mt.randomize(MAIN, {0: 2, 1: 1}, blocks=blocking)


def test_control_names_the_untreated_arm():
    named = PILOT.assign(t=np.where(PILOT.t, "cash", "none"))
    given = mt.match_from_pilot(
        MAIN, FORMULA, named, treated_fraction=0.2, control="none"
    )
    assert given.labels.equals(
        mt.match_from_pilot(MAIN, FORMULA, PILOT, treated_fraction=0.2).labels
    )
    with pytest.warns(mt.MtdesignWarning, match="'cash' is taken as the control"):
        mt.match_from_pilot(MAIN, FORMULA, named, treated_fraction=0.2)


def test_incomplete_pilot_rows_are_reported():
    with pytest.warns(mt.MtdesignWarning, match="incomplete row 3"):
        blocking = mt.match_from_pilot(
            MAIN, FORMULA, PILOT.assign(profit=PILOT.profit.drop(3))
        )
    assert blocking.labels.equals(
        mt.match_from_pilot(MAIN, FORMULA, PILOT.drop(3)).labels
    )


@pytest.mark.parametrize(
    ("pilot", "extra", "options", "message"),
    [
        (PILOT[:6], "", {}, "too small: arm 1 has 3 units"),
        (PILOT, " + I(2 * age)", {}, r"I\(2 \* age\)' is constant or collinear"),
        (PILOT[PILOT.t == 1], "", {}, "single arm"),
        (
            PILOT[PILOT.sector != "food"],
            " + sector",
            {},
            "that the pilot lacks: 'food'",
        ),
        (PILOT, " + profit", {}, "also a covariate"),
        (
            PILOT,
            "",
            {"learner": LinearRegression(), "method": "penalized"},
            "use method='plugin'",
        ),
        (PILOT, "", {"learner": LinearRegression}, "an object with fit"),
        (PILOT, "", {"treated_fraction": 0.33333}, "1 / 3"),
        (
            PILOT,
            "",
            {"treated_fraction": {"north": 0.5}, "within": "region"},
            "no entry for stratum 'south'",
        ),
    ],
)
def test_errors(pilot, extra, options, message):
    with pytest.raises(mt.MtdesignError, match=message):
        mt.match_from_pilot(MAIN, FORMULA + extra, pilot, **options)


@pytest.mark.parametrize("dtype", [object, "string", "category"])
@pytest.mark.parametrize(
    ("code", "compute"),
    [
        (
            "grade.map({'01': 5, '2': 1, '3': 9}).astype(int)",
            lambda g: 1.0 * g.astype(str).map({"01": 5, "2": 1, "3": 9}),
        ),
        ("grade.str.len()", lambda g: g.astype(str).str.len()),
        ("I(grade == '01')", lambda g: g.astype(str) == "01"),
    ],
)
def test_expressions_see_the_callers_columns(code, compute, dtype):
    main, pilot = (
        frame.assign(grade=np.resize(["01", "2", "3"], len(frame))).astype(
            {"grade": dtype}
        )
        for frame in (MAIN, PILOT)
    )
    found = mt.match_from_pilot(main, f"{FORMULA} + {code}", pilot)
    main, pilot = (frame.assign(z=compute(frame.grade)) for frame in (main, pilot))
    assert found.labels.equals(
        mt.match_from_pilot(main, f"{FORMULA} + z", pilot).labels
    )


def test_new_categories_are_judged_by_an_expressions_result():
    pilot = PILOT.assign(site=np.resize(["a1", "a2", "b1"], len(PILOT)))
    main = MAIN.assign(site=np.resize(["a3", "b2"], len(MAIN)))
    assert mt.match_from_pilot(main, f"{FORMULA} + site.str[0]", pilot).n_blocks == 30
    with pytest.raises(mt.DataError, match="pilot lacks: '3'"):
        mt.match_from_pilot(main, f"{FORMULA} + C(site.str[1])", pilot)
