"""The estimator of pairs, tuples, factorials and matched clusters."""

from dataclasses import dataclass
from typing import cast

import numpy as np

from mtdesign._typing import Floats
from mtdesign.estimation import small_sample
from mtdesign.estimation.cells import Cells
from mtdesign.estimation.estimator import Estimator, Sample, block_and_arm_effects
from mtdesign.estimation.means import Linearization, mean_scores, ratio_means, scores
from mtdesign.estimation.variance import Form, matched_covariance


@dataclass(frozen=True)
class MatchedEstimator(Estimator):
    """Ratio means, adjusted by one set of within-block slopes.

    With `totals`, the slopes come from the totals a y, as in Bai, Liu, Shaikh and
    Tabord-Meehan (2023), equation (10), and not from the residuals a (y - G).
    """

    totals: bool = False

    @property
    def ignores_level(self) -> bool:
        return not self.totals

    def linearize(
        self, cells: Cells, weight: Floats, outcome: Floats, covariates: Floats
    ) -> Linearization:
        mass = cells.arm_means(weight)
        totals = weight * outcome
        means = ratio_means(cells, mass, totals)
        residuals = totals - weight * means[cells.arm]
        shared = None
        if covariates.shape[1]:
            observed = (weight > 0).astype(float)
            effects = block_and_arm_effects(
                cells, observed[:, :, :1] if observed.all() else observed
            )
            explained = effects.predict_from(
                covariates, totals if self.totals else residuals
            )
            totals = totals - explained
            means = ratio_means(cells, mass, totals)
            residuals = totals - weight * means[cells.arm]
            shared = mean_scores(cells, weight, explained)
        return Linearization(means, scores(cells, weight, mass, residuals), shared)

    def covariance(
        self, cells: Cells, fit: Linearization, contrasts: Floats, form: str
    ) -> Floats:
        return matched_covariance(cells, fit.scores, contrasts, cast(Form, form))

    def small_covariance(
        self, cells: Cells, fit: Linearization, contrasts: Floats, samples: list[Sample]
    ) -> Floats:
        between = [small_sample.between_factor(s.respondents(cells)) for s in samples]
        charges = [
            small_sample.covariate_charge(s.spare, len(s.used))[0] for s in samples
        ]
        charged = fit.scores * np.sqrt(charges)[:, None]
        return matched_covariance(
            cells, charged, contrasts, "contrast", np.array(between)
        )

    def small_df(self, cells: Cells, sample: Sample, contrast: Floats) -> float:
        df = small_sample.matched_df(cells, sample.respondents(cells), contrast)
        return df * small_sample.covariate_charge(sample.spare, len(sample.used))[1]
