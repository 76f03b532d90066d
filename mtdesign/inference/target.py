"""What a fit estimates, and its estimate under any procedure."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from mtdesign._messages import first_few
from mtdesign._typing import Floats
from mtdesign.errors import DesignError
from mtdesign.estimation.arm_means import ScoredMeans
from mtdesign.inference import procedures
from mtdesign.inference.analysis import Analysis
from mtdesign.inference.contrasts import Contrasts
from mtdesign.inference.estimands.estimand import Estimand, Linearized


@dataclass(frozen=True, eq=False)
class Estimate(Linearized):
    """Values and their scores, with their covariance and what they are of."""

    covariance: Floats
    outcome: str
    scale: str
    procedure: procedures.Procedure
    uses_t: bool

    @property
    def errors(self) -> Floats:
        return np.sqrt(np.diag(self.covariance))

    @cached_property
    def variance_df(self) -> float:
        """The degrees of freedom of the variances, whether or not tests use them."""
        return self.means.df(self.loadings)

    @property
    def df(self) -> float | None:
        return self.variance_df if self.uses_t else None


@dataclass(frozen=True, eq=False)
class Target:
    """An estimand for some contrasts. Each estimate is made when first asked for."""

    analysis: Analysis
    estimand: Estimand
    contrasts: Contrasts
    _estimates: dict[str, Estimate] = field(
        default_factory=dict, init=False, repr=False
    )

    def estimate(self, cov_type: str) -> Estimate:
        procedure = procedures.find(cov_type, self.analysis.is_stratified)
        if cov_type not in self._estimates:
            self._estimates[cov_type] = self._estimate(procedure)
        return self._estimates[cov_type]

    def _estimate(self, procedure: procedures.Procedure) -> Estimate:
        analysis, estimand = self.analysis, self.estimand
        if procedure.is_naive and not estimand.has_naive_errors:
            raise DesignError(
                f"cov_type={procedure.name!r} is a regression's, and gives no "
                f"{estimand.scale}. Fit with 'exact' or 'exact-small'."
            )
        found = estimand.linearize(analysis, self.contrasts, procedure)
        silent = ~found.means.identifies(found.loadings)
        if silent.any():
            raise DesignError(
                f"cov_type={procedure.name!r} does not identify "
                f"{first_few(np.array(found.names)[silent])} here. With block effects "
                "the weights must sum to zero, and the arms must meet within blocks."
            )
        covariance = found.means.covariance(found.loadings)
        floor = analysis.noise**2 * (found.loadings**2).sum(axis=-1).ravel()
        real = np.diag(covariance) > floor
        return Estimate(
            **vars(found),
            covariance=(covariance + covariance.T) / 2 * np.outer(real, real) + 0.0,
            outcome=analysis.experiment.outcome_name,
            scale=estimand.scale,
            procedure=procedure,
            uses_t=procedure.uses_t or (estimand.uses_t and not procedure.is_naive),
        )

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_estimates": {}}


def is_unordered(target: Target, cov_type: str) -> bool:
    """Whether a fit's errors ignore the order of its matched blocks."""
    means = target.estimate(cov_type).means
    return isinstance(means, ScoredMeans) and means.form.within == "unordered"
