"""Contrasts of the arms' quantiles."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from mtdesign._messages import check_probability, show
from mtdesign._typing import Ints
from mtdesign.errors import DataError, DesignError, FormulaError
from mtdesign.estimation.arm_means import ScoredMeans
from mtdesign.estimation.weighted_cdf import Distribution
from mtdesign.inference.analysis import Analysis
from mtdesign.inference.contrasts import Contrasts
from mtdesign.inference.estimands.estimand import Estimand, Linearized
from mtdesign.inference.procedures import Procedure


def read_levels(given: Any) -> tuple[float, ...]:
    levels = list(given) if np.ndim(given) == 1 else [given]
    for level in levels:
        check_probability("Each quantile", level)
    if not levels or len(set(levels)) < len(levels):
        raise FormulaError("List some quantiles, each once, as in [0.25, 0.5, 0.75].")
    return tuple(map(float, levels))


@dataclass(frozen=True)
class Quantiles(Estimand):
    """Each row stands in with its arm's quantile plus its score, whose mean is zero."""

    levels: tuple[float, ...]
    scale = "difference in quantiles"
    uses_t = True
    has_naive_errors = False

    def linearize(
        self, analysis: Analysis, contrasts: Contrasts, procedure: Procedure
    ) -> Linearized:
        experiment = analysis.experiment
        if experiment.denominator is not None:
            raise DesignError(
                "A ratio of totals has no quantiles. Use I(a / b) as the outcome."
            )
        if analysis.has_fixed_effects or not analysis.estimators[0].ignores_level:
            raise DesignError(
                "Quantile effects need the default estimator: leave out "
                "estimator='fixed-effects' and adjustment='totals'."
            )
        outcomes = np.zeros((len(self.levels), len(analysis.outcome)))
        for window in self._windows(analysis):
            low, quantile, high = window.spread.quantiles(window.levels)
            below = 1.0 * (analysis.outcome[window.rows] <= quantile)
            scores = analysis.row_probabilities[window.rows] @ below - below
            slope = (high - low) / (2 * window.reach)
            outcomes[self.levels.index(window.level), window.rows] = (
                quantile + slope * scores
            )
        parts = [cast(ScoredMeans, procedure.solve(analysis, y)) for y in outcomes]
        means = ScoredMeans.joined(parts)
        loadings = np.tile(
            analysis.in_each_sample(contrasts.weights), (len(parts), 1, 1)
        )
        terms = analysis.term_names(contrasts.names)
        names = tuple(f"{term}:q[{level:g}]" for level in self.levels for term in terms)
        return Linearized(names, means.combine(loadings), means, loadings)

    def cautions(
        self, analysis: Analysis, contrasts: Contrasts, procedure: Procedure
    ) -> list[str]:
        return [
            f"Near quantile {window.level:g}, {window.tied:.1%} of {window.where} "
            "share one value. The estimate moves in steps of over a standard error, "
            "so its interval is rough."
            for window in self._windows(analysis)
            if window.tied > window.reach / 2
        ][:1]

    def _windows(self, analysis: Analysis) -> Iterator["_Window"]:
        units, labels = analysis.experiment.units, analysis.experiment.arms.labels
        unit = units.per_row(np.arange(len(units)))
        for place in range(len(analysis.samples) * len(labels)):
            rows = np.flatnonzero(
                (analysis.row_arms == place) & (analysis.row_shares != 0)
            )
            spread = Distribution(
                analysis.outcome[rows], analysis.row_probabilities[rows]
            )
            sample, arm = divmod(place, len(labels))
            where = f"arm {show(labels[arm])}{analysis.where(sample)}"
            for level in self.levels:
                reach = 1.96 * spread.share_error(level, unit[rows])
                yield _Window(rows, spread, where, level, reach)


@dataclass(frozen=True, eq=False)
class _Window:
    """Woodruff's window about one arm's quantile, over which its slope is taken."""

    rows: Ints
    spread: Distribution
    where: str
    level: float
    reach: float

    @property
    def levels(self) -> list[float]:
        return [self.level - self.reach, self.level, self.level + self.reach]

    @property
    def tied(self) -> float:
        return self.spread.largest_tie(*self.levels[::2])

    def __post_init__(self) -> None:
        if not self.reach < self.level < 1 - self.reach:
            raise DesignError(
                f"There are too few data in {self.where} for quantile {self.level:g}: "
                "its interval would run past the last of them. Ask for one nearer to "
                "0.5."
            )
        if self.tied > self.reach:
            raise DataError(
                f"The outcome is too discrete for quantile {self.level:g}: "
                f"{self.tied:.0%} of {self.where} share one value near it. Analyse the "
                "share above a threshold instead, as in 'I(y > 0) ~ ...'."
            )
