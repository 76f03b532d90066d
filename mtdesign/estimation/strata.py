"""The estimators for strata: saturated, post-stratified, and with fixed effects.

Without covariates or sampling weights, the saturated regression is `Estimator` itself.
The notation is that of `Estimator` and of `estimation.variance`.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from mtdesign._typing import Bools, Floats
from mtdesign.estimation.cells import (
    Cells,
    Projection,
    cross_products,
    safe_divide,
    symmetric_inverse,
)
from mtdesign.estimation.estimator import Estimator
from mtdesign.estimation.matched import EIGENVALUE_FLOOR
from mtdesign.estimation.scores import ArmScores, Predictions, SharedError
from mtdesign.estimation.variance import WorkingModel

# Slopes are too noisy once they multiply an effect's variance by this much.
NOISE_LIMIT = 1.25
# After losses, the errors count the slopes' noise once it adds this much.
LOSS_NOISE_LIMIT = 1.05
# Each fitted slope has a small bias, and K of them in an arm of n units add up to a
# multiple of K / sqrt(n) standard errors, which more strata do not reduce.
_MOST_SLOPES_OVER_ROOT_N = 2
# The axes of (..., arms, blocks, p, q) over which cells share their slopes.
_POOLED_AXES = {"cell": (), "arm": (-3,), "common": (-4, -3)}
# In a smaller cell of unequal weights, even the jackknifed mean is notably biased.
SMALLEST_WEIGHTED_CELL = 5
# A few such cells do less harm than a change of estimator that hangs on their losses.
_MOST_IN_SMALL_CELLS = 0.2


@dataclass(frozen=True, eq=False)
class SaturatedAdjustment(Estimator):
    """Move each cell's mean to its stratum's covariates along a fitted slope.

    With equal weights, cell means y_jd and x_jd, and the stratum's mean x_j,

        G_d = sum_j w_j (y_jd - (x_jd - x_j)' beta_jd)

    The slopes beta_jd are by cell, by arm or common, and always come from variation
    within cells. `_in_stratum` is x - x_j, and `regressors` is x - x_jd. Without slopes
    this is equation (8) of Bugni, Canay and Shaikh (2019). That paper does not adjust
    for covariates, so the slopes and their variance cannot be checked against it.

    The scores are y - (x - x_j)' beta_jd - G_d. Because x_j is estimated, every unit's
    prediction (x - x_j)' beta_jd adds to every arm's variance, as `Predictions`.

    Every estimate is sum omega y, with weights that depend on no outcome, so the sum of
    omega^2 measures the noise of each way to pool the slopes. To count that noise,
    which is our own construction, the unbiased variance within cells is
    sum omega^2 r^2 / (1 - h), for residuals r and leverages h. `_multipliers` is
    omega / s.
    """

    slopes: str = "cell"

    @cached_property
    def _scale(self) -> Floats:
        """The mean weight over each arm's own, which makes the arms' totals alike."""
        return self.cells.per_arm(safe_divide(np.full(1, self.mean_weight), self.mass))

    @cached_property
    def _in_stratum(self) -> Floats:
        """The covariates' deviations from their stratum's mean."""
        weight, values = self.weight * self._scale, self.covariates * self._scale
        centres = values.sum(axis=-1, keepdims=True) / weight.sum(
            axis=-1, keepdims=True
        )
        values -= weight * centres
        return values - self.cells.per_block(self.cells.block_means(values))

    @cached_property
    def regressors(self) -> Floats:
        return self.cells.deviations(self.centre(self.covariates)[1] * self._scale)

    def _moments(self, left: Floats, right: Floats) -> Floats:
        """Sum products as (..., arms, blocks, p, q), over cells that share slopes."""
        sums = self.cells.cell_sums(left[..., None, :] * right[..., None, :, :])
        return self._pooled(np.moveaxis(sums, (-2, -1), (-4, -3)))

    def _pooled(self, by_cell: Floats) -> Floats:
        return by_cell.sum(axis=_POOLED_AXES[self.slopes], keepdims=True)

    @cached_property
    def _inverse(self) -> Floats:
        # The regressors have unit length over all cells together.
        floor = 1e-10 / self.cells.counts.size
        return symmetric_inverse(self._moments(self.regressors, self.regressors), floor)

    def _along(self, by_cell: Floats, values: Floats) -> Floats:
        """Multiply each unit's (p,) values by its cell's (q, p) matrix."""
        by_unit = self.cells.per_cell(np.moveaxis(by_cell, (-4, -3), (-2, -1)))
        return np.einsum("...qpn,...pn->...qn", by_unit, values)

    @cached_property
    def _imbalance(self) -> Floats:
        """The gaps that each slope corrects, as (..., arms, blocks or 1, 1, p)."""
        gaps = self.cells.cell_means(self._in_stratum) * self.cells.block_weights
        gaps = np.moveaxis(gaps, -3, -1)[..., None, :]
        return gaps if self.slopes == "cell" else gaps.sum(axis=-3, keepdims=True)

    @cached_property
    def _multipliers(self) -> Floats:
        """Each unit's omega over its unadjusted one, unless slopes are common."""
        if self.slopes == "common":
            return np.ones((1, self.cells.n_units))
        pull = self._along(self._imbalance @ self._inverse, self.regressors)
        return 1 - pull / self.cells.unit_shares

    @cached_property
    def _leverages(self) -> Floats:
        """The slopes' part of each leverage, over what the cell's mean leaves."""
        solved = self._along(self._inverse, self.regressors)
        leverages = (solved * self.regressors).sum(axis=-2, keepdims=True)
        return safe_divide(
            leverages, self.cells.per_cell(1 - 1 / self.cells.composition)
        )

    def score(self, totals: Floats, small: bool = False) -> ArmScores:
        cells, scale = self.cells, self._scale / self.mean_weight
        residuals = self.centre(totals)[1] * scale
        slopes = self._moments(residuals, self.regressors) @ self._inverse
        explained = self._along(slopes, self._in_stratum)
        means = cells.arm_means(totals * scale - explained)
        scores = (totals - self.weighted(means)) * scale - explained
        predictions = Predictions(self._in_stratum, self._by_cell(slopes))
        fit = ArmScores(means, scores, predictions=predictions)
        if not (small or self.counts_slope_noise):
            return fit
        errors = cells.deviations(residuals) - self._along(slopes, self.regressors)
        errors *= self.leverage_factors if small else 1.0
        return self._with_slope_noise(fit, errors)

    def _by_cell(self, slopes: Floats) -> Floats:
        """Write out slopes as (..., columns, p, arms, blocks)."""
        by_cell = np.moveaxis(slopes, (-4, -3), (-2, -1))
        return np.broadcast_to(by_cell, (*by_cell.shape[:-2], *self.cells.counts.shape))

    def _with_slope_noise(self, fit: ArmScores, errors: Floats) -> ArmScores:
        """Make the variance within cells the sum of omega^2 r^2 / (1 - h)."""
        cells, left = self.cells, 1 - self._leverages
        errors = errors * np.sqrt(safe_divide(1.0 * (left > 1e-9), left))
        shared: list[SharedError] = []
        if self.slopes == "common":
            loadings = (self._imbalance @ self._inverse)[..., 0, 0, :]
            moments = (self.regressors / cells.unit_shares)[..., None, :, :]
            scores = cells.deviations(errors[..., None, :] * moments)
            shared = [SharedError(-np.swapaxes(loadings, -1, -2), scores)]
        return replace(fit, shared=tuple(shared), residuals=errors * self._multipliers)

    def _working_model(self, small: bool) -> WorkingModel:
        cells = self.cells
        variances = self.unit_variances(small) * self._multipliers[0] ** 2
        model = WorkingModel.of(cells, variances, 1.0)
        kept = 1 - cells.cell_means(self._leverages[0])
        return replace(model, cell_df=model.cell_df * kept)

    # The choice of slopes.

    @cached_property
    def noise(self) -> Floats:
        """The sum of omega^2 of each difference of two arms, as (arms, arms)."""
        cells, weight = self.cells, self.weight[0] * self._scale[0] / self.mean_weight
        by_arm = cells.arm_sums(
            (cells.unit_shares * self._multipliers[0] * weight) ** 2
        )
        noise = by_arm[:, None] + by_arm
        if self.slopes != "common":
            return noise
        pulls = (self._imbalance @ self._inverse)[:, 0, 0]
        spread = pulls @ (self.regressors * weight**2) @ self.regressors.T @ pulls.T
        return noise + np.diag(spread)[:, None] + np.diag(spread) - 2 * spread

    def noise_over(self, other: Floats) -> float:
        """Return the largest ratio to another estimator's `noise`."""
        return float((self.noise / other)[np.triu_indices(len(other), 1)].max())

    @property
    def noise_over_plain(self) -> float:
        return self.noise_over(self.arm_variances[:, None] + self.arm_variances)

    @property
    def slope_df(self) -> tuple[Floats, Bools]:
        """Each set of slopes' degrees of freedom, and whether it has any data."""
        within = np.maximum(self.respondents - 1, 0)[..., None, None]
        has_data = self._pooled(self.respondents[..., None, None]) > 0
        return self._pooled(within)[..., 0, 0], has_data[..., 0, 0]

    @property
    def lacks_room(self) -> Bools:
        """Which sets of slopes would leave no residual."""
        df, has_data = self.slope_df
        return has_data & (df <= len(self.selection.used))

    @property
    def are_too_many(self) -> bool:
        """Whether slopes by cell are so many that their biases add up to matter."""
        if self.slopes != "cell":
            return False
        n_slopes = len(self.selection.used) * self.slope_df[1].sum(axis=1)
        most = _MOST_SLOPES_OVER_ROOT_N * np.sqrt(self.respondents.sum(axis=1))
        return self.cells.n_blocks > 1 and bool((n_slopes > most).any())

    @property
    def _can_fit(self) -> bool:
        """Whether all slopes have room, and vary wherever there is a gap to correct."""
        gram = self._moments(self.regressors, self.regressors)
        unmet = self._imbalance - self._imbalance @ self._inverse @ gram
        unmet *= self.slope_df[1][..., None, None]
        tolerance = 1e-6 * np.sqrt((self._in_stratum**2).mean()) / self.cells.n_blocks
        return not self.lacks_room.any() and bool(abs(unmet).max() <= tolerance)

    def with_slopes(self, slopes: str, has_losses: bool = False) -> Self:
        """Settle how slopes are pooled, and whether the errors count their noise.

        "auto" pools no further than it must to keep noise and bias within limits.
        """
        cell, arm, common = (replace(self, slopes=name) for name in _POOLED_AXES)
        best = common
        if arm._can_fit and arm.noise_over(common.noise) <= NOISE_LIMIT:
            best = arm
        if (
            not cell.are_too_many
            and cell._can_fit
            and cell.noise_over(arm.noise) <= NOISE_LIMIT
        ):
            # Slopes by arm may be as noisy as those by cell, as in a single stratum, so
            # the cells are compared with the best pooling too.
            best = cell if cell.noise_over(best.noise) <= NOISE_LIMIT**2 else best
        chosen = {"cell": cell, "arm": arm, "common": common}.get(slopes, best)
        # The published variance takes the slopes as known. It stays for sound slopes by
        # cell, unless losses have left an imbalance that magnifies their noise.
        is_sound = chosen is cell is best
        if is_sound and has_losses:
            is_sound = cell.noise_over_plain <= LOSS_NOISE_LIMIT
        return replace(chosen, counts_slope_noise=not is_sound)

    def inflation(self, small: bool) -> tuple[float, float]:
        return 1.0, 1.0

    def _within_df(self) -> int:
        return int(np.maximum(self.respondents - 1, 0).sum())


@dataclass(frozen=True, eq=False)
class PostStratified(Estimator):
    """Weighted arm means in which every arm gives a stratum the same weight.

    This is our own construction. With A_j a stratum's total weight, A_jd a cell's and
    m_jd the cell's jackknifed weighted mean,

        G_d = sum_j [ sum_cell a y + (A_j - A_jd) m_jd ] / sum_j A_j  =  sum omega y

    so a stratum's level cancels from every effect, whatever the weights. With theta_j
    the effect in a unit's stratum, an effect theta has the variance

        sum omega^2 r^2 / (1 - 2 h + sum_cell h^2)
            + sum a^2 (theta_j - theta)^2 / (sum a)^2

    where h = a / A_jd, and r is the residual about the cell's weighted mean. A_j, A_jd,
    h and omega are `_stratum_weights`, `_cell_weights`, `_in_cell` and `_omega`.

    That is the "unbiased" form. The "strata" form takes the stratified paper's divisor
    in place of c - 1, and with equal weights gives the estimate (8) and the variance
    (16) of Bugni, Canay and Shaikh (2019). Every unit here has a positive weight.
    """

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
        growth = safe_divide(np.ones(1), 1 - shares)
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
        """The residuals' bias correction, beyond the c / (c - 1) of equal weights."""
        cells, shares = self.cells, self._in_cell
        left = 1 - 2 * shares + cells.per_cell(cells.cell_sums(shares**2))
        return np.sqrt(safe_divide(cells.per_cell(1 - 1 / cells.composition), left))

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
        # A unit's term a (theta_j - theta) is its stratum's mean of that, plus a rest.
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
    """Move each cell's mean to its stratum's weighted mean x_j of the covariates.

    This is our own construction: `PostStratified` on y - (x - x_j)' beta_jd, with the
    slopes and their share of the variance as in `SaturatedAdjustment`.
    """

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


@dataclass(frozen=True, eq=False)
class FixedEffects(Estimator):
    """Weighted least squares on strata, arms and covariates.

    Without weights or covariates this is equation (18) of Bugni, Canay and Shaikh
    (2019), whose beta*_a are the contrasts of `effects`:

        y = delta_j + beta_d + u        z = a u / A_d

    The residuals u differ from the saturated regression's only by cell constants, and
    the strata's own effects cancel from contrasts. The covariance is therefore
    V_H + V_hc of their Theorem 4.2, equation (24), to which `VarianceForm.tau` adds V_A
    of Theorem 4.1. Weights and covariates are our own extension.
    """

    @cached_property
    def _projection(self) -> Projection:
        return Projection(self.cells.cell_sums(self.weight))

    @property
    def unit_factors(self) -> Floats:
        """The units' shares among those with weight, at which ratios are linearized."""
        counts = self.respondents
        if (counts == self.cells.counts).all():
            return super().unit_factors
        shares = safe_divide(counts.sum(axis=0) / counts.sum(), counts)
        return self.cells.per_cell(shares)[None]

    def _split(self, totals: Floats) -> tuple[Floats, Floats]:
        """Return the arm effects, up to a constant, and the weighted residuals."""
        effects, fitted = self._projection.fit(self.cells.cell_sums(totals))
        return effects, totals - self.weight * self.cells.per_cell(fitted)

    @cached_property
    def _imbalance(self) -> tuple[Floats, Floats]:
        return self._split(self.covariates)

    @cached_property
    def regressors(self) -> Floats:
        return safe_divide(self._imbalance[1], np.sqrt(self.weight / self.mean_weight))

    def _within_df(self) -> int:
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
            bare = safe_divide(covariates, self.weight / self.mean_weight)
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
