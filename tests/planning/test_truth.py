"""What `simulate` takes as the truth."""

import numpy as np
import pandas as pd
import pytest

import mtdesign as mt
from tests.experiments import quietly

PAIRS, BOTH = {"pairs": mt.Scheme("matched", "x")}, {0: "y0", 1: "y1"}
X, NOISE, OTHER = np.random.default_rng(0).normal(size=(3, 60))
UNITS = pd.DataFrame({"x": X, "y0": X + NOISE, "y1": 2 * X + NOISE + 1})
UNITS = UNITS.assign(took=1.0 * (X > -0.5), always=1.0 * (X > 1))


def run(frame, outcomes=BOTH, designs=PAIRS, **options):
    options = {"n_simulations": 2, "rng": 0, "procedures": ["exact-small"]} | options
    return mt.simulate(frame, designs, outcomes, **options)


def told(*arguments, **options):
    """Return the table, and the warnings that come before the replications' own."""
    with pytest.warns(mt.MtdesignWarning) as seen:
        table = run(*arguments, **options)
    own = [w for w in seen if "replications" not in str(w.message)]
    return table, " ".join(f"{w.category.__name__}: {w.message}" for w in own)


@pytest.mark.parametrize("lost", [["y1"], ["y0", "y1"]])
def test_the_stayers_are_not_the_truth(lost):
    frame = UNITS.copy()
    frame.loc[frame.y1 < 0, lost] = np.nan
    procedures = {"t": {}, "test": {"method": "randomization", "n_resamples": 39}}
    table, said = told(frame, procedures=procedures)
    assert "AttritionWarning" in said and "truth={0: ..., 1: ...}" in said
    assert table[["truth", "bias", "mse", "size", "coverage_se"]].isna().all(axis=None)
    known, said = told(frame, procedures=procedures, truth={0: 0, 1: 1})
    assert not said and known.truth.tolist() == [1, 1]
    assert known[["power", "length"]].equals(table[["power", "length"]])


def test_a_constant_effect_shows_the_bias_of_losses():
    def population(rng):
        x, noise = rng.normal(size=(2, 60))
        return {
            "x": x,
            "y0": x + noise,
            "y1": np.where(noise < 0, np.nan, x + noise + 2),
        }

    table, said = told(population, n_simulations=30)
    row = table.iloc[0]
    assert "taken as the truth" in said and row.truth == pytest.approx(2)
    # The mean of a normal's upper half.
    assert abs(row.bias - np.sqrt(2 / np.pi)) < 4 * row.bias_se


def test_only_what_depends_on_the_lost_is_unknown():
    frame = UNITS.assign(y2=UNITS.y1.where(X > -1))
    table, _ = told(frame, BOTH | {2: "y2"})
    assert table.truth.iloc[0] == pytest.approx(1 + X.mean())
    assert np.isnan(table.truth.iloc[1])
    table, said = told(frame, "y2", effects={0: 0, 1: 3})
    assert table.truth.tolist() == [3] and not said
    table, said = told(frame, "y2", effects={0: 0, 1: 3}, contrasts={"level": [0, 1]})
    assert table.truth.isna().all() and "truth=" in said


def test_each_design_has_the_truth_of_its_own_clusters():
    frame = UNITS.assign(c=np.arange(60) // 2, n=np.repeat([2, 18] * 15, 2))
    frame["y1"] = frame.y0 + (frame.n == 18)
    clusters = {"cluster": "c", "cluster_size": "n"}
    own = {"pairs": mt.Scheme("matched", "x", **clusters)}
    table = run(frame, designs=own | {"rows": mt.Scheme("complete")})
    assert table.truth.tolist() == pytest.approx([0.9, 0.5])
    for options in ({}, {"n_units": 20}):
        pd.testing.assert_frame_equal(
            run(frame, designs=own, **options), run(frame, **clusters, **options)
        )


@pytest.mark.parametrize("takeup", [{1: "took"}, {0: "always", 1: "took"}])
@pytest.mark.parametrize("effects", [{0: 0, 1: 0.7}, {1: 5.7, 0: 5}])
def test_effects_go_to_those_who_take_the_treatment(takeup, effects):
    by_hand = UNITS.assign(
        y0=UNITS.y0 + effects[0] + 0.7 * UNITS.always * (0 in takeup),
        y1=UNITS.y0 + effects[0] + 0.7 * UNITS.took,
    )
    expected = run(by_hand, {arm: BOTH[arm] for arm in effects}, takeup=takeup)
    assert expected.truth.tolist() == pytest.approx([0.7])
    for truth in (None, 0):
        found = run(UNITS, "y0", effects=effects, takeup=takeup, truth=truth)
        pd.testing.assert_frame_equal(found, expected)


def test_outcomes_that_ignore_take_up_do_not_inflate_the_truth():
    table, said = told(UNITS.assign(y1=UNITS.y0 + 0.7), takeup={1: "took"})
    assert "InferenceWarning" in said and "if assigned to that arm" in said
    assert table.truth.tolist() == pytest.approx([0.7])
    noisy = UNITS.assign(y1=UNITS.y0 + 0.7 * UNITS.took + OTHER)
    expected = (noisy.y1 - noisy.y0).mean() / UNITS.took.mean()
    assert run(noisy, takeup={1: "took"}).truth.tolist() == pytest.approx([expected])


def test_take_up_with_losses():
    frame = UNITS.assign(y1=(UNITS.y0 + UNITS.took * X).where(NOISE < 1))
    assert told(frame, takeup={1: "took"})[0].truth.isna().all()
    table = quietly(run, frame, takeup={1: "took"}, truth={0: 0, 1: 0.5})
    assert table.truth.tolist() == pytest.approx([0.5 / UNITS.took.mean()])
    frame["took"] = frame.took.where(NOISE < 1)
    table, said = told(frame, takeup={1: "took"}, truth={0: 0, 1: 0.5})
    assert table.truth.isna().all() and "their take-up" in said


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"truth": 0.3}, "truth maps each arm"),
        ({"truth": {0: 0, 1: np.nan}}, "truth maps each arm"),
        ({"effects": 0.3}, "effects maps each arm"),
        (
            {"outcomes": "y0", "effects": {0: 0, 1: 1}, "truth": {0: 0, 1: 1}},
            "before effects= are added",
        ),
        ({"outcomes": BOTH | {2: "y1"}, "takeup": {1: "took"}}, "needs two arms"),
        ({"n_simulations": 10**12}, "n_simulations must lie between"),
        (
            {"procedures": {"a": {"method": "randomization", "n_resamples": 10**9}}},
            "n_resamples must lie between",
        ),
    ],
)
def test_refusals(options, message):
    with pytest.raises(mt.MtdesignError, match=message):
        run(UNITS, **options)


def test_one_stated_truth_for_two_estimands_warns():
    def villages(rng):
        village = np.arange(80) // 2
        size, y = rng.integers(5, 50, 40)[village], rng.normal(size=80)
        return pd.DataFrame({"v": village, "n": size, "y0": y, "y1": y + size / 10})

    with pytest.warns(mt.InferenceWarning, match="differ in estimand"):
        mt.simulate(
            villages,
            {"pairs": mt.Scheme("matched", "n")},
            {"c": "y0", "t": "y1"},
            cluster="v",
            cluster_size="n",
            truth={"c": 0, "t": 3.325},
            procedures={
                "size": {"method": "exact-small"},
                "equal": {"method": "exact-small", "estimand": "equal-weighted"},
            },
            n_simulations=2,
            rng=0,
        )
