"""Optimal pairs with proof: solve a sparse graph, then check all pairs of points."""

from collections.abc import Callable

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from mtdesign._typing import Floats, Ints
from mtdesign.matching.blossom import BlossomSolver

N_NEIGHBOURS = 10
# A solve that scans more edges than this, or needs more rounds, is given up.
MAX_WORK = 30_000_000
MAX_ROUNDS = 60
_CHUNK_VALUES = 1 << 16


def sparse_solver(
    points: Floats, n_neighbours: int, start: Ints | None = None
) -> BlossomSolver:
    """Set up the graph of nearest neighbours, plus one perfect matching, `start`.

    With an odd count, one more vertex lies at distance zero from all: its partner is
    the point that fits worst.
    """
    n = len(points)
    tree = KDTree(points)
    if start is None:
        start = tree.indices[: n - n % 2].reshape(-1, 2)
    nearest = tree.query(points, k=min(n_neighbours + 1, n))[1]
    u = np.append(np.repeat(np.arange(n), nearest.shape[1]), start[:, 0])
    v = np.append(nearest, start[:, 1])
    keys = np.sort(np.concatenate([u * n + v, v * n + u])[np.tile(u != v, 2)])
    u, v = np.divmod(keys[np.diff(keys, prepend=-1) > 0], n)
    weights = np.linalg.norm(points[u] - points[v], axis=1)
    bounds = np.searchsorted(u, np.arange(n + 1))
    flat = list(zip(v.tolist(), weights.tolist(), strict=True))
    edges = [
        flat[a:b]
        for a, b in zip(bounds[:-1].tolist(), bounds[1:].tolist(), strict=True)
    ]
    potentials = np.minimum.reduceat(weights, bounds[:-1]) / 2
    if n % 2:
        for neighbours in edges:
            neighbours.append((n, 0.0))
        edges.append([(vertex, 0.0) for vertex in range(n)])
        # Capping keeps a far outlier's distance out of the other potentials' rounding.
        cap = np.sort(potentials)[-2]
        potentials = np.append(np.minimum(potentials, cap), -cap)
    return BlossomSolver(edges, potentials.tolist())


def solved_pairs(solver: BlossomSolver, n_points: int) -> Ints:
    partner = np.array(solver.finish()[:n_points])
    first = np.flatnonzero((np.arange(n_points) < partner) & (partner < n_points))
    return np.column_stack([first, partner[first]])


def optimal_pairs(
    points: Floats, advance: Callable[[], object] = int
) -> tuple[Ints, float] | None:
    """Return the pairs and a lower bound on the optimum, or None if work ran out."""
    solver = sparse_solver(points, N_NEIGHBOURS)
    for _ in range(MAX_ROUNDS):
        if not solver.solve(MAX_WORK, advance):
            return None
        violated, bound = price(points, solver)
        new = [e for e in violated if all(v != e[1] for v, _ in solver.edges[e[0]])]
        if not new:
            return solved_pairs(solver, len(points)), bound
        solver.add_edges(new)
    return None


def price(
    points: Floats, solver: BlossomSolver
) -> tuple[list[tuple[int, int, float]], float]:
    """Check the duals against every pair of points.

    Returns edges whose reduced cost is negative, the worst first, and the lower bound
    that weak duality gives whether or not there are any.
    """
    order, potential_list, shared_list, objective = solver.duals()
    vertices, potentials, shared = map(np.array, (order, potential_list, shared_list))
    n = len(vertices)
    is_spare = vertices == len(points)
    located = points[np.where(is_spare, 0, vertices)]
    tolerance = 1e-10 * abs(objective) / n
    worst, found = 0.0, []
    step = max(_CHUNK_VALUES // n, 16)
    for start in range(0, n - 1, step):
        rows, columns = slice(start, min(start + step, n - 1)), slice(start + 1, n)
        reduced = cdist(located[rows], located[columns])
        reduced[is_spare[rows]] = 0
        reduced[:, is_spare[columns]] = 0
        reduced -= potentials[rows, None]
        reduced -= potentials[columns]
        reduced[np.tril_indices(len(reduced), -1)] = np.inf
        # Blossoms are runs of the order, so the duals that two vertices share are the
        # least of those shared by the consecutive vertices between them.
        ends = np.flatnonzero(shared[rows.stop :] == 0)
        reach = rows.stop - columns.start + (ends[0] if len(ends) else n)
        common = np.tile(shared[columns][:reach], (len(reduced), 1))
        common[np.tril_indices(len(reduced), -1, common.shape[1])] = np.inf
        reduced[:, :reach] += 2 * np.minimum.accumulate(common, axis=1)

        lowest = reduced.min(axis=1)
        worst = min(worst, lowest.min())
        bad = np.flatnonzero(lowest < -tolerance)
        if len(bad):
            row, column = np.nonzero(reduced[bad] < -tolerance)
            if len(row) > 4 * len(bad):
                row, column = np.arange(len(bad)), reduced[bad].argmin(axis=1)
            row = bad[row]
            found.append((reduced[row, column], start + row, start + 1 + column))
    bound = objective + worst * n / 2
    if not found:
        return [], bound
    costs, first, second = map(np.concatenate, zip(*found, strict=True))
    ranking = np.argsort(costs, kind="stable")
    first, second = first[ranking], second[ranking]
    weights = np.linalg.norm(located[first] - located[second], axis=1)
    edges = zip(
        vertices[first].tolist(),
        vertices[second].tolist(),
        weights.tolist(),
        strict=True,
    )
    return list(edges), bound
