"""Timing, parallel runs and Markdown tables for the benchmarks."""

import multiprocessing
import os
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import mtdesign as mt


def best_time(function, repeats=5):
    """Return the least of several wall-clock times, in seconds."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)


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
