import numpy as np
import pandas as pd
import pytest

import mtdesign as mt
from mtdesign.data.formulas.parsing import parse_formula
from mtdesign.design import fitting
from tests.experiments import assert_same, fit, quietly


def villages(sizes, rng=0):
    rng = np.random.default_rng(rng)
    village = np.repeat(np.arange(len(sizes)), sizes)
    x = rng.lognormal(0, 0.8, len(village))
    return pd.DataFrame({"id": range(len(x)), "village": village, "x": x}).assign(
        y=x + rng.normal(size=len(x))
    )


def weighted_difference(frame, block):
    """Each block's difference in means, weighted by its size."""
    means = frame.groupby([block, "arm"]).y.mean().unstack()
    return (means[1] - means[0]) @ block.value_counts(normalize=True)


def test_leftovers_are_one_more_block_placed_last():
    data = villages([7] * 21)
    design = mt.randomize(data, [0, 1], match_on="x", within="village", id="id", rng=0)
    results = quietly(design.model("y", data[["id", "y"]]).fit)
    by_hand = design.frame.fillna({"block": 64})
    assert_same(results, quietly(fit, by_hand, "y ~ arm + block(block)"))
    assert results.nobs == 147 and results.n_blocks == 64
    assert "analysed together" in design.summary().as_text()


@pytest.mark.parametrize("id", ["id", None])
def test_only_leftovers_of_the_same_probabilities_are_pooled(id):
    data = villages([11] * 24)
    # 2:2 is the same probability as 1:1.
    shares = {v: [2, 1] for v in range(12)} | {12: [2, 2]}
    design = mt.randomize(
        data, [0, 1], match_on="x", within="village", shares=shares, id=id, rng=0
    )
    frame = design.frame
    block = frame.block.fillna(1000 + (frame.village < 12))
    endline = frame.sample(frac=1, random_state=0).reset_index(drop=True)
    for model in (design.model("y", design.frame), design.model("y", endline)):
        assert quietly(model.fit).params.iloc[0] == pytest.approx(
            weighted_difference(frame, block)
        )


def test_leftover_clusters_are_pooled():
    schools = villages([5] * 12)
    data = schools.loc[schools.index.repeat(3)].reset_index(drop=True)
    design = mt.randomize(
        data, [0, 1], match_on="x", within="village", cluster="id", rng=0
    )
    results = quietly(design.model("y", data[["id", "y"]]).fit)
    assert results.params.iloc[0] == pytest.approx(
        weighted_difference(design.frame, design.frame.block.fillna(0))
    )


def test_leftovers_that_lack_an_arm_are_left_out_with_a_warning():
    design = mt.randomize(villages([41]), [0, 1], match_on="x", rng=0)
    with pytest.warns(mt.MtdesignWarning, match="leaves out 1 leftover row"):
        model = design.model("y", design.frame)
    assert quietly(model.fit).nobs == 40


@pytest.mark.parametrize("column", ["pair", "block"])
def test_blocks_smaller_than_the_allocation_lose_nobody(column):
    data = villages([2] * 30 + [6] * 10)
    data[column] = "p" + data.village.astype(str)
    design = quietly(mt.randomize, data, {0: 2, 1: 1}, blocks=column, rng=0)
    with pytest.warns(mt.MtdesignWarning, match="pools the 60 units"):
        model = design.model("y", design.frame)
    results = quietly(model.fit)
    assert results.losses.lost.sum() == 0 and results.nobs == 120
    assert results.params.iloc[0] == pytest.approx(
        weighted_difference(design.frame, data.village.clip(29))
    )


def test_small_strata_that_cannot_be_pooled_are_left_out_with_a_warning():
    design = quietly(
        mt.randomize, villages([30, 24, 1, 1]), [0, 1, 2], within="village", rng=0
    )
    with pytest.warns(mt.MtdesignWarning, match=r"\(3, 4\).*leaves out 2 units"):
        model = design.model("y", design.frame)
    assert quietly(model.fit).nobs == 54


