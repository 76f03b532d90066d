"""Arm means as ratios of weighted totals, and their linearization."""

from dataclasses import dataclass

from mtdesign._typing import Floats
from mtdesign.estimation.cells import Cells
from mtdesign.estimation.sums import ratio


@dataclass(frozen=True, eq=False)
class Linearization:
    """Arm means, and the terms on units that carry their sampling error.

    Attributes
    ----------
    means
        (arms, columns, draws).
    scores
        (units, columns, draws). An arm's error is `Cells.arm_means` of these.
    shared_scores
        Like `scores`, for an error that is summed over the arms and added to every
        arm. It cancels from contrasts.
    predictions
        (units, arms, columns, draws): each unit's deviation from its stratum's mean,
        as its covariates predict it under every arm.
    """

    means: Floats
    scores: Floats
    shared_scores: Floats | None = None
    predictions: Floats | None = None


def ratio_means(cells: Cells, mass: Floats, totals: Floats) -> Floats:
    """Divide each arm's total by its weight, `mass`."""
    return ratio(cells.arm_means(totals), mass)


def scores(cells: Cells, weight: Floats, mass: Floats, residuals: Floats) -> Floats:
    """Scale the weighted residuals a (y - G) to the arm means' linearization."""
    if weight.min() > 0:
        # Bai, Liu, Shaikh and Tabord-Meehan (2023), section 3.2: with nothing lost,
        # the mean size of all clusters stands in for each arm's own.
        return residuals / weight.mean(axis=0)
    return ratio(residuals, mass[cells.arm])


def mean_scores(cells: Cells, weight: Floats, totals: Floats) -> Floats:
    """Express the error in sum(totals) / sum(weight) as shared scores."""
    return totals / (weight.sum(axis=0) * cells.unit_shares)
