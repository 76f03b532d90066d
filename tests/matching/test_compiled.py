import signal
import subprocess
import sys

import numpy as np
import pytest

from mtdesign.matching import compiled, pairs
from mtdesign.matching.blossom import queues, solver
from mtdesign.matching.pairs import pair

SMALL_PROBLEM = """
import sys, numpy, pandas, mtdesign
data = pandas.DataFrame(numpy.random.default_rng(0).normal(size=(1000, 5)))
data = data.add_prefix("x")
assert mtdesign.match(data, list(data)).is_optimal
assert "numba" not in sys.modules
"""


@pytest.mark.slow
def test_a_small_problem_does_not_load_the_compiler():
    subprocess.run([sys.executable, "-c", SMALL_PROBLEM], check=True)


def test_small_problems_are_compiled_once_they_add_up(monkeypatch):
    monkeypatch.undo()
    monkeypatch.setattr(compiled, "machine_code", compiled.cache(lambda f: f))
    monkeypatch.setattr(compiled, "_interpreted_steps", 0)
    monkeypatch.setattr(compiled, "_PATIENCE", 1000)
    assert compiled.pays(10**5) and not compiled.pays(100)
    compiled.note_interpreted(1001)
    assert compiled.pays(100)


@pytest.mark.slow
def test_compiling_between_rounds_changes_nothing(monkeypatch):
    monkeypatch.setattr(pairs, "N_NEIGHBOURS", 2)
    points = np.random.default_rng(0).integers(0, 12, (801, 3)).astype(float)
    expected, answers = pair(points), iter([False])
    monkeypatch.setattr(compiled, "pays", lambda n: next(answers, True))
    found = pair(points)
    assert found.blocks.tolist() == expected.blocks.tolist()
    assert found.lower_bound == expected.lower_bound


def test_a_solve_reports_progress_and_ctrl_c_stops_it(engine, monkeypatch):
    monkeypatch.setattr(solver, "_SLICE", 500)
    points, made = np.random.default_rng(0).normal(size=(600, 3)), []

    def advance(n_pairs):
        made.append(n_pairs)
        if len(made) == 3:
            signal.raise_signal(signal.SIGINT)

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            pairs.optimal_pairs(points, advance)
    finally:
        signal.signal(signal.SIGINT, previous)
    assert len(made) == 3 and sum(made) > 0


@pytest.mark.slow
def test_a_store_that_fills_up_is_replaced_without_loss(monkeypatch):
    points = np.random.default_rng(0).integers(0, 30, (1500, 2)).astype(float)
    expected, capacities = pair(points), set()

    def barely_enough(margin, store=None):
        store = queues.roomy_store(margin + 50, store)
        end = store.counts[:3].sum() + margin + 50
        capacities.add(end)
        return store._replace(heap=store.heap[:end])

    monkeypatch.setattr(compiled, "LARGE", 0)
    monkeypatch.setattr(solver, "roomy_store", barely_enough)
    assert pair(points).blocks.tolist() == expected.blocks.tolist()
    assert len(capacities) > 10
