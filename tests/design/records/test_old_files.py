"""Files and records that release 0.2.0 wrote. Those of 0.1.0 are in test_reopening."""

import json
from pathlib import Path

import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import mtdesign as mt
from tests.design.forging import forged, member, through_csv
from tests.design.kinds import LATER
from tests.experiments import quietly

SAMPLES = Path(__file__).with_name("format_2")
ESTIMATES = json.loads((SAMPLES / "estimates.json").read_text())
CAUTIONS = {"reopened_edited": "'income' differs", "reopened_bare": "lacks column"}


def loaded(path, name, **options):
    if name not in CAUTIONS:
        return mt.load_design(path, **options)
    with pytest.warns(mt.DesignWarning, match=CAUTIONS[name]):
        return mt.load_design(path, **options)


def assert_estimates(design, name):
    endline = design.frame[["firm", "profit"]]
    results = quietly(lambda: design.model("profit", endline).fit())
    assert_allclose(results.summary_frame().iloc[:, :2], ESTIMATES[name], rtol=1e-8)


@pytest.mark.parametrize("name", ESTIMATES)
def test_a_file_opens_whole_and_saves_again(name, tmp_path):
    path = SAMPLES / f"{name}.zip"
    design = loaded(path, name)
    assert design.record == json.loads(member(path, "record.json"))
    assert_estimates(design, name)
    design.save(tmp_path / "again.zip")
    assert member(tmp_path / "again.zip", "frame.csv") == member(path, "frame.csv")
    assert loaded(tmp_path / "again.zip", name).frame.equals(design.frame)


@pytest.mark.parametrize("name", [n for n in ESTIMATES if "reopened" not in n])
def test_a_record_reopens_and_verifies_from_csv(name):
    def squared(values):
        return values**2

    design = mt.load_design(SAMPLES / f"{name}.zip", trust=name == "own_function")
    frame = through_csv(design.frame)
    assert design.verify(frame)
    assert_estimates(quietly(mt.Design.from_record, frame, design.record), name)


def test_an_old_function_needs_trust_but_its_balance_does_not():
    design = mt.load_design(SAMPLES / "own_function.zip")
    assert list(design.balance().index) == ["squared(income)"]
    assert "the table in the file" in str(design.summary())
    with pytest.raises(mt.FormulaError, match="trust=True"):
        design.verify(design.frame)


def test_polars_times_that_were_kept_in_utc_still_verify():
    design = mt.load_design(SAMPLES / "polars.zip")
    baseline = design.frame.drop(columns=["block", "arm"])
    local = baseline.visit.dt.tz_localize("UTC").dt.tz_convert("Africa/Nairobi")
    assert design.verify(pl.from_pandas(baseline.assign(visit=local)))


def test_edits_to_old_files_are_caught(tmp_path):
    target = tmp_path / "forged.zip"
    with pytest.raises(mt.DataError, match="'profit' differs"):
        edit = {"csv": lambda cells: cells.assign(profit="1.0"), "target": target}
        mt.load_design(forged(SAMPLES / "pairs.zip", **edit))

    # The old record rounds long ids, so only the exact hash and the design can tell.
    design = mt.load_design(SAMPLES / "long_ids.zip")
    shifted = design.frame.assign(firm=design.frame.firm + 1)
    assert not design.verify(shifted)
    with pytest.warns(mt.DesignWarning, match="'firm' could not be confirmed"):
        mt.Design.from_record(shifted, design.record)


def test_an_edited_file_with_a_record_of_format_1_does_not_verify(tmp_path):
    path = SAMPLES / "reopened_format_1.zip"
    honest = pd.read_csv(
        SAMPLES.with_name("format_1") / "counts.csv", float_precision="round_trip"
    )
    assert mt.load_design(path).verify(honest)

    def admit(details):
        details["notes"] = [
            "The assignment matches its record. The other columns could not be "
            "confirmed: format 1 hashes their exact text, which a file may round."
        ]

    edits = {"csv": lambda cells: cells.assign(profit="1.0"), "details": admit}
    design = mt.load_design(forged(path, **edits, target=tmp_path / "forged.zip"))
    assert "format 1 hashes" in str(design.summary())
    assert design.verify(honest).data is False


def test_an_old_file_is_extended():
    design = mt.load_design(SAMPLES / "codes.zip")
    batch = pd.DataFrame({"firm": LATER.id, "district": [1, 2] * 15})
    new = design.extend(batch, rng=0).frame[41:]
    assert (new.arm[new.district == "01"] == "cash").sum() == 5
