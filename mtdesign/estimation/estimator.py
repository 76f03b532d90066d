"""What the matched and the stratified estimators have in common."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from mtdesign._typing import Floats
from mtdesign.estimation.cells import Cells
from mtdesign.estimation.fixed_effects import FixedEffects
from mtdesign.estimation.means import Linearization
from mtdesign.estimation.sums import RANK_TOLERANCE, centred, independent_columns


@dataclass(frozen=True, eq=False)
class Sample:
    """The units' weights and covariates, for the whole experiment or one subgroup.

    Attributes
    ----------
    weight
        One for each unit; 0 if it is lost or outside the subgroup.
    covariates
        (units, slopes): centred, well conditioned, and 0 where the weight is.
    used
        Which of the given covariates those columns span.
    spare
        Degrees of freedom within blocks, before the slopes are fitted.
    block_constant
        Which of the given covariates do not vary within any block.
    """

    weight: Floats
    covariates: Floats
    used: tuple[int, ...] = ()
    spare: int = 0
    block_constant: tuple[int, ...] = ()

    def respondents(self, cells: Cells) -> Floats:
        """Count the units with weight, as (blocks, arms)."""
        return cells.cell_sums((self.weight > 0).astype(float))


def prepare_sample(cells: Cells, weight: Floats, covariates: Floats) -> Sample:
    """Keep the covariates that blocks, arms and earlier covariates do not explain."""
    if covariates.shape[1] == 0:
        return Sample(weight, covariates)
    observed = (weight > 0).astype(float)
    effects = block_and_arm_effects(cells, observed[:, None, None])
    values = centred(covariates, observed) * observed[:, None]
    residuals = effects.split(values[:, :, None])[1][:, :, 0] * observed[:, None]
    # The second term covers rounding in the cluster means of a constant covariate.
    lengths = np.linalg.norm(values, axis=0)
    lengths += 1e-6 * np.linalg.norm(covariates, axis=0)
    used, whitening = independent_columns(residuals, lengths)
    spare = int(observed.sum()) - effects.rank
    unused = np.setdiff1d(np.arange(len(lengths)), used)
    left_out = values[:, unused, None]
    within = (left_out - effects.block_means(left_out)[cells.block])[:, :, 0]
    constant = unused[np.sqrt(observed @ within**2) <= RANK_TOLERANCE * lengths[unused]]
    whitened = values[:, used] @ whitening
    return Sample(weight, whitened, tuple(used), spare, tuple(constant.tolist()))


def block_and_arm_effects(cells: Cells, weight: Floats) -> FixedEffects:
    """Set up the projection on the design's own blocks and arms."""
    return FixedEffects(cells.block, cells.arm, (cells.n_blocks, cells.n_arms), weight)


class Estimator(ABC):
    """A way from units to arm means and the covariance of their contrasts."""

    @abstractmethod
    def linearize(
        self, cells: Cells, weight: Floats, outcome: Floats, covariates: Floats
    ) -> Linearization:
        """Estimate the arm means of each column of `outcome`."""

    @abstractmethod
    def covariance(
        self, cells: Cells, fit: Linearization, contrasts: Floats, form: str
    ) -> Floats:
        """Return the papers' covariance of the contrasts, in the given form."""

    @abstractmethod
    def small_covariance(
        self, cells: Cells, fit: Linearization, contrasts: Floats, samples: list[Sample]
    ) -> Floats:
        """Return the small-sample covariance. Each column has its own sample."""

    @abstractmethod
    def small_df(self, cells: Cells, sample: Sample, contrast: Floats) -> float:
        """Return the degrees of freedom that go with `small_covariance`."""

    @property
    def ignores_level(self) -> bool:
        """Whether adding a constant to the outcome leaves contrasts as they are."""
        return True
