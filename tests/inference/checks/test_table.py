import pickle
import warnings
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

import mtdesign as mt
from mtdesign.inference.checks import table
from tests.experiments import assert_same, fit, quietly
from tests.inference.checks.trials import (
    PLAIN,
    STRATA,
    padded,
    panel,
    raised,
    said,
    trial,
)

LONG = panel(trial(30))


def test_a_finding_is_a_warning_and_a_note_and_changes_no_number():
    with pytest.warns(mt.DesignWarning) as caught:
        results = fit(LONG, PLAIN)
    assert len(caught) == 1 and caught[0].filename.endswith("experiments.py")
    for shown in (results, pickle.loads(pickle.dumps(results)), results.by("wave")):
        assert "lie in one arm" in " ".join(str(shown.summary()).split())
    assert_same(results, fit(LONG[["y", "t", "b"]], PLAIN))


def test_a_family_table_notes_the_findings():
    fits = [quietly(fit, LONG, f"{y} ~ t + block(b)") for y in ("y", "I(y**3)")]
    text = " ".join(str(mt.family(fits).summary()).split())
    assert "add cluster(id)" in text


def test_one_kind_can_be_silenced():
    data = panel(trial(30, [1] + [0] * 9))
    data["y"] = np.exp(2 * data.y)

    def without_design_warnings():
        warnings.simplefilter("ignore", mt.DesignWarning)
        fit(data, PLAIN, "exact-small")

    assert "lie in one arm" in said(data)
    assert [w.category for w in raised(without_design_warnings)] == [
        mt.InferenceWarning
    ]


def test_a_new_entry_is_run_once_for_a_model(monkeypatch):
    calls = []
    entry = table.Check("new", lambda evidence: calls.append(len(evidence)) or "Odd.")
    monkeypatch.setattr(table, "CHECKS", (*table.CHECKS, entry))
    model = mt.MatchedTuplesModel.from_formula(PLAIN, trial(10))
    for cov_type in ("exact-small", "HC1"):
        with pytest.warns(mt.DesignWarning, match="Odd"):
            assert "Odd." in str(model.fit(cov_type).summary())
    assert calls == [20]


def test_nothing_is_guessed_about_a_drawn_design():
    baseline = pd.DataFrame({"id": range(240), "b": np.arange(240) // 4})
    design = mt.randomize(baseline, [0, 1], blocks="b", id="id", rng=1)
    frame = design.frame
    # Each arm of a block is taught together, which looks like a cluster.
    teacher = frame.groupby(["b", "arm"]).ngroup()
    rng = np.random.default_rng(0)
    y = rng.normal(size=120)[teacher] + rng.normal(0, 0.3, 240)
    endline = pd.DataFrame({"id": frame.id, "y": y, "teacher": teacher})
    assert not raised(lambda: design.model("y", endline).fit("exact-small"))
    assert "teacher" in said(frame.merge(endline), "y ~ arm + block(block)")
    with pytest.warns(mt.DesignWarning, match="-99"):
        design.model("y", endline.assign(y=np.where(y > 1.5, -99, y))).fit(
            "exact-small"
        )


ODD = {
    "lists": [[1, 2]] * 40,
    "post": [{}] * 40,
    "mixed": [1, "a", None, 2.5] * 10,
    "blank": [np.nan] * 40,
    "none": [None] * 40,
    "wave": pd.array([pd.NA] * 40, "Int64"),
    "round": [(1, 2), (0,)] * 20,
    "time": pd.date_range("2020", periods=2, tz="UTC").repeat(20),
    "complex": 1j * np.arange(40),
    "decimal": [Decimal(i % 7) for i in range(40)],
    "sparse": pd.arrays.SparseArray(np.arange(40) % 3),
    "interval": pd.cut(np.arange(40), 3),
    "arrays": [np.ones(2)] * 40,
    "huge": [10**30 + i for i in range(40)],
    "infinite": [np.inf, -np.inf] * 20,
    ("a", "b"): range(40),
    None: range(40),
    7: np.ones(40, np.float16),
}


@pytest.mark.parametrize("name", ODD, ids=str)
def test_an_odd_column_never_fails_a_fit(name):
    data = trial(10, [0, 0, 1, 1])
    for times in (2, 20):
        odd = pd.concat([pd.Series(ODD[name])] * times, axis=1)
        odd.columns = pd.Index([name] * times, dtype=object, tupleize_cols=False)
        wide = pd.concat([data, odd], axis=1)
        assert not said(wide)
        assert "repeat another row" in said(pd.concat([wide, wide]))
    assert_same(quietly(fit, wide, PLAIN), quietly(fit, data, PLAIN))


@pytest.mark.parametrize("seed", range(20))
def test_honest_trials_draw_nothing(seed):
    rng = np.random.default_rng(seed)
    arms = [[0, 1], [0, 1, 2], [0, 0, 1, 1], [0, 0, 1], [0, 1] * 10][seed % 5]
    data = padded(
        trial(int(rng.integers(12, 60)), arms, seed), int(rng.integers(1, 60))
    )
    data["y"] = (data.y + data.t + data.b / 10).round(int(rng.integers(3)))
    data["y"] = data.y.mask(rng.random(len(data)) < 0.1 * (seed % 2))
    model = STRATA if len(arms) > 4 else mt.MatchedTuplesModel
    assert not said(data, "y ~ t + x + block(b)", model)


PAIRS = trial(60).eval("g = id % 7 > 1").eval("w = 1 + id % 3")
UNMATCHED = trial(1, [0] * 30 + [1] * 6, 1).assign(b=-1, g=True, w=1)
MISTAKES = {
    "lie in one arm": (panel(PAIRS), "wave == 1"),
    "baseline round": (panel(PAIRS, ("baseline", "end")), "wave == 'end'"),
    "is -99": (PAIRS.assign(y=PAIRS.y.mask(PAIRS.id % 11 == 0, -99)), "y > -99"),
    "times as large, and has": (pd.concat([PAIRS, UNMATCHED]), "b >= 0"),
}


@pytest.mark.parametrize("words", MISTAKES)
def test_only_the_rows_that_count_are_checked(words):
    data, sound = MISTAKES[words]
    assert words in said(data, weights="w")
    assert words in said(data, subset="g")
    assert words in said(data.assign(w=1 * data.g), weights="w")
    assert not said(data, subset=sound)
    assert not said(data.assign(w=1 * data.eval(sound)), weights="w")
