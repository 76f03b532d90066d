import json

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import mtdesign as mt
from mtdesign.design.drawing.lottery import draw_independently, draw_within
from tests.experiments import assert_same, fit, quietly

DATA = mt.datasets.baseline(62)
ARMS = ["none", "cash", "in_kind"]
SCHOOLS = (
    mt.datasets.cluster_pairs(10)
    .drop(columns=["pair", "treated"])
    .rename_axis("pupil")
    .reset_index()
)


def composition(design, *columns):
    frame = design.frame
    return pd.crosstab(frame.block, [frame[c] for c in columns or ["arm"]])


def test_frame_is_the_input_plus_two_columns():
    data = DATA.set_axis(list("ab") * 31)
    before = data.copy()
    design = mt.randomize(data, ARMS, match_on="income + age", rng=0)
    pd.testing.assert_frame_equal(data, before)
    pd.testing.assert_frame_equal(design.frame.drop(columns=["block", "arm"]), data)
    assert design.frame.block.isna().sum() == 2 and design.frame.arm.notna().all()
    assert list(design.frame.block.fillna(0)) == list(
        mt.match(data, "income + age", size=3).labels.fillna(0)
    )


def test_compositions():
    counts = mt.randomize(
        DATA, {"none": 2, "cash": 1}, replicates=2, match_on="income", rng=0
    )
    assert (composition(counts) == [4, 2]).all(axis=None)
    factorial = mt.randomize(
        DATA,
        factors={"a": ["no", "yes"], "b": [0, 1]},
        match_on="age",
        leftovers="unassigned",
        rng=0,
    )
    assert composition(factorial, "a", "b").shape == (15, 4) and (
        composition(factorial, "a", "b") == 1
    ).all(axis=None)
    assert factorial.frame[["block", "a", "b"]].isna().sum().tolist() == [2, 2, 2]
    assert sorted(mt.randomize(DATA, ARMS, rng=0).frame.arm.value_counts()) == [
        20,
        21,
        21,
    ]
    shares = {"north": {"none": 0.75, "cash": 0.25}}
    strata = mt.randomize(DATA, ARMS[:2], within="region", shares=shares, rng=0).frame
    treated = (strata.arm == "cash").groupby(strata.region).agg(["sum", "size"])
    assert (abs(treated["sum"] - treated["size"] * [0.25, 0.5]) < 1).all()
    matched = mt.randomize(
        DATA, ARMS[:2], within="region", shares=shares, match_on="income", rng=0
    )
    assert set(map(tuple, composition(matched).to_numpy())) == {(3, 1), (1, 1)}


@pytest.mark.parametrize("draw", [draw_within, draw_independently])
def test_every_unit_has_its_probability_in_groups_of_any_size(draw):
    sizes, counts, n = (
        [1, 2, 3, 5, 6, 7],
        np.array([[2, 1, 1], [1, 1, 1], [7, 2, 1]] * 2),
        20_000,
    )
    group = np.repeat(np.arange(6 * n), sizes * n)
    arm = draw(group, np.tile(counts, (n, 1)), np.random.default_rng(0)).reshape(n, -1)
    expected = np.repeat(counts / counts.sum(axis=1, keepdims=True), sizes, axis=0)
    observed = (arm[:, :, None] == np.arange(3)).mean(axis=0)
    assert (abs(observed - expected) < 4 * np.sqrt(expected * (1 - expected) / n)).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{"match_on": "income"}, {}, {"method": "bernoulli"}, {"blocks": "cell"}],
    ids=["leftovers", "small strata", "bernoulli", "given blocks"],
)
def test_probabilities_end_to_end(options):
    data = DATA[:11].assign(region=list("aaaaaaabbbc"), cell=list("ppppqqqrrrs"))
    n, expected = 400, np.where(data.region == "b", 0.5, 1 / 3)
    draws = [
        quietly(
            mt.randomize,
            data,
            {0: 2, 1: 1},
            within="region",
            shares={"b": [1, 1]},
            rng=seed,
            **options,
        ).frame.arm
        for seed in range(n)
    ]
    assert (
        abs(np.mean(draws, axis=0) - expected)
        < 4 * np.sqrt(expected * (1 - expected) / n)
    ).all()


