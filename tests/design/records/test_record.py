import hashlib
import inspect
import io
import json
from dataclasses import replace

import pandas as pd
import pytest

import mtdesign as mt
from tests.design.kinds import FIRMS, OPTIONS, PILOT, drawn
from tests.experiments import quietly


@pytest.mark.parametrize("kind", [*OPTIONS, "match"])
def test_the_options_repeat_the_draw_on_a_baseline_back_from_csv(kind):
    design = drawn(kind)
    record = json.loads(json.dumps(design.record, allow_nan=False))
    assert record == design.record
    archived = pd.read_csv(
        io.StringIO(FIRMS.to_csv(index=False)), converters={"x": float}
    )
    again = quietly(mt.randomize, archived, rng=record["seed"], **record["options"])
    pd.testing.assert_frame_equal(again.frame.iloc[:, 7:], design.frame.iloc[:, 7:])
    assert again.record["options"] == record["options"]


def test_keys_and_hashes():
    design = mt.randomize(FIRMS, ["none", "cash"], match_on="x", id="id", rng=0)
    drawn_text = design.frame[["block", "arm"]].to_csv(index=False, lineterminator="\n")
    design.frame["x"] = 0
    record = design.record
    assert record["format_version"] == 2
    assert list(record)[1:7] == [
        "seed",
        "options",
        "versions",
        "input",
        "matching",
        "assignment_sha256",
    ]
    text = FIRMS.to_csv(index=False, lineterminator="\n")
    assert record["input"]["sha256"] == hashlib.sha256(text.encode()).hexdigest()
    assert (
        record["assignment_sha256"] == hashlib.sha256(drawn_text.encode()).hexdigest()
    )
    assert (
        mt.randomize(FIRMS.assign(age=FIRMS.age + 1), [0, 1], id="id").record["input"]
        != record["input"]
    )


def test_options_are_captured_at_the_call():
    on, weights, shares = ["x"], {"x": 3}, {"f": [2, 1]}
    blocking = mt.match(FIRMS, on, metric="rank", weights=weights, within="sex")
    designs = [
        mt.randomize(FIRMS, [0, 1], blocks=blocking),
        mt.randomize(FIRMS, [0, 1], match_on=on, within="sex", shares=shares),
    ]
    on.append("age")
    weights["x"], shares["f"][0] = 1, 9
    given, own = (design.record["options"] for design in designs)
    expected = {
        "function": "match",
        "on": ["x"],
        "metric": "rank",
        "weights": {"x": 3},
        "within": "sex",
    }
    assert expected.items() <= given["blocks"].items() and given["metric"] is None
    assert own["match_on"] == ["x"] and own["shares"] == {"f": [2, 1]}
    assert list(designs[0].balance().index) == ["x"]


def test_a_pilot_and_a_minimax_search_are_described():
    blocking = mt.match_from_pilot(FIRMS, "y ~ t + x", PILOT, treated_fraction=0.25)
    record = mt.randomize(FIRMS, [0, 1], blocks=blocking).record
    made = record["options"]["blocks"]
    assert (made["treated_fraction"], made["formula"], made["pilot"]["rows"]) == (
        0.25,
        "y ~ t + x",
        24,
    )
    assert record["probabilities"] == [{"units": 61, "by_arm": [0.75, 0.25]}]
    with pytest.raises(mt.FormulaError, match="form them again"):
        mt.randomize(FIRMS, **record["options"])
    blocking = mt.match_minimax(FIRMS[:20], "x", mt.Lipschitz(2))
    record = mt.randomize(FIRMS[:20], [0, 1], blocks=blocking).record
    assert record["options"]["blocks"]["function_class"] == {
        "name": "Lipschitz",
        "constant": 2,
    }
    assert record["matching"]["worst_case_loss"] == blocking.worst_case_loss


def test_blocks_edited_by_hand_are_kept_and_not_credited_to_match():
    data = FIRMS[:60].iloc[::-1]
    blocking = mt.match(data, "age")
    edited = replace(blocking, labels=blocking.labels.iloc[::-1].set_axis(data.index))
    design = mt.randomize(data, [0, 1], blocks=edited, id="id")
    assert design.frame.block.equals(edited.labels)
    assert design.record["options"]["blocks"]["function"] is None


def test_every_keyword_of_randomize_reaches_the_plan(monkeypatch):
    keywords = set(inspect.signature(mt.randomize).parameters)
    keywords -= {"data", "rng", "progress"}
    assert set(drawn("pairs").record["options"]) == keywords - {"factors"}

    def stop(options, rng, trusted):
        assert options == {name: name for name in keywords}
        raise StopIteration

    monkeypatch.setattr("mtdesign.design.design.read_plan", stop)
    with pytest.raises(StopIteration):
        mt.randomize(FIRMS, **{name: name for name in keywords})
