"""The estimators of Bugni, Canay and Shaikh (2019) for a few large strata."""

from dataclasses import dataclass

import numpy as np

from mtdesign._typing import Floats
from mtdesign.estimation import small_sample
from mtdesign.estimation.cells import Cells
from mtdesign.estimation.estimator import Estimator, Sample, block_and_arm_effects
from mtdesign.estimation.means import Linearization, mean_scores, ratio_means, scores
from mtdesign.estimation.sums import (
    cross_products,
    group_sums,
    ratio,
    symmetric_inverse,
)
from mtdesign.estimation.variance import (
    between_blocks,
    independent_arms,
    project,
    within_cells,
)


@dataclass(frozen=True)
class StratifiedEstimator(Estimator):
    """The saturated estimator (8), or the regression with strata fixed effects (18)."""

    fixed_effects: bool = False

    def linearize(
        self, cells: Cells, weight: Floats, outcome: Floats, covariates: Floats
    ) -> Linearization:
        mass = cells.arm_means(weight)
        if self.fixed_effects:
            return _fixed_effects(cells, weight, mass, outcome, covariates)
        totals = weight * outcome
        means = ratio_means(cells, mass, totals)
        residuals = totals - weight * means[cells.arm]
        if covariates.shape[1] == 0:
            return Linearization(means, scores(cells, weight, mass, residuals))

        # Centred within strata, the predictions average to zero over all units, so the
        # augmented estimate is the saturated one of what they leave unexplained.
        predictions = _cell_predictions(cells, weight, covariates, residuals)
        totals = totals - predictions[np.arange(cells.n_units), cells.arm]
        means = ratio_means(cells, mass, totals)
        residuals = totals - weight * means[cells.arm]
        return Linearization(
            means,
            scores(cells, weight, mass, residuals),
            predictions=predictions / weight.mean(axis=0),
        )

    def covariance(
        self, cells: Cells, fit: Linearization, contrasts: Floats, form: str
    ) -> Floats:
        hc1 = cells.n_units / (cells.n_units - cells.counts.size)
        factors = hc1 * (cells.block_weights[:, None] / cells.counts) ** 2
        return _covariance(cells, fit, contrasts, factors)

    def small_covariance(
        self, cells: Cells, fit: Linearization, contrasts: Floats, samples: list[Sample]
    ) -> Floats:
        counts = cells.counts
        n_slopes = max(len(sample.used) for sample in samples)
        if self.fixed_effects:
            spare = min(sample.spare for sample in samples)
            charge = small_sample.covariate_charge(spare, n_slopes)[0]
            factors = ratio(np.full(counts.shape, charge), counts - 1)
        else:
            left = counts - 1 - n_slopes
            others = 1 - counts / cells.block_sizes[:, None]
            slope_noise = 1 + others * n_slopes / np.maximum(left - 1, 1)
            factors = ratio(slope_noise, left)
        # A single unit shows no variance: its arm's other cells stand in for it.
        shares = cells.block_weights[:, None] ** 2 / counts
        standing_in = ratio(shares.sum(axis=0), (shares * (counts > 1)).sum(axis=0))
        return _covariance(cells, fit, contrasts, factors * shares * standing_in)

    def small_df(self, cells: Cells, sample: Sample, contrast: Floats) -> float:
        respondents = sample.respondents(cells)
        df = np.minimum(cells.counts - 1, respondents)
        charge = 1.0
        if self.fixed_effects:
            charge = small_sample.covariate_charge(sample.spare, len(sample.used))[1]
        else:
            df = df - len(sample.used)
        variances = contrast**2 * respondents / cells.counts**2
        trace, square = small_sample.cell_moments(
            cells.block_weights**2, variances, np.maximum(df, 1)
        )
        return float(trace**2 / square) * charge


def _covariance(
    cells: Cells, fit: Linearization, contrasts: Floats, factors: Floats
) -> Floats:
    """Return (V_H + V_hc) / M of equation (16); `factors` weight the cells' squares."""
    means = cells.cell_means(fit.scores)
    by_arm = within_cells(cells, fit.scores, means, factors)
    covariance = independent_arms(by_arm, contrasts)
    covariance += between_blocks(cells, project(means, contrasts))
    if fit.predictions is not None:
        predicted = project(fit.predictions, contrasts)
        covariance += cross_products(predicted, predicted) / cells.n_units**2
    return covariance


def _cell_predictions(
    cells: Cells, weight: Floats, covariates: Floats, response: Floats
) -> Floats:
    """Fit a slope in every cell and apply it to every unit of the stratum."""
    observed = (weight > 0).astype(float)
    sums = group_sums(cells.block, cells.n_blocks, covariates)
    members = group_sums(cells.block, cells.n_blocks, observed)
    in_stratum = (covariates - ratio(sums, members)[cells.block]) * observed
    centres = ratio(cells.cell_sums(in_stratum), cells.cell_sums(observed))
    in_cell = (in_stratum - cells.spread(centres)) * observed

    gram = cells.cell_sums(in_cell[:, :, None] * in_cell[:, None])
    moments = cells.cell_sums(in_cell[:, :, None] * response[:, None])
    # The covariates have unit length over all cells together.
    floor = 1e-10 / cells.counts.size
    inverse = symmetric_inverse(np.moveaxis(gram, -1, 2), floor)
    slopes = inverse @ np.moveaxis(moments, -1, 2)
    return np.einsum("npb,ndbpq->ndqb", in_stratum, slopes[cells.block])


def _fixed_effects(
    cells: Cells, weight: Floats, mass: Floats, outcome: Floats, covariates: Floats
) -> Linearization:
    """Fit strata fixed effects.

    The residuals differ from the saturated regression's only by cell constants, and the
    strata's own effects cancel from contrasts, so their covariance is Theorem 4.2's.
    """
    effects = block_and_arm_effects(cells, weight)
    adjusted = outcome
    if covariates.shape[1]:
        adjusted = outcome - effects.predict_from(covariates, outcome)
    arm_effects, residuals = effects.split(adjusted)
    baseline = outcome - arm_effects[cells.arm] - residuals
    level = (weight * baseline).sum(axis=0) / weight.sum(axis=0)
    return Linearization(
        arm_effects + level,
        scores(cells, weight, mass, weight * residuals),
        mean_scores(cells, weight, weight * (baseline - level)),
    )