@pytest.mark.parametrize(
    ("data", "options"),
    [
        (DATA, {"match_on": "sector + I(age // 10)", "id": "firm"}),
        (DATA, {"within": "sector", "id": "firm"}),
        (DATA, {"method": "bernoulli", "id": "firm"}),
        (
            SCHOOLS,
            {
                "match_on": "baseline",
                "cluster": "school",
                "cluster_size": "pupils",
                "match_on_size": True,
                "id": "pupil",
            },
        ),
    ],
)
def test_a_seed_gives_one_assignment_in_any_row_order_and_the_record_repeats_it(
    data, options
):
    design = mt.randomize(data, {"none": 2, "cash": 1}, **options)
    record = json.loads(json.dumps(design.record))
    assert record == design.record
    again = mt.randomize(
        data.sample(frac=1, random_state=0), rng=record["seed"], **record["options"]
    )
    pd.testing.assert_frame_equal(again.frame.sort_index(), design.frame)
    assert again.record == record
    assert not mt.randomize(
        data, {"none": 2, "cash": 1}, rng=record["seed"] + 1, **options
    ).frame.equals(design.frame)


def test_clusters_are_assigned_whole_and_matched_on_size_if_asked():
    gaps = []
    for match_on_size in (False, True):
        design = mt.randomize(
            SCHOOLS,
            [0, 1],
            match_on="baseline",
            cluster="school",
            cluster_size="pupils",
            match_on_size=match_on_size,
            rng=0,
        )
        assert (design.frame.groupby("school")[["block", "arm"]].nunique() == 1).all(
            axis=None
        )
        gaps.append(design.frame.groupby("block").pupils.std().mean())
    assert gaps[1] < gaps[0]
    assert list(design.balance().index) == ["baseline", "pupils"]


def test_a_blocking_follows_its_rows():
    blocking = mt.match(DATA, "income + age")
    shuffled = DATA.sample(frac=1, random_state=0)
    assert (
        mt.randomize(shuffled, [0, 1], blocks=blocking)
        .frame.block.sort_index()
        .equals(blocking.labels)
    )
    for other in (shuffled.reset_index(drop=True), DATA[:-2]):
        with pytest.raises(mt.DataError, match="Match again"):
            mt.randomize(other, [0, 1], blocks=blocking)
    own = DATA.assign(block=["p" + str(i // 2) for i in range(62)])
    assert mt.randomize(own, [0, 1], blocks="block").frame.block.equals(own.block)


def test_balance_and_summary():
    design = mt.randomize(
        pl.from_pandas(DATA[:60]), ARMS, match_on="income + sector", rng=0
    )
    table, means = (
        design.balance(),
        design.frame.groupby("arm", observed=True).income.mean(),
    )
    assert_allclose(table.loc["income", ARMS], means)
    assert abs(table.std_diff["income"]) == pytest.approx(
        abs(means - means["none"]).max() / DATA.income[:60].std(ddof=0)
    )
    text = design.summary().as_text()
    assert (
        "20 of 3 units" in text
        and "sector[food]" in text
        and max(map(len, text.splitlines())) <= 80
    )
    assert list(mt.randomize(DATA, ARMS, id="firm").balance().index) == [
        "income",
        "age",
        "profit",
    ]
    uneven = mt.randomize(
        DATA, [0, 1], within="region", shares={"north": [4, 1]}, rng=0
    )
    assert_allclose(uneven.balance("region").std_diff, 0, atol=1e-12)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"arms": ARMS, "match_on": "income"}, mt.MatchedTuplesModel),
        ({"factors": ["a b", "c"], "match_on": "income"}, mt.FactorialBlocked),
        (
            {"arms": [1, 0], "match_on": "income", "cluster": "firm"},
            mt.ClusterPairsModel,
        ),
        ({"arms": ARMS, "within": "region"}, mt.StratifiedModel),
        ({"arms": ARMS, "method": "bernoulli"}, mt.StratifiedModel),
        ({"factors": ["a", "c"]}, mt.StratifiedModel),
        ({"arms": [0, 1], "within": "I((firm - 1) // 2)"}, mt.MatchedTuplesModel),
    ],
)
def test_model_class(options, expected):
    design = mt.randomize(DATA[:60], id="firm", rng=0, **options)
    model = design.model("profit", DATA[["firm", "profit"]][:60])
    assert type(model) is expected
    if "arms" in options:
        means, (control, treated) = model.fit().arm_means, options["arms"][:2]
        assert model.fit().params.iloc[0] == pytest.approx(
            means[treated] - means[control]
        )


