"""The sparse graph on which pairs are first solved."""

import numpy as np
from scipy.spatial import KDTree

from mtdesign._typing import Floats, Ints
from mtdesign.matching import compiled
from mtdesign.matching.blossom.solver import BlossomSolver
from mtdesign.matching.partners.question import Question
from mtdesign.matching.partners.search import Search

_CHUNK_VALUES = 1 << 16


def sparse_solver(points: Floats, n_neighbours: int, search: Search) -> BlossomSolver:
    """Set up the graph of nearest neighbours, plus one perfect matching.

    With an odd count, one more vertex lies at distance zero from all: its partner is
    the point that fits worst.
    """
    n, tree = len(points), KDTree(points)
    nearest = _nearest(tree, min(n_neighbours, n - 1), search)
    edges = distinct_edges(
        np.append(np.repeat(np.arange(n), nearest.shape[1]), tree.indices[: n - 1 : 2]),
        np.append(nearest, tree.indices[1::2]),
    )
    weights = lengths(points, edges)
    potentials = half_shortest(n, edges, weights)
    if n % 2:
        edges = np.vstack([edges, np.column_stack([np.arange(n), np.full(n, n)])])
        weights = np.append(weights, np.zeros(n))
        # Capping keeps a far outlier's distance out of the other potentials' rounding.
        cap = np.sort(potentials)[-2]
        potentials = np.append(np.minimum(potentials, cap), -cap)
    return BlossomSolver(edges, weights, potentials)


def distinct_edges(u: Ints, v: Ints) -> Ints:
    """List each edge once, its lower end first, and drop the loops."""
    low, high = np.minimum(u, v).astype(np.int64), np.maximum(u, v)
    keys = np.sort((low << 32 | high)[low != high])
    keys = keys[np.diff(keys, prepend=-1) > 0]
    return np.column_stack([keys >> 32, keys & 0xFFFFFFFF])


def lengths(points: Floats, edges: Ints) -> Floats:
    """Return the distance between the two ends of each edge."""
    step = max(_CHUNK_VALUES // points.shape[1], 1)
    return np.concatenate(
        [
            np.linalg.norm(points[some[:, 0]] - points[some[:, 1]], axis=1)
            for some in np.split(edges, range(step, len(edges), step))
        ]
    )


def half_shortest(n: int, edges: Ints, weights: Floats) -> Floats:
    """Return feasible potentials: half of each vertex's shortest edge."""
    shortest = np.full(n, np.inf)
    for ends in edges.T:
        np.minimum.at(shortest, ends, weights)
    return shortest / 2


def _nearest(tree: KDTree, k: int, search: Search) -> Ints:
    """Return a row for each point that holds it and its k nearest neighbours."""
    n = tree.n
    if n < k + 2 or not compiled.is_needed(n):
        return tree.query(tree.data, k=k + 1)[1]
    found = search(Question.nearest(n, k + 1))
    nearest, distances = found.partner.reshape(n, -1), found.cost.reshape(n, -1)
    nearest[:, k] = np.arange(n)
    # SciPy's slower search settles a tie for the last place, whatever the size.
    is_tied = distances[:, k - 1] >= distances[:, k] * (1 - 1e-9)
    nearest[is_tied] = tree.query(tree.data[is_tied], k=k + 1)[1]
    return nearest
