"""A drawn assignment, and the way from it to the analysis."""

import copy
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd

from mtdesign._messages import count
from mtdesign.blocking.baseline import Columns
from mtdesign.design.analysis.balance import balance_table, plot_balance
from mtdesign.design.analysis.block_column import with_pools
from mtdesign.design.analysis.model_choice import build_model, pooling_for
from mtdesign.design.analysis.summary import design_summary
from mtdesign.design.assignment import Assignment
from mtdesign.design.endline import outcome_frame
from mtdesign.design.plan import make_record
from mtdesign.models.base import Model
from mtdesign.reporting.render import TextSummary

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Design:
    """An assignment, as returned by `randomize`.

    Attributes
    ----------
    frame : DataFrame
        The input in its own order, with `block` and `arm`, or a column for each factor.
        A leftover unit has no block.
    blocking : Blocking or None
        The matching behind the blocks, if any. Matched clusters are labelled by id.
    """

    def __init__(self, assignment: Assignment) -> None:
        self._assignment = assignment
        self.blocking = assignment.blocking
        # The user may edit this copy; the record and the model rest on the original.
        self.frame = assignment.frame.copy()

    @cached_property
    def _record(self) -> dict[str, Any]:
        assignment = self._assignment
        rows = assignment.frame.iloc[assignment.id_order]
        n_inputs = assignment.baseline.shape[1]
        baseline, drawn = rows.iloc[:, :n_inputs], rows.iloc[:, n_inputs:]
        return make_record(assignment.plan, baseline, drawn, self.blocking)

    @property
    def record(self) -> dict[str, Any]:
        """A JSON-ready account of the draw: seed, options, versions and hashes."""
        return copy.deepcopy(self._record)

    def balance(self, on: Columns | None = None) -> pd.DataFrame:
        """Compare the arms at baseline, over the units, or clusters, in blocks.

        Parameters
        ----------
        on : str or list of str, optional
            The covariates. By default those matched on, or else all numeric columns.

        Returns
        -------
        DataFrame
            By covariate: each arm's mean, the standard deviation `sd`, and `std_diff`,
            the largest difference from the first arm in standard deviations.
        """
        return balance_table(self._assignment, on)

    def model(
        self,
        outcome: str,
        data: Any = None,
        *,
        covariates: Columns | None = None,
        **options: Any,
    ) -> Model:
        """Build the model that matches this design, on the endline data.

        Leftovers that had the same probabilities are analysed as one more block, if
        they hold every arm. So are blocks that were too small to be sure of every arm.

        Parameters
        ----------
        outcome : str
            A column of `data`, or an expression in its columns.
        data : DataFrame, optional
            The endline, joined by the design's `id` or `cluster`; assigned units
            without a row count as lost. By default `frame`, with the outcome added.
        covariates : str or list of str, optional
            Terms to adjust for. A column that both frames have is the baseline's; the
            outcome's own baseline value is ``<outcome>_baseline``.
        **options
            Passed to the model's `from_formula`, such as `missing` or `takeup`.

        Returns
        -------
        model
            Call its `fit`.
        """
        assignment = self._assignment
        pooling = pooling_for(assignment, options)
        marked = with_pools(assignment, pooling)
        frame = outcome_frame(marked, self.frame, data, outcome, covariates, options)
        return build_model(assignment, pooling, frame, outcome, covariates, options)

    def summary(self) -> TextSummary:
        """Return a printable report of the design and its balance."""
        return design_summary(self._assignment)

    def plot(self, ax: "Axes | None" = None, *, on: Columns | None = None) -> "Axes":
        """Draw the balance: each arm's standardized difference from the first.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure.
        on : str or list of str, optional
            As in `balance`.

        Returns
        -------
        matplotlib.axes.Axes
        """
        return plot_balance(self.balance(on), ax)

    def __repr__(self) -> str:
        counts = self._assignment.counts
        n_blocks, n_arms = counts.any(axis=1).sum(), counts.shape[1]
        return f"<Design: {n_arms} arms in {count(n_blocks, 'block')}>"

    def _repr_html_(self) -> str:
        return self.summary().as_html()