@pytest.mark.parametrize("arms", [{0: 2, 1: 1}, [0, 1, 2]])
def test_incomplete_drop_is_a_fit_on_the_other_blocks(arms):
    data = villages([2] * 20 + [3] * 20)
    design = quietly(mt.randomize, data, arms, blocks="village", rng=0)
    frame = design.frame
    is_whole = frame.groupby("block").arm.transform("nunique") == len(arms)
    results = quietly(lambda: design.model("y", frame, incomplete="drop").fit())
    assert_same(results, quietly(fit, frame[is_whole], "y ~ arm + block(block)"))
    assert list(results.dropped.index) == list(frame.index[~is_whole])
    assert results.losses.lost.sum() == 0
    with pytest.raises(mt.DesignError, match="incomplete='raise'"):
        design.model("y", frame, incomplete="raise")


def test_dropping_the_pool_for_one_lost_unit_is_reported():
    data = villages([7] * 21)
    design = mt.randomize(data, [0, 1], match_on="x", within="village", id="id", rng=0)
    endline = data.drop(design.blocking.unmatched[0])
    with pytest.warns(mt.MtdesignWarning) as caught:
        design.model("y", endline, missing="drop-block")
    assert "dropped the pooled block" in str(caught[-1].message)


def test_ratios_and_weights_pass_to_the_model_and_a_subset_does_not():
    data = villages([7] * 21).eval("w = 1 + id % 3")
    design = mt.randomize(data, [0, 1], match_on="x", within="village", id="id", rng=0)
    by_hand = design.frame.fillna({"block": 64})
    assert_same(
        quietly(design.model("ratio(y, x)", data, weights="w").fit),
        quietly(fit, by_hand, "ratio(y, x) ~ arm + block(block)", weights="w"),
    )
    with pytest.raises(mt.FormulaError, match=r"results\.by"):
        design.model("y", data, subset="x > 1")


def skewed(rng):
    frame = villages([5] * 40, rng)
    return frame.assign(y1=frame.y + 2 * frame.x)


def sized(rng):
    frame = villages([1, 2, 3, 12] * 12, rng)
    return frame.assign(y=frame.y + frame.village % 4).eval("y1 = y + village % 4")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("population", "scheme"),
    [
        (skewed, mt.Scheme("matched", "x", within="village")),
        (sized, mt.Scheme("complete", within="village", arms={0: 2, 1: 1})),
        (sized, mt.Scheme("bernoulli", within="village", arms={0: 2, 1: 1})),
    ],
    ids=["leftovers", "small strata", "coins"],
)
def test_simulated_estimates_are_unbiased(population, scheme):
    row = quietly(
        mt.simulate,
        population,
        {"design": scheme},
        {0: "y", 1: "y1"},
        procedures=["exact-small"],
        n_simulations=300,
        rng=0,
    ).iloc[0]
    assert row.n_simulations == 300
    assert abs(row.bias) < 3.5 * row.bias_se and row.coverage > 0.91


NAMED = villages([2] * 24).assign(
    z=lambda d: d.x**2,
    **{"my y": lambda d: d.y, "class": lambda d: d.x, "nº": lambda d: d.village},
    **{"n pupils": 5},
)
PLANS = {
    "pairs": {"arms": [0, 1]},
    "factorial": {"factors": ["a", "my b", "c"]},
    "clusters": {"arms": [0, 1], "cluster": "nº", "cluster_size": "n pupils"},
}


@pytest.mark.parametrize("plan", PLANS)
@pytest.mark.parametrize("outcome", ["y", "my y", "I(y+1)", "ratio(y,z)", "(y)"])
def test_the_formula_is_what_its_text_says(plan, outcome, monkeypatch):
    design = quietly(mt.randomize, NAMED, id="id", rng=0, **PLANS[plan])
    monkeypatch.delattr(fitting, "parse_formula")
    for covariates in (
        *(None, "class", "x*z - 1", "C(x>1) + Q('class')"),
        *(["x", "class", "x"], ["np.log(x+1)", "x*z", "z:x"], ["z", "x - z"]),
    ):
        formula, text = fitting._formula(
            design._assignment.plan, design.frame, outcome, covariates, None
        )
        assert formula == parse_formula(text)


def test_a_fault_in_the_outcome_is_shown_in_the_whole_formula():
    design = mt.randomize(NAMED, [0, 1], id="id", rng=0)
    assert quietly(design.model, "my y", NAMED, covariates=["x", "class"]).formula == (
        "Q('my y') ~ arm + x + Q('class') + block(block)"
    )
    with pytest.raises(mt.FormulaError, match=r"'y / z ~ arm \+ block\(block\)' needs"):
        design.model("y / z", NAMED)
