"""The estimate and its variance under redrawn assignments.

Given an assignment, the estimate is linear in the outcome and its variance quadratic.
Two columns, the outcome and the shift that a unit effect adds to it, therefore give the
statistic under every null hypothesis at once.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import chain

import numpy as np

from mtdesign._typing import Floats, Ints
from mtdesign.estimation.cells import Cells
from mtdesign.estimation.estimator import Estimator
from mtdesign.estimation.matched import MatchedEstimator
from mtdesign.estimation.redraws import Redraws

# Values in a batch's largest array: few enough to stay in the processor's cache.
_BATCH_VALUES = 1 << 17


@dataclass(frozen=True, eq=False)
class Problem:
    """One contrast to test, with the units sorted by block and arm.

    `columns` is (units, 2): the outcome less the estimated effect, and the shift.
    """

    estimator: Estimator
    cells: Cells
    weight: Floats
    columns: Floats
    covariates: Floats
    contrast: Floats
    arm_sets: list[Ints]


def draw_moments(
    problem: Problem,
    n_resamples: int,
    rng: np.random.Generator,
    advance: Callable[[float], object],
) -> tuple[Floats, bool]:
    """Return the moments as (5, draws), observed first, and whether none is omitted.

    The rows are the two columns' estimates, then the first's variance, their covariance
    and the second's variance. `advance` is told the share of the work just done.
    """
    redraws = Redraws(problem.cells.counts, problem.arm_sets)
    total = redraws.count(n_resamples)
    n_slopes = problem.covariates.shape[1]
    width = 2 + n_slopes * (n_slopes + 2) * problem.cells.n_arms
    batch = max(2 * _BATCH_VALUES // (problem.cells.n_units * width), 1)
    batches: Iterator[Floats]
    if total is None and _only_flips_signs(problem):
        batches = _sampled_signs(problem, n_resamples, rng)
    else:
        others = (
            redraws.sample(n_resamples, batch, rng)
            if total is None
            else redraws.every(total, batch)
        )
        batches = (
            refit(problem, units) for units in chain([redraws.observed()], others)
        )
    parts = []
    for part in batches:
        parts.append(part)
        advance(part.shape[1] / (total or n_resamples + 1))
    return np.hstack(parts), total is not None


def refit(problem: Problem, units: Ints) -> Floats:
    """Run the estimator on a batch of assignments, given as (slots, draws)."""

    def moved(values: Floats) -> Floats:
        return values.T.take(units, axis=1).transpose(1, 0, 2)

    weight = problem.weight[:, None]
    fit = problem.estimator.linearize(
        problem.cells,
        weight[:, :, None] if np.ptp(weight) == 0 else moved(weight),
        moved(problem.columns),
        moved(problem.covariates),
    )
    contrast = problem.contrast
    # Only the contrast form stays exact under permutation (Bai 2020, Remark 1.3.11).
    variance = problem.estimator.covariance(
        problem.cells, fit, contrast[None], "contrast"
    )
    estimates = np.tensordot(contrast, fit.means, axes=1)
    # A draw that leaves an arm without respondents has no estimate; it counts as 0.
    if problem.weight.min() == 0:
        mass = problem.cells.arm_means(moved(weight))
        estimates *= (mass[contrast != 0, 0] > 0).all(axis=0)
    return np.vstack([estimates, variance[0], variance[1, 1:]])


def _only_flips_signs(problem: Problem) -> bool:
    """Whether a redraw just changes the sign of each block's difference."""
    arms = np.concatenate(problem.arm_sets)
    return (
        isinstance(problem.estimator, MatchedEstimator)
        and len(arms) == 2
        and problem.covariates.shape[1] == 0
        and np.ptp(problem.weight) == 0
        and bool((problem.cells.counts[:, arms] == 1).all())
    )


def _sampled_signs(
    problem: Problem, total: int, rng: np.random.Generator
) -> Iterator[Floats]:
    n_blocks = problem.cells.n_blocks
    moments = sign_flip_moments(problem)
    yield moments(np.zeros((n_blocks, 1), dtype=np.uint8))
    batch = max(_BATCH_VALUES // n_blocks, 1)
    for start in range(0, total, batch):
        size = min(batch, total - start)
        noise = rng.integers(256, size=-(-n_blocks * size // 8), dtype=np.uint8)
        yield moments(
            np.unpackbits(noise, count=n_blocks * size).reshape(n_blocks, size)
        )


def sign_flip_moments(problem: Problem) -> Callable[[np.ndarray], Floats]:
    """Return `refit` for sign flips, given as 0/1 (blocks, draws), as two products.

    With block differences x = ±d the variance is a constant, less the estimate squared
    over M, less a sum over neighbours of ±d d'.
    """
    cells = problem.cells
    differences = (
        problem.contrast @ cells.cell_means(problem.columns[:, :, None])[..., 0]
    )
    first, second = [0, 0, 1], [0, 1, 1]
    thin, partner = cells.neighbours
    own, other = differences[thin], differences[partner]
    halves = cells.within_weights[thin] / 2
    constant = halves @ (
        own[:, first] * own[:, second] + other[:, first] * other[:, second]
    )
    squares = differences[:, first] * differences[:, second]
    constant += cells.block_weights @ squares / cells.n_units
    cross = own[:, first] * other[:, second] + other[:, first] * own[:, second]
    cross *= halves[:, None]
    # Blocks that are each other's neighbours share one sign.
    cross[:-1:2] += cross[1::2]
    thin, partner, cross = thin[::2], partner[::2], cross[::2].T.copy()
    linear = (cells.block_weights[:, None] * differences).T.copy()
    unflipped = linear.sum(axis=1)[:, None], (constant - cross.sum(axis=1))[:, None]

    def moments(flips: np.ndarray) -> Floats:
        estimates = unflipped[0] - 2 * linear @ flips.astype(float)
        variance = unflipped[1] + 2 * cross @ (flips[thin] ^ flips[partner]).astype(
            float
        )
        variance -= estimates[first] * estimates[second] / cells.n_units
        return np.vstack([estimates, variance])

    return moments
