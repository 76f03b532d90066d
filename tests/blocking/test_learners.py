"""A pilot's index from a learner, and what `match_from_pilot` says of a poor one."""

import numpy as np
import pandas as pd
import pytest
from sklearn.compose import make_column_transformer
from sklearn.linear_model import (
    Lasso,
    LinearRegression,
    LogisticRegression,
    RidgeClassifier,
)
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.tree import DecisionTreeRegressor

import mtdesign as mt


def units(n, seed):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.normal(size=(n, 3)), columns=["x", "z", "noise"])
    frame = frame.assign(t=np.arange(n) % 2, site=rng.choice(["a", "b"], n))
    frame["y"] = frame.x + frame.t * frame.z + frame.noise
    return frame.assign(
        passed=1 * (frame.y > 0), grade=np.digitize(frame.y, [-1, 1]) ** 2
    )


MAIN, PILOT = units(120, 0), units(80, 1)


def blocks(formula, learner=None, pilot=PILOT, **options):
    return mt.match_from_pilot(MAIN, formula, pilot, learner=learner, **options).labels


@pytest.mark.parametrize(
    ("outcome", "values"), [("passed", [0, 1]), ("grade", [0, 1, 4])]
)
def test_a_classifier_gives_the_expected_outcome(outcome, values):
    learner = make_pipeline(StandardScaler(), LogisticRegression())
    index = sum(
        learner.fit(arm[["x", "z"]], arm[outcome]).predict_proba(MAIN[["x", "z"]])
        @ values
        for _, arm in PILOT.groupby("t")
    )
    expected = mt.match(MAIN.assign(g=index), "g").labels
    assert blocks(f"{outcome} ~ t + x + z", learner).equals(expected)


def test_an_arm_without_events_leaves_the_others_index():
    pilot = PILOT.assign(passed=PILOT.passed * PILOT.t)
    found = blocks("passed ~ t + x", LogisticRegression(), pilot)
    assert found.equals(mt.match(MAIN, "x").labels)


def test_a_classifier_without_probabilities_is_refused():
    with pytest.raises(mt.FormulaError, match="without predict_proba"):
        blocks("passed ~ t + x", RidgeClassifier())


def test_a_learner_can_choose_columns_by_name():
    def only(name):
        chosen = make_column_transformer(("passthrough", [name]))
        return make_pipeline(chosen, LinearRegression())

    expected = mt.match(MAIN, "x").labels
    assert blocks("y ~ t + z + x + site", only("x")).equals(expected)
    main, pilot = (frame.rename(columns={"x": "net pay"}) for frame in (MAIN, PILOT))
    found = mt.match_from_pilot(
        main, "y ~ t + z + Q('net pay')", pilot, learner=only("net pay")
    )
    assert found.labels.equals(expected)
    with pytest.raises(mt.DataError, match=r"columns 'site\[T.b\]', 'x'"):
        blocks("y ~ t + site + x", only("site"))


def test_a_learner_written_for_arrays_still_works():
    class FirstColumn:
        def fit(self, covariates, outcome):
            self.slope = np.polyfit(covariates[:, 0], outcome, 1)[0]

        def predict(self, covariates):
            return self.slope * covariates[:, 0]

    assert blocks("y ~ t + x + z", FirstColumn()).equals(mt.match(MAIN, "x").labels)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ t + x", {"learner": Lasso(100)}, "is flat"),
        ("y ~ t + x", {"pilot": PILOT.assign(y=0.1)}, "is flat"),
        ("y ~ t + x", {"pilot": PILOT.assign(y=0), "method": "plugin"}, "is flat"),
        ("y ~ t + site", {"within": "site"}, "every unit of a stratum"),
        ("y ~ t + x", {"learner": DecisionTreeRegressor(max_depth=1)}, "nearly flat"),
    ],
)
def test_a_flat_index_is_warned_of(formula, options, message):
    main = MAIN[:100].assign(x=np.linspace(-9, 1, 100))
    with pytest.warns(mt.MtdesignWarning, match=message):
        mt.match_from_pilot(main, formula, **({"pilot": PILOT} | options))


def test_ties_among_like_units_and_tiny_outcomes_are_no_flaw():
    assert blocks("y ~ t + site", LinearRegression()).max() == 60
    tiny = PILOT.assign(y=PILOT.y * 1e-20)
    assert blocks("y ~ t + x", pilot=tiny).equals(blocks("y ~ t + x"))


@pytest.mark.parametrize(
    ("fraction", "advice"),
    [
        (0.33, "1 / 3"),
        (0.67, "2 / 3"),
        (0.15, "1 / 7"),
        ({"a": 0.5, "b": 0.48}, "1 / 2"),
    ],
)
def test_a_rounded_fraction_is_warned_of(fraction, advice):
    within = "site" if isinstance(fraction, dict) else None
    with pytest.warns(mt.MtdesignWarning, match=f"Write {advice} for"):
        blocks("y ~ t + x", treated_fraction=fraction, within=within)


@pytest.mark.parametrize(("fraction", "size"), [(0.3, 10), (0.05, 20), (3 / 8, 8)])
def test_a_fraction_with_no_smaller_blocks_is_not(fraction, size):
    assert blocks("y ~ t + x", treated_fraction=fraction).max() == 120 // size
