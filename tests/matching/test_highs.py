"""The solver can be interrupted, and its failures are not lost in its thread."""

import threading

import highspy
import numpy as np
import pytest

from mtdesign.matching import worst_case


def solve_small_program():
    rows, columns = (np.full(1, 1.5), np.full(1, 9.0)), (np.zeros(2), np.ones(2))
    return worst_case.minimize(
        np.ones(2), np.ones((1, 2)), rows, columns, np.ones(2, bool), max_nodes=10
    )


def test_ctrl_c_returns_while_the_solver_runs_and_cancels_it(monkeypatch):
    cancelled, released, ended = (threading.Event() for _ in range(3))

    def run(solver):
        released.wait(60)
        ended.set()

    def press_ctrl_c(*args, **kwargs):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(highspy.Highs, "run", run)
        patch.setattr(highspy.Highs, "cancelSolve", lambda solver: cancelled.set())
        patch.setattr(worst_case, "wait", press_ctrl_c)
        with pytest.raises(KeyboardInterrupt):
            solve_small_program()
        assert cancelled.is_set() and not ended.is_set()
    released.set()
    assert solve_small_program().bound == pytest.approx(2)


def test_a_failure_in_the_solver_reaches_the_caller(monkeypatch):
    def run(solver):
        raise MemoryError

    monkeypatch.setattr(highspy.Highs, "run", run)
    with pytest.raises(MemoryError):
        solve_small_program()
