import re

import numpy as np
import pandas as pd
import pytest

import mtdesign as mt
from tests.experiments import fit, quietly
from tests.inference.checks.trials import PLAIN, STRATA, padded, panel, said, trial

PAIRS = trial(50)
LONG = panel(PAIRS)


@pytest.mark.parametrize(
    ("data", "block", "call"),
    [
        (LONG, "b", "cluster(id)"),
        (LONG, "b, wave", "keep in block() only"),
        (LONG.assign(bw=LONG.wave * 100 + LONG.b), "bw", "cluster(id)"),
        (LONG.set_index(["id", "wave"]), "b", "cluster(id)"),
        (LONG.assign(id="p" + LONG.id.astype(str)), "b", "cluster(id)"),
        (LONG.assign(id=LONG.id.astype("category")), "b", "cluster(id)"),
        (LONG.assign(id=LONG.id.mask(LONG.id < 5)), "b", "cluster(id)"),
        (LONG.assign(id=LONG.id % 2), "b", "cluster(b, id)"),
        (LONG.rename(columns={"id": "case no"}), "b", "cluster(Q('case no'))"),
        (LONG.drop(columns="id"), "b", "with the id of the unit"),
        (padded(LONG.rename(columns={"id": "k"})), "b", "cluster(k)"),
        (LONG.sample(frac=0.9, random_state=0), "b", "cluster(id)"),
    ],
)
def test_a_panel_without_its_cluster_is_named(data, block, call):
    assert call in said(data, f"y ~ t + block({block})")


def test_the_widening_is_near_that_of_the_right_fit():
    data = panel(trial(400))
    stated = float(re.search(r"about ([\d.]+) times", said(data))[1])
    right = fit(data, PLAIN + " + cluster(id)").bse / quietly(fit, data, PLAIN).bse
    assert stated == pytest.approx(right.iloc[0], rel=0.2)


def test_few_villages_are_named_even_if_their_effects_are_faint():
    data = panel(trial(8).rename(columns={"id": "village"}), range(30), "member")
    found = []
    for seed in range(10):
        rng = np.random.default_rng(seed)
        y = rng.normal(0, 0.2, 16)[data.village] + rng.normal(size=len(data))
        found.append("cluster(village)" in said(data.assign(y=y)))
    assert np.mean(found) >= 0.8


def test_the_coarsest_unit_is_named_and_the_right_fit_is_silent():
    people = panel(PAIRS.rename(columns={"id": "village"}), name="member")
    data = panel(people.assign(person=range(len(people))), (1, 2))
    assert "add cluster(village)" in said(data)
    assert "cluster(village) instead" in said(data, PLAIN + " + cluster(person)")
    assert not said(data, PLAIN + " + cluster(village)")


@pytest.mark.parametrize("block", ["b", "wave, b", "s", "1"])
def test_a_large_panel_is_found_from_a_sample(block):
    data = padded(panel(trial(6000)).assign(s=lambda d: d.b % 3), 20)
    model = STRATA if block in ("s", "1") else mt.MatchedTuplesModel
    found = said(data, f"y ~ t + block({block})", model)
    assert "36,000 rows form 12,000 groups" in found


def test_groups_that_do_not_matter_or_are_no_units_pass():
    rng = np.random.default_rng(0)
    data = trial(4, [0, 1] * 100)
    version = rng.integers(3, size=800)
    data = data.assign(
        dose=data.t * rng.integers(1, 30, 800),
        version=3 * data.t + version,
        took=data.t.mask(data.id < 5, 0),
        y=data.y + version,
    )
    assert not said(data, model=STRATA)
    long = panel(trial(300))
    assert not said(long.assign(y=rng.normal(size=len(long))))
    counts = rng.poisson(10 + 60 * data.t)
    assert not said(data.assign(y=counts, log_y=np.log(counts + 1)), model=STRATA)


@pytest.mark.parametrize(
    ("data", "block"),
    [
        (PAIRS, "b"),
        (trial(8), "b"),
        (PAIRS[["b", "t"]].assign(y=PAIRS.y > 0), "b"),
        (PAIRS[["t", "y"]], "1"),
        (PAIRS.assign(y=PAIRS.y > 0, b=PAIRS.b % 3), "b % 3"),
        (trial(9000), "b"),
    ],
)
@pytest.mark.parametrize("times", [2, 3])
def test_copies_are_counted(data, block, times):
    model = mt.MatchedTuplesModel if block == "b" else STRATA
    formula, n = f"y ~ t + block({block})", len(data)
    found = said(pd.concat([data] * times), formula, model)
    assert found.startswith(f"{(times - 1) * n:,} of the {times * n:,} rows")
    assert "drop_duplicates" in found and "cluster(" not in found
    assert not said(data, formula, model)


def test_some_copies_and_copies_that_differ_in_a_column():
    assert "10 of the 110" in said(pd.concat([PAIRS, PAIRS.iloc[::10]]))
    merged = PAIRS[["b", "t", "y"]].merge(pd.DataFrame({"crop": [1, 2]}), how="cross")
    assert "exact value of 'y'" in said(merged)


@pytest.mark.parametrize("seed", range(4))
def test_coarse_outcomes_repeat_by_chance(seed):
    for arms, block in [([0, 0, 1, 1], "b"), ([0, 1] * 8, "b"), ([0, 1] * 8, "1")]:
        data = trial(30, arms, seed)
        model = STRATA if len(arms) > 4 else mt.MatchedTuplesModel
        for y in (data.y > 1.5, data.y.round(1), (5 * data.y).round() + 0.3 * data.t):
            bare = data[["b", "t"]].assign(y=y)
            assert not said(bare, f"y ~ t + block({block})", model)


@pytest.mark.parametrize(
    "formula", [PLAIN + " + cluster(id, wave)", "I(y - id % 2) ~ t + block(b)"]
)
def test_an_id_that_the_formula_reads_may_still_be_the_unit(formula):
    assert "cluster(id)" in said(panel(trial(60)), formula)


def test_the_advice_on_copies_keeps_the_ids_of_an_index():
    data = trial(4, (0, 1) * 40).eval("y = y > 1").drop(columns="x").set_index("id")
    twice = pd.concat([data, data])
    assert "data.reset_index().drop_duplicates()" in said(twice, model=STRATA)
