import numpy as np
import pytest

import mtdesign as mt
from tests.inference.checks.trials import PLAIN, STRATA, panel, said, trial

ROUNDS = panel(trial(40), (0, 1), "post").eval("did = t * post").eval("y = y + did")
CLUSTERED = PLAIN + " + cluster(id)"


@pytest.mark.parametrize(
    "terms",
    [
        "t + post + did",
        "t + post + did + cluster(id)",
        "t + did + C(post)",
        "did + t + post",
        "did + post",
        "did",
        "t",
        "t + cluster(id)",
        "t + post + cluster(id)",
    ],
)
def test_differences_in_differences_are_sent_to_the_follow_up_rows(terms):
    assert "keep only the follow-up rows" in said(ROUNDS, f"y ~ {terms} + block(b)")


@pytest.mark.parametrize(
    "terms",
    [
        "did + post + block(b) + cluster(id)",
        "t * post + block(b)",
        "did + post + block(id)",
    ],
)
def test_refusals_keep_the_cluster(terms):
    with pytest.raises(mt.MtdesignError, match=r"follow-up rows.*cluster\(id\)"):
        mt.MatchedTuplesModel.from_formula("y ~ " + terms, ROUNDS)
    with pytest.raises(mt.DataError, match=r"take the round out of block\(\)"):
        said(ROUNDS, "y ~ t + block(b, post) + cluster(id)")


def test_rounds_under_other_names():
    data = ROUNDS.drop(columns=["post", "did"])
    labelled = data.assign(survey=np.where(ROUNDS.post, "Endline", "Baseline"))
    assert "'survey' is 'Baseline'" in said(labelled, CLUSTERED)
    assert "'wave' is 0" in said(data.assign(wave=ROUNDS.post), CLUSTERED)
    stored = data.assign(p=ROUNDS.post, tp=ROUNDS.did)
    assert "rounds of a panel" in said(stored, "y ~ t + p + tp + block(b)")
    assert "as a factor" in said(ROUNDS, "y ~ t * post + block(b)", mt.FactorialBlocked)


@pytest.mark.parametrize("n_pairs", [40, 6000])
def test_numbered_rounds_with_a_treatment_that_switches_on(n_pairs):
    data = panel(trial(n_pairs), (2010, 2011, 2012), "year")
    assert not said(data, CLUSTERED)
    data = data.eval("did = t * (year > 2010)")
    for formula in (CLUSTERED, "y ~ did + block(b)"):
        assert "'year' is 2010" in said(data, formula)
    renamed = data.rename(columns={"did": "z"})
    assert "'year' is 2010" in said(renamed, CLUSTERED + " + z + C(year)")


def test_follow_up_rows_pass():
    assert not said(ROUNDS[ROUNDS.post == 1])
    assert not said(ROUNDS, subset="post == 1")
    assert not said(panel(trial(40), (0, 1, 2)).eval("y = y + t"), CLUSTERED)
    wide = trial(4, [0, 1] * 20)
    assert not said(wide.assign(pre=wide.x > 0, post=wide.y > 0), model=STRATA)
    assert not said(wide.assign(followup=wide.x > -1), model=STRATA)
    assert not said(wide.assign(time=wide.t * (1 + wide.id % 3)), model=STRATA)


def test_a_stored_product_points_to_the_factorial_or_to_subgroups():
    data = trial(6, range(4)).eval("a = t % 2").eval("c = t // 2").eval("ac = a * c")
    assert "FactorialBlocked with 'a * c'" in said(data, "y ~ a + c + ac + block(b)")
    assert "FactorialBlocked with 'a * c'" in said(data, "y ~ ac + a + c + block(b)")
    assert not said(data, "y ~ a * c + block(b)", mt.FactorialBlocked)
    moderated = trial(40).eval("tx = t * x")
    found = said(moderated, "y ~ t + x + tx + block(b)")
    assert "results.by()" in found and "Factorial" not in found
    groups = trial(40).eval("g = x > 0").eval("tg = t * g")
    assert "results.by('g')" in said(groups, "y ~ t + g + tg + block(b)")


def test_the_round_may_come_first_or_be_a_category():
    data = panel(trial(40), (0, 1), "post").eval("did = t * post")
    for terms in ("post + t + did", "did + post + t"):
        assert "gap at baseline" in said(data, f"y ~ {terms} + block(b)")
    with pytest.raises(mt.FormulaError, match="only the follow-up rows"):
        said(data, "y ~ did + C(post) + block(id)")


@pytest.mark.parametrize("n_dates", [8, 48])
def test_a_first_date_that_only_controls_happen_to_have_is_no_baseline(n_dates):
    data = trial(1, [0, 1] * 24).sort_values("t")
    dates = np.arange(48) * n_dates // 48
    data["month"] = np.append(dates[dates == 0], np.roll(dates[dates > 0], 11))
    assert not said(data, model=STRATA)


@pytest.mark.parametrize(
    ("name", "labels"),
    [
        ("post", ["Pre-intervention", "Post-intervention"]),
        ("wave", ["0. Baseline", "1. Endline"]),
        ("wave", ["Baseline 2018", "6 months post-baseline"]),
    ],
)
def test_a_baseline_is_known_by_a_word_of_its_label(name, labels):
    long = panel(trial(60), labels, name)
    assert f"{labels[0]!r} look like a baseline" in said(long, PLAIN + " + cluster(id)")


def test_a_dummy_for_each_round_is_no_measurement():
    long = panel(trial(60), (0, 1), "post").eval("pre = 1 - post")
    assert "look like a baseline" in said(long, PLAIN + " + cluster(id)")


def test_a_flag_for_an_interview_is_no_round():
    data = panel(trial(30), range(20), "member")
    data["endline"] = 1 * (np.random.default_rng(0).random(len(data)) < 0.85)
    assert not said(data, PLAIN + " + cluster(id)")


def test_an_arm_inside_another_is_named_and_take_up_is_not():
    data = trial(40, (0, 1, 2)).eval("plus = 1 * (t == 2)").eval("t = 1 * (t > 0)")
    assert "a further arm" in said(data, "y ~ t + plus + block(b)")
    data["plus"] = data.t * (data.x > 0)
    assert "a further arm" not in said(data, "y ~ t + plus + block(b)")


def test_a_treatment_that_is_split_by_a_trait_points_to_by():
    data = trial(10, (0, 1) * 30).eval("female = 1 * (x > 0)")
    data = data.eval("treat_f = t * female").eval("treat_m = t - treat_f")
    text = said(data, "y ~ treat_f + treat_m + female + block(b)", STRATA)
    assert "results.by('female')" in text and "remove it" not in text


def test_dummies_for_randomized_villages_point_to_cluster():
    data = panel(trial(4, (0, 1) * 6), range(20), "member")
    text = said(data, "y ~ t + C(id) + block(b)", STRATA)
    assert "cluster(id)" in text and "treatment=" not in text
