import datetime as dt
import json
import os
import zipfile
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import mtdesign as mt
from mtdesign.design.drawing import lottery
from tests.design.kinds import FIRMS, KINDS, baseline_of, drawn, estimates


@pytest.fixture
def path(tmp_path):
    return tmp_path / "design.zip"


def assert_identical(left, right):
    pd.testing.assert_frame_equal(
        left, right, check_exact=True, check_index_type=True, check_column_type=True
    )


@pytest.mark.parametrize("kind", KINDS)
def test_a_loaded_design_is_the_saved_one(kind, path, monkeypatch):
    design = drawn(kind)
    design.save(path)
    with monkeypatch.context() as patch:
        patch.delattr(lottery, "random_ranks")
        loaded = mt.load_design(str(path))
    assert_identical(loaded.frame, design.frame)
    assert_identical(loaded.balance(), design.balance())
    assert_identical(estimates(loaded), estimates(design))
    assert loaded.record == design.record and loaded.verify(baseline_of(kind))
    assert str(loaded.summary()) == str(design.summary())
    assert repr(loaded.blocking) == repr(design.blocking)
    assert design.blocking is None or loaded.blocking.labels.equals(
        design.blocking.labels
    )
    loaded.save(path.with_name("again.zip"))
    assert path.with_name("again.zip").read_bytes() == path.read_bytes()


DAYS = pd.to_datetime(
    [
        "2021-10-31 00:30:00.000000001",
        "2021-10-31 01:30:00.0",
        None,
        "1900-01-01 00:00:00.0",
    ]
)
TEXTS = ["NA", "007", "", None]
COLUMNS = {
    "float": [0.1 + 0.2, np.nan, -np.inf, 5e-324],
    "float32": np.array([0.1, 1e30, np.nan, -0.0], dtype="f4"),
    "int8": np.arange(4, dtype="i1"),
    "uint64": np.array([2**64 - 1, 0, 1, 2], dtype="u8"),
    "bool": [True, False, True, True],
    "Int64": pd.array([2**62 + 1, None, 0, -1]),
    "Float32": pd.array([0.1, None, 1, 2], dtype="Float32"),
    "boolean": pd.array([True, None, False, True]),
    "complex": [1j, 2, 3.5, -1j],
    "text": TEXTS,
    "string": pd.array(TEXTS, dtype="string"),
    "awkward": ['a,"b"\n', " é漢 ", "x\r\ny\0", "=1+1"],
    "long": ["x" * 200_000, "", "nan", "None"],
    "gaps": pd.Series([None, np.nan, pd.NA, pd.NaT], dtype=object),
    "mixed": pd.Series([1, "1", 1.0, True], dtype=object),
    "objects": pd.Series(
        [Decimal("1.10"), dt.date(2020, 1, 2), (1, "a"), b"\0"], dtype=object
    ),
    "nested": pd.Series([[1, 2], {"$tuple": 1}, {1: 2}, dt.time(1, 2)], dtype=object),
    "ordered": pd.Categorical(["b", "NA", None, "b"], ["b", "unused", "NA"], True),
    "blank category": pd.Categorical(["", None, 1, "1"], ["1", "", 1]),
    "number category": pd.Categorical([3, 1, 3, None], [3, 2, 1]),
    "intervals": pd.cut([0.1, 0.5, 0.9, np.nan], 3),
    "days": DAYS,
    "seconds": DAYS.as_unit("s"),
    "zoned": DAYS.tz_localize("UTC").tz_convert("Europe/London"),
    "offset": DAYS.tz_localize(dt.timezone(dt.timedelta(hours=5.5))),
    "spans": DAYS - DAYS[0],
    "months": DAYS.to_period("M"),
    "arrow int": pd.array([1, None, 2**62 + 1, 4], dtype="int64[pyarrow]"),
    "arrow float": pd.array([0.1, None, 3, 4], dtype="float32[pyarrow]"),
    "arrow text": pd.array(TEXTS, dtype=pd.ArrowDtype(pa.string())),
    "arrow date": pd.array([dt.date(2020, 1, 2), None] * 2, dtype="date32[pyarrow]"),
}


@pytest.mark.parametrize("name", COLUMNS)
def test_every_dtype_comes_back_exactly(name, path):
    design = mt.randomize(pd.DataFrame({name: COLUMNS[name]}), ["NA", "007"], rng=0)
    design.save(path)
    loaded = mt.load_design(path).frame
    assert_identical(loaded, design.frame)
    assert list(map(type, loaded[name])) == list(map(type, design.frame[name]))


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(9, 1, -2),
        pd.RangeIndex(4, name="firm"),
        pd.Index(["NA", "007", "007", ""], name="x"),
        pd.Index([(1, 2), "a", 1, None], tupleize_cols=False),
        pd.MultiIndex.from_product([["b", "a"], [2, 1]], names=["site", None]),
        pd.date_range("2020-01-01", periods=4),
        pd.CategoricalIndex(list("abab"), ["b", "a"]),
    ],
    ids=lambda index: type(index).__name__,
)
def test_any_index_and_column_names_come_back(index, path):
    data = pd.DataFrame(np.eye(4), index, ["x", "x", 7, "a,\nb"])
    design = mt.randomize(data, [0, 1], rng=0)
    design.save(path)
    assert_identical(mt.load_design(path).frame, design.frame)


