"""Small files and absurd counts cost little, and spoilt files raise library errors."""

import json
import os
import stat
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

import mtdesign as mt
from benchmarks import file_fuzzing
from tests.design.forging import forged, saved
from tests.design.kinds import FIRMS, LATER, drawn
from tests.experiments import quietly

HUGE = {"names": [None], "range": [0, 10**9, 1]}
TEXT = {"blank": None, "not_text": {}}
ARM = ("frame", "types", -1)
BOMBS = {
    "categories": ("details", (*ARM, "categories"), HUGE),
    "index": ("details", ("frame", "index"), HUGE),
    "columns": ("details", ("frame", "columns"), HUGE),
    "balance": ("details", ("balance", "index"), HUGE),
    "bytes": ("details", ("frame", "types", 1), {"dtype": "S999999999"}),
    "arrays": ("details", ("frame", "types", 1), {"dtype": "(999,999,999)f8"}),
    "blank": ("details", ("frame", "types", 4, "blank"), "x" * 10**6),
    "decimal": ("details", ("frame", "types", 4, "blank"), {"$decimal": "1e999999999"}),
    "many columns": ("details", ("frame", "types"), [{"dtype": "int8"}] * 200_000),
    "runs": ("details", ("ratio_runs",), [[0, 2**63 - 1], [0, 2**63 - 1], [0, 63]]),
    "ratios": ("details", ("ratios",), [[2**62, 2**62]]),
    "batches": ("record", ("batch_runs",), [[10**9, 61]]),
    "replicates": ("record", ("options", "replicates"), 10**30),
    "padding": ("record", ("options", "arms", 0), "none" + " " * 10**6),
    "width": ("record", ("input", "column_details"), [{"width": 10**9}] * 7),
}
UNDER_CAPS = """
import signal, sys
import mtdesign as mt
from benchmarks.file_fuzzing import cap_memory

cap_memory(2**28)
for path in sys.argv[1:]:
    signal.alarm(30)
    try:
        mt.load_design(path)
    except mt.MtdesignError:
        continue
    sys.exit(f"{path} opened")
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory needs Linux")
def test_no_small_file_takes_much_memory(tmp_path):
    path, bombs = saved(drawn("pairs"), tmp_path), []
    for name, (member, keys, value) in BOMBS.items():

        def edit(tree, keys=keys, value=value):
            for key in keys[:-1]:
                tree = tree[key]
            tree[keys[-1]] = value

        bombs.append(forged(path, **{member: edit}, target=tmp_path / f"{name}.zip"))
    assert max(bomb.stat().st_size for bomb in bombs) < 20_000
    root = Path(file_fuzzing.__file__).parents[1]
    subprocess.run([sys.executable, "-c", UNDER_CAPS, *bombs], check=True, cwd=root)


def test_a_packed_size_cannot_be_overstated(tmp_path):
    path = tmp_path / "design.zip"
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("manifest.json", json.dumps({"format_version": 1}))
        archive.writestr("frame.csv", bytes(2**23))
        archive.getinfo("frame.csv").compress_size = 2**20
    with pytest.raises(mt.DataError, match="larger than the file"):
        mt.load_design(path)


def test_one_long_name_does_not_pad_a_whole_summary(tmp_path):
    data = FIRMS.assign(**{"x" * 50_000: FIRMS.x})
    loaded = mt.load_design(saved(mt.randomize(data, [0, 1], rng=0), tmp_path))
    assert len(str(loaded.summary())) < 10_000
    assert "x" * 50_000 in loaded.balance().index


def test_a_time_zone_names_no_file(tmp_path):
    def edit(details):
        zone = f"dateutil/{tmp_path}/design.zip"
        details["frame"]["types"][1] = {"dtype": "datetime64[ns]", "zone": zone}

    with pytest.raises(mt.DataError, match="not a time zone"):
        mt.load_design(forged(saved(drawn("pairs"), tmp_path), details=edit))


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"replicates": 10**30}, "replicates="),
        ({"arms": None, "factors": ["a", "b"], "replicates": 2**62}, "replicates="),
        ({"arms": {"a": 10**18, "b": 10**18}}, "arms="),
        ({"arms": {"a": 1e300, "b": 1.0}}, "arms"),
        ({"arms": {"a": 10**400, "b": 0.5}}, "arms"),
        ({"within": "sex", "shares": {"f": [10**19, 1]}}, r"shares\['f'\]"),
        ({"arms": range(10**10)}, "arms has over"),
        ({"totals": {1: 10**30}}, "totals="),
    ],
)
def test_absurd_counts_are_refused_by_name(options, name):
    with pytest.raises(mt.DesignError, match=name):
        mt.randomize(FIRMS, **{"arms": [0, 1]} | options)


def test_large_counts_that_are_allowed_do_not_overflow():
    design = mt.randomize(FIRMS[:60], {"a": 6 * 10**9, "b": 3 * 10**9}, rng=0)
    assert design.frame.arm.value_counts().to_dict() == {"a": 40, "b": 20}
    with pytest.raises(mt.DesignError, match="size="):
        mt.match(FIRMS, "x", size=10**30)


@pytest.fixture(scope="module")
def designs():
    return quietly(file_fuzzing.honest_designs)


@pytest.mark.parametrize("reader", file_fuzzing.READERS)
@pytest.mark.parametrize(
    "seeds", [range(4), pytest.param(range(4, 44), marks=pytest.mark.slow)], ids=str
)
def test_a_spoilt_file_opens_whole_or_is_refused(reader, seeds, designs, tmp_path):
    outcomes = [file_fuzzing.run_case(reader, s, designs, tmp_path) for s in seeds]
    assert "refused" in outcomes


def mode(path):
    return stat.S_IMODE(path.stat().st_mode)


@pytest.mark.skipif(os.name != "posix", reason="modes and links are POSIX's")
class TestOverwriting:
    @pytest.mark.parametrize("old", [0o600, 0o640, 0o444, 0o666])
    def test_the_mode_stays_and_the_draft_is_no_more_open(
        self, old, tmp_path, monkeypatch
    ):
        design, drafts = drawn("complete"), []
        path = saved(design, tmp_path)
        path.chmod(old)
        monkeypatch.setattr(os, "fsync", lambda file: drafts.append(os.fstat(file)))
        design.save(path, overwrite=True)
        assert mode(path) == old == stat.S_IMODE(drafts[0].st_mode)

    def test_a_new_file_is_like_any_other(self, tmp_path):
        (tmp_path / "plain").touch()
        assert mode(saved(drawn("complete"), tmp_path)) == mode(tmp_path / "plain")

    def test_a_link_is_written_through(self, tmp_path):
        design, link = drawn("complete"), tmp_path / "link.zip"
        (tmp_path / "vault").mkdir()
        link.symlink_to("vault/design.zip")
        with pytest.raises(FileExistsError):
            design.save(link)
        design.save(link, overwrite=True)
        design.extend(LATER).save(link, overwrite=True)
        assert link.is_symlink()
        assert len(mt.load_design(tmp_path / "vault/design.zip").frame) == 91

    def test_only_an_ordinary_file_is_replaced(self, tmp_path):
        os.mkfifo(tmp_path / "pipe")
        for path in (tmp_path, tmp_path / "pipe"):
            with pytest.raises(OSError, match="not an ordinary file"):
                drawn("complete").save(path, overwrite=True)
