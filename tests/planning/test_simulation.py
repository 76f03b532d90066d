import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from dask.distributed import Client, LocalCluster

import mtdesign as mt
from mtdesign.planning.schemes import assign
from tests.experiments import quietly

OUTCOMES = {"control": "y0", "treated": "y1"}
PAIRS = {"pairs": mt.Scheme("matched", "x")}


def population(rng):
    x, noise = rng.normal(size=(2, 160))
    return pd.DataFrame(
        {"x": x, "z": noise, "y0": 2 * x + noise, "y1": 0.4 + 3 * x + noise}
    )


def halves(frame, rng):
    return frame.x > 0


def small_study(executor=None, designs=PAIRS | {"halves": halves}):
    procedures = {"exact": {}, "test": {"method": "randomization", "n_resamples": 99}}
    return mt.simulate(
        population,
        designs,
        OUTCOMES,
        procedures=procedures,
        n_simulations=30,
        rng=5,
        executor=executor,
    )


@pytest.mark.slow
def test_measures_match_the_theory():
    table = mt.simulate(
        population,
        PAIRS | {"complete": mt.Scheme("complete")},
        OUTCOMES,
        procedures=["exact", "HC1"],
        n_simulations=400,
        rng=0,
    ).droplevel("term")
    for design, variance in (("pairs", (2 + 1 / 2) / 80), ("complete", 15 / 80)):
        row = table.loc[design, "exact"]
        assert row.truth == pytest.approx(0.4, abs=4 / np.sqrt(160 * 400))
        assert (
            abs(row.bias) < 4 * row.bias_se and abs(row.mse - variance) < 4 * row.mse_se
        )
        assert abs(
            row["size"] - 0.05
        ) < 4 * row.size_se and row.coverage == pytest.approx(1 - row["size"])
    assert table.coverage["pairs", "HC1"] > 0.99
    assert table.power["pairs", "exact"] > 3 * table.power["complete", "exact"]


@pytest.mark.slow
def test_any_executor_gives_the_same_table():
    expected = small_study()
    spawn = multiprocessing.get_context("spawn")
    for executor in (ThreadPoolExecutor(2), ProcessPoolExecutor(2, spawn)):
        with executor:
            pd.testing.assert_frame_equal(
                small_study(executor), expected, check_exact=True
            )
    pd.testing.assert_frame_equal(
        small_study(designs={"halves": halves}),
        expected.loc[["halves"]],
        check_exact=True,
    )


@pytest.mark.slow
def test_a_local_dask_cluster_gives_the_same_table():
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        pd.testing.assert_frame_equal(
            small_study(client.get_executor()), small_study(), check_exact=True
        )


@pytest.mark.slow
def test_a_baseline_with_added_effects_and_adjustment():
    table = mt.simulate(
        population(np.random.default_rng(0)),
        {"unequal": mt.Scheme("matched", "x", arms={"loan": 1, "none": 2, "cash": 1})},
        "y0",
        effects={"none": 0, "cash": 1, "loan": 3},
        contrasts={"cash": {"cash": 1, "none": -1}},
        procedures={"plain": {}, "adjusted": {"covariates": "z"}},
        n_units=120,
        n_simulations=60,
        rng=0,
    )
    assert table.truth.tolist() == pytest.approx([1, 1])
    assert (abs(table.bias) < 4 * table.bias_se).all()
    assert table.mse.iloc[1] < table.mse.iloc[0] / 4


def test_truth_follows_the_estimand():
    frame = pd.DataFrame(
        {"id": range(40), "x": range(40), "n": [1, 9] * 20, "y0": np.sin(range(40))}
    )
    frame["y1"] = frame.y0 + (frame.n == 9)
    procedures = {
        name: {"estimand": name} for name in ("size-weighted", "equal-weighted")
    }
    table = mt.simulate(
        frame,
        PAIRS,
        OUTCOMES,
        procedures=procedures,
        cluster="id",
        cluster_size="n",
        n_simulations=2,
        rng=0,
    )
    assert table.truth.tolist() == pytest.approx([0.9, 0.5])


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (["complete"], {"rng": 1}, "pass it to simulate"),
        (["strata", "x"], {"within": "g"}, "takes no within="),
        (["matched", "x"], {"match_on": "z"}, "takes no match_on="),
        (["complete"], {"method": "bernoulli"}, "The kind sets it"),
        (["complete"], {"caliper": {"x": 1}}, "applies to a 'matched'"),
        (["matched", "x"], {"replicate": 2}, "Did you mean 'replicates'"),
        (["matched", "x"], {"n_strata": 9}, "belongs to a 'strata'"),
        (["rerandomized", "x"], {"within": "g"}, "takes no keywords"),
    ],
)
def test_a_schemes_keywords_are_checked(arguments, options, message):
    with pytest.raises(mt.FormulaError, match=message):
        mt.Scheme(*arguments, **options)


