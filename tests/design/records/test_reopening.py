import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mtdesign as mt
from tests.design.kinds import FIRMS, KINDS, drawn, estimates
from tests.experiments import quietly

SAMPLES = Path(__file__).with_name("format_1")
ESTIMATES = json.loads((SAMPLES / "estimates.json").read_text())


def through_csv(frame):
    return pd.read_csv(io.StringIO(frame.to_csv()))


def through_stata(frame):
    file = io.BytesIO()
    frame.to_stata(file, write_index=False)
    return pd.read_stata(io.BytesIO(file.getvalue()))


def as_a_spreadsheet(frame):
    """Fifteen digits, TRUE for True, every number a float, and a blank row."""
    text = (
        frame.to_csv(index=False, float_format="%.15g")
        .replace("True", "TRUE")
        .replace("False", "FALSE")
    )
    read = pd.read_csv(io.StringIO(text + "," * (frame.shape[1] - 1)))
    return read.astype(dict.fromkeys(read.select_dtypes("number"), float))


def all_text(frame):
    return pd.read_csv(
        io.StringIO(frame.to_csv(index=False)), dtype=str, keep_default_na=False
    )


def sample(name, **options):
    return pd.read_csv(SAMPLES / f"{name}.csv", **options), json.loads(
        (SAMPLES / f"{name}.json").read_text()
    )


@pytest.mark.parametrize(
    "trip", [through_csv, through_stata, as_a_spreadsheet, all_text]
)
@pytest.mark.parametrize("name", ESTIMATES)
def test_format_1_opens_with_the_estimates_of_its_release(name, trip):
    frame, record = sample(name, keep_default_na=False, na_values=[""])
    if record["options"]["id"]:
        frame = frame.sample(frac=1, random_state=0)
    design = mt.Design.from_record(trip(frame), record)
    results = quietly(lambda: design.model("profit").fit())
    assert_allclose(
        results.summary_frame().iloc[:, :2], ESTIMATES[name]["data"], rtol=1e-8
    )
    assert trip is all_text or list(results.params.index) == ESTIMATES[name]["index"]
    assert design.record == record and "Experimental Design" in str(design.summary())


@pytest.mark.parametrize("name", [name for name in ESTIMATES if name != "pilot"])
def test_format_1_replays_and_verifies(name):
    frame, record = sample(name, converters={"income": float, "profit": float})
    baseline = frame[record["input"]["columns"]]
    again = mt.randomize(baseline, rng=record["seed"], **record["options"])
    assert again.record["assignment_sha256"] == record["assignment_sha256"]
    report = mt.Design.from_record(frame, SAMPLES / f"{name}.json").verify(baseline)
    assert (report.data, report.blocks, report.assignment) == (True, True, True)


def test_format_1_is_saved_and_extended(tmp_path):
    frame, record = sample("counts")
    design = mt.Design.from_record(frame, json.dumps(record))
    design.save(tmp_path / "old.zip")
    assert mt.load_design(tmp_path / "old.zip").record == record
    more = frame[record["input"]["columns"]].assign(firm=frame.firm + 100)
    whole = design.extend(more, rng=0)
    assert (
        whole.record["batches"][0]["assignment_sha256"] == record["assignment_sha256"]
    )
    again = mt.Design.from_record(through_csv(whole.frame), whole.record)
    assert again.frame.arm.equals(whole.frame.arm)


def test_a_pilots_fraction_is_read_off_its_blocks():
    design = mt.Design.from_record(*sample("pilot"))
    assert_allclose(design.blocking.treated_fraction, 1 / 3)
    report = design.verify(design.frame)
    assert report.blocks is None and report.assignment


@pytest.mark.parametrize("kind", KINDS)
def test_format_2_opens_from_csv(kind):
    design = drawn(kind)
    frame = through_csv(design.frame)
    if kind != "complete":
        frame = frame.sample(frac=1, random_state=0)
    again = mt.Design.from_record(frame, json.dumps(design.record, sort_keys=True))
    pd.testing.assert_frame_equal(estimates(again), estimates(design))
    pd.testing.assert_frame_equal(
        again.frame.sort_index().iloc[:, 7:-1], design.frame.iloc[:, 7:]
    )


def test_sorted_keys_in_format_1_are_reported():
    frame, record = sample("counts")
    with pytest.warns(mt.MtdesignWarning, match="arms' order is lost"):
        mt.Design.from_record(frame, json.dumps(record, sort_keys=True))


def swapped(frame, column, a, b):
    frame = frame.copy()
    frame.loc[[a, b], column] = frame.loc[[b, a], column].to_numpy()
    return frame


@pytest.mark.parametrize("name", ["counts", "own_blocks", "format 2"])
def test_an_edited_assignment_is_refused(name):
    if name == "format 2":
        design = drawn("pairs")
        frame, record = through_csv(design.frame), design.record
    else:
        frame, record = sample(name)
    block, arm = frame.block, frame.arm
    partner = frame.index[(block == block[0]) & (arm != arm[0])][0]
    stranger = frame.index[(block != block[0]) & (arm != arm[0]) & block.notna()][0]
    edits = [
        swapped(frame, "arm", 0, partner),
        swapped(frame, "block", 0, stranger),
        frame.assign(arm=arm.astype(object).mask(frame.index == 0, "other")),
        frame.assign(arm=arm.mask(frame.index == 0)),
        frame[1:],
        frame.drop(columns="arm"),
    ]
    if id := record["options"]["id"]:
        edits.append(swapped(frame, id, 0, partner))
    for edited in edits:
        with pytest.raises(mt.DataError):
            mt.Design.from_record(edited, record)


def test_format_2_notices_other_ids_and_other_covariates():
    design = drawn("pairs")
    with pytest.raises(mt.DataError, match="'id' differs"):
        mt.Design.from_record(design.frame.assign(id=FIRMS.id + 1), design.record)
    with pytest.warns(mt.MtdesignWarning, match="column 'x' differs"):
        mt.Design.from_record(design.frame.assign(x=FIRMS.x.round(2)), design.record)
    bare = mt.Design.from_record(design.frame[["id", "block", "arm"]], design.record)
    assert "30 of 2" in str(bare.summary())


def test_labels_that_a_reader_changes():
    data = FIRMS.assign(
        id=[f"{i:03}" for i in FIRMS.id],
        sex=FIRMS.sex.map({"f": "NA", "m": "EU"}),
        x=FIRMS.x.astype("float32"),
        day=pd.Timestamp("2020-01-01") + pd.to_timedelta(FIRMS.age, "D"),
        time=pd.Timestamp("2020-01-01") + pd.to_timedelta(FIRMS.age * 500, "ms"),
        band=pd.cut(FIRMS.age, 2),
        is_old=FIRMS.age > 25,
    )
    design = mt.randomize(
        data, ["None", "007", "bec\u0327a"], match_on="x", within="band", id="id"
    )
    frame = through_csv(design.frame).replace("bec\u0327a", "be\u00e7a")
    again = mt.Design.from_record(frame, design.record)
    assert np.array_equal(again.frame.arm, design.frame.arm)
    assert design.verify(through_csv(data))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda r: r | {"format_version": 3}, "newer"),
        (lambda r: r["options"], "lacks 'format_version'"),
        (lambda r: r | {"options": 5}, "damaged"),
        (lambda r: r | {"input": {}}, "lacks 'rows'"),
        (lambda r: json.dumps(r)[:-9], "damaged"),
        (lambda r: None, "damaged"),
    ],
)
def test_bad_records(change, message):
    frame, record = sample("pairs")
    with pytest.raises(mt.DataError, match=message):
        mt.Design.from_record(frame, change(record))
