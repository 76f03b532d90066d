"""The effect of take-up on compliers: a ratio of two effects of assignment."""

from dataclasses import dataclass

import numpy as np

from mtdesign._messages import first_few
from mtdesign._typing import Floats
from mtdesign.errors import DesignError
from mtdesign.estimation.sums import sums_to_zero
from mtdesign.inference.analysis import Analysis
from mtdesign.inference.contrasts import Contrasts
from mtdesign.inference.estimands.estimand import Estimand, Linearized
from mtdesign.inference.procedures import Procedure

# Staiger and Stock's (1997) rule of thumb for the first-stage F statistic.
WEAK_FIRST_STAGE = 10
_SECOND_LESS_FIRST = np.array([[-1.0, 1.0]])


def first_stages(analysis: Analysis, procedure: Procedure) -> Floats:
    """Return each sample's take-up in the second arm less that in the first."""
    stage = analysis.first_stage
    effects = procedure.solve(stage, None).combine(
        stage.in_each_sample(_SECOND_LESS_FIRST)
    )
    if (abs(effects) <= stage.noise).any():
        raise DesignError(
            f"Assignment does not move {stage.experiment.outcome_name!r}"
            f"{' in some subgroup' if analysis.subgroups else ''}: the first stage is "
            "zero, so there are no compliers. Check the column, and that it is not "
            "also a covariate; or drop takeup=."
        )
    return effects


def multiples(contrasts: Contrasts, first: Floats) -> Floats:
    """Return each term as a multiple of the effect of take-up, as (samples, terms).

    The model's own term is that effect. A stated contrast compares the compliers' means
    under each arm, so it is that effect if it favours the arm with more take-up.
    """
    if not sums_to_zero(contrasts.weights).all():
        raise DesignError(
            f"With takeup=, the weights of {first_few(contrasts.names)} must sum to "
            "zero: the compliers' levels are not estimated."
        )
    if not contrasts.is_stated:
        return np.ones((len(first), 1))
    return np.outer(np.sign(first), contrasts.weights[:, 1])


@dataclass(frozen=True)
class Compliers(Estimand):
    """Its scores are those of the outcome less the effect times take-up."""

    scale = "effect of take-up on compliers"

    def linearize(
        self, analysis: Analysis, contrasts: Contrasts, procedure: Procedure
    ) -> Linearized:
        first = first_stages(analysis, procedure)
        difference = analysis.in_each_sample(_SECOND_LESS_FIRST)
        effects = procedure.solve(analysis, None).combine(difference) / first
        takeup = analysis.first_stage.outcome
        net = analysis.outcome - effects[analysis.row_samples] * takeup
        scales = multiples(contrasts, first)
        return Linearized(
            analysis.term_names(contrasts.names),
            (scales * effects[:, None]).ravel(),
            procedure.solve(analysis, net),
            (scales / first[:, None])[:, :, None] * difference,
        )

    def cautions(
        self, analysis: Analysis, contrasts: Contrasts, procedure: Procedure
    ) -> list[str]:
        stage = procedure.solve(analysis.first_stage, None)
        difference = analysis.in_each_sample(_SECOND_LESS_FIRST)
        squares = stage.combine(difference) ** 2
        variances = np.diag(stage.covariance(difference))
        weak = squares < WEAK_FIRST_STAGE * variances
        if not weak.any():
            return []
        statistic = (squares[weak] / variances[weak]).min()
        return [
            f"The first stage is weak (F = {statistic:.1f}, below {WEAK_FIRST_STAGE}), "
            "so the effect on compliers and its interval are unreliable. The interval "
            "from randomization_test() does not need a strong first stage."
        ]
