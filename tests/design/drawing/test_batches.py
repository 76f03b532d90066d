import numpy as np
import pandas as pd
import pytest

import mtdesign as mt
from tests.design.kinds import BLOCKINGS, FIRMS, LATER, OPTIONS, drawn, estimates, firms
from tests.experiments import assert_same, fit, quietly


@pytest.mark.parametrize("kind", [*OPTIONS, *BLOCKINGS])
def test_earlier_assignments_stay_and_block_numbers_continue(kind, tmp_path):
    first = drawn(kind)
    before, record = first.frame.copy(), first.record
    own = {
        "totals": {"totals": {1: 12}},
        "pilot": {"blocks": BLOCKINGS["pilot"](LATER)},
    }
    whole = quietly(first.extend, LATER, rng=2, **own.get(kind, {}))
    pd.testing.assert_frame_equal(first.frame, before)
    pd.testing.assert_frame_equal(whole.frame[:61], before, check_index_type=False)
    assert whole.frame.index.is_unique
    assert whole.frame.block[61:].min() == before.block.max() + 1
    old, new = whole.record["batches"]
    assert old.items() <= record.items() and first.record == record
    assert (new["seed"], new["input"]["rows"]) == (2, 30)
    assert whole.verify(pd.concat([FIRMS, LATER]))
    whole.save(tmp_path / "design.zip")
    for again in (
        mt.load_design(tmp_path / "design.zip"),
        mt.Design.from_record(whole.frame, whole.record),
    ):
        pd.testing.assert_frame_equal(estimates(again), estimates(whole))


def test_neighbours_stay_inside_their_batch():
    design = mt.randomize(firms(22), [0, 1], match_on="x", id="id", rng=0)
    design = design.extend(firms(40, 100), rng=0).extend(firms(22, 200), rng=0)
    # Blocks 11 and 42 are their batches' odd ones.
    by_hand = design.frame.assign(
        block=design.frame.block.replace(11, 99).replace(42, 100)
    )
    results = quietly(design.model("y", design.frame[["id", "y"]]).fit)
    assert_same(results, quietly(fit, by_hand, "y ~ arm + block(block)"))


def test_one_seed_does_not_repeat_its_arms():
    data = firms(200)
    frame = (
        mt.randomize(data, [0, 1], id="id", rng=5)
        .extend(data.assign(id=data.id + 200), rng=5)
        .frame
    )
    assert (
        abs(np.mean(frame.arm[:200].to_numpy() == frame.arm[200:].to_numpy()) - 0.5)
        < 0.15
    )


def test_single_arrivals_are_balanced_across_batches_and_analysed():
    design = mt.randomize(
        FIRMS, [0, 1, 2], match_on="x", leftovers="balanced", id="id", rng=0
    )
    for n in range(7):
        design = design.extend(LATER[n : n + 1], rng=n)
        assert np.ptp(design.frame.arm.value_counts().to_numpy()) <= 1
    assert quietly(design.model("y", design.frame).fit).nobs == 68
    assert design.verify(design.frame) and "8 of 1 to 61 units" in str(design.summary())


@pytest.mark.slow
def test_every_new_unit_has_its_probability():
    n = 200
    draws = [
        mt.randomize(firms(7), [0, 1, 2], leftovers="balanced", rng=seed)
        .extend(firms(4, 9), rng=seed)
        .frame.arm
        == 2
        for seed in range(n)
    ]
    assert (abs(np.mean(draws, axis=0) - 1 / 3) < 4 * np.sqrt(2 / 9 / n)).all()


def test_a_batch_may_differ_in_columns_categories_and_strata():
    options = {"within": "edu", "shares": {"low": [2, 1]}, "id": "id", "rng": 0}
    first = mt.randomize(FIRMS.assign(id=FIRMS.id + 2**60), [0, 1], **options)
    later = LATER.assign(edu=["new", "high"] * 15, phone=1).drop(columns="age")
    with pytest.warns(mt.DesignWarning, match="'new' is new to the design"):
        whole = first.extend(later, rng=0)
    frame = whole.frame
    assert list(frame.edu.cat.categories) == ["low", "mid", "high", "new"]
    assert frame.id[:61].tolist() == first.frame.id.tolist()
    assert frame.age.isna().sum() == 30 and frame.phone.isna().sum() == 61
    assert whole.verify(frame)


