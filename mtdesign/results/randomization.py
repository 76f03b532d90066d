"""The randomization test of a fit's contrasts, and its result."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mtdesign._messages import (
    check_choice,
    check_count,
    check_probability,
    first_few,
    warn,
)
from mtdesign._progress import progress_bar
from mtdesign._typing import Floats, Ints, Seed
from mtdesign.data.lookup import find_level, numbers_by_name
from mtdesign.data.subgroups import unit_means
from mtdesign.errors import DesignError
from mtdesign.estimation.cells import Cells
from mtdesign.estimation.estimate import sums_to_zero
from mtdesign.estimation.inversion import NullDraws
from mtdesign.estimation.permutation import Problem, draw_moments
from mtdesign.estimation.redraws import exchangeable_arms, unit_effect
from mtdesign.inference.analysis import Analysis
from mtdesign.inference.contrasts import Contrasts
from mtdesign.inference.fitted import fit_contrasts
from mtdesign.reporting import plots
from mtdesign.reporting.render import Table, TextSummary, number

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class RandomizationResult:
    """The outcome of `ExperimentResults.randomization_test`.

    Attributes
    ----------
    pvalue, statistic, null : Series
        By term: the p-value, the observed statistic and the effect that was tested.
    n_draws : Series
        The assignments behind each p-value, the observed one included.
    exact : bool
        Whether every possible assignment was used, for every term.
    alternative : str
    """

    pvalue: pd.Series
    statistic: pd.Series
    null: pd.Series
    n_draws: pd.Series
    exact: bool
    alternative: str
    _draws: dict[str, NullDraws] = field(repr=False)

    @property
    def null_distribution(self) -> pd.DataFrame:
        """The statistic in each draw, the observed one first, with a column a term.

        A term with fewer possible assignments than another ends in NaN.
        """
        return pd.DataFrame(
            {
                t: pd.Series(draws.statistics(self.null[t]))
                for t, draws in self._draws.items()
            }
        )

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the range of effects that the test does not reject, on the same draws.

        Parameters
        ----------
        alpha : float, default 0.05
            The level of the test.

        Returns
        -------
        DataFrame
            Limits in columns 0 and 1. A one-sided test has one infinite limit; a
            warning explains any other.
        """
        limits, reason = self._intervals(alpha)
        if reason:
            warn(reason)
        return limits

    def _intervals(self, alpha: float) -> tuple[pd.DataFrame, str]:
        check_probability("alpha", alpha)
        ends = [draws.interval(alpha) for draws in self._draws.values()]
        limits = pd.DataFrame(ends, index=list(self._draws))
        two_sided = self.alternative == "two-sided"
        unbounded = limits.index[np.isinf(limits).sum(axis=1) > (not two_sided)]
        if len(unbounded) == 0:
            return limits, ""
        n_draws = self.n_draws[unbounded[0]]
        if (1 + two_sided) / n_draws <= alpha:
            cause = (
                "however large the effect tested, too many assignments are as extreme "
                "as the observed one. Too few blocks have data, or take-up is weak"
            )
        elif self.exact:
            cause = (
                f"the blocks are too few. They allow only {n_draws:,} assignments, so "
                f"no p-value can reach {alpha:g}. Use a larger alpha"
            )
        else:
            cause = f"{n_draws:,} draws are too few to reject. Raise n_resamples"
        return limits, f"The interval for {first_few(unbounded)} is unbounded: {cause}."

    def summary(self, alpha: float = 0.05) -> TextSummary:
        """Return a printable report, with intervals of coverage 1 - `alpha`."""
        limits, reason = self._intervals(alpha)
        studentized = next(iter(self._draws.values())).studentized
        facts = {
            "Statistic": "studentized" if studentized else "difference",
            "Alternative": self.alternative,
            "Assignments": "all enumerated" if self.exact else "drawn at random",
            "Interval": f"{100 * (1 - alpha):g}%, by inverting the test",
        }
        rows = [
            [
                term,
                f"{self.null[term]:.4g}",
                number(self.statistic[term], 3),
                f"{self.pvalue[term]:.4f}" if self.pvalue[term] >= 1e-4 else "<0.0001",
                f"{self.n_draws[term]:,}",
                *map(number, limits.loc[term]),
            ]
            for term in self._draws
        ]
        header = ["", "null", "statistic", "p-value", "draws", "lower", "upper"]
        return TextSummary(
            "Randomization Test", facts, [Table(header, rows)], [reason] * bool(reason)
        )

    def plot(self, ax: "Axes | None" = None, *, term: str | None = None) -> "Axes":
        """Draw the randomization distribution with the observed statistic.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure.
        term : str, optional
            By default the first.

        Returns
        -------
        matplotlib.axes.Axes
        """
        terms = list(self._draws)
        term = terms[0 if term is None else find_level(term, terms, "a term")]
        draws = self._draws[term]
        label = "Studentized statistic" if draws.studentized else "Difference"
        return plots.null_distribution(
            draws.statistics(self.null[term]),
            self.alternative,
            self.pvalue[term],
            f"{label} for {term}",
            ax,
        )

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def run_test(
    analysis: Analysis,
    contrasts: Contrasts,
    null: Any,
    alternative: str,
    statistic: str,
    n_resamples: int,
    rng: Seed,
    progress: bool,
) -> RandomizationResult:
    check_choice("alternative", alternative, ("two-sided", "greater", "less"))
    check_choice("statistic", statistic, ("studentized", "difference"))
    check_count("n_resamples", n_resamples)
    if not sums_to_zero(contrasts.weights).all():
        raise DesignError(
            "A randomization test compares arms, so each contrast's weights must sum "
            "to zero."
        )
    fitted = fit_contrasts(analysis, contrasts, "exact")
    terms = list(fitted.names)
    nulls = pd.Series(numbers_by_name(null, terms, "null", 0), terms)
    # All terms start from one seed, so a p-value does not depend on the other terms.
    seed = np.random.default_rng(rng).integers(2**63)
    draws, exact = {}, True
    with progress_bar(len(fitted.names) * n_resamples, "Redrawing", progress) as bar:
        for place, (term, centre) in enumerate(
            zip(fitted.names, fitted.estimates, strict=True)
        ):
            group, row = divmod(place, len(contrasts.names))
            contrast = contrasts.weights[row]
            moments, complete = draw_moments(
                _problem(analysis, group, contrast, centre),
                n_resamples,
                np.random.default_rng(seed),
                lambda share: bar.update(int(share * n_resamples)),
            )
            noise = analysis.noise * float(np.linalg.norm(contrast))
            draws[term] = NullDraws(
                moments, centre, noise, statistic == "studentized", alternative
            )
            exact &= complete
    tested = list(zip(draws.values(), nulls, strict=True))
    return RandomizationResult(
        pvalue=pd.Series([d.pvalue(value) for d, value in tested], nulls.index),
        statistic=pd.Series(
            [d.statistics(value)[0] for d, value in tested], nulls.index
        ),
        null=nulls,
        n_draws=pd.Series([len(d) for d in draws.values()], nulls.index),
        exact=exact,
        alternative=alternative,
        _draws=draws,
    )


