"""What `pool` refuses."""

import numpy as np
import pytest
import statsmodels.formula.api as smf

import mtdesign as mt
from tests.experiments import experiment, fit

PLAIN = "y ~ arm + block(block)"
MAIN = experiment([(1, 1)] * 60).eval("y = y + 9").eval("high = 1 * (z > 0)")
PILOT = experiment([(1, 1)] * 30, seed=1).eval("y = y + 9").eval("high = 1 * (z > 0)")


def small(data, formula=PLAIN, **options):
    return fit(data, formula, "exact-small", **options)


def lettered(data, letters):
    return data.assign(arm=np.array(list(letters))[data.arm])


@pytest.mark.parametrize(
    ("main", "pilot", "message"),
    [
        (small(MAIN), small(PILOT, "z ~ arm + block(block)"), "outcome is 'z'"),
        (small(MAIN), smf.ols("np.log(y) ~ arm", PILOT).fit(), "outcome is 'np.log"),
        (small(MAIN), smf.quantreg("y ~ arm", PILOT).fit(), "another scale"),
        (
            small(MAIN),
            smf.ols("y ~ arm", PILOT.eval("arm = 2 * arm - 1")).fit(),
            "0 and 1",
        ),
        (small(MAIN), small(PILOT).relative(), "different things"),
        (small(MAIN).relative(), smf.ols("y ~ arm", PILOT).fit(), "relative"),
        (
            small(MAIN).contrast({"e": [-1, 1]}),
            small(PILOT).contrast({"e": [1, -1]}),
            "different things",
        ),
        (
            small(MAIN, "high ~ arm + block(block)"),
            smf.logit("high ~ arm", PILOT).fit(disp=0),
            "Logit",
        ),
        (small(lettered(MAIN, "bc")), small(lettered(PILOT, "ac")), "different things"),
        (
            small(lettered(MAIN, "bc")),
            smf.ols("y ~ arm", lettered(PILOT, "ac")).fit(),
            "reference arm",
        ),
        (
            small(lettered(MAIN, "bc")),
            smf.ols("y ~ arm", lettered(experiment([(9, 9, 9)]), "abc")).fit(),
            "reference arm",
        ),
    ],
)
def test_a_pilot_of_something_else(main, pilot, message):
    with pytest.raises(mt.DesignError, match=message):
        main.pool(pilot)


@pytest.mark.parametrize("outcome", ["y", "high"])
def test_the_same_rows_in_another_order(outcome):
    formula, shuffled = f"{outcome} ~ arm", MAIN.sample(frac=1, random_state=0)
    main = small(MAIN, formula + " + block(block)")
    for pilot in (
        small(shuffled, formula + " + block(block)"),
        smf.ols(formula, shuffled).fit(),
    ):
        with pytest.raises(mt.DesignError, match="same data"):
            main.pool(pilot)
    assert main.pool(smf.glm(formula, PILOT).fit()).nobs == 180


def test_a_part_of_the_main_experiment_is_no_pilot():
    with pytest.raises(mt.DesignError, match="same data"):
        small(MAIN).pool(small(MAIN[:20]))
    assert small(MAIN).relative().pool(small(PILOT).relative()).pilot_weight == 1 / 3
