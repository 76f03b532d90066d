"""A pilot's and a main experiment's effects combined (Bai 2020, section 2.5.4)."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mtdesign._messages import first_few
from mtdesign._typing import Floats
from mtdesign.errors import DesignError
from mtdesign.reporting import plots
from mtdesign.reporting.render import Table, TextSummary, effects_table, number
from mtdesign.results.effects import Effects

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _welch_df(
    first: Floats, second: Floats, first_df: float, second_df: float
) -> float:
    """Return the least Welch-Satterthwaite df of the sums of two variances."""
    spread = first**2 / first_df + second**2 / second_df
    by_term = (first + second)[spread > 0] ** 2 / spread[spread > 0]
    return float(by_term.min(initial=first_df + second_df))


class PooledResults(Effects):
    """The result of `ExperimentResults.pool`, with the same tests and tables.

    Attributes
    ----------
    pilot_weight : float
        The pilot's share of all units, and its weight in the estimate.
    """

    def __init__(self, main: Effects, pilot: Any, pilot_weight: float) -> None:
        names = list(main.params.index)
        lacking = [name for name in names if name not in pilot.params.index]
        if lacking:
            raise DesignError(
                f"The pilot's results have no term {first_few(lacking)}; they have "
                f"{first_few(pilot.params.index)}. Give both fits the same treatment "
                "column and control arm."
            )
        self.pilot_weight = pilot_weight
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
            pilot_df = pilot.df_resid if getattr(pilot, "use_t", False) else np.inf
            df = _welch_df(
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
            "Pilot's weight": f"{self.pilot_weight:.3f}",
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
        return plots.intervals(table, self.model.endog_names, alpha, ax)
