import warnings

import numpy as np
import pytest

import mtdesign as mt
from tests.experiments import CLUSTERED, FORMULA, experiment


def said(data, formula=FORMULA, model=mt.MatchedTuplesModel, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            model.from_formula(formula, data, weights="w", **options)
        except mt.DataError as error:
            return str(error)
    return " ".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize("seed", range(8))
def test_nonresponse_weights_without_the_lost_rows_are_never_silent(seed):
    data = experiment([(20, 20)] * 10, seed)
    data["w"] = 1 / (0.9 - 0.02 * data.block * data.arm)
    data = data[np.random.default_rng(seed).random(400) < 1 / data.w]
    assert "1 / P(own arm)" in said(data)
    assert not said(data, model=mt.StratifiedModel)


def test_weights_times_inverse_shares_are_nearly_always_noticed():
    noticed = {0: 0, 1: 0}
    for seed in range(30):
        data = experiment([(4, 6), (6, 4)] * 10, seed)
        share = data.groupby(["block", "arm"]).y.transform("size") / 10
        for power in noticed:
            weights = np.exp(0.7 * data.v) / share**power
            noticed[power] += "1 / P(own arm)" in said(data.assign(w=weights))
    assert noticed[0] <= 3 and noticed[1] >= 27


@pytest.mark.parametrize("estimand", ["size-weighted", "equal-weighted"])
def test_weights_for_members_without_rows_count_twice(estimand):
    data = experiment([(1, 1)] * 30, members=20)
    data["size"] += 20
    data["w"] = 20 / data.groupby("cluster").y.transform("size")
    assert "count twice" in said(data, CLUSTERED, estimand=estimand)
    assert not said(data.assign(w=np.exp(data.shock)), CLUSTERED, estimand=estimand)