def _problem(
    analysis: Analysis, group: int, contrast: Floats, centre: float
) -> Problem:
    experiment, cells = analysis.experiment, analysis.cells
    sample, members = analysis.samples[group], analysis.members[group]
    outcome = unit_means(experiment.units, experiment.outcome, members)
    if experiment.takeup is None:
        shift = unit_effect(contrast)[cells.arm]
    else:
        # Anderson and Rubin's test: under the null, y - effect * take-up is unaffected.
        scale = contrast @ experiment.arms.effects[0] / 2
        shift = unit_means(experiment.units, experiment.takeup, members) / scale
        first_stage = analysis.first_stage.estimate("exact").values[group, 1]
        # Orient the contrast so that a larger effect gives a larger statistic.
        contrast = contrast * np.sign(first_stage * contrast[1] / scale)
    if analysis.estimator.ignores_level:
        outcome = outcome - np.median(outcome[sample.weight > 0])
    order = _slot_order(analysis, sample.weight)
    arms = experiment.arms
    return Problem(
        analysis.estimator,
        Cells(cells.block[order], cells.arm[order], cells.counts, cells.block_order),
        sample.weight[order],
        np.column_stack([outcome - centre * shift, shift])[order],
        sample.covariates[order],
        contrast,
        exchangeable_arms(contrast, arms.signs() if arms.factors else None),
    )


def _slot_order(analysis: Analysis, weight: Floats) -> Ints:
    """Sort units by cell, and within a cell in a way that row order cannot change."""
    experiment = analysis.experiment
    keys = []
    # Clusters are already in the order of their labels.
    if not experiment.cluster_name and analysis.cells.counts.max() > 1:
        columns = [experiment.outcome, experiment.takeup, *experiment.covariates.T]
        keys = [unit_means(experiment.units, c, None) for c in columns if c is not None]
    return np.lexsort((*keys, weight, analysis.cells.index))
