"""Checks that a published variance formula suits these data."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from mtdesign._messages import show
from mtdesign._typing import Bools, Floats
from mtdesign.estimation.arm_means import ScoredMeans
from mtdesign.estimation.saturated import SaturatedAdjustment
from mtdesign.inference.target import Target
from mtdesign.inference.validity import CONSERVATIVE, OVER_REJECTS

# How unlikely the neighbours' gaps must be, and how far a standard error must be off.
_WIDE_PVALUE, _WIDE_RATIO = 0.02, 1.2
_NARROW_PVALUE, _NARROW_RATIO = 0.005, 1.06
# Cells larger than this lose too little to the stratified paper's divisor to matter.
_SMALL_CELL = 5
_NOTABLE_NOISE = 1.1

_UNLIKE_NEIGHBOURS = (
    "neighbouring blocks differ far more than their members do, as when block labels "
    "carry no order"
)
_OPPOSED_ARMS = (
    "the arms of a block move against each other, as when each pair has one member of "
    "each subgroup"
)


@dataclass(frozen=True, eq=False)
class Misfit:
    """The terms whose standard errors are off, which way, and what to tell the user."""

    terms: Bools
    verdict: str
    message: str


def find_misfit(target: Target, cov_type: str) -> Misfit | None:
    means = target.estimate(cov_type).means
    if not isinstance(means, ScoredMeans) or means.form.small:
        return None
    if means.form.within == "strata":
        cause = _stratified_doubt(means, target.analysis.experiment.unit_noun)
        return (
            _against(target, cov_type, "exact-small", OVER_REJECTS, cause)
            if cause
            else None
        )
    if means.form.within == "contrast":
        return None
    upper, lower = _gap_pvalues(means)
    found = None
    if lower < _NARROW_PVALUE:
        found = _against(
            target, cov_type, "exact-contrast", OVER_REJECTS, _OPPOSED_ARMS
        )
    if found is None and upper < _WIDE_PVALUE:
        found = _against(
            target, cov_type, "exact-contrast", CONSERVATIVE, _UNLIKE_NEIGHBOURS
        )
    return found


def _stratified_doubt(means: ScoredMeans, noun: str) -> str | None:
    """Say why the stratified paper's variance may be too small here, if it may."""
    for estimator in means.estimators:
        if (
            isinstance(estimator, SaturatedAdjustment)
            and not estimator.counts_slope_noise
            and estimator.noise_over_plain > _NOTABLE_NOISE
        ):
            return "the published formula ignores the noise of the cells' slopes"
    layouts = [estimator.cells for estimator in means.estimators]
    if any(c.counts.min() <= _SMALL_CELL and c.n_blocks > 1 for c in layouts):
        return (
            f"the published formula understates the variance of cells with few {noun}s"
        )
    return None


def _gap_pvalues(means: ScoredMeans) -> tuple[float, float]:
    """Test, in both tails, that the neighbours' gaps are uncorrelated across arms.

    Then the mean square of their average over k arms, times k, and their variance
    across the arms have a ratio near F(m, m (k - 1)), for m pairs of neighbours.
    """
    cells, upper, lower = means.cells, [1.0], [1.0]
    if cells.neighbours is None:
        return 1.0, 1.0
    for found, estimator in zip(means.scores, means.estimators, strict=True):
        gaps = cells.neighbours.gaps(cells.cell_means(found.scores[0]))
        common = gaps.sum(axis=0)
        n_links = (
            len(common) if estimator.has_equal_weights else int(gaps.any(axis=0).sum())
        )
        shared, total = common @ common / cells.n_arms, np.vdot(gaps, gaps)
        if total > 0:
            df = n_links, n_links * (cells.n_arms - 1)
            ratio = shared * (cells.n_arms - 1) / max(total - shared, 1e-16 * total)
            lower.append(special.fdtr(*df, ratio))
            # With more arms the test can see gaps too slight to widen an error.
            upper.append(special.fdtrc(*df, ratio / (1 + 0.1 * (cells.n_arms - 2))))
    return min(upper) * len(means.scores), min(lower) * len(means.scores)


def _against(
    target: Target, cov_type: str, yardstick: str, verdict: str, cause: str
) -> Misfit | None:
    """Report the terms whose errors are far enough from those of a sound procedure."""
    estimate, sound = target.estimate(cov_type), target.estimate(yardstick).errors
    is_wide = verdict == CONSERVATIVE
    excess: Floats = (
        estimate.errors - _WIDE_RATIO * sound
        if is_wide
        else sound - _NARROW_RATIO * estimate.errors
    )
    if not (excess > 0).any():
        return None
    worst = int(excess.argmax())
    better = target.estimate("exact-small").errors[worst]
    message = (
        f"The {cov_type!r} standard error of {show(estimate.names[worst])}, "
        f"{estimate.errors[worst]:.4g}, is too {'wide' if is_wide else 'narrow'}: "
        f"{cause}. fit('exact-small') gives {better:.4g}, and holds here."
    )
    if is_wide and target.analysis.cells.block_order is None:
        message += " If you know what the blocks were matched on, pass match_on= too."
    return Misfit(excess > 0, verdict, message)
