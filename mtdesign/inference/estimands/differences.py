"""Weighted sums of the arm means: the average effect of assignment."""

from dataclasses import dataclass

from mtdesign.inference.analysis import Analysis
from mtdesign.inference.contrasts import Contrasts
from mtdesign.inference.estimands.estimand import Estimand, Linearized
from mtdesign.inference.procedures import Procedure


@dataclass(frozen=True)
class Differences(Estimand):
    """Contrasts of the arm means, in the outcome's units."""

    scale = "difference in means"

    def linearize(
        self, analysis: Analysis, contrasts: Contrasts, procedure: Procedure
    ) -> Linearized:
        means = procedure.solve(analysis, None)
        loadings = analysis.in_each_sample(contrasts.weights)
        names = analysis.term_names(contrasts.names)
        return Linearized(names, means.combine(loadings), means, loadings)
