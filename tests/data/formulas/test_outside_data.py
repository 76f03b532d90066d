import numpy as np
import pytest

import mtdesign as mt
from tests.experiments import experiment


def positive(values):
    return np.where(values > 0, 1.0, 0.0)


def score(row):
    return float(row["y"] > 0)


def build(outcome, data):
    scope = {"df": data, "s": data.y, "positive": positive, "score": score}
    formula = f"{outcome} ~ arm + block(block)"
    return mt.MatchedTuplesModel.from_formula(formula, data, eval_env=scope)


@pytest.mark.parametrize(
    "outcome",
    [
        "positive(df.y)",
        "positive(s)",
        "np.digitize(df['y'], [0])",
        "df[['y', 'z']].sum(axis=1)",
        "df.iloc[:, -2:].sum(axis=1)",
        "df.apply(score, axis=1)",
    ],
)
def test_lost_units_that_are_scored_through_a_variable_are_counted(outcome):
    data = experiment([(1, 1)] * 40, lost=0.1)
    with pytest.warns(mt.AttritionWarning, match=f"to {data.y.isna().sum()} rows"):
        build(outcome, data)


def test_gaps_in_columns_that_are_not_read_are_no_matter():
    data = experiment([(1, 1)] * 40, lost=0.1)
    assert build("positive(df.z - df.z.mean())", data).fit("exact-small").nobs == 80


@pytest.mark.parametrize("outcome", ["I((y > 0) & (z < 0))", "np.where(z < 0, y, 0)"])
def test_lost_units_that_another_column_settles_are_counted(outcome):
    data = experiment([(1, 1)] * 80, lost=0.2)
    n_settled = (data.y.isna() & (data.z >= 0)).sum()
    with pytest.warns(mt.AttritionWarning) as said:
        build(outcome, data)
    text = " ".join(str(w.message) for w in said)
    assert f"to {n_settled} rows" in text and ".where(y.notna())" in text


def test_a_skip_pattern_is_no_loss():
    data = experiment([(1, 1)] * 40)
    data["y"] = data.y.where(data.z < 0)
    assert build("np.where(z < 0, y, 0)", data).fit("exact-small").nobs == 80
