"""As many allowed pairs as there can be, and among those the closest.

Each unit left single pays a penalty. At any penalty, the optimum is the cheapest
matching of its size, and at a large enough one it is also the largest. So the penalty
is raised in stages. The first stage to reach the final size gives the answer, since
large penalties leave few digits for the distances.
"""

import numpy as np

from mtdesign._typing import Floats, Ints
from mtdesign.matching.blossom.solver import Advance, BlossomSolver
from mtdesign.matching.graph import distinct_edges, half_shortest, lengths
from mtdesign.matching.partners.question import Question
from mtdesign.matching.partners.search import Search, search_for
from mtdesign.matching.rules import Rules

N_NEIGHBOURS = 10
_N_VIOLATIONS = 3
_GROWTH = 8


def allowed_pairs(points: Floats, rules: Rules, advance: Advance) -> tuple[Ints, float]:
    """Return the pairs, and a lower bound on the total distance of so many."""
    n, search = len(points), search_for(points, rules)
    near = search(Question.nearest(n, min(N_NEIGHBOURS, n - 1)))
    edges = distinct_edges(near.row, near.partner)
    if not len(edges):
        return edges, 0.0
    weights = lengths(points, edges)
    # One more pair adds less than n / 2 diameters, and saves two penalties.
    enough = n * float(np.linalg.norm(np.ptp(points, axis=0))) or 1.0
    penalty = 2 * float(
        np.quantile(np.append(weights[weights > 0], enough), 0.1, method="lower")
    )
    potentials = np.minimum(half_shortest(n, edges, weights), penalty)
    solver = BlossomSolver(edges, weights, potentials, penalty)
    most = len(np.unique(edges)) // 2
    best, bound = edges[:0], 0.0
    while True:
        value = _solve_priced(solver, points, search, penalty, advance)
        if len(pairs := solver.pairs()) > len(best):
            best, bound = pairs, value - penalty * (n - pairs.size)
        if len(best) == most or penalty >= enough:
            return best, bound
        penalty *= _GROWTH
        solver.raise_penalty(penalty)


def _solve_priced(
    solver: BlossomSolver,
    points: Floats,
    search: Search,
    penalty: float,
    advance: Advance,
) -> float:
    """Solve on all allowed pairs, and return a bound on distances plus penalties."""
    everyone = np.ones(len(points), dtype=bool)
    while True:
        solver.solve(advance=advance)
        duals = solver.duals()
        found = search(Question(duals, everyone, _N_VIOLATIONS, True))
        bound = duals.objective + float(found.cost[found.ranks() == 0].sum())
        found = found.where(found.cost < -1e-13 * penalty)
        found = found.where(np.argsort(found.cost, kind="stable"))
        new = duals.order[np.column_stack([found.row, found.partner])]
        if not len(new := new[solver.lacks(new)]):
            return bound
        solver.add_edges(new, lengths(points, new))
