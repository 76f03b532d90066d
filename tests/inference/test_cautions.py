import warnings

import numpy as np
import pytest

import mtdesign as mt
from tests.experiments import FORMULA, experiment, fit


def test_a_skewed_baseline_points_to_the_ratio():
    data = experiment([(1, 1)] * 50).eval("before = exp(1.2 * x)")
    data["y"] = data.before * (1 + 0.15 * data.arm + 0.02 * data.v)
    with pytest.warns(mt.InferenceWarning, match=r"leverage.*ratio\(y, before\)"):
        fit(data, FORMULA + " + before", "exact-small")


def test_a_rare_indicator_or_a_normal_covariate_brings_no_warning():
    data = experiment([(1, 1)] * 20).assign(rare=np.isin(np.arange(40), [3, 20]))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit(data, FORMULA + " + x + rare", "exact-small")
    assert not caught


@pytest.mark.parametrize(
    ("blocks", "terms", "model"),
    [
        ([(20, 20), (15, 15), (1, 2)], "", mt.StratifiedModel),
        ([(1, 1)] * 8, " + z + v + shock", mt.MatchedTuplesModel),
    ],
)
def test_no_warning_recommends_the_procedure_in_use(blocks, terms, model):
    said = {}
    for cov_type in ("exact", "exact-small"):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            results = fit(experiment(blocks), FORMULA + terms, cov_type, model)
        said[cov_type] = " ".join(str(warning.message) for warning in caught)
    assert "cov_type='exact-small'" in said["exact"]
    assert "cov_type='exact-small'" not in said["exact-small"] + str(results.summary())
