"""Summary indices, against the definitions written out."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mtdesign as mt

ITEMS = ["a", "b", "c"]


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    values = rng.normal(size=(80, 1)) * [1, 0.5, 0.2] + rng.normal(size=(80, 3))
    frame = pd.DataFrame(values * [1, 10, 100], rng.permutation(80) + 5, ITEMS)
    return frame.assign(arm=np.arange(80) % 2)


def z_scores(data):
    control = data.loc[data.arm == 0, ITEMS]
    return (data[ITEMS] - control.mean()) / control.std()


def with_gaps(data):
    data.iloc[:6, 0] = data.iloc[4:9, 1] = data.iloc[5, 2] = np.nan
    return data


def test_kling_is_the_mean_of_the_z_scores_that_a_row_has(data):
    before = with_gaps(data).copy()
    found = mt.summary_index(data, ITEMS, reference=data.arm == 0, flip=["b"])
    expected = (z_scores(data) * [1, -1, 1]).mean(axis=1)
    pd.testing.assert_series_equal(found, expected, check_names=False)
    assert np.isnan(found.iloc[5]) and data.equals(before)
    strict = mt.summary_index(data, ITEMS, reference="arm == 0", flip="b", min_items=3)
    assert_allclose(strict, expected.where(data.notna().all(axis=1)))


def test_anderson_is_generalized_least_squares_on_a_constant(data):
    scores = z_scores(data).to_numpy()
    whitening = np.linalg.inv(np.linalg.cholesky(np.cov(scores.T)))
    expected = np.linalg.lstsq(
        whitening @ np.ones((3, 1)), whitening @ scores.T, rcond=None
    )
    found = mt.summary_index(data, ITEMS, reference=data.arm == 0, method="anderson")
    assert_allclose(found, expected[0][0])


def test_anderson_reweights_the_items_that_a_row_has(data):
    scores = z_scores(with_gaps(data))
    weights = np.linalg.inv(scores.cov()).sum(axis=1)
    found = mt.summary_index(data, ITEMS, reference=data.arm == 0, method="anderson")
    assert found.iloc[0] == pytest.approx(
        np.average(scores.iloc[0, 1:], weights=weights[1:])
    )
    assert found.iloc[4] == pytest.approx(scores.c.iloc[4])


@pytest.mark.parametrize("method", ["kling", "anderson"])
def test_order_units_and_dtypes_change_nothing(data, method):
    options = {"reference": with_gaps(data).arm == 0, "method": method}
    expected = mt.summary_index(data, ITEMS, **options)
    changed = data.eval("a = 5 - 1e6 * a").sample(frac=1, random_state=0)
    found = mt.summary_index(changed.convert_dtypes(), ITEMS[::-1], flip="a", **options)
    assert_allclose(found[data.index], expected)


def test_without_a_reference_all_rows_standardize(data):
    found = mt.summary_index(data, ["a"])
    assert_allclose([found.mean(), found.std()], [0, 1], atol=1e-12)


def test_negative_weights_are_told_and_never_divided_by(data):
    data["c"] = data.a + data.b / 10 + data.c / 400
    with pytest.warns(mt.MtdesignWarning, match="'c' has a negative weight"):
        mt.summary_index(data, ITEMS, method="anderson")
    data.iloc[0, 0] = np.nan
    with pytest.raises(mt.DataError, match="cancels the other items"):
        mt.summary_index(data, ITEMS, method="anderson")


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ("a + b", {}, "List the items"),
        (["a", "a"], {}, "listed twice"),
        (["a", "bb"], {}, "Did you mean 'b'"),
        (["a", "b"], {"flip": ["c"]}, "not an item"),
        (["a", "b"], {"min_items": 3}, "more than the 2 items"),
        (["a", "b"], {"method": "pca"}, "Choose from"),
        (["a", "b"], {"reference": "arm"}, "True or False"),
        (["a", "b"], {"reference": [True, False]}, "reference= has 2 entries"),
        (["a", "b"], {"reference": "arm == 7"}, "does not vary in the 0"),
        (["a", "arm"], {"reference": "arm == 0"}, "'arm' does not vary"),
        (["a", "text"], {}, "'text'"),
        (["a", "b", "sum"], {"method": "anderson"}, "follow from each other"),
        (["early", "late"], {"method": "anderson"}, "Fewer than two rows have both"),
    ],
)
def test_bad_input_is_refused(data, columns, options, message):
    data = data.assign(text="yes", sum=data.a + data.b)
    data = data.assign(early=data.a.iloc[:40], late=data.b.iloc[40:])
    with pytest.raises(mt.MtdesignError, match=message):
        mt.summary_index(data, columns, **options)
