"""A thin, quiet interface to the HiGHS solver.

SciPy's own copy of HiGHS prints debugging lines to the user's terminal on some of these
programs, so the solver's package is used directly.
"""

from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from mtdesign._typing import Bools, Floats


@dataclass(frozen=True, eq=False)
class Outcome:
    """The best point found, if any, and a proved lower bound on the minimum."""

    point: Floats | None
    bound: float
    nodes: int
    reduced_costs: Floats


def _run_interruptibly(solver: Any) -> None:
    """Solve in a thread, because Python sees no Ctrl-C while compiled code runs.

    highspy's own handling prints, and returns as if the search had ended by itself.
    """

    def run() -> None:
        solver.HandleUserInterrupt = True
        solver.run()
        solver.HandleUserInterrupt = False  # Its callbacks would keep the solver alive.
        # On Windows a thread that still owns HiGHS's workers can hang as it ends.
        # Older releases have only the second name.
        getattr(solver, "resetThreadScheduler", solver.resetGlobalScheduler)(False)

    pool = ThreadPoolExecutor(1)
    try:
        search = pool.submit(run)
        while not search.done():
            wait([search], timeout=0.1)  # Windows cannot interrupt an endless wait.
        search.result()
    finally:
        # HiGHS can take half a minute to notice, so let it wind down on its own.
        solver.cancelSolve()
        pool.shutdown(wait=False)


def minimize(
    cost: Floats,
    matrix: Any,
    rows: tuple[Floats, Floats],
    columns: tuple[Floats, Floats],
    is_integer: Bools | None = None,
    max_nodes: int = 0,
) -> Outcome:
    """Minimize cost' x with `matrix` x between `rows` and x between `columns`."""
    import highspy

    matrix = sparse.csc_array(matrix)
    program: Any = highspy.HighsLp()
    program.num_row_, program.num_col_ = matrix.shape
    program.col_cost_ = cost
    program.row_lower_, program.row_upper_ = rows
    program.col_lower_, program.col_upper_ = columns
    program.a_matrix_.start_ = matrix.indptr
    program.a_matrix_.index_ = matrix.indices
    program.a_matrix_.value_ = matrix.data
    solver = highspy.Highs()
    options: dict[str, Any] = {"output_flag": False, "presolve": "off"}
    if is_integer is not None:
        kinds = highspy.HighsVarType.kContinuous, highspy.HighsVarType.kInteger
        program.integrality_ = [kinds[flag] for flag in is_integer.tolist()]
        options |= {"mip_max_nodes": max_nodes, "mip_rel_gap": 1e-8}
    for name, value in options.items():
        solver.setOptionValue(name, value)
    solver.passModel(program)
    if is_integer is None:
        solver.run()
    else:
        _run_interruptibly(solver)

    info, solution = solver.getInfo(), solver.getSolution()
    point = np.array(solution.col_value) if solution.value_valid else None
    status = solver.getModelStatus()
    if status not in (
        highspy.HighsModelStatus.kOptimal,
        highspy.HighsModelStatus.kSolutionLimit,
    ):
        return Outcome(None, -np.inf, max_nodes, np.zeros(len(cost)))
    if is_integer is None:
        return Outcome(
            point, info.objective_function_value, 0, np.array(solution.col_dual)
        )
    return Outcome(point, info.mip_dual_bound, info.mip_node_count, np.zeros(len(cost)))
