"""The regression with strata fixed effects of Bugni, Canay and Shaikh (2019), (18)."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from mtdesign._typing import Floats
from mtdesign.estimation.estimator import Estimator
from mtdesign.estimation.matched import EIGENVALUE_FLOOR
from mtdesign.estimation.projection import Projection
from mtdesign.estimation.saturated import LOSS_NOISE_LIMIT
from mtdesign.estimation.scores import ArmScores, SharedError
from mtdesign.estimation.sums import cross_products, ratio, symmetric_inverse


@dataclass(frozen=True, eq=False)
class FixedEffects(Estimator):
    """Weighted least squares on strata, arms and covariates.

    The residuals differ from the saturated regression's only by cell constants, and the
    strata's own effects cancel from contrasts, so their covariance is Theorem 4.2's.
    """

    @cached_property
    def _projection(self) -> Projection:
        return Projection(self.cells.cell_sums(self.weight))

    def _split(self, totals: Floats) -> tuple[Floats, Floats]:
        """Return the arm effects, up to a constant, and the weighted residuals."""
        effects, fitted = self._projection.fit(self.cells.cell_sums(totals))
        return effects, totals - self.weight * self.cells.per_cell(fitted)

    @cached_property
    def _imbalance(self) -> tuple[Floats, Floats]:
        return self._split(self.covariates)

    @cached_property
    def regressors(self) -> Floats:
        return ratio(self._imbalance[1], np.sqrt(self.weight / self.mean_weight))

    def _spare(self) -> int:
        return int(self.respondents.sum()) - self._projection.rank

    def after_losses(self) -> Self:
        """Count the slopes' noise if losses left an imbalance that magnifies it."""
        gaps, base = self._imbalance[0].T, self.arm_variances
        added = ((gaps[:, None] - gaps) ** 2).sum(axis=-1) * self.mean_weight**2
        noise = 1 + (added / (base[:, None] + base)).max()
        return replace(self, counts_slope_noise=bool(noise > LOSS_NOISE_LIMIT))

    def inflation(self, small: bool) -> tuple[float, float]:
        return super().inflation(small)[0], 1.0

    def score(self, totals: Floats, small: bool = False) -> ArmScores:
        effects, residuals = self._split(totals)
        shared = []
        if self.selection.used:
            gaps, covariates = self._imbalance
            bare = ratio(covariates, self.weight / self.mean_weight)
            inverse = symmetric_inverse(
                cross_products(covariates, bare), EIGENVALUE_FLOOR
            )
            slopes = cross_products(residuals, bare) @ inverse
            effects, residuals = (
                effects - slopes @ gaps,
                residuals - slopes @ covariates,
            )
            if self.counts_slope_noise:
                moments = (bare / self.cells.unit_shares)[..., None, :, :]
                centred = gaps - gaps @ self._arm_shares
                shared = [
                    SharedError(-inverse @ centred, residuals[..., None, :] * moments)
                ]
        baseline = totals - self.weighted(effects) - residuals
        level = baseline.mean(axis=-1, keepdims=True) / self.mean_weight
        return ArmScores(
            effects + level,
            residuals * self.score_scale(small),
            (self.level_error(baseline - self.weight * level), *shared),
            inflation=self.inflation(small),
        )

    @property
    def _arm_shares(self) -> Floats:
        """Each arm's share of all weight, as a column."""
        totals = np.swapaxes(self.cells.arm_sums(self.weight), -1, -2)
        return totals / totals.sum(axis=-2, keepdims=True)