def test_truth_follows_the_sampling_weights():
    frame = pd.DataFrame({"x": range(40), "w": [1, 9] * 20, "y0": np.sin(range(40))})
    frame["y1"] = frame.y0 + (frame.w == 9)
    procedures = {
        "weighted": {"weights": "w", "incomplete": "drop"},
        "slopes": {"covariates": "x", "slopes": "arm"},
    }
    designs = {"complete": mt.Scheme("complete")}
    table = quietly(
        mt.simulate, frame, designs, OUTCOMES, procedures=procedures, n_simulations=2
    )
    assert table.truth.tolist() == pytest.approx([0.9, 0.5])


def test_comparison_designs():
    rng = np.random.default_rng(0)
    frame, shared = (
        population(rng),
        {"factors": {"a": [0, 1], "b": [0, 1]}, "cluster": None},
    )

    def draw(*arguments, **options):
        return assign(mt.Scheme(*arguments, **options), frame, shared, rng).frame

    by_x = draw("factor-pairs", "x", factor="b").sort_values("x")
    assert (by_x.b.to_numpy().reshape(-1, 2).sum(axis=1) == 1).all()
    assert not (by_x.a.to_numpy().reshape(-1, 2).sum(axis=1) == 1).all()
    strata = draw("strata", "x")
    assert (
        strata.groupby([pd.qcut(strata.x, 4, labels=False), "a", "b"]).size() == 10
    ).all()
    redrawn = draw("rerandomized", "x", acceptance=0.04)
    assert (redrawn.groupby(["a", "b"]).size() == 40).all()
    # The central 20% and 4% of a standard normal end at 0.2534 and 0.0502.
    for sign, limit in (
        (redrawn.a, 0.2534),
        (redrawn.b, 0.2534),
        (redrawn.a ^ redrawn.b, 0.0502),
    ):
        assert abs(
            frame.x.groupby(sign).mean().diff().iloc[1]
        ) < limit * frame.x.std() * np.sqrt(4 / 160)
    assert draw("bernoulli").groupby(["a", "b"]).size().nunique() > 1


def test_failures_are_counted_and_reported():
    frame = population(np.random.default_rng(0))[:6]
    with pytest.warns(
        mt.MtdesignWarning, match="of 40 replications of 'coin' .* by 'exact', 'HC1',"
    ):
        table = mt.simulate(
            frame,
            {"coin": mt.Scheme("bernoulli")},
            OUTCOMES,
            procedures=["exact", "HC1"],
            n_simulations=40,
            rng=0,
        )
    assert 0 < table.n_simulations.iloc[0] < 40
    with pytest.raises(mt.DesignError, match="2 of 2 replications"):
        mt.simulate(frame[:2], PAIRS, OUTCOMES, n_simulations=2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"designs": ["matched"]}, "designs maps"),
        ({"outcomes": "y0"}, "outcomes maps"),
        ({"outcomes": {0: "y0", 1: "y2"}}, "no column 'y2'"),
        ({"procedures": ["hc1"]}, "Did you mean 'HC1'"),
        ({"procedures": {"a": {"covariate": "z"}}}, "Did you mean 'covariates'"),
        (
            {"procedures": {"a": {"estimator": "fixed-effects"}}},
            "MatchedTuplesModel has no option 'estimator'",
        ),
        ({"effects": {"treatd": 1}}, "Did you mean 'treated'"),
        ({"takeup": "z"}, "takeup maps"),
        ({"designs": {"a": mt.Scheme("complete", arms=[0, 1])}}, "same arms"),
        ({"n_units": 10}, "subsamples a DataFrame"),
    ],
)
def test_errors(options, message):
    with pytest.raises(mt.MtdesignError, match=message):
        mt.simulate(
            population,
            **({"designs": PAIRS, "outcomes": OUTCOMES, "n_simulations": 2} | options),
        )
