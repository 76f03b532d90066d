import numpy as np
import pandas as pd
import pytest
from statsmodels.stats.power import NormalIndPower

import mtdesign as mt
from tests.experiments import quietly


def test_complete_randomization_is_statsmodels_figure():
    table = mt.solve_power(
        effect=0.6, n_blocks=70, sd=2, r2=0.4, arms={"a": 1, "b": 2}
    ).table
    assert table.power["complete"] == pytest.approx(
        NormalIndPower().power(0.3, 70, 0.05, ratio=2)
    )
    assert table.n_units.tolist() == [210, 210]


def test_the_three_questions_agree():
    options = {"r2": 0.3, "effect_sd": 0.2, "factors": ["a", "b", "c"], "replicates": 2}
    effect = mt.solve_power(n_blocks=40, power=0.9, **options).effect
    assert mt.solve_power(effect=effect, n_blocks=40, **options).power == pytest.approx(
        0.9
    )
    assert mt.solve_power(effect=effect, power=0.9, **options).n_blocks == 40
    assert mt.solve_power(effect=0.999 * effect, power=0.9, **options).n_blocks == 41


def test_variance_of_the_tuples_papers_proposition_a_1():
    plan = mt.solve_power(
        effect=1,
        n_blocks=50,
        r2=0.5,
        sd={0: 1, 1: 2, 2: 3},
        effect_sd=1.6,
        arms={0: 2, 1: 1, 2: 1},
        contrast={2: 1, 0: -1},
    )
    assert 50 * plan.std_err**2 == pytest.approx(0.5 * 9 + 0.5 / 2 + 2.56 / 4)


def test_unequal_deviations_make_the_effect_vary():
    options = {"effect": 0.3, "n_blocks": 100, "r2": 0.8, "sd": {0: 1, 1: 2}}
    # Unexplained: 0.2 (1 + 4). The effect is sqrt(0.8) times a standard covariate.
    assert 100 * mt.solve_power(**options).std_err ** 2 == pytest.approx(1 + 0.8 / 2)
    with pytest.warns(mt.MtdesignWarning, match="least possible, 0.894"):
        impossible = mt.solve_power(effect_sd=0, **options)
    assert impossible.power == pytest.approx(mt.solve_power(**options).power)


def test_half_the_compliers_need_four_times_the_blocks():
    plain = mt.solve_power(effect=0.3, n_blocks=100, r2=0.5)
    for takeup in (0.5, {0: 0.2, 1: 0.7}):
        partial = mt.solve_power(effect=0.3, n_blocks=400, r2=0.5, takeup=takeup)
        assert partial.table.power.tolist() == pytest.approx(plain.table.power.tolist())
        assert "50%" in repr(partial)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"sd": {0: 1, 1: 2}},
        {"takeup": {0: 0.1, 1: 0.7}},
        {"attrition": {0: 0.3, 1: 0.1}},
    ],
    ids=["deviations", "take-up", "attrition"],
)
def test_options_against_simulation(options):
    plan = mt.solve_power(n_blocks=300, power=0.8, r2=0.8, **options)
    given = {
        "sd": {0: 1, 1: 1},
        "takeup": {0: 0, 1: 1},
        "attrition": {0: 0, 1: 0},
    } | options

    def population(rng):
        x, noise = rng.normal(size=(2, 600))
        willing, luck = rng.random((2, 600))
        columns = {"x": x}
        for arm in (0, 1):
            columns[f"d{arm}"] = willing < given["takeup"][arm]
            y = (
                given["sd"][arm] * (0.8**0.5 * x + 0.2**0.5 * noise)
                + plan.effect * columns[f"d{arm}"]
            )
            columns[f"y{arm}"] = np.where(luck < given["attrition"][arm], np.nan, y)
        return columns

    row = quietly(
        mt.simulate,
        population,
        {"pairs": mt.Scheme("matched", "x")},
        {0: "y0", 1: "y1"},
        takeup={0: "d0", 1: "d1"} if "takeup" in options else None,
        n_simulations=200,
        rng=0,
    ).iloc[0]
    assert row.truth == pytest.approx(plan.effect, rel=0.05)
    assert abs(row.power - 0.8) < 4 * row.power_se
    assert row.length / 3.92 == pytest.approx(plan.std_err, rel=0.03)


def clusters(rng):
    x, shock, within = rng.normal(size=(3, 200))
    size = rng.choice([10, 90], 200)
    y = (
        np.sqrt(0.3) * (np.sqrt(0.6) * x + np.sqrt(0.4) * shock)
        + np.sqrt(0.7 / 5) * within
    )
    return pd.DataFrame({"id": range(200), "x": x, "size": size, "y": y})


@pytest.mark.slow
@pytest.mark.parametrize("match_on_size", [False, True])
def test_cluster_variances_against_simulation(match_on_size):
    plan = mt.solve_power(
        effect=0.2,
        n_blocks=100,
        r2=0.6,
        cluster_size=50,
        size_cv=0.8,
        icc=0.3,
        sampled=5,
        match_on_size=match_on_size,
    )
    designs = {
        "matched": mt.Scheme("matched", "x", match_on_size=match_on_size),
        "complete": mt.Scheme("complete"),
    }
    table = quietly(
        mt.simulate,
        clusters,
        designs,
        "y",
        effects={0: 0, 1: 0.2},
        cluster="id",
        cluster_size="size",
        n_simulations=200,
        rng=0,
    )
    for name in designs:
        row, expected = table.loc[name].iloc[0], plan.table.loc[name]
        assert abs(row.power - expected.power) < 4 * row.power_se
        assert row.length / 3.92 == pytest.approx(expected.std_err, rel=0.03)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_blocks": 9}, "exactly two"),
        ({"power": 0.01}, "power must lie between"),
        ({"effect": 0}, "not zero"),
        ({"r2": 1.2}, "r2 must lie between 0 and 1"),
        ({"effect_sd": 3}, "more than the matching covariates can carry"),
        ({"icc": 0.1}, "need cluster_size"),
        ({"cluster_size": 20}, "give icc"),
        ({"contrast": {1: 1}}, "sum to zero"),
        ({"takeup": 0}, "takeup must lie between"),
        ({"takeup": {0: 0.3, 1: 0.3}}, "shares differ"),
        ({"attrition": 15}, "attrition in every arm must lie between"),
        ({"sd": {0: 1}}, "no entry for arm 1"),
    ],
)
def test_errors(options, message):
    with pytest.raises(mt.MtdesignError, match=message):
        mt.solve_power(**({"effect": 0.3, "power": 0.8, "r2": 0.5} | options))
