"""Arrays in place of a formula."""

import numpy as np
import pytest

import mtdesign as mt
from tests.experiments import FORMULA, assert_same, experiment, fit, quietly

DATA = experiment([(1, 1)] * 40)


@pytest.mark.parametrize("columns", [["z", "v"], ["size", "cluster"]])
def test_masked_entries_are_missing(columns):
    values = DATA[columns].to_numpy()
    masked = np.ma.masked_greater(values, np.quantile(values, 0.96))
    model = quietly(
        mt.MatchedTuplesModel, DATA.y, DATA.arm, DATA.block, covariates=masked
    )
    complete = DATA.assign(y=DATA.y.mask(masked.mask.any(axis=1)))
    assert model.fit().nobs < len(DATA)
    assert_same(model.fit(), quietly(fit, complete, " + ".join([FORMULA, *columns])))


def test_later_edits_to_an_array_change_nothing():
    y, z = DATA.y.to_numpy(copy=True), DATA.z.to_numpy(copy=True)
    model = mt.MatchedTuplesModel(y, DATA.arm, DATA.block, covariates=z)
    y[:], z[:] = 0, 0
    assert_same(model.fit(), fit(DATA, FORMULA + " + z"))


@pytest.mark.parametrize("bad", [[[1, 2], [3]], 3, "z", np.ones((80, 2, 2))])
def test_shapes_that_are_not_columns(bad):
    with pytest.raises(mt.DataError, match="for each unit"):
        mt.MatchedTuplesModel(DATA.y, DATA.arm, DATA.block, covariates=bad)
