import math

import numpy as np
import pandas as pd
import pytest

import mtdesign as mt
from tests.design.kinds import firms
from tests.experiments import quietly


def best_pairs(people, may_pair):
    """Try every matching, and return the most pairs with their least distance."""
    if len(people) < 2:
        return 0, 0.0
    first, *rest = people
    found = [best_pairs(rest, may_pair)]
    for place, other in enumerate(rest):
        if may_pair(first, other):
            n, total = best_pairs(rest[:place] + rest[place + 1 :], may_pair)
            found.append(
                (n + 1, total + math.hypot(first.x - other.x, first.y - other.y))
            )
    return max(found, key=lambda result: (result[0], -result[1]))


@pytest.mark.parametrize("seed", range(30))
def test_as_many_pairs_as_possible_and_then_the_closest(seed):
    rng = np.random.default_rng(seed)
    data = firms(9 + seed % 3, seed)
    data["home"] = rng.choice([1, 2, 3, np.nan], len(data))
    data["y"] *= seed % 2
    gap = int(rng.integers(1, 5))
    blocking = quietly(
        mt.match,
        data,
        "x + y",
        metric="euclidean",
        caliper={"age": gap, "x": 2},
        apart=["home", "town"],
    )

    def may_pair(a, b):
        is_close = abs(a.age - b.age) <= gap and abs(a.x - b.x) <= 2
        return is_close and a.home != b.home and a.town != b.town

    n, total = best_pairs(list(data.itertuples()), may_pair)
    assert blocking.n_blocks == n and blocking.total_distance == pytest.approx(total)
    assert all(
        may_pair(*pair.itertuples()) for _, pair in data.groupby(blocking.labels)
    )
    assert blocking.is_optimal and len(blocking.unmatched) == len(data) - 2 * n


def test_larger_blocks_in_strata_respect_the_limits():
    data = firms(200)
    blocking = quietly(
        mt.match, data, "x", size=3, within="sex", caliper={"age": 1}, apart="edu"
    )
    blocks = data.groupby(blocking.labels)
    assert (blocks.age.agg(np.ptp) <= 1).all() and blocking.n_blocks > 35
    assert (blocks.edu.nunique() == 3).all() and (blocks.sex.nunique() == 1).all()


def test_the_unmatched_are_named_assigned_and_analysed():
    data = firms(40).set_axis([f"u{i}" for i in range(40)])
    data.loc[["u3", "u7"], "age"] = 60, 90
    options = {"match_on": "x", "caliper": {"age": 9}, "rng": 0}
    with pytest.warns(mt.MtdesignWarning, match="2 units of 40 .* 'u3', 'u7'"):
        design = mt.randomize(data, [0, 1], **options)
    assert list(design.blocking.unmatched) == ["u3", "u7"]
    assert quietly(design.model("y", design.frame).fit).nobs == 40
    assert "age within 9" in str(design.summary())
    frame = quietly(mt.randomize, data, [0, 1], leftovers="unassigned", **options).frame
    assert list(frame.index[frame.arm.isna()]) == ["u3", "u7"]


def test_clusters_are_limited_by_their_means():
    data = firms(80).eval("region = town // 10")
    frame = quietly(
        mt.randomize,
        data,
        [0, 1],
        match_on="x",
        cluster="town",
        caliper={"age": 1},
        apart="region",
    ).frame
    blocks = frame.groupby("town")[["age", "block", "region"]].mean().groupby("block")
    assert (blocks.age.agg(np.ptp) <= 1).all() and (blocks.region.nunique() == 2).all()


@pytest.mark.parametrize(
    ("values", "gap"),
    [
        ([1.2, 1.3], 0.1),
        (np.array([1.3, 1.4], dtype="f4"), 0.1),
        (pd.to_datetime(["2020-01-01", "2020-01-08"]), 7),
        ([True, False], 1),
    ],
)
def test_a_gap_equal_to_the_caliper_is_allowed(values, gap):
    data = pd.DataFrame({"x": [0, 1], "v": values})
    assert mt.match(data, "x", caliper={"v": gap}).n_blocks == 1
    with pytest.raises(mt.DesignError, match="No block can be formed"):
        mt.match(data, "x", caliper={"v": 0.99 * gap})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"caliper": 0.2}, "caliper= maps"),
        ({"caliper": {"age": -1}}, "at least 0"),
        ({"caliper": {"age": np.nan}}, "at least 0"),
        ({"caliper": {"agee": 1}}, "Did you mean 'age'"),
        ({"caliper": {"sex": 1}}, "use within="),
        ({"caliper": {"gappy": 1}}, "needs every value"),
        ({"apart": "sex", "cluster": "town"}, "varies within a cluster"),
        ({"apart": "sex", "match_on": None}, "need match_on="),
    ],
)
def test_errors(options, message):
    data = firms().assign(gappy=lambda frame: frame.x.drop(3))
    with pytest.raises(mt.MtdesignError, match=message):
        mt.randomize(data, [0, 1], **{"match_on": "x"} | options)