def test_own_block_labels_go_on():
    first = mt.randomize(
        FIRMS.assign(block=FIRMS.sex), [0, 1], blocks="block", id="id", rng=0
    )
    with pytest.raises(mt.DataError, match="new labels"):
        first.extend(LATER.assign(block=LATER.sex))
    whole = first.extend(LATER.assign(block="a" + LATER.sex), rng=0)
    by_hand = quietly(
        fit, whole.frame, "y ~ arm + block(block)", model=mt.StratifiedModel
    )
    for design in (whole, mt.Design.from_record(whole.frame, whole.record)):
        assert_same(quietly(design.model("y", design.frame).fit), by_hand)


@pytest.mark.parametrize(
    ("kind", "rows", "options", "message"),
    [
        ("pairs", FIRMS[-2:], {}, "already has 59, 60 in 'id'"),
        ("pairs", LATER.assign(id=[f"{i:03}" for i in range(60, 90)]), {}, "'060'"),
        ("pairs", LATER.drop(columns="age"), {}, "no column 'age'"),
        ("pairs", LATER.assign(arm=1), {}, "already have a column"),
        ("pairs", LATER, {"blocks": "sex"}, "leave it out"),
        ("clusters", LATER.assign(town=LATER.town - 70), {}, "keeps its arm"),
        ("totals", LATER, {}, "give the new batch its own"),
        ("pilot", LATER, {}, "pass the result as blocks="),
    ],
)
def test_errors(kind, rows, options, message):
    with pytest.raises(mt.MtdesignError, match=message):
        drawn(kind).extend(rows, **options)


BASE = mt.datasets.baseline(120)


def first_half(data=BASE, **options):
    return mt.randomize(data[:60], ["c", "t"], id="firm", rng=1, **options)


@pytest.mark.parametrize("entry", ["seed", "options"])
def test_the_top_of_an_extended_record_is_audited(entry):
    design = first_half(match_on="income").extend(BASE[60:], rng=2)
    record = design.record
    record[entry] = 7 if entry == "seed" else record[entry] | {"match_on": "age"}
    assert design.verify(BASE)
    assert not mt.Design.from_record(design.frame, record).verify(BASE)


def test_strata_that_move_with_the_batch_warn():
    richer = BASE[60:].nlargest(24, "income")
    with pytest.warns(mt.DesignWarning, match="computed on this batch alone"):
        first_half(within="I(income < income.median())").extend(richer, rng=2)
    cut = BASE.income.median()
    quiet = quietly(first_half, within=f"I(income < {cut})")
    assert quiet.extend(richer, rng=2).frame.shape[0] == 84


def test_one_row_extends_a_design_of_ready_made_blocks():
    design = first_half(blocks=mt.match(BASE[:60], "income"))
    whole = quietly(design.extend, BASE[60:61], rng=2)
    assert whole.frame.block.isna().sum() == 1 and whole.verify(BASE[:61])


def test_batches_may_have_their_own_intervals(tmp_path):
    old, new = (p.assign(third=pd.qcut(p.income, 3)) for p in (BASE[:60], BASE[60:]))
    whole = first_half(old, match_on="income").extend(new, rng=2)
    assert whole.frame.third.tolist() == [*old.third, *new.third]
    whole.save(tmp_path / "design.zip")
    assert mt.load_design(tmp_path / "design.zip").frame.equals(whole.frame)


def test_labels_that_differ_in_case_and_spacing_warn():
    data = BASE.assign(site=["North", "north "] * 60)
    with pytest.warns(mt.DesignWarning, match="case or spacing"):
        first_half(data, within="site")


def test_verify_notes_an_edit_of_the_designs_own_frame():
    design = first_half(match_on="income")
    assert not design.verify(BASE[:60]).notes
    design.frame["arm"] = design.frame["arm"].array[::-1]
    assert "edited after the draw" in design.verify(BASE[:60]).notes[0]
