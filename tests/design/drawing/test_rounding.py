from collections import Counter

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mtdesign as mt
from mtdesign.design.drawing.lottery import rounded_counts
from tests.design.kinds import firms
from tests.experiments import quietly


def test_counts_keep_their_expectations_and_every_total_is_rounded():
    rng, n = np.random.default_rng(0), 2000
    sizes, stratum = np.array([1, 2, 5, 0, 7, 4, 3]), np.array([0, 0, 0, 1, 1, 2, 2])
    ratios = np.array([[2, 1, 1], [1, 1, 1], [7, 2, 1]])[stratum]
    expected = sizes[:, None] * ratios / ratios.sum(axis=1, keepdims=True)
    draws = np.array([rounded_counts(sizes, ratios, stratum, rng) for _ in range(n)])
    assert (draws.sum(axis=2) == sizes).all()
    for rows in (
        *np.eye(7, dtype=bool),
        *(stratum == s for s in range(3)),
        stratum >= 0,
    ):
        assert (abs((draws - expected)[:, rows].sum(axis=1)) < 1 - 1e-9).all()
    part = expected % 1
    assert (
        abs(draws.mean(axis=0) - expected) <= 4 * np.sqrt(part * (1 - part) / n)
    ).all()


def test_balanced_spares_go_to_every_set_of_arms_alike():
    data = pd.DataFrame({"s": np.repeat(range(1501), 8)})
    frame = mt.randomize(
        data, list("abcdef"), within="s", leftovers="balanced", rng=0
    ).frame
    counts = pd.crosstab(frame.s, frame.arm)
    sets = Counter(map(tuple, counts.to_numpy()))
    assert len(sets) == 15 and stats.chisquare(list(sets.values())).pvalue > 1e-3
    assert np.ptp(counts.sum().to_numpy()) == 1


def test_balanced_spares_favour_no_factor():
    data = pd.DataFrame({"s": np.repeat(range(1500), 6)})
    frame = mt.randomize(
        data, factors=["a", "b"], within="s", leftovers="balanced", rng=0
    ).frame
    # Four of the six pairs of arms split a given factor evenly.
    even = (frame.groupby("s")[["a", "b"]].sum() == 3).mean()
    assert (abs(even - 2 / 3) < 0.05).all()


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"match_on": "x"},
        {"within": "edu"},
        {"match_on": "x + age", "within": "edu"},
        {"cluster": "town", "match_on": "x"},
    ],
    ids=str,
)
@pytest.mark.parametrize("total", [7, 30, 50, 90])
def test_totals_are_exact_and_every_block_holds_both_arms(total, options):
    data = firms(203)
    design = quietly(
        mt.randomize, data, ["none", "cash"], totals={"cash": total}, rng=0, **options
    )
    frame = design.frame.drop_duplicates(options.get("cluster", "id"))
    assert (frame.arm == "cash").sum() == total
    counts = pd.crosstab(frame.block, frame.arm)
    assert counts.to_numpy().sum() == len(frame) and counts.all(axis=None)
    treated = (frame.arm == "cash").groupby(
        frame.edu if "within" in options else frame.block, observed=True
    )
    assert (abs(treated.sum() - treated.size() * total / len(frame)) < 1).all()


def test_totals_keep_the_gain_from_matching():
    data = firms(203)
    frames = [
        mt.randomize(data, [0, 1], totals={1: 60}, match_on="x", rng=seed).frame
        for seed in range(30)
    ]
    gaps = [frame.groupby("arm").x.mean().diff()[1] for frame in frames]
    assert frames[0].groupby("block").size().median() == 4
    assert np.std(gaps) < 0.2 * np.sqrt(1 / 60 + 1 / 143)
    pairs = mt.randomize(data[:200], [0, 1], totals={1: 100}, match_on="x", rng=0)
    assert pairs.blocking.n_blocks == 100 and pairs.blocking.is_optimal


def test_arms_without_a_total_share_the_rest():
    frame = mt.randomize(
        firms(203), list("abc"), totals={"b": 40}, match_on="x", rng=0
    ).frame
    assert sorted(frame.arm.value_counts()) == [40, 81, 82]
    frame = mt.randomize(
        firms(203), factors=["a", "b"], totals={(1, 1): 20}, rng=0
    ).frame
    assert frame.groupby(["a", "b"]).size().tolist() == [61, 61, 61, 20]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "share"),
    [
        ({"totals": {1: 7}, "match_on": "x"}, 7 / 23),
        ({"totals": {1: 7}, "within": "edu"}, 7 / 23),
        ({"leftovers": "balanced", "within": "edu", "match_on": "x"}, 0.5),
        ({"caliper": {"age": 0}, "apart": "sex", "match_on": "x"}, 0.5),
    ],
    ids=["matched totals", "stratified totals", "balanced", "limits"],
)
def test_every_unit_has_the_same_probability(options, share):
    data, n = firms(23), 400
    draws = [
        quietly(mt.randomize, data, [0, 1], rng=seed, **options).frame.arm
        for seed in range(n)
    ]
    assert (
        abs(np.mean(draws, axis=0) - share) < 4 * np.sqrt(share * (1 - share) / n)
    ).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"totals": 60}, "totals= maps"),
        ({"totals": {1: 61}}, "leave some"),
        ({"totals": {0: 30, 1: 30}}, "60 of 61 units"),
        ({"totals": {1: 0.3}}, "whole number"),
        ({"totals": {2: 9}}, "not an arm"),
        ({"totals": {1: 9}, "arms": {0: 2, 1: 1}}, "plain list"),
        ({"totals": {1: 9}, "leftovers": "unassigned"}, "none can stay"),
        ({"leftovers": "balanced", "method": "bernoulli"}, "Coins fix no counts"),
    ],
)
def test_errors(options, message):
    with pytest.raises(mt.MtdesignError, match=message):
        mt.randomize(firms(), **{"arms": [0, 1]} | options)
