"""Edited files are refused or named, and honest baselines pass however they travel."""

import datetime as dt

import numpy as np
import pandas as pd
import polars as pl
import pytest

import mtdesign as mt
from tests.design.forging import forged, saved, through_csv, through_stata
from tests.design.kinds import FIRMS, LATER, baseline_of, drawn, estimates
from tests.experiments import quietly


def with_cell(name, text, row=0):
    def edit(cells):
        cells.loc[row, name] = text(cells.loc[row, name])
        return cells

    return edit


@pytest.mark.parametrize(
    ("kind", "edit"),
    [
        ("pairs", with_cell("y", lambda _: "0.0")),
        ("pairs", with_cell("y", lambda y: repr(float(y) * (1 + 1e-12)))),
        ("pairs", with_cell("y", lambda _: "")),
        ("pairs", with_cell("sex", lambda sex: sex + " ")),
        ("pairs", with_cell("edu", lambda edu: "mid" if edu == "low" else "low")),
        ("pairs", with_cell("id", lambda _: "999", 60)),
        ("pairs", lambda cells: cells.rename(columns={"x": "y", "y": "x"})),
        ("complete", lambda cells: cells.assign(y=cells.y[::-1].to_numpy())),
        ("clusters", with_cell("town", lambda _: "999")),
        ("extended", with_cell("y", lambda _: "0.0", 80)),
    ],
)
def test_an_edited_frame_is_refused(kind, edit, tmp_path):
    path = saved(drawn(kind), tmp_path)
    mt.load_design(forged(path, csv=lambda cells: cells))
    with pytest.raises(mt.DataError):
        mt.load_design(forged(path, csv=edit))


def test_a_cell_that_the_details_would_override_is_checked_too(tmp_path):
    path = saved(mt.randomize(FIRMS.assign(note="=A1"), [0, 1], rng=0), tmp_path)
    with pytest.raises(mt.DataError, match="was changed"):
        mt.load_design(forged(path, csv=with_cell("note", lambda _: "other")))


def swap_probabilities(details):
    """Keep how many units have each set of probabilities, but not which."""
    details["ratios"].reverse()


def retype(details):
    details["frame"]["types"][1] = {"dtype": "object", "blank": None, "not_text": {}}


@pytest.mark.parametrize(
    "edit",
    [
        swap_probabilities,
        lambda details: details.update(ratios=[[1, 1], [1, 1]]),
        lambda details: details.update(ratios=[[0, 0], [0, 0]]),
        lambda details: details.update(ratio_runs=[[0, 1], [1, 20], [0, 19]]),
        lambda details: details.update(baseline_columns=6),
        lambda details: details["frame"]["types"][2]["categories"]["levels"][0][
            0
        ].reverse(),
        retype,
    ],
)
def test_edited_details_are_refused(edit, tmp_path):
    sites = pd.Categorical(["b", "a"] * 20, ["b", "a"])
    data = pd.DataFrame({"id": range(40), "x": FIRMS.x[:40], "site": sites})
    design = mt.randomize(data, [0, 1], within="site", shares={"a": [3, 1]}, rng=0)
    design.frame["later"] = 1
    with pytest.raises(mt.DataError):
        mt.load_design(forged(saved(design, tmp_path), details=edit))


def test_probabilities_behind_an_expression_are_checked_by_verify(tmp_path):
    options = {"within": "I(id < 20)", "shares": {True: [3, 1]}}
    path = saved(mt.randomize(FIRMS[:40], [0, 1], rng=0, **options), tmp_path)
    with pytest.warns(mt.DesignWarning, match="probabilities in the file"):
        design = mt.load_design(forged(path, details=swap_probabilities))
    assert design.verify(FIRMS[:40]).assignment is False


def test_a_file_that_admits_an_edit_warns_and_does_not_verify(tmp_path):
    design = drawn("pairs")
    edited = quietly(mt.Design.from_record, design.frame.assign(y=0.5), design.record)
    with pytest.warns(mt.DesignWarning, match="'y' differs"):
        loaded = mt.load_design(saved(edited, tmp_path))
    # Extending hashes the frame anew, which must not clear it.
    extended = mt.load_design(saved(loaded.extend(LATER), tmp_path))
    assert "'y' differs" in str(extended.summary())
    for report in (loaded.verify(FIRMS), extended.verify(baseline_of("extended"))):
        assert not report and "design's own 'y'" in report.notes[0]


def test_an_edited_index_does_not_verify(tmp_path):
    data = FIRMS.set_index("age")
    path = saved(mt.randomize(data, [0, 1], id="id", rng=0), tmp_path)
    design = mt.load_design(forged(path, csv=with_cell("age", lambda _: "99")))
    assert mt.load_design(path).verify(data) and not design.verify(data)


def test_an_edited_balance_is_worked_out_again(tmp_path):
    def flatter(details):
        header, *rows = details["balance"]["csv"].splitlines()
        rows = [row.rpartition(",")[0] + ",0.0" for row in rows]
        details["balance"]["csv"] = "\n".join([header, *rows])

    design = drawn("pairs")
    loaded = mt.load_design(forged(saved(design, tmp_path), details=flatter))
    with pytest.warns(mt.DesignWarning, match="worked out again"):
        assert loaded.balance().equals(design.balance())


LONG = 110101199003070003 + 10_000 * np.arange(61)


