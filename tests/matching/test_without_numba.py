"""Matching where Numba, or its cache, does not work."""

import errno
import sys

import numpy as np
import pandas as pd
import pytest

import mtdesign as mt
from mtdesign.matching import compiled
from mtdesign.matching.blossom import growth

DATA = pd.DataFrame(np.random.default_rng(0).integers(0, 9, (151, 3)), None, [*"abc"])


@pytest.fixture(autouse=True)
def new_process(monkeypatch):
    monkeypatch.undo()
    fresh = compiled.cache(compiled.machine_code.__wrapped__)
    monkeypatch.setattr(compiled, "machine_code", fresh)
    monkeypatch.setattr(compiled, "_interpreted_steps", 0)
    monkeypatch.setattr(compiled, "_has_failed", False)
    monkeypatch.setattr(compiled, "_has_warned_of_cache", False)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "approximate"},
        {"size": 4},
        {"caliper": {"a": 1}},
        {"size": 3, "apart": "b"},
    ],
)
def test_a_numba_that_cannot_be_imported(options, monkeypatch):
    expected = mt.match(DATA, "a + b + c", **options)
    monkeypatch.setattr(compiled, "LARGE", 50)
    monkeypatch.setitem(sys.modules, "numba", None)
    with pytest.warns(mt.MtdesignWarning, match="cannot use Numba") as seen:
        found = mt.match(DATA, "a + b + c", **options)
    assert len(seen) == 1 and seen[0].filename == __file__
    assert found.labels.equals(expected.labels)
    assert found.lower_bound == expected.lower_bound
    assert mt.match(DATA, "a + b + c", **options).labels.equals(expected.labels)


def test_a_compiler_that_fails_in_the_middle_of_a_solve(monkeypatch):
    def machine_code(function):
        if function is growth.plant:
            raise compiled._CompilerError("no such instruction")
        return function

    expected = mt.match(DATA, "a + b + c")
    monkeypatch.setattr(compiled, "machine_code", compiled.cache(machine_code))
    monkeypatch.setattr(compiled, "_PATIENCE", -1)
    with pytest.warns(mt.MtdesignWarning, match="no such instruction"):
        assert mt.match(DATA, "a + b + c").labels.equals(expected.labels)


@pytest.mark.slow
def test_a_compiler_that_is_switched_off(monkeypatch):
    monkeypatch.setattr("numba.config.DISABLE_JIT", 1)
    monkeypatch.setattr(compiled, "LARGE", 50)
    with pytest.warns(mt.MtdesignWarning, match="NUMBA_DISABLE_JIT is set"):
        assert mt.match(DATA, "a + b + c").is_optimal


def add_one(values):
    values[0] += 1


def untypable(values):
    return object()


def run_anew():
    """Load the kernel as another process would, and check that it runs just once."""
    code, values = compiled.machine_code.__wrapped__(add_one), np.zeros(1)
    code(values)
    assert values[0] == 1
    return code._code


@pytest.fixture
def cache_folder(monkeypatch, tmp_path):
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))
    return tmp_path


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("damage", ["emptied", "cut short", "zeroed"])
def test_a_damaged_cache_is_replaced(cache_folder, suffix, damage):
    run_anew()
    (path,) = cache_folder.rglob(f"*.{suffix}")
    data = path.read_bytes()
    zeroed = data[:200] + bytes(600) + data[800:]
    path.write_bytes({"emptied": b"", "cut short": data[:40], "zeroed": zeroed}[damage])
    with pytest.warns(mt.MtdesignWarning, match="could not use its cache"):
        assert run_anew().signatures
    assert run_anew().stats.cache_hits


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["full", "unreadable", "nowhere"])
def test_a_cache_that_cannot_be_used_is_done_without(cache_folder, monkeypatch, fault):
    def fail(*arguments):
        raise OSError(errno.ENOSPC, "No space left on device")

    if fault == "full":
        monkeypatch.setattr("numba.core.caching.IndexDataCacheFile.save", fail)
    elif fault == "nowhere":
        monkeypatch.setattr("tempfile.TemporaryFile", lambda **options: fail())
    else:
        run_anew()
        (path,) = cache_folder.rglob("*.nbi")
        path.unlink()
        path.mkdir()
    with pytest.warns(mt.MtdesignWarning, match="NUMBA_CACHE_DIR"):
        assert run_anew().signatures


@pytest.mark.slow
def test_a_kernel_that_does_not_compile_is_the_compilers_failure(cache_folder):
    with pytest.raises(compiled._CompilerError):
        compiled.machine_code(untypable)(np.zeros(1))
