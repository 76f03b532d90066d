"""One contrast's moments under all draws, by the quickest route that gives them."""

from collections.abc import Callable, Iterator

import numpy as np

from mtdesign._typing import Floats, Ints
from mtdesign.estimation.redraws.assignments import Redraws, random_swaps
from mtdesign.estimation.redraws.refit import BATCH_VALUES, Problem, as_moments, refit
from mtdesign.estimation.redraws.sign_flips import EvenFlips, PairFlips


def draw_moments(
    problem: Problem,
    arm_sets: list[Ints],
    n_resamples: int,
    rng: np.random.Generator,
    advance: Callable[[float], object],
) -> tuple[Floats, bool]:
    """Return `as_moments`, the observed draw first, and whether no draw is omitted.

    `advance` is told the share of the work just done.
    """
    cells = problem.estimator.cells
    redraws = Redraws(cells.counts, arm_sets)
    total = redraws.count(n_resamples)
    batches: Iterator[Floats]
    if total is None and EvenFlips.applies(problem, np.concatenate(arm_sets)):
        flips = _random_bits(cells.n_blocks, n_resamples, rng)
        batches = map(EvenFlips(problem).moments, flips)
    elif total is None and PairFlips.applies(problem):
        flips = _random_swaps(problem, n_resamples, rng)
        batches = map(PairFlips(problem).moments, flips)
    else:
        assignments = redraws.assignments(n_resamples, problem.batch, rng)
        batches = (as_moments(*refit(problem, units)) for units in assignments)
    parts = []
    for part in batches:
        parts.append(part)
        advance(part.shape[1] / (total or n_resamples + 1))
    return np.hstack(parts), total is not None


def _random_bits(
    n_blocks: int, total: int, rng: np.random.Generator
) -> Iterator[np.ndarray]:
    yield np.zeros((n_blocks, 1), dtype=np.uint8)
    batch = max(BATCH_VALUES // n_blocks, 1)
    for start in range(0, total, batch):
        size = min(batch, total - start)
        noise = rng.integers(256, size=-(-n_blocks * size // 8), dtype=np.uint8)
        yield np.unpackbits(noise, count=n_blocks * size).reshape(n_blocks, size)


def _random_swaps(
    problem: Problem, total: int, rng: np.random.Generator
) -> Iterator[np.ndarray]:
    """Draw what `Redraws.sample` would, several of its batches at a time."""
    n_blocks, batch = problem.estimator.cells.n_blocks, problem.batch
    n_features = len(problem.estimator.covariates) + 3
    step = batch * max(BATCH_VALUES // (batch * max(n_blocks, 4 * n_features**2)), 1)
    yield np.zeros((n_blocks, 1), dtype=bool)
    for start in range(0, total, step):
        stop = min(start + step, total)
        sizes = [min(batch, stop - at) for at in range(start, stop, batch)]
        yield np.hstack([random_swaps(n_blocks, size, rng) for size in sizes])