@pytest.mark.parametrize(
    "form",
    [
        pd.Series,
        lambda ids: pd.Series(-ids, dtype="Int64"),
        lambda ids: pd.Series(ids.astype("u8") + np.uint64(2**63)),
        lambda ids: pd.Series(ids).astype(str),
        lambda ids: pd.Series([int(i) * 10**6 + int(i) % 7 for i in ids]),
    ],
)
@pytest.mark.parametrize("role", ["id", "index", "other"])
def test_long_whole_numbers_are_compared_exactly(form, role):
    data, other = (FIRMS.assign(key=form(ids)) for ids in (LONG, LONG + 1))
    if role == "index":
        data, other = data.set_index("key"), other.set_index("key")
    design = mt.randomize(data, [0, 1], id="id" if role == "other" else "key", rng=0)
    assert design.verify(through_csv(data.reset_index(), dtype={"key": str}))
    assert not design.verify(other)
    edited = other.assign(block=design.frame.block.array, arm=design.frame.arm.array)
    if role == "other":
        with pytest.warns(mt.DesignWarning, match="'key' differs"):
            mt.Design.from_record(edited, design.record)
    else:
        with pytest.raises(mt.DataError, match="'key' differs"):
            mt.Design.from_record(edited, design.record)


DAYS = pd.Timestamp("2026-03-25") + pd.to_timedelta(FIRMS.age - 20, "D")
TRAVELLERS = {
    "dates": DAYS,
    "zoned": DAYS.dt.tz_localize("Europe/London"),
    "python dates": DAYS.dt.date,
    "arrow dates": DAYS.dt.date.astype("date32[pyarrow]"),
    "durations": DAYS - DAYS.min(),
    "periods": DAYS.dt.to_period("W"),
    "booleans": FIRMS.age > 24,
    "none": FIRMS.sex.map({"f": "None", "m": "Primary"}),
    "none among numbers": FIRMS.edu.astype(str)
    .map({"low": "NA", "mid": "1"})
    .fillna("2"),
    "none as a category": FIRMS.edu.cat.rename_categories({"mid": "None"}),
    "codes": FIRMS.sex.map({"f": "01", "m": "10"}),
    "number categories": pd.Categorical(FIRMS.age % 3, [2, 0, 1]),
}


@pytest.mark.parametrize("name", TRAVELLERS)
def test_a_baseline_from_csv_verifies_and_reopens(name, tmp_path):
    data = FIRMS.assign(z=TRAVELLERS[name])
    options = {"match_on": "x + z"}
    if "none" in name or name == "codes":
        options = {"match_on": "x", "within": "z", "shares": {data.z[0]: [2, 1]}}
    design = quietly(mt.randomize, data, [0, 1], id="id", rng=0, **options)
    archived = through_csv(data).sample(frac=1, random_state=0)
    again = mt.Design.from_record(through_csv(design.frame), design.record)
    assert design.verify(archived) and again.verify(data)
    pd.testing.assert_frame_equal(estimates(again), estimates(design))
    assert mt.load_design(saved(again, tmp_path)).verify(archived)
    assert not design.verify(archived.assign(z=archived.z.to_numpy()[::-1]))


def test_labels_that_cannot_be_told_from_gaps_get_advice():
    data = FIRMS.assign(z=FIRMS.sex.map({"f": "None", "m": "NA"}))
    design = mt.randomize(data, [0, 1], within="z", shares={"NA": [2, 1]}, rng=0)
    assert design.verify(through_csv(data))
    with pytest.raises(mt.DataError, match="keep_default_na=False"):
        quietly(mt.Design.from_record, through_csv(design.frame), design.record)


def test_a_baseline_from_stata_verifies():
    data = FIRMS.assign(day=DAYS, is_old=FIRMS.age > 24, x=FIRMS.x.round(1))
    design = mt.randomize(
        data, [0, 1], match_on="x + day + is_old + edu", id="id", rng=0
    )
    narrow = through_stata(data.astype({"x": "float32", "y": "float32"}))
    assert design.verify(narrow)


def test_polars_keeps_its_zone_and_its_lists(tmp_path):
    data = FIRMS[["id", "x"]].assign(at=DAYS.dt.tz_localize("Africa/Nairobi"))
    data.loc[3, "at"] = pd.NaT
    table = pl.from_pandas(data).with_columns(pair=pl.concat_list("id", "id"))
    design = mt.randomize(table, [0, 1], match_on="x", id="id", rng=0)
    assert design.frame["at"].equals(data["at"]) and design.frame["at"][0].hour == 0
    assert mt.load_design(quietly(saved, design, tmp_path)).verify(table)
    utc = data.assign(at=data["at"].dt.tz_convert(dt.UTC))
    assert mt.randomize(data, [0, 1], id="id", rng=0).verify(pl.from_pandas(utc))


def test_blank_rows_and_other_accents_are_no_edit():
    data = FIRMS.assign(z=FIRMS.sex.map({"f": "Nort\xe9", "m": "Sud"}))
    options = {"within": "z", "shares": {"Nort\xe9": [2, 1]}, "id": "id"}
    design = mt.randomize(data, [0, 1], rng=0, **options)
    frame = design.frame.assign(z=data.z.str.normalize("NFD"))
    frame = through_csv(frame.reset_index(drop=True).reindex(range(len(data) + 2)))
    assert design.verify(frame)
    assert mt.Design.from_record(frame, design.record).verify(data)


def test_values_that_a_file_has_no_form_for_still_verify(tmp_path):
    data = FIRMS.assign(z=[{1}, np.float32(0.1), "a"] * 20 + [None])
    path = quietly(saved, mt.randomize(data, [0, 1], id="id", rng=0), tmp_path)
    assert quietly(mt.load_design, path).verify(data)


def test_arms_that_the_seed_does_not_give_are_not_vouched_for(tmp_path):
    path = forged(saved(drawn("pairs"), tmp_path), record=lambda r: r.update(seed=99))
    report = mt.load_design(path).verify(FIRMS)
    assert report.blocks and report.assignment is False
    assert "does not describe how these arms were drawn" in report.notes[0]
