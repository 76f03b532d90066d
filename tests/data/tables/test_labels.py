"""Labels get one order, whichever way they are stored and read."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import mtdesign as mt
from mtdesign.data.tables import labels as natural_order
from mtdesign.data.tables.labels import combine, ordered_labels

N = 3000
DTYPES = [object, "string[python]", "string[pyarrow]", "large_string[pyarrow]"]
RNG = np.random.default_rng(0)
NUMBERS = RNG.permutation(N)
KINDS = {
    "counted": [f"pair{i}" for i in NUMBERS],
    "digits": [str(7 * i) for i in NUMBERS],
    "padded": [f"B{i:06}" for i in NUMBERS],
    "padded too little": [f"B{i:03}" for i in NUMBERS],
    "nested": [f"v{i // 97}-p{i % 97:02} x" for i in NUMBERS],
    "long": [RNG.bytes(20).hex() for _ in range(N)],
    "ragged": ["q" + "".join(RNG.choice(list("19a!Z"), 1 + i % 12)) for i in NUMBERS],
    "zeros": ["q" + "".join(RNG.choice(list("001a"), 1 + i % 12)) for i in NUMBERS],
    "accents": [f"école {i}" for i in NUMBERS],
    "very long": ["x" * 70 + str(i) for i in NUMBERS],
}


def by_hand(text):
    pieces = re.split("([0-9]+)", text)
    return [int(p) if place % 2 else p for place, p in enumerate(pieces)], text


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("kind", KINDS)
def test_natural_order(kind, dtype, monkeypatch):
    monkeypatch.setattr(natural_order, "_BATCH", 1700)
    half = pd.Series(KINDS[kind], dtype=dtype)
    column = pd.concat([half, half[::-1]])[3:]
    expected = sorted(set(column), key=by_hand)
    is_plain = kind not in ("zeros", "accents", "very long")
    assert (natural_order.natural_ranks(column) is not None) == is_plain
    for gap in (None, "", " "):
        for texts in (column, pd.concat([column, pd.Series([gap], dtype=dtype)])):
            labels = ordered_labels(texts)
            assert labels.levels.tolist() == expected
            assert (
                labels.levels[labels.codes[: len(column)]].tolist() == column.tolist()
            )
            assert (labels.codes[len(column) :] == -1).all()


def test_many_labels_keep_the_rules_of_few():
    for numbers in (NUMBERS - 50, NUMBERS / 4):
        labels = ordered_labels(pd.Series(numbers).astype(str))
        assert_array_equal(labels.codes, NUMBERS)
    twins = ordered_labels(pd.Series([*KINDS["counted"], "pair07"]))
    assert twins.levels[7:10].tolist() == ["pair7", "pair07", "pair8"]
    with pytest.raises(mt.DataError, match="differ only in spaces"):
        ordered_labels(pd.Series([*KINDS["counted"], "pair7 "]))


@pytest.mark.parametrize("step", [1, 5, 10**9, -(2**51)])
@pytest.mark.parametrize("dtype", ["int64", "Int64", "category"])
def test_integers(step, dtype):
    values = np.tile(NUMBERS, 2) * step - 17
    labels = ordered_labels(pd.Series(values).astype(dtype))
    levels, codes = np.unique(values, return_inverse=True)
    assert_array_equal(labels.codes, codes)
    assert_array_equal(labels.levels, levels)


def test_combinations_sort_by_the_first_column():
    site, pair = pd.Series([2, 1, 2, None, 1]), pd.Series(["a", "b", "a", "a", "a"])
    labels = combine([ordered_labels(site), ordered_labels(pair)])
    assert labels.codes.tolist() == [2, 1, 2, -1, 0]
    assert labels.levels.tolist() == [(1, "a"), (1, "b"), (2, "a")]
