"""Pairs with proof: solve a sparse graph, and add the edges that its duals call for."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from mtdesign._typing import Floats, Ints
from mtdesign.matching.blossom.solver import Advance, BlossomSolver
from mtdesign.matching.graph import lengths, sparse_solver
from mtdesign.matching.partners.search import search_for
from mtdesign.matching.pricing import price

N_NEIGHBOURS = 10
# A solve that scans more edges than this, or needs more rounds, is given up.
MAX_WORK = 30_000_000
MAX_ROUNDS = 60


def rounds(
    points: Floats, max_work: float, advance: Advance = int, n_free: int = 0
) -> Iterator[tuple[BlossomSolver, float, bool]]:
    """Yield the solver, a lower bound and whether it is a proof, round by round.

    The last round is the proof, or else the one in which work ran out. The last few
    pairs take most of the work, so the first round may leave `n_free` points unmatched,
    and each later one far fewer.
    """
    search = search_for(points)
    solver = sparse_solver(points, N_NEIGHBOURS, search)
    while True:
        is_solved = solver.solve(max_work, advance, n_free)
        violated, bound = price(solver.duals(), search, len(points))
        new = violated[solver.lacks(violated)]
        is_proof = is_solved and not len(new)
        yield solver, bound, is_proof
        if is_proof or (not is_solved and solver.work > max_work):
            return
        solver.add_edges(new, lengths(points, new))
        n_free //= 16


def optimal_pairs(points: Floats, advance: Advance = int) -> tuple[Ints, float] | None:
    """Return the pairs and a lower bound on the optimum, or None if work ran out."""
    for solver, bound, is_proof in islice(
        rounds(points, MAX_WORK, advance), MAX_ROUNDS
    ):
        if is_proof:
            return real_pairs(solver, len(points)), bound
    return None


def real_pairs(solver: BlossomSolver, n_points: int) -> Ints:
    """Return the solver's pairs, but for the one with the vertex of an odd count."""
    pairs = solver.pairs()
    return pairs[pairs[:, 1] < n_points]


def unpaired(pairs: Ints, n_points: int) -> Ints:
    """Return the points that are in no pair."""
    return np.flatnonzero(np.bincount(pairs.ravel(), minlength=n_points) == 0)
