"""A row for each block gives what a row for each unit gives."""

import pandas as pd
import pytest

import mtdesign as mt
from mtdesign.data.reading.arrays import stack_wide
from tests.experiments import assert_same, experiment, fit, quietly

LONG = experiment([(1, 1, 1)] * 20, lost=0.05)
ARMS = ["none", "in kind", "cash"]
WIDE = LONG.pivot(index="block", columns="arm", values="y").set_axis(ARMS, axis=1)


@pytest.mark.parametrize(
    "index", [range(20), range(20, 0, -1), [7] * 20, pd.Index(range(20), name="block_")]
)
def test_same_fit_whatever_the_index_and_other_names(index):
    wide = WIDE.assign(arm=1, block="a", outcome=0.0, old=WIDE.index < 10)
    wide = wide.set_axis(index).astype({"cash": "Float64"})
    before = wide.copy()
    long, *names = stack_wide(wide, ARMS)
    actual = quietly(fit, long, "{} ~ {} + block({})".format(*names))
    expected = quietly(fit, LONG)
    assert list(actual.params.index) == ["arm_[T.in kind]", "arm_[T.cash]"]
    assert_same(actual, expected)
    assert_same(quietly(actual.by, "old"), quietly(expected.by, "block < 10"))
    pd.testing.assert_frame_equal(wide, before)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ("none", "List the outcome column"),
        (["none"], "List the outcome column"),
        (["none", "none"], "listed twice"),
        (["none", "csh"], "Did you mean 'cash'"),
        (["none", "note"], "'note' must be numeric"),
    ],
)
def test_refusals(columns, message):
    with pytest.raises(mt.MtdesignError, match=message):
        stack_wide(WIDE.assign(note="fine"), columns)
