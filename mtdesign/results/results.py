"""The results of fitting a model to an experiment."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mtdesign._messages import first_few, warn
from mtdesign._typing import Seed
from mtdesign.data.lookup import find_level
from mtdesign.data.subgroups import read_subgroups
from mtdesign.errors import DesignError
from mtdesign.inference import diagnostics, procedures
from mtdesign.inference.analysis import Analysis
from mtdesign.inference.contrasts import (
    Contrasts,
    conditional_contrasts,
    read_contrasts,
)
from mtdesign.inference.fitted import comparison, fit_contrasts
from mtdesign.reporting import plots, summary
from mtdesign.reporting.render import (
    Table,
    TextSummary,
    effects_table,
    number,
    probability,
)
from mtdesign.results.effects import ZERO_VARIANCE, Effects
from mtdesign.results.pooling import PooledResults
from mtdesign.results.randomization import RandomizationResult, run_test

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class ExperimentResults(Effects):
    """Estimated effects, as returned by a model's `fit`.

    Attributes
    ----------
    params, bse, tvalues, pvalues : Series
        The effects, their standard errors, statistics and two-sided p-values.
    nobs : int
        The rows analysed.
    n_blocks : int
        The blocks or strata in the analysis.
    cov_type : str
    use_t : bool
    df_resid : float or None
        The degrees of freedom of t and F tests; None where inference is normal.
    model : object
    """

    def __init__(
        self, model: Any, analysis: Analysis, contrasts: Contrasts, cov_type: str
    ) -> None:
        fitted = fit_contrasts(analysis, contrasts, cov_type)
        nobs = len(analysis.experiment.outcome)
        super().__init__(
            model,
            cov_type,
            fitted.names,
            fitted.estimates,
            fitted.covariance,
            fitted.df,
            nobs,
        )
        self.n_blocks = analysis.cells.n_blocks
        self._analysis = analysis
        self._contrasts = contrasts

    def _zero_variance_notes(self) -> list[str]:
        flat = [
            n for n, error in zip(self._names, self._errors, strict=True) if error == 0
        ]
        return [ZERO_VARIANCE.format(first_few(flat))] * bool(flat)

    def _derive(self, analysis: Analysis, contrasts: Contrasts) -> "ExperimentResults":
        return fit_and_warn(self.model, analysis, contrasts, self.cov_type)

    @property
    def arm_means(self) -> pd.Series:
        """The mean outcome by assigned arm, and by subgroup after `by`."""
        analysis = self._analysis
        means = analysis.intent_to_treat.estimate(self.cov_type).arm_means
        experiment = analysis.experiment
        parts = [
            pd.Series(row, experiment.arms.labels, name=experiment.outcome_name)
            for row in means
        ]
        if analysis.subgroups is None:
            return parts[0]
        subgroups = analysis.subgroups
        return pd.concat(parts, keys=subgroups.labels.levels, names=[subgroups.name])

    @property
    def dropped(self) -> pd.DataFrame:
        """The rows left out, by index label: `position`, `reason` and `column`."""
        experiment = self._analysis.experiment
        losses = experiment.losses
        columns = {
            "position": losses.rows,
            "reason": losses.reasons,
            "column": losses.columns,
        }
        return pd.DataFrame(columns, index=experiment.frame.index[losses.rows])

    @property
    def losses(self) -> pd.DataFrame:
        """Units, or clusters, by arm: `assigned`, `lost` and `analysed`."""
        experiment = self._analysis.experiment
        units, losses = experiment.units, experiment.losses
        columns = {
            "assigned": losses.assigned_by_arm,
            "lost": losses.lost_by_arm,
            "analysed": np.bincount(units.arm[: units.n_observed]),
        }
        return pd.DataFrame(columns, index=experiment.arms.labels)

    @property
    def first_stage(self) -> "ExperimentResults | None":
        """With `takeup`, the effect of assignment on take-up; otherwise None."""
        if self._analysis.experiment.takeup is None:
            return None
        # Full compliance has zero variance, which is no cause for a warning.
        analysis = self._analysis.first_stage
        return ExperimentResults(self.model, analysis, self._contrasts, self.cov_type)

    def contrast(self, weights: Any) -> "ExperimentResults":
        """Estimate weighted sums of the arm means.

        Parameters
        ----------
        weights : mapping or array_like
            ``{"cash": 1, "none": -1}``; several named ones, as
            ``{"any grant": {"cash": 0.5, "in_kind": 0.5, "none": -1}}``; or weights in
            the order of `arm_means`. A factorial's arms are tuples of levels.

        Returns
        -------
        ExperimentResults
        """
        arms = self._analysis.experiment.arms
        return self._derive(self._analysis, read_contrasts(arms, weights))

    def conditional_effects(
        self, factor: str, given: str | Sequence[str] | None = None
    ) -> "ExperimentResults":
        """Estimate one factor's effect at each level of other factors.

        Parameters
        ----------
        factor : str
        given : str or list of str, optional
            The factors to hold fixed; by default all others. The rest average out.

        Returns
        -------
        ExperimentResults
            With terms such as ``cash[training=1]``.
        """
        arms = self._analysis.experiment.arms
        return self._derive(self._analysis, conditional_contrasts(arms, factor, given))

    def by(self, column: str) -> "ExperimentResults":
        """Estimate these effects in each subgroup, with their joint covariance.

        Parameters
        ----------
        column : str
            A baseline column, or an expression such as ``"age > 40"``. Subgroups may
            cut across blocks and clusters.

        Returns
        -------
        ExperimentResults
            With terms such as ``arm[T.cash]:sex[f]``. See `equality_test`.
        """
        if self._analysis.subgroups is not None:
            raise DesignError(
                "These results are already by subgroup. Combine the two columns into "
                "one and call by() once."
            )
        subgroups = read_subgroups(self._analysis.experiment, column)
        analysis = replace(self._analysis, subgroups=subgroups)
        cautions = diagnostics.covariate_cautions(analysis)
        for caution in cautions + diagnostics.first_stage_cautions(analysis):
            warn(caution)
        return self._derive(analysis, self._contrasts)

    def equality_test(self, term: str | None = None) -> Any:
        """Test, after `by`, that the effects are the same in all subgroups.

        Parameters
        ----------
        term : str, optional
            One effect, named as before `by`. By default all of them jointly.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        if self._analysis.subgroups is None:
            raise DesignError(
                "equality_test() compares subgroups: call by('column') first."
            )
        terms = np.eye(len(self._contrasts.names))
        if term is not None:
            terms = terms[[find_level(term, list(self._contrasts.names), "a term")]]
        steps = np.diff(np.eye(len(self._analysis.members)), axis=0)
        return self.wald_test(np.kron(steps, terms))

    def compare(
        self, methods: Sequence[str] | None = None, *, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Set the exact and the naive procedures side by side.

        Parameters
        ----------
        methods : list of str, optional
            Values of `cov_type`. By default `exact`, `exact-small` and every distinct
            naive one.
        alpha : float, default 0.05
            One minus the intervals' coverage.

        Returns
        -------
        DataFrame
            Indexed by (`term`, `method`), with `coef`, `std_err`, `se_ratio` (to
            `exact`), `pvalue`, `ci_lower`, `ci_upper` and `validity`: what
            large-sample theory says of the procedure in this design.
        """
        return comparison(self._analysis, self._contrasts, methods, alpha)

    def randomization_test(
        self,
        *,
        null: Any = 0,
        alternative: str = "two-sided",
        statistic: str = "studentized",
        n_resamples: int = 9999,
        rng: Seed = None,
        progress: bool = True,
    ) -> RandomizationResult:
        """Test each effect by redrawing the assignment as the design did.

        The model's own estimator is refitted in every draw, whatever `cov_type` is.

        Parameters
        ----------
        null : float, list or mapping, default 0
            The effect under the null hypothesis, for all terms or for each.
        alternative : {"two-sided", "greater", "less"}
        statistic : {"studentized", "difference"}
            The plain difference is the naive test, for comparison.
        n_resamples : int, default 9999
            The number of random draws. If the design has no more assignments than
            this, all are enumerated.
        rng : int or numpy.random.Generator, optional
        progress : bool, default True
            Show a bar for a long run, on a terminal or in a notebook.

        Returns
        -------
        RandomizationResult
        """
        return run_test(
            self._analysis,
            self._contrasts,
            null,
            alternative,
            statistic,
            n_resamples,
            rng,
            progress,
        )

    def pool(self, pilot_results: Any) -> PooledResults:
        """Combine these effects with a pilot's, weighting each by its units.

        Parameters
        ----------
        pilot_results : ExperimentResults or statsmodels results
            A fit to the pilot's own units with the same terms, and standard errors
            that are valid for the pilot's design.

        Returns
        -------
        PooledResults

        References
        ----------
        Bai (2020), equations (2.44) and (2.45).
        """
        if not isinstance(getattr(pilot_results, "params", None), pd.Series):
            raise DesignError(
                "pool() takes the pilot's fitted results, from mtdesign or from a "
                "statsmodels formula. Call .fit() first."
            )
        main, sizes = self._analysis.experiment, [self.nobs, pilot_results.nobs]
        if isinstance(pilot_results, ExperimentResults):
            pilot = pilot_results._analysis.experiment
            if np.array_equal(main.outcome, pilot.outcome):
                raise DesignError(
                    "Both fits are to the same data; pool() needs the pilot's own."
                )
            if self._target() != pilot_results._target():
                raise DesignError(
                    "The two fits estimate different things. Give them the same "
                    "control arm, estimand and takeup=."
                )
            if (main.cluster_name is None) == (pilot.cluster_name is None):
                sizes = [main.units.n_observed, pilot.units.n_observed]
        elif main.arms.factors or main.takeup is not None:
            raise DesignError(
                "A regression's coefficient of the same name is not a factorial effect "
                "or an effect on compliers. Fit the pilot with an mtdesign model."
            )
        return PooledResults(self, pilot_results, sizes[1] / sum(sizes))

    def _target(self) -> tuple[Any, ...]:
        experiment = self._analysis.experiment
        reference = experiment.arms.labels[experiment.arms.reference]
        return reference, experiment.estimand, experiment.takeup is None

    def summary(self, alpha: float = 0.05) -> TextSummary:
        """Report the design as understood, the effects and the naive standard errors.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the intervals' coverage.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Print it, or use its `as_text`, `as_html`, `as_latex` or `as_csv`.
        """
        analysis = self._analysis
        errors, notes = summary.error_table(analysis, self._contrasts, self.cov_type)
        tables = [effects_table(self.summary_frame(alpha), alpha, self.use_t), errors]
        first_stage = self.first_stage
        if first_stage is not None:
            title = f"First stage: effect on {analysis.experiment.takeup_name}"
            frame = first_stage.summary_frame(alpha)
            tables.append(effects_table(frame, alpha, first_stage.use_t, title))
        if analysis.subgroups is not None:
            header = ["", "F" if self.use_t else "chi2", "p-value"]
            rows = [self._equality_row(term) for term in self._contrasts.names]
            tables.append(
                Table(header, rows, "Is the effect the same in all subgroups?")
            )
        return TextSummary(
            analysis.title,
            summary.design_facts(analysis, self.cov_type, self.df_resid),
            tables + summary.loss_table(analysis),
            self._zero_variance_notes()
            + summary.design_notes(analysis, self.cov_type)
            + notes,
        )

    def _equality_row(self, term: str) -> list[str]:
        try:
            test = self.equality_test(term)
        except DesignError:
            return [term, "too few blocks", "n/a"]
        return [term, number(test.statistic, 3), probability(test.pvalue)]

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        methods: Sequence[str] | None = None,
        alpha: float = 0.05,
    ) -> "Axes":
        """Draw the effects with their exact and naive intervals.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure.
        methods : list of str, optional
            Values of `cov_type`. By default this fit's and the summary's naive ones.
        alpha : float, default 0.05
            One minus the intervals' coverage.

        Returns
        -------
        matplotlib.axes.Axes
        """
        analysis = self._analysis
        if methods is None:
            naive = procedures.summarized(analysis.is_stratified, analysis.is_clustered)
            own = ["exact"] * (self.cov_type in procedures.NAIVE) + [self.cov_type]
            methods = own + [name for name in naive if "nonrobust" not in name]
        table = self.compare(methods, alpha=alpha)
        return plots.intervals(table, analysis.experiment.outcome_name, alpha, ax)


def fit_and_warn(
    model: Any, analysis: Analysis, contrasts: Contrasts, cov_type: str
) -> ExperimentResults:
    """Fit, and explain any standard error of zero."""
    results = ExperimentResults(model, analysis, contrasts, cov_type)
    for note in results._zero_variance_notes():
        warn(note)
    return results
