"""Covariate adjustment in pairs, tuples, factorials and matched clusters."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mtdesign._typing import Bools, Floats
from mtdesign.estimation.cells import (
    Projection,
    cross_products,
    safe_divide,
    symmetric_inverse,
)
from mtdesign.estimation.estimator import Estimator
from mtdesign.estimation.scores import ArmScores, SharedError

# Regressors arrive orthonormal, so only a redrawn assignment that happens to explain
# one of them brings an eigenvalue near zero.
EIGENVALUE_FLOOR = 1e-12


@dataclass(frozen=True, eq=False)
class ResidualAdjustment(Estimator):
    """Adjust with slopes from the residuals a (y - G) and a (x - X), within blocks.

    Each covariate x is treated as an outcome of `Estimator`, with arm means X_d. The
    slopes beta regress a (y - G_d) on a (x - X_d), with block and arm effects. With X
    the weighted mean of all units, the adjusted means and scores are

        G_d - (X_d - X)' beta        z = a (y - G_d - (x - X_d)' beta) / A_d

    `_imbalance` holds X_d - X and a (x - X_d), and `regressors` holds the latter net of
    block and arm effects.

    This is our own construction. For pairs of equal weight, beta is the slope of the
    pairs' differences, and the estimate is equation (10) of Bai, Liu, Shaikh and
    Tabord-Meehan (2023) with every N_g = 1.

    Lost units and non-members take part as zeros, so the slopes come from the same
    variation as the imbalance that they correct. `blocks` marks the blocks that take
    part, if some lie outside the subgroup.
    """

    blocks: Bools | None = None

    @cached_property
    def _imbalance(self) -> tuple[Floats, Floats]:
        return self.centre(self.covariates)

    def _within(self, residuals: Floats) -> Floats:
        """Take block and arm effects out of residuals whose arm means are zero."""
        cells = self.cells
        if cells.is_uniform:
            return cells.minus_cells(
                residuals, cells.block_means(residuals)[..., None, :]
            )
        part = 1.0 if self.blocks is None else 1.0 * self.blocks
        fitted = Projection(part * cells.counts).fit(cells.cell_sums(residuals))[1]
        return cells.minus_cells(residuals, part * fitted)

    @cached_property
    def regressors(self) -> Floats:
        return self._within(self._imbalance[1])

    @cached_property
    def _inverse(self) -> Floats:
        gram = cross_products(self.regressors, self.regressors)
        return symmetric_inverse(gram, EIGENVALUE_FLOOR)

    def slopes(self, residuals: Floats) -> Floats:
        return cross_products(residuals, self.regressors) @ self._inverse

    def score(self, totals: Floats, small: bool = False) -> ArmScores:
        means, residuals = self.centre(totals)
        slopes = self.slopes(residuals)
        residuals -= slopes @ self._imbalance[1]
        shared = [self.level_error(self.covariates, slopes)]
        if self.counts_slope_noise:
            shared.append(self._slope_error(residuals))
        residuals *= self.score_scale(small)
        return ArmScores(
            means - slopes @ self._imbalance[0],
            residuals,
            tuple(shared),
            inflation=self.inflation(small),
        )

    def _slope_error(self, residuals: Floats) -> SharedError:
        """Linearize the slopes, whose error enters arm d times -(X_d - X).

        That gap need not vanish in large samples where losses split the blocks.
        """
        cells, regressors = self.cells, self.regressors
        gaps, covariates = self._imbalance
        errors = self._within(residuals)
        # A replicated block's variance comes from within its cells, where a residual
        # about the block's mean is too small by this factor.
        restored = np.where(
            cells.has_singleton, 1, cells.block_sizes / (cells.block_sizes - 1)
        )
        moments = (errors * cells.per_block(np.sqrt(restored)))[..., None, :]
        moments = moments * (regressors / cells.unit_shares)[..., None, :, :]

        def through_means(values: Floats) -> Floats:
            return cells.per_arm(
                safe_divide(cells.arm_sums(self.weight * values), self.mass)
            )

        # The residuals in the slopes' equation are about estimated arm means.
        moments -= residuals[..., None, :] * through_means(regressors)[..., None, :, :]
        moments -= through_means(errors)[..., None, :] * covariates[..., None, :, :]
        return SharedError(-self._inverse @ gaps, moments)


@dataclass(frozen=True, eq=False)
class TotalsAdjustment(Estimator):
    """Adjust with slopes from the totals a y and the unweighted covariates.

    This is equation (10) of Bai, Liu, Shaikh and Tabord-Meehan (2023):

        G_d = sum (a y - (psi - mean psi)' beta) / sum a,    summing over arm d

    Their N_g and Y-bar_g are a and y, and psi - mean psi is `covariates`. Their beta
    regresses the pairs' differences in a y on a constant and those in psi. That equals
    the regression with block and arm effects which `slopes` runs on units with data.

    The residuals a y - (psi - mean psi)' beta - a G_d, scaled as in `Estimator`, give
    their variance (13), with one departure. The paper centres on the unadjusted arm
    means and we on the adjusted ones, which has the same limit.
    """

    ignores_level = False

    @cached_property
    def _observed(self) -> Floats:
        return 1.0 * (self.weight > 0)

    @cached_property
    def _projection(self) -> Projection:
        return Projection(self.cells.cell_sums(self._observed))

    def _centred(self, totals: Floats) -> Floats:
        means = safe_divide(totals, self.weight)
        centres = means.sum(axis=-1, keepdims=True) / self._observed.sum()
        return (means - centres) * self._observed

    @property
    def _totals_scale(self) -> float:
        return self.mean_weight

    def _within_df(self) -> int:
        return int(self._observed.sum()) - self._projection.rank

    @cached_property
    def regressors(self) -> Floats:
        fitted = self._projection.fit(self.cells.cell_sums(self.covariates))[1]
        return self.covariates - self._observed * self.cells.per_cell(fitted)

    @property
    def slope_noise(self) -> float:
        """The most that the slopes multiply the variance of a difference of arms by."""
        gaps = self.cells.arm_means(self.covariates).T
        base = self.cells.arm_sums(self._observed[0] * self.cells.unit_shares**2)
        added = ((gaps[:, None] - gaps) ** 2).sum(axis=-1)
        return float(1 + (added / (base[:, None] + base)).max())

    def slopes(self, totals: Floats) -> Floats:
        gram = cross_products(self.regressors, self.regressors)
        inverse = symmetric_inverse(gram, EIGENVALUE_FLOOR)
        return cross_products(totals, self.regressors) @ inverse

    def score(self, totals: Floats, small: bool = False) -> ArmScores:
        slopes = self.slopes(totals)
        means, residuals = self.centre(totals - slopes @ self.covariates)
        return ArmScores(
            means,
            residuals * self.score_scale(small),
            (self.level_error(self.covariates, slopes),),
            inflation=self.inflation(small),
        )
