import io

import pandas as pd
import pytest

import mtdesign as mt
from tests.design.kinds import BLOCKINGS, FIRMS, KINDS, baseline_of, drawn


def verdicts(report):
    return report.data, report.blocks, report.assignment


@pytest.mark.parametrize("kind", KINDS)
def test_an_honest_baseline_agrees_from_csv_and_in_any_order(kind):
    design, baseline = drawn(kind), baseline_of(kind)
    assert design.verify(baseline) and design.verify(design.frame)
    archived = pd.read_csv(io.StringIO(baseline.to_csv(index=False)))
    if kind != "complete":
        archived = archived.sample(frac=1, random_state=0)
    assert verdicts(design.verify(archived)) == (
        True,
        None if kind == "pilot" else True,
        True,
    )


def test_a_pilots_blocks_are_checked_if_formed_again():
    design = drawn("pilot")
    assert "not checked" in repr(design.verify(FIRMS))
    assert verdicts(design.verify(FIRMS, blocks=BLOCKINGS["pilot"](FIRMS))) == (
        True,
        True,
        True,
    )
    assert design.verify(FIRMS, blocks=BLOCKINGS["match"](FIRMS)).blocks is False


def test_each_difference_is_told_apart():
    design = drawn("pairs")
    report = design.verify(FIRMS.assign(y=FIRMS.y + 1e-4))
    assert not report and verdicts(report) == (False, True, True)
    assert "'y' differ" in report.notes[0]
    assert verdicts(design.verify(FIRMS.assign(age=FIRMS.age[::-1].to_numpy()))) == (
        False,
        False,
        False,
    )
    other_seed = mt.Design.from_record(design.frame, design.record | {"seed": 2})
    assert verdicts(other_seed.verify(FIRMS)) == (True, True, False)
    for other in (FIRMS[1:], FIRMS.assign(id=FIRMS.id + 1), FIRMS.drop(columns="age")):
        assert verdicts(design.verify(other)) == (False, False, False)


def test_blocks_that_come_out_differently_are_told_from_a_rigged_draw():
    design = drawn("pairs")
    record = design.record
    record["options"]["metric"] = "euclidean"
    report = mt.Design.from_record(design.frame, record).verify(FIRMS)
    assert verdicts(report) == (True, False, False)
    assert "the seed does give its arms" in report.notes[0]


def test_a_frame_that_states_other_arms_does_not_pass():
    design = drawn("totals")
    report = design.verify(design.frame.assign(arm=1 - design.frame.arm))
    assert verdicts(report) == (True, True, False) and "own 'arm'" in report.notes[0]


def test_the_batch_that_differs_is_named():
    baseline = baseline_of("extended")
    baseline.loc[70, "y"] = 0
    (note,) = drawn("extended").verify(baseline).notes
    assert note.startswith("Batch 2: ")
