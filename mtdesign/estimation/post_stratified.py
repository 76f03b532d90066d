"""Weighted arm means in strata, in which every arm gives a stratum the same weight.

With A_j a stratum's total weight, A_jd a cell's and m_jd the cell's jackknifed mean,

    G_d = sum_j [ sum_cell a y + (A_j - A_jd) m_jd ] / sum_j A_j  =  sum omega y

so a stratum's level cancels from every effect, whatever the weights. An effect's
variance is

    sum omega^2 r^2 / (1 - 2 h + sum_cell h^2)  +  sum a^2 (tau_j - tau)^2 / (sum a)^2

with h = a / A_jd, and r the residual about the cell's weighted mean. With equal weights
both are those of the saturated regression. Every unit here has a positive weight.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from mtdesign._typing import Floats
from mtdesign.estimation.cells import Cells
from mtdesign.estimation.estimator import Estimator
from mtdesign.estimation.saturated import SaturatedAdjustment
from mtdesign.estimation.scores import ArmScores, Predictions
from mtdesign.estimation.sums import ratio

# In a smaller cell of unequal weights, even the jackknifed mean is notably biased.
SMALLEST_WEIGHTED_CELL = 5
# A few such cells do less harm than a change of estimator that hangs on their losses.
_MOST_IN_SMALL_CELLS = 0.2


@dataclass(frozen=True, eq=False)
class PostStratified(Estimator):
    """The estimator of the module's docstring, without covariates."""

    @classmethod
    def on(cls, cells: Cells, weight: Floats) -> Self:
        return cls(cells, weight[None], np.empty((0, len(weight))))

    @staticmethod
    def suits(cells: Cells, weight: Floats) -> bool:
        """Whether small cells of unequal weights stand for little of the sample."""
        means = cells.cell_means(weight)
        is_unequal = cells.cell_means(abs(cells.deviations(weight))) > 1e-9 * means
        is_small = is_unequal & (cells.counts < SMALLEST_WEIGHTED_CELL)
        strata = cells.cell_sums(weight).sum(axis=0)
        share = np.average(is_small.mean(axis=0), weights=strata)
        return bool(share <= _MOST_IN_SMALL_CELLS)

    def unadjusted(self) -> Estimator:
        return PostStratified(
            self.cells, self.weight, self.covariates, self.selection, slots=self.slots
        )

    @cached_property
    def _cell_weights(self) -> Floats:
        return self.cells.cell_sums(self.weight)

    @cached_property
    def _stratum_weights(self) -> Floats:
        return self._cell_weights.sum(axis=-2, keepdims=True)

    @cached_property
    def _in_cell(self) -> Floats:
        """Each unit's share h of its cell."""
        return self.weight / self.cells.per_cell(self._cell_weights)

    @cached_property
    def _omega(self) -> Floats:
        cells, shares = self.cells, self._in_cell
        size = cells.per_cell(cells.composition)
        # Leaving out unit k divides the shares of the others by 1 - h_k.
        growth = ratio(np.ones(1), 1 - shares)
        others = cells.per_cell(cells.cell_sums(growth)) - growth
        jackknifed = shares * (size - (size - 1) / size * others)
        rest = cells.per_cell(self._stratum_weights - self._cell_weights)
        return (self.weight + rest * jackknifed) / (cells.n_units * self.mean_weight)

    @property
    def unit_factors(self) -> Floats:
        return self._omega * self.mean_weight / self.weight

    @cached_property
    def mass(self) -> Floats:
        return np.full((1, self.cells.n_arms), self.mean_weight)

    def arm_means(self, totals: Floats) -> Floats:
        return self.cells.arm_sums(self.unit_factors * totals)

    def _residuals(self, totals: Floats) -> Floats:
        """Return the deviations from each cell's weighted mean, times omega over s."""
        cells = self.cells
        means = cells.cell_sums(totals) / self._cell_weights
        deviations = cells.minus_cells(totals / self.weight, means)
        return deviations * (self._omega / cells.unit_shares)

    @cached_property
    def _restoring_factors(self) -> Floats:
        """What restores a residual, beyond the c / (c - 1) of equal weights."""
        cells, shares = self.cells, self._in_cell
        left = 1 - 2 * shares + cells.per_cell(cells.cell_sums(shares**2))
        return np.sqrt(ratio(cells.per_cell(1 - 1 / cells.composition), left))

    @property
    def leverage_factors(self) -> Floats | float:
        return 1.0 if self.exposure is None else super().leverage_factors

    @property
    def _exposures(self) -> Floats:
        return super()._exposures * self.unit_factors[0] / self.cells.unit_shares

    def score(self, totals: Floats, small: bool = False) -> ArmScores:
        return self._scores(totals / self.weight, self._residuals(totals), small)

    def _scores(self, outcomes: Floats, residuals: Floats, small: bool) -> ArmScores:
        """Average the outcomes, and split their error within and between strata."""
        cells = self.cells
        parts = cells.cell_sums(self._omega * outcomes)
        means = parts.sum(axis=-1)
        shares = self._stratum_weights / (cells.n_units * self.mean_weight)
        gaps = parts / shares - means[..., None]
        residuals = residuals * self._restoring_factors
        residuals *= self.leverage_factors if small else 1.0
        # A unit's term a (tau_j - tau) is its stratum's mean of that, plus the rest.
        typical = shares / cells.block_weights
        rest = cells.minus_cells(self.weight / self.mean_weight, typical)
        return ArmScores(
            means,
            cells.deviations(residuals) + cells.per_cell(gaps * typical),
            residuals=residuals,
            predictions=Predictions(rest, gaps[..., None, :, :]),
        )


@dataclass(frozen=True, eq=False)
class PostStratifiedAdjustment(PostStratified, SaturatedAdjustment):
    """Each cell's mean is moved to its stratum's weighted mean of the covariates."""

    @cached_property
    def _scale(self) -> Floats:
        return self.unit_factors / self.cells.unit_shares

    @cached_property
    def _centred_totals(self) -> Floats:
        """The totals of the covariates' deviations from their stratum's mean."""
        sums = self.cells.cell_sums(self.covariates).sum(axis=-2, keepdims=True)
        centres = self.cells.per_cell(sums / self._stratum_weights)
        return self.covariates - self.weight * centres

    @cached_property
    def _in_stratum(self) -> Floats:
        return self._centred_totals * self._scale

    @cached_property
    def regressors(self) -> Floats:
        return self._residuals(self.covariates) * self.mean_weight

    def score(self, totals: Floats, small: bool = False) -> ArmScores:
        residuals = self._residuals(totals)
        slopes = self._moments(residuals, self.regressors) @ self._inverse
        residuals -= self._along(slopes, self.regressors)
        explained = self._along(slopes, self._centred_totals) * self.mean_weight
        fit = self._scores((totals - explained) / self.weight, residuals, small)
        assert fit.predictions is not None and fit.residuals is not None
        predictions = Predictions(
            np.concatenate([fit.predictions.covariates, self._centred_totals], axis=-2),
            np.concatenate([fit.predictions.slopes, self._by_cell(slopes)], axis=-3),
        )
        adjusted = replace(fit, predictions=predictions)
        if small or self.counts_slope_noise:
            return self._with_slope_noise(adjusted, fit.residuals)
        return adjusted
