"""Timing, earlier releases, parallel runs and Markdown tables for the benchmarks."""

import io
import json
import multiprocessing
import os
import subprocess
import sys
import tarfile
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import numpy as np

import mtdesign as mt

ROOT = Path(__file__).resolve().parents[1]
RELEASE = "0e92faa"


def best_time(function, repeats=5):
    """Return the least of several wall-clock times, in seconds."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)


def best_times(*functions, turns=5):
    """Time functions by turns, twice running, so that a busy spell slows them all."""
    times = [[best_time(function, 2) for function in functions] for _ in range(turns)]
    return np.min(times, axis=0)


@contextmanager
def first_release():
    """Yield a folder that holds release 0.1.0, taken from git history."""
    archive = subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT)
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
        yield Path(folder)


def measured_with(source, script, *arguments):
    """Run a script's `--measure` on one thread, with the package in `source`."""
    environment = os.environ | {"PYTHONPATH": str(source)}
    environment["OMP_NUM_THREADS"] = environment["OPENBLAS_NUM_THREADS"] = "1"
    command = [sys.executable, script, "--measure", json.dumps(arguments)]
    package, outcome = json.loads(subprocess.check_output(command, env=environment))
    if not Path(package).is_relative_to(source):
        raise SystemExit(f"Expected {source}, but ran {package}.")
    return outcome


def answer_if_asked(measure):
    """In a process that `measured_with` started, print the outcome and exit."""
    if sys.argv[1:2] == ["--measure"]:
        print(json.dumps([mt.__file__, measure(*json.loads(sys.argv[2]))]))
        sys.exit()


def _quiet():
    warnings.simplefilter("ignore", mt.MtdesignWarning)


def workers():
    """Return a pool with one single-threaded process for each core."""
    os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
    return ProcessPoolExecutor(
        mp_context=multiprocessing.get_context("spawn"), initializer=_quiet
    )


def _seeded(task):
    function, seed, arguments = task
    return function(np.random.default_rng(seed), *arguments)


def repeat(pool, function, n_draws, *arguments, stream=0):
    """Call function(rng, *arguments) with the seeds (stream, 0), (stream, 1), ..."""
    tasks = [(function, (stream, draw), arguments) for draw in range(n_draws)]
    return np.array(
        list(pool.map(_seeded, tasks, chunksize=max(n_draws // 20, 1))), dtype=float
    )


def print_header(*names):
    print()
    print_row(*names)
    print("|" + "---|" * len(names))


def print_row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
