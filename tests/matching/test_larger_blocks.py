from itertools import combinations

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from mtdesign.matching.larger_blocks import form_blocks, recursive_pairs
from mtdesign.matching.metrics import total_distance


def least_total(points, size, free):
    if len(free) < size:
        return 0
    skip = [least_total(points, size, free[1:])] if len(free) % size else []
    return min(
        skip
        + [
            total_distance(points, np.array([[free[0], *others]]))
            + least_total(points, size, [u for u in free[1:] if u not in others])
            for others in combinations(free[1:], size - 1)
        ]
    )


def sum_of_squares(points, blocks):
    return points[blocks].var(axis=1).sum() * blocks.shape[1]


@pytest.mark.parametrize(
    ("n", "size"), [(7, 2), (9, 3), (8, 3), (7, 3), (10, 4), (7, 4)]
)
def test_sorting_is_optimal_and_the_bound_is_valid(n, size):
    rng = np.random.default_rng(0)
    for _ in range(3):
        line, plane = np.exp(rng.normal(size=(n, 1))), rng.normal(size=(n, 2))
        best = least_total(line, size, list(range(n)))
        assert total_distance(line, form_blocks(line, size).blocks) == pytest.approx(
            best
        )
        assert (
            form_blocks(plane, size).lower_bound
            <= least_total(plane, size, list(range(n))) + 1e-12
        )


@pytest.mark.parametrize("size", [3, 5])
def test_beats_greedy_by_a_fifth(size):
    points = np.random.default_rng(0).normal(size=(600, 5))
    free, greedy = np.arange(600), []
    while len(free):
        greedy.append(free[np.argsort(cdist(points[free[:1]], points[free])[0])[:size]])
        free = np.setdiff1d(free, greedy[-1])
    blocks = form_blocks(points, size).blocks
    assert sorted(blocks.ravel()) == list(range(600))
    assert sum_of_squares(points, blocks) < 0.8 * sum_of_squares(
        points, np.array(greedy)
    )


@pytest.mark.parametrize("size", [4, 8])
def test_refinement_improves_recursive_pairing(size):
    points = np.random.default_rng(0).normal(size=(400, 4))
    start = recursive_pairs(points, size, "auto", False)
    assert sum_of_squares(points, form_blocks(points, size).blocks) < sum_of_squares(
        points, start
    )


@pytest.mark.parametrize("dimensions", [1, 3])
@pytest.mark.parametrize("size", [2, 3, 4, 6])
def test_outliers_are_the_ones_left_out(size, dimensions):
    points = np.random.default_rng(0).normal(size=(60 + size - 1, dimensions))
    outliers = np.arange(size - 1) * 7
    points[outliers] = (-100.0) ** np.arange(1, size)[:, None] / 10 ** np.arange(
        size - 1
    )[:, None]
    assert not np.isin(outliers, form_blocks(points, size).blocks).any()


@pytest.mark.parametrize("size", [3, 4, 5])
def test_equal_points_are_kept_together(size):
    rng = np.random.default_rng(0)
    points = rng.permutation(np.repeat(rng.normal(size=(7, 2)), 3 * size, axis=0))
    assert total_distance(points, form_blocks(points, size).blocks) == 0
