"""The estimate and its variance under redrawn assignments, by fitting each again.

Given an assignment, the estimate is linear in the outcome and its variance quadratic.
Two columns, the outcome and the shift that a unit effect adds to it, therefore give the
statistic under every null hypothesis at once.
"""

from dataclasses import dataclass, replace

import numpy as np

from mtdesign._typing import Floats, Ints
from mtdesign.estimation.estimator import Estimator, move
from mtdesign.estimation.scores import term_scores
from mtdesign.estimation.small_sample import between_factor
from mtdesign.estimation.sums import ratio
from mtdesign.estimation.variance import Form, covariance

# Values in a batch's largest array: few enough to stay in the processor's cache.
BATCH_VALUES = 1 << 17


@dataclass(frozen=True, eq=False)
class Problem:
    """Contrasts to estimate under redraws.

    `columns` holds totals as (columns, units). With `denominators`, the arm means are
    ratios of those totals to these.
    """

    estimator: Estimator
    form: Form
    columns: Floats
    contrasts: Floats
    denominators: Floats | None = None

    @property
    def batch(self) -> int:
        """How many draws to take at once. A seed's draws depend on this number."""
        cells, n_slopes = self.estimator.cells, len(self.estimator.covariates)
        width = 2 + n_slopes * (n_slopes + 2) * cells.n_arms
        return max(2 * BATCH_VALUES // (cells.n_units * width), 1)

    def sorted_by(self, order: Ints) -> "Problem":
        """Put the units of each cell in another order."""
        estimator = replace(
            self.estimator,
            weight=self.estimator.weight[:, order],
            covariates=self.estimator.covariates[:, order],
            exposure=None,
        )
        denominators = self.denominators
        return replace(
            self,
            estimator=estimator,
            columns=self.columns[:, order],
            denominators=None if denominators is None else denominators[:, order],
        )


def refit(problem: Problem, units: Ints) -> tuple[Floats, Floats]:
    """Return the (draws, terms) estimates of some draws, and their covariances."""
    estimator, totals = problem.estimator.moved(units), move(problem.columns, units)
    cells, mass = estimator.cells, estimator.mass
    if problem.denominators is not None:
        denominators = move(problem.denominators, units)
        mass = estimator.arm_means(denominators)
        ratios = ratio(estimator.arm_means(totals), mass)
        residuals = totals - cells.per_arm(ratios) * denominators
        totals = estimator.weighted(ratios)
        totals += residuals * cells.per_arm(ratio(estimator.mass, mass))
    fit = estimator.score(totals)
    terms = term_scores(cells, fit, problem.contrasts)
    # A draw that leaves an arm without respondents has no estimate; it counts as 0.
    estimates = fit.values @ problem.contrasts.T
    estimates *= (mass <= 0) @ abs(problem.contrasts.T) == 0
    variances = covariance(cells, terms, problem.form)
    if problem.form.within == "unordered":
        variances *= between_factor(cells.n_blocks)
    return estimates.reshape(len(units), -1), variances


def as_moments(estimates: Floats, variances: Floats) -> Floats:
    """Arrange two columns' results as (5, draws).

    The rows are their estimates, then the first's variance, their covariance and the
    second's variance.
    """
    return np.vstack([estimates.T, variances[:, [0, 0, 1], [0, 1, 1]].T])
