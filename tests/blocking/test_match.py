import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import mahalanobis

import mtdesign as mt

DATA = mt.datasets.baseline(61)


def members(blocking):
    return {
        frozenset(rows)
        for rows in blocking.labels.groupby(blocking.labels).groups.values()
    }


def test_labels():
    data = DATA.set_index("firm").sample(frac=1, random_state=0)
    blocking = mt.match(data, "income + age")
    assert blocking.labels.index.equals(data.index) and blocking.labels.dtype == "Int64"
    assert blocking.labels.value_counts().sort_index().to_dict() == dict.fromkeys(
        range(1, 31), 2
    )
    assert blocking.is_optimal and "1 unit left out" in repr(blocking)
    assert members(blocking) == members(
        mt.match(DATA.set_index("firm"), ["income", "age"])
    )


def test_one_covariate_is_sorted():
    blocking = mt.match(DATA[:60], "np.log(income)", size=3)
    assert (blocking.method, blocking.is_optimal) == ("sorting", True)
    assert blocking.labels[DATA[:60].income.sort_values().index].is_monotonic_increasing


def test_optimal_only_with_proof():
    for options in ({"size": 3}, {"size": 4}, {"method": "approximate"}):
        blocking = mt.match(DATA, "income + age", **options)
        assert (
            not blocking.is_optimal
            and 0 < blocking.lower_bound < blocking.total_distance
        )
    assert blocking.method == "approximate"


@pytest.mark.parametrize("metric", ["mahalanobis", "euclidean", "standardized", "rank"])
def test_metrics(metric):
    values = DATA[["income", "profit"]]
    if metric == "rank":
        values = values.rank()
    inverse = np.linalg.inv(values.cov())
    if metric == "rank":
        inverse = np.linalg.inv(values.corr() * np.arange(len(values)).var(ddof=1))
    inverse = {"euclidean": np.eye(2), "standardized": np.diag(1 / values.var())}.get(
        metric, inverse
    )
    blocking = mt.match(DATA, "income + profit", metric=metric)
    expected = sum(
        mahalanobis(*values.loc[list(pair)].to_numpy(), inverse)
        for pair in members(blocking)
    )
    assert blocking.total_distance == pytest.approx(expected)


def test_constant_and_collinear_covariates_change_nothing():
    data = DATA.assign(one=0.1, both=DATA.income - 2 * DATA.age)
    plain, padded = (
        mt.match(data, "income + age"),
        mt.match(data, "income + one + age + both"),
    )
    assert members(padded) == members(plain)
    assert padded.total_distance == pytest.approx(plain.total_distance)
    with pytest.warns(mt.MtdesignWarning, match="arbitrary"):
        assert mt.match(data, "one").n_blocks == 30


def test_weights():
    weighted = mt.match(DATA, "income + age", metric="euclidean", weights={"age": 5})
    assert members(weighted) == members(
        mt.match(DATA, "income + I(5 * age)", metric="euclidean")
    )
    assert members(mt.match(DATA, "income + age", weights=[1, 0])) == members(
        mt.match(DATA, "income")
    )

    def spread(weight):
        return (
            DATA.age.groupby(
                mt.match(DATA, "income + age", weights={"age": weight}).labels
            )
            .var()
            .mean()
        )

    assert spread(10) < spread(1) < spread(0.1)


@pytest.mark.parametrize("metric", ["mahalanobis", "euclidean", "standardized"])
def test_categories_have_no_reference_level(metric):
    renamed = DATA.assign(sector=DATA.sector.replace("food", "zoo"))
    totals = [
        mt.match(d, "sector + I(age / 20)", metric=metric).total_distance
        for d in (DATA, renamed)
    ]
    assert totals[0] == pytest.approx(totals[1])


def test_within_keeps_blocks_and_neighbours_inside_strata():
    stratum = pd.Series(np.repeat(range(6), [10, 12, 17, 2, 21, 25]))
    data = mt.datasets.baseline(len(stratum)).assign(
        site=stratum // 2, wing=stratum % 2
    )
    labels = mt.match(data, "income + age", size=3, within="site + wing").labels
    assert (stratum.groupby(labels).nunique() == 1).all()
    assert (
        labels.isna().groupby(stratum).sum().equals(stratum.groupby(stratum).size() % 3)
    )
    crossing = stratum.groupby((labels + 1) // 2).nunique() > 1
    # Three strata have an odd block; two of those blocks become neighbours.
    assert crossing.sum() == 1


def test_missing_covariates():
    data = DATA[:60].assign(
        age=DATA.age.mask(DATA.index < 6), sector=DATA.sector.mask(DATA.index % 15 == 7)
    )
    with pytest.raises(mt.DataError, match=r"'age' is missing in 6 rows.*indicator"):
        mt.match(data, "income + age")
    labels = mt.match(data, "income + age + sector", missing="indicator").labels
    assert labels[:6].nunique() == 3 and labels.notna().all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"size": 1}, "at least 2"),
        ({"size": 70}, "Too few units"),
        ({"metric": "cosine"}, "metric="),
        ({"weights": {"agee": 2}}, "Did you mean 'age'"),
        ({"weights": [1, -1]}, "none negative"),
        ({"size": 3, "method": "exact"}, "only pairs"),
        ({"within": "firm"}, "largest stratum has 1"),
    ],
)
def test_errors(options, message):
    with pytest.raises(mt.MtdesignError, match=message):
        mt.match(DATA, "income + age", **options)


def test_loss_is_the_variance_that_assignment_adds():
    g = np.array([1.0, 4, 2, 8, 5, 7])
    data = pd.DataFrame({"b": list("aabbbb"), "g": g})
    sums = {
        tuple(2 * mt.randomize(data, [0, 1], blocks="b", rng=seed).frame.arm - 1)
        for seed in range(100)
    }
    assert len(sums) == 12
    assert mt.blocking_loss(data.b, g) == pytest.approx(
        np.var(np.array(list(sums)) @ g)
    )
    assert mt.blocking_loss(mt.match(data, "g"), data.g[::-1]) == 3
