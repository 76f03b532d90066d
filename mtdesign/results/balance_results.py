"""The result of a model's `balance`."""

from typing import TYPE_CHECKING, Any

import pandas as pd

from mtdesign._messages import arm_text, check_count
from mtdesign._progress import progress_bar
from mtdesign._typing import Seed
from mtdesign.data.arms import Arms
from mtdesign.inference.analysis import Analysis
from mtdesign.inference.balance import Balance, check_balance
from mtdesign.inference.randomization import draw_seed
from mtdesign.reporting import plots
from mtdesign.reporting.paper_tables import balance_table
from mtdesign.reporting.render import PaperTable

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class BalanceResults:
    """How alike the arms are at baseline, as returned by a model's `balance`.

    Attributes
    ----------
    means : DataFrame
        By covariate and arm, weighted as the model's estimate is. A covariate with
        gaps has a further row for the share missing.
    std_diff : DataFrame
        Each other arm's difference from the reference, in standard deviations.
    pvalues : Series
        For each covariate alone, from the chi-squared distribution.
    statistic, df, chi2_pvalue : float, int, float
        Hansen and Bowers's omnibus test.
    pvalue : float
        Its randomization p-value, which needs no large sample.
    n_draws : int
        The assignments behind it, the observed one included.
    exact : bool
        Whether they are all that the design allows.
    """

    def __init__(self, found: Balance, arms: Arms, table: PaperTable) -> None:
        index = pd.Index(found.names, name="covariate")
        self.means = pd.DataFrame(found.means, index, arms.labels, copy=True)
        differences = pd.DataFrame(found.std_diff, index, arms.labels, copy=True)
        self.std_diff = differences.drop(columns=[arms.labels[arms.reference]])
        self.pvalues = pd.Series(found.pvalues, index, copy=True)
        self.statistic, self.df = found.statistic, found.df
        self.chi2_pvalue, self.pvalue = found.chi2_pvalue, found.pvalue
        self.n_draws, self.exact = found.n_draws, found.exact
        self._reference, self._table = arm_text(arms.labels[arms.reference]), table

    def summary(self) -> PaperTable:
        """Return the balance table.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Print it, or use its `as_text`, `as_html`, `as_latex`, `as_csv` or
            `as_frame`.
        """
        return self._table

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw `std_diff` on `ax`, or on a new figure, and return the Axes."""
        differences = self.std_diff.set_axis(list(map(arm_text, self.std_diff)), axis=1)
        return plots.standardized_differences(differences, self._reference, ax)

    def __repr__(self) -> str:
        return self._table.as_text()

    def _repr_html_(self) -> str:
        return self._table.as_html()


def run_balance(
    analysis: Analysis, on: Any, among: str, n_resamples: int, rng: Seed, progress: bool
) -> BalanceResults:
    check_count("n_resamples", n_resamples)
    experiment, seed = analysis.experiment, draw_seed(rng)
    with progress_bar(n_resamples, "Redrawing", progress) as bar:
        found = check_balance(experiment, on, among, n_resamples, seed, bar.update)
    return BalanceResults(found, experiment.arms, balance_table(found, analysis, among))
