"""A pilot's and a main experiment's effects combined (Bai 2020, section 2.5.4)."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mtdesign.errors import DesignError
from mtdesign.inference import pooling_checks
from mtdesign.inference.tails import welch_df
from mtdesign.inference.target import Target
from mtdesign.reporting import plots
from mtdesign.reporting.render import Table, TextSummary, effects_table, number
from mtdesign.results.effects import Effects

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class PooledResults(Effects):
    """The result of `ExperimentResults.pool`, with the same tests and tables.

    Attributes
    ----------
    pilot_weight : float
        The pilot's share of all randomized units, rows or clusters, and its weight in
        the estimate.
    """

    def __init__(
        self, main: Effects, pilot: Any, pilot_weight: float, basis: str = ""
    ) -> None:
        names = list(main.params.index)
        self.pilot_weight, self._weighed_by = pilot_weight, basis
        parts = {"main": (main, 1 - pilot_weight), "pilot": (pilot, pilot_weight)}
        self._parts = {
            label: (fit.params[names], fit.bse[names], int(fit.nobs))
            for label, (fit, _) in parts.items()
        }
        # Equation (2.45). The two estimates are independent in the limit.
        estimates = sum(weight * fit.params[names] for fit, weight in parts.values())
        blocks = [
            w**2 * fit.cov_params().loc[names, names].to_numpy()
            for fit, w in parts.values()
        ]
        df = None
        if main.df_resid is not None:
            pilot_df = np.inf
            if getattr(pilot, "use_t", False):
                # With clustered errors, statsmodels' df_resid still counts rows.
                pilot_df = getattr(pilot, "df_resid_inference", pilot.df_resid)
            df = welch_df(
                np.diag(blocks[0]), np.diag(blocks[1]), main.df_resid, pilot_df
            )
        super().__init__(
            main.model,
            f"{main.cov_type}, pooled",
            tuple(names),
            np.asarray(estimates),
            blocks[0] + blocks[1],
            df,
            main.nobs + int(pilot.nobs),
        )

    def summary(self, alpha: float = 0.05) -> TextSummary:
        """Return the printable report, with intervals of coverage 1 - `alpha`."""
        facts = {
            "Outcome": self.model.endog_names,
            "Observations": ", ".join(f"{p[2]:,} {k}" for k, p in self._parts.items()),
            "Pilot's weight": f"{self.pilot_weight:.3f}{self._weighed_by}",
            "Covariance": self.cov_type,
        }
        header = [
            "",
            *(f"{k} {what}" for k in self._parts for what in ("coef", "std err")),
        ]
        rows = [
            [
                name,
                *(number(v[name]) for part in self._parts.values() for v in part[:2]),
            ]
            for name in self._names
        ]
        notes = ["Pooling assumes that both experiments sample the same population."]
        if (self.bse > self._parts["main"][1]).any():
            notes.append("The pilot is so noisy that pooling widens a standard error.")
        tables = [
            effects_table(self.summary_frame(alpha), alpha, self.use_t),
            Table(header, rows, "Each experiment alone"),
        ]
        return TextSummary("Pooled Results", facts, tables, notes)

    def plot(self, ax: "Axes | None" = None, *, alpha: float = 0.05) -> "Axes":
        """Draw the pooled effects on `ax`, or on a new figure, and return the Axes."""
        table = pd.concat({"pooled": self.summary_frame(alpha)}).swaplevel()
        return plots.intervals(
            table, plots.effect_label(self.model.endog_names, alpha), ax
        )


def pool(main: Effects, target: Target, pilot: Any) -> PooledResults:
    """Check a pilot against the main fit, whose `target` this is, and combine them."""
    if not isinstance(getattr(pilot, "params", None), pd.Series):
        raise DesignError(
            "pool() takes the pilot's fitted results, from mtdesign or from a "
            "statsmodels formula. Call .fit() first."
        )
    pooling_checks.check_terms(list(main.params.index), pilot.params.index)
    fitted = getattr(pilot, "_target", pilot)
    if isinstance(fitted, Target):
        pooling_checks.check_pilot(target, fitted)
    elif isinstance(pilot, Effects):
        raise DesignError(
            "pool() cannot check pooled results, or those saved without their data, "
            "against this fit. Pass the pilot's own fit."
        )
    else:
        pooling_checks.check_regression(target, pilot)
    n_clusters = pooling_checks.pilot_clusters(target, fitted)
    if n_clusters is None:
        return PooledResults(main, pilot, float(pilot.nobs / (main.nobs + pilot.nobs)))
    experiment = target.analysis.experiment
    n_units = int(np.count_nonzero(experiment.units.n_rows))
    basis = f" ({n_clusters:,} clusters beside {n_units:,} {experiment.unit_noun}s)"
    return PooledResults(main, pilot, n_clusters / (n_clusters + n_units), basis)