def test_other_programs_can_read_the_file(path):
    design = drawn("pairs")
    design.save(path)
    with zipfile.ZipFile(path) as archive:
        assert all(name.endswith((".csv", ".json")) for name in archive.namelist())
        assert json.loads(archive.read("record.json")) == design.record
        assert archive.read("frame.csv").decode() == design.frame.to_csv(
            index=False, lineterminator="\n"
        )


def test_a_spreadsheet_runs_no_label(path):
    data = FIRMS.assign(**{"@note": "=A1", "code": "-99"})
    design = mt.randomize(data, ["none", "+cash"], id="id", rng=0)
    design.save(path)
    assert_identical(mt.load_design(path).frame, design.frame)
    with zipfile.ZipFile(path) as archive, archive.open("frame.csv") as member:
        plain = pd.read_csv(member)
    assert set(plain["'@note"]) == {"'=A1"} and set(plain.code) == {-99}
    assert set(plain.arm) == {"none", "'+cash"}
    assert mt.Design.from_record(plain, design.record).frame.arm.equals(
        design.frame.arm
    )


def test_the_summary_needs_no_function_of_the_drawing_program(path):
    def squared(values):
        return values**2

    design = mt.randomize(FIRMS, [0, 1], match_on="squared(x)", rng=0)
    design.save(path)
    del squared
    assert "squared(x)" in mt.load_design(path).balance().index


def test_added_columns_are_kept_and_edits_are_reported(path):
    design = drawn("pairs")
    design.frame["later"] = design.frame.y * 2
    design.save(path)
    assert_identical(mt.load_design(path).frame, design.frame)
    design.frame["arm"] = "none"
    with pytest.warns(mt.MtdesignWarning, match="edited after the draw"):
        design.save(path, overwrite=True)
    assert mt.load_design(path).frame.arm.equals(drawn("pairs").frame.arm)


def test_values_without_a_form_are_reported(path):
    design = mt.randomize(FIRMS.assign(tags=[{1}] * 61), [0, 1], rng=0)
    with pytest.warns(mt.MtdesignWarning, match="no form for the type of 'tags'"):
        design.save(path)
    assert mt.load_design(path).frame.tags[0] == "{1}"


def test_nothing_is_overwritten_unasked_or_left_half_written(path, monkeypatch):
    drawn("pairs").save(path)
    before = path.read_bytes()
    with pytest.raises(FileExistsError, match="overwrite=True"):
        drawn("coins").save(path)

    def full(_):
        raise OSError("no space left")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="no space"):
        drawn("coins").save(path, overwrite=True)
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]


def repack(path, change):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in (members | change(members)).items():
            if content is not None:
                archive.writestr(name, content)


def replacing(name, old, new):
    return lambda members: {name: members[name].replace(old, new, 1)}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (replacing("frame.csv", b"none", b"cash"), "'frame.csv' does not match"),
        (replacing("record.json", b'"seed": 1', b'"seed": 2'), "was edited"),
        (replacing("details.json", b"low", b"mid"), "was edited"),
        (replacing("manifest.json", b'version": 1', b'version": 2'), "newer"),
        (replacing("record.json", b'version": 2', b'version": 3'), "newer"),
        (lambda _: {"frame.csv": None}, "damaged"),
        (lambda _: {"manifest.json": None}, "lacks 'manifest.json'"),
        (lambda _: {"manifest.json": b"[" * 50_000}, "damaged"),
        (lambda _: {"../other.csv": b""}, "damaged"),
        (lambda _: {"frame.csv": bytes(2**23)}, "too large"),
    ],
)
def test_changed_files_are_refused(change, message, path):
    drawn("pairs").save(path)
    repack(path, lambda _: {})
    mt.load_design(path)
    repack(path, change)
    with pytest.raises(mt.DataError, match=message):
        mt.load_design(path)


def test_damage_anywhere_is_refused_or_harmless(path):
    design = drawn("complete")
    design.save(path)
    whole = path.read_bytes()
    for content in (b"", b"id,arm\n", whole[:-30], whole[: len(whole) // 2]):
        path.write_bytes(content)
        with pytest.raises(mt.DataError, match="damaged"):
            mt.load_design(path)
    for place in range(0, len(whole), 41):
        path.write_bytes(
            whole[:place] + bytes([whole[place] ^ 255]) + whole[place + 1 :]
        )
        try:
            assert_identical(mt.load_design(path).frame, design.frame)
        except mt.DataError:
            continue


def test_a_file_that_compresses_very_well_still_loads(path):
    design = mt.randomize(FIRMS.assign(note="x" * 90_000), [0, 1], rng=0)
    design.save(path)
    assert_identical(mt.load_design(path).frame, design.frame)
