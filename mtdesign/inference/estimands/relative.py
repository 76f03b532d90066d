"""Effects as a share of the mean that they are measured from: percent lift."""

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

# Under this many standard errors from zero, a base leaves the ratio poorly known.
_FIRM_BASE = 5


def base_loadings(analysis: Analysis, contrasts: Contrasts) -> Floats:
    """Return the weights of each contrast's base: the arms that it subtracts."""
    if not sums_to_zero(contrasts.weights).all():
        raise DesignError(
            "relative() compares arms, so each contrast's weights must sum to zero."
        )
    subtracted = np.maximum(-contrasts.weights, 0)
    return analysis.in_each_sample(subtracted / subtracted.sum(axis=1, keepdims=True))


@dataclass(frozen=True)
class Relative(Estimand):
    """G_d / G_0 - 1. Its tests and intervals are Fieller's."""

    scale = "relative effect, as a share of the reference mean"

    def linearize(
        self, analysis: Analysis, contrasts: Contrasts, procedure: Procedure
    ) -> Linearized:
        means, names = (
            procedure.solve(analysis, None),
            analysis.term_names(contrasts.names),
        )
        on_base = base_loadings(analysis, contrasts)
        on_effect = analysis.in_each_sample(contrasts.weights)
        base = means.combine(on_base)
        if (base <= analysis.noise).any():
            terms = first_few(np.array(names)[base <= analysis.noise])
            raise DesignError(
                f"The reference mean of {terms} is not positive, as when that arm has "
                "no events, so a relative effect has no meaning. Report the difference."
            )
        values = means.combine(on_effect) / base
        shape = (*on_base.shape[:2], 1)
        loadings: Floats = (on_effect - values.reshape(shape) * on_base) / base.reshape(
            shape
        )
        if not means.identifies(on_base).all():
            loadings = on_base  # Block effects are silent on levels, and are refused.
        return Linearized(
            names, values, means, loadings, on_base=on_base / base.reshape(shape)
        )

    def cautions(
        self, analysis: Analysis, contrasts: Contrasts, procedure: Procedure
    ) -> list[str]:
        means, on_base = (
            procedure.solve(analysis, None),
            base_loadings(analysis, contrasts),
        )
        names, cautions = np.array(analysis.term_names(contrasts.names)), []
        errors = np.sqrt(np.diag(means.covariance(on_base)))
        unclear = means.combine(on_base) < _FIRM_BASE * errors
        if unclear.any():
            cautions.append(
                f"The reference mean of {first_few(names[unclear])} is within "
                f"{_FIRM_BASE} standard errors of zero, so it is not clearly positive. "
                "The relative effect is unreliable, and its interval is lopsided or "
                "unbounded. Report the difference."
            )
        # The arms that a term compares with its base, in each sample.
        any_events = np.bincount(
            analysis.row_arms, abs(analysis.row_shares * analysis.experiment.outcome)
        )
        compared = (contrasts.weights > 0) @ any_events.reshape(len(on_base), -1).T
        if (empty := compared.T.ravel() == 0).any():
            cautions.append(
                f"The arm compared in {first_few(names[empty])} has no events: its "
                "outcome is always zero. The relative effect then has no standard "
                "error and no interval, and its p-value, which is the difference's, is "
                "unreliable. Report the difference."
            )
        return cautions