def test_model_joins_the_endline_and_counts_absent_units():
    design = mt.randomize(
        DATA[:60], {"none": 2, "cash": 1}, match_on="income", id="firm", rng=0
    )
    later = design.frame.assign(profit=DATA.profit + DATA.age % 7, income=0.0)
    gone = later.index[later.arm == "none"][:3]
    endline = (
        later.drop(gone)[["firm", "profit", "income"]]
        .astype({"firm": str})
        .sample(frac=1, random_state=0)
    )
    results = quietly(
        design.model, "profit", endline, covariates="profit_baseline + income"
    ).fit()
    by_hand = design.frame.assign(y=later.profit.drop(gone))
    assert_same(
        results, quietly(fit, by_hand, "y ~ arm + profit + income + block(block)")
    )
    assert list(results.losses.lost) == [3, 0]


def test_model_joins_other_pupils_by_school():
    design = mt.randomize(
        SCHOOLS.drop(columns="score"),
        [0, 1],
        match_on="baseline",
        cluster="school",
        cluster_size="pupils",
        rng=0,
    )
    results = quietly(
        design.model, "score", SCHOOLS.loc[SCHOOLS.school != 4, ["school", "score"]]
    ).fit()
    by_hand = design.frame.assign(score=SCHOOLS.score.mask(SCHOOLS.school == 4))
    assert_same(
        results,
        quietly(
            fit,
            by_hand,
            "score ~ arm + block(block) + cluster(school, size=pupils)",
            model=mt.ClusterPairsModel,
        ),
    )


def test_model_without_an_id():
    design = mt.randomize(DATA, ARMS, match_on="income", rng=0)
    design.frame["y"] = DATA.profit
    with pytest.warns(mt.MtdesignWarning, match="2 leftover rows"):
        results = design.model("y").fit()
    for endline in (
        DATA.assign(y=DATA.profit),
        design.frame[::-1].reset_index(drop=True),
    ):
        assert_same(quietly(design.model, "y", endline).fit(), results)
    with pytest.raises(mt.DataError, match="no id="):
        design.model("y", DATA.assign(y=1.0)[::-1].reset_index(drop=True))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.assign(firm=d.firm + 1), "never randomized: 63"),
        (lambda d: pd.concat([d, d[:1]]), "duplicate ids: 1"),
        (lambda d: d.assign(arm="none"), "differs from the assignment"),
        (lambda d: d.drop(columns="firm"), "no column 'firm'"),
    ],
)
def test_bad_endline(change, message):
    design = mt.randomize(DATA, ARMS, id="firm", rng=0)
    with pytest.raises(mt.DataError, match=message):
        design.model("profit", change(design.frame))


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (DATA.assign(arm=1), {}, "already have a column 'arm'"),
        (DATA.assign(block=1), {}, "already have a column 'block'"),
        (DATA, {"arms": None, "factors": ["age"]}, "already have a column 'age'"),
        (DATA.assign(firm=DATA.firm.clip(2)), {"id": "firm"}, "duplicates: 2"),
        (DATA.assign(firm=DATA.firm.drop(3)), {"id": "firm"}, "missing in row 3"),
        (DATA[:2], {}, "Too few units"),
        (DATA, {"blocks": mt.match(DATA, "age")}, "Too few units"),
        (DATA, {"arms": ["a", "a"]}, "distinct"),
        (DATA, {"arms": {"a": 1, "b": 0}}, "at least 1"),
        (DATA, {"arms": {"a": 0.5, "b": 0.6}}, "sum to 1"),
        (DATA, {"arms": None}, "either arms"),
        (DATA, {"match_on": "age", "blocks": "sector"}, "not both"),
        (DATA, {"match_on": "age", "method": "bernoulli"}, "ignores blocks"),
        (DATA, {"shares": {"north": [1, 1, 2]}}, "within="),
        (
            DATA,
            {"within": "region", "shares": {"nort": [1, 1, 2]}},
            "Did you mean 'north'",
        ),
        (DATA, {"within": "region", "blocks": "sector"}, "cross the strata"),
        (DATA, {"within": "region", "cluster": "sector"}, "varies within a cluster"),
    ],
)
def test_errors(data, options, message):
    with pytest.raises(mt.MtdesignError, match=message):
        mt.randomize(data, **({"arms": ARMS} | options))
