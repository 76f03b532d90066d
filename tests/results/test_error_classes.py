"""An error's class names its cause, and the class of release 0.2.0 still catches it."""

import pytest
import statsmodels.formula.api as smf

import mtdesign as mt
from tests.experiments import FORMULA, experiment, fit, quietly

DATA = experiment([(1, 1)] * 60)
PILOT = experiment([(1, 1)] * 20, seed=1)
LOSSES = experiment([(1, 1)] * 60, lost=0.1)
PLAIN = "y ~ arm + block(block)"

BAD_OPTIONS = [
    lambda r: r.quantile_effects([]),
    lambda r: r.model.fit(use_t="yes"),
    lambda r: r.get_robustcov_results("cluster"),
    lambda r: r.contrast([0, 0]),
    lambda r: r.contrast([1, 2, 3]),
    lambda r: r.contrast([[1, -1], [1, -1]]),
    lambda r: r.compare([]),
    lambda r: r.cov_params([[1]], 0),
    lambda r: r.t_test([float("inf")]),
    lambda r: r.plot("axes"),
    lambda r: r.randomization_test(rng=-1),
    lambda r: r.randomization_test(joint=True, alternative="less"),
    lambda r: mt.family([]),
    lambda r: mt.family(r),
    lambda r: mt.family([r, r]),
    lambda r: fit(
        experiment([(9, 9)] * 3), cov_type="unordered", model=mt.StratifiedModel
    ),
]
OPTIONS_ONCE_OF_DESIGN = [
    lambda r: r.model.fit("HC1").quantile_effects(),
    lambda r: r.model.fit("HC1").bounds(),
    lambda r: fit(LOSSES, missing="drop-block").bounds(),
    lambda r: fit(
        experiment([(30, 30)] * 3), model=mt.StratifiedModel, estimator="fixed-effects"
    ).quantile_effects(),
    lambda r: mt.family([r.model]),
    lambda r: mt.family([r.model.fit("HC1")]),
    lambda r: mt.family({"a": r, "b": r.model.fit("finite-population")}),
    lambda r: r.pool(r.model),
    lambda r: r.pool(r.pool(fit(PILOT))),
]
VALUES_ONCE_OF_DESIGN = [
    lambda r: fit(DATA.assign(y=DATA.y - 50)).relative(),
    lambda r: fit(DATA.assign(took=DATA.block % 2), takeup="took"),
    lambda r: fit(DATA, PLAIN).pool(
        smf.ols("y ~ arm", PILOT.assign(arm=2 * PILOT.arm)).fit()
    ),
]


@pytest.mark.parametrize(
    ("call", "cause", "earlier"),
    [(call, mt.OptionError, mt.FormulaError) for call in BAD_OPTIONS]
    + [(call, mt.OptionError, mt.DesignError) for call in OPTIONS_ONCE_OF_DESIGN]
    + [(call, mt.DataError, mt.DesignError) for call in VALUES_ONCE_OF_DESIGN],
)
def test_an_error_has_its_cause_s_class_and_its_earlier_one(call, cause, earlier):
    with pytest.raises(cause) as caught:
        quietly(call, fit(DATA, FORMULA))
    assert isinstance(caught.value, earlier)
