"""The estimands: each kind of effect is one class that gives values and scores."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, ClassVar, cast

import numpy as np

from mtdesign._messages import check_probability, first_few, show
from mtdesign._typing import Floats, Ints
from mtdesign.errors import DataError, DesignError, FormulaError
from mtdesign.estimation.arm_means import ArmMeans, ScoredMeans
from mtdesign.estimation.cells import sums_to_zero
from mtdesign.estimation.weighted_cdf import Distribution
from mtdesign.inference.analysis import Analysis
from mtdesign.inference.contrasts import Contrasts
from mtdesign.inference.procedures import Procedure

# What every estimand gives: values, and the scores that carry their error.


@dataclass(frozen=True, eq=False)
class Linearized:
    """Named values whose errors are those of `loadings` times the arm `means`.

    Values that are shares of a base also have `on_base`: its loadings, over its value.
    """

    names: tuple[str, ...]
    values: Floats
    means: ArmMeans
    loadings: Floats
    on_base: Floats | None = field(default=None, kw_only=True)


@dataclass(frozen=True)
class Estimand(ABC):
    """A kind of effect. Its `scale` says in words what the numbers are."""

    scale: ClassVar[str]
    # Whether intervals use Student's t under every design-based procedure.
    uses_t: ClassVar[bool] = False
    has_naive_errors: ClassVar[bool] = True

    @abstractmethod
    def linearize(
        self, analysis: Analysis, contrasts: Contrasts, procedure: Procedure
    ) -> Linearized:
        """Estimate each contrast's effect in each sample."""

    def cautions(
        self, analysis: Analysis, contrasts: Contrasts, procedure: Procedure
    ) -> list[str]:
        """Say what makes these effects unreliable, if anything."""
        return []


# Weighted sums of the arm means: the average effect of assignment.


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


# Effects as a share of the mean that they are measured from: percent lift.

# Under this many standard errors from zero, a base leaves the ratio poorly known.
_CLEARLY_POSITIVE = 5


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
        unclear = means.combine(on_base) < _CLEARLY_POSITIVE * errors
        if unclear.any():
            cautions.append(
                f"The reference mean of {first_few(names[unclear])} is within "
                f"{_CLEARLY_POSITIVE} standard errors of zero, so it is not clearly positive. "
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


# The effect of take-up on compliers: a ratio of two effects of assignment.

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


# Contrasts of the arms' quantiles.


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
