"""Lowering the within-block sum of squares by exchanges between blocks."""

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from mtdesign._progress import progress_bar
from mtdesign._typing import Floats, Ints
from mtdesign.matching.partition import windows
from mtdesign.matching.rules import Rules

# Blocks whose members are reassigned together.
_WINDOW = 400


def refine(
    points: Floats, blocks: Ints, progress: bool, rules: Rules | None = None
) -> Ints:
    """Improve the blocks window by window, the leftover points taking part."""
    n_blocks, size = blocks.shape
    spare = np.setdiff1d(np.arange(len(points)), blocks)
    rng = np.random.default_rng(0)
    # Large problems get fewer rounds, to keep the work about linear and bearable.
    n_passes = 2 if n_blocks <= _WINDOW else 6 if n_blocks <= 10_000 else 3
    n_rounds = min(size, 12) * (
        20 if n_blocks <= _WINDOW else 5 if n_blocks <= 10_000 else 3
    )
    with progress_bar(n_passes * n_blocks, "Refining blocks", progress) as bar:
        for _ in range(n_passes):
            for window in windows(points[blocks].mean(axis=1), _WINDOW, 1, rng):
                near = _nearby(points, spare, blocks[window])
                blocks[window], spare[near] = _reassign(
                    points, blocks[window], spare[near], n_rounds, rng, rules
                )
                bar.update(len(window))
    return blocks


def _nearby(points: Floats, spare: Ints, blocks: Ints) -> Ints:
    """Choose the leftover points that compete in a window, where rules leave many."""
    gaps = np.linalg.norm(points[spare] - points[blocks].mean(axis=(0, 1)), axis=1)
    return np.sort(np.argsort(gaps, kind="stable")[: max(_WINDOW, blocks.shape[1])])


def _reassign(
    points: Floats,
    blocks: Ints,
    spare: Ints,
    n_rounds: int,
    rng: np.random.Generator,
    rules: Rules | None,
) -> tuple[Ints, Ints]:
    """Take one member from each block and put them back optimally, many times over.

    Adding a point raises a block's sum of squares in proportion to its squared distance
    from the other members' mean, so each round is a linear assignment problem. Points
    in `spare` compete for the places, and those left over are returned too.
    """
    n_blocks, size = blocks.shape
    rows = np.arange(n_blocks)
    for _ in range(n_rounds):
        members = points[blocks]
        centres = members.mean(axis=1)
        # Members far from their block's centre are the likeliest to gain by moving.
        spread = ((members - centres[:, None]) ** 2).sum(axis=2)
        if not spread.any():
            break
        chosen = (spread * rng.random(spread.shape) ** 3).argmax(axis=1)
        others = (centres * size - members[rows, chosen]) / (size - 1)
        movers = np.append(blocks[rows, chosen], spare)
        costs = cdist(others, points[movers], "sqeuclidean")
        if rules is not None:
            staying = blocks[np.arange(size) != chosen[:, None]].reshape(n_blocks, -1)
            costs[~rules.admit(staying, movers)] = np.inf
        taken = linear_sum_assignment(costs)[1]
        blocks[rows, chosen] = movers[taken]
        spare = np.delete(movers, taken)
    return blocks, spare
