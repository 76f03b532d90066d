"""subset= picks the rows that pandas picks."""

import numpy as np
import pandas as pd
import pytest

import mtdesign as mt
from mtdesign.data.reading.subsets import take_subset

DATA = pd.DataFrame({"age": [30, 50, 20, 60, 45]}, index=[4, 0, 3, 1, 2])
OLD = DATA.age > 40


@pytest.mark.parametrize(
    "subset",
    [
        *(OLD, OLD.to_numpy(), OLD.tolist(), OLD[::-1], OLD.astype("boolean")),
        *(OLD.astype(object), [2, 0, 1], DATA.index[OLD], range(3), {0, 1, 2}),
        *("age > 40", "age > limit"),
    ],
)
def test_forms(subset):
    assert take_subset(DATA, subset, {"limit": 40}).equals(DATA[OLD])


def test_other_indexes():
    assert take_subset(DATA, None) is DATA
    assert take_subset(DATA, slice(0, 1)).equals(DATA.loc[0:1])
    for index in (list("abacc"), pd.MultiIndex.from_arrays([list("abacc"), range(5)])):
        data = DATA.set_axis(index)
        for subset in (data.age > 40, data.index[data.age > 40]):
            assert take_subset(data, subset).equals(data[data.age > 40])


@pytest.mark.parametrize(
    ("subset", "message"),
    [
        (OLD.astype(int), "True and False"),
        (OLD.to_numpy()[1:], "4 entries for 5 rows"),
        (OLD.iloc[1:], "index of the mask"),
        (OLD.astype("boolean").mask(DATA.age == 20), "missing in rows 3"),
        ([0, 9], "lacks: 9"),
        (OLD & False, "no rows"),
        ([], "no rows"),
        ("age", "True or False"),
        (3, "boolean mask"),
        (np.ones((5, 2), bool), "boolean mask"),
        ([[0], [1]], "subset="),
        (slice("a", "b"), "not a range"),
    ],
)
def test_refusals(subset, message):
    with pytest.raises(mt.MtdesignError, match=message):
        take_subset(DATA, subset)
