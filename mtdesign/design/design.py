"""A drawn assignment: the way to keep it, check it, extend it and analyse it."""

import copy
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import pandas as pd

from mtdesign._messages import count
from mtdesign._typing import Seed
from mtdesign.blocking.baseline import Columns
from mtdesign.blocking.blocking_result import Blocking
from mtdesign.data.tables.frames import as_frame, empty_rows
from mtdesign.design.assignment import Assignment
from mtdesign.design.contents import Contents
from mtdesign.design.drawing import batches
from mtdesign.design.drawing.advice import warn_of_flaws
from mtdesign.design.drawing.steps import draw
from mtdesign.design.endline import outcome_frame
from mtdesign.design.fitting.block_column import with_pools
from mtdesign.design.fitting.model_choice import build_model, pooling_for
from mtdesign.design.records import archive, verification
from mtdesign.design.records.record import (
    draws_of,
    extended_record,
    make_record,
    read_record,
)
from mtdesign.design.records.reopening import reopen, with_blocking
from mtdesign.design.reports.baseline_balance import balance_table, plot_balance
from mtdesign.design.reports.design_summary import design_summary
from mtdesign.models.base import Model
from mtdesign.reporting.render import TextSummary

if TYPE_CHECKING:
    from matplotlib.axes import Axes
from mtdesign.errors import FormulaError


class Design:
    """An assignment, as returned by `randomize` and `load_design`.

    Attributes
    ----------
    frame : DataFrame
        The input in its own order, with `block` and `arm`, or a column for each factor.
        A leftover unit has no block.
    blocking : Blocking or None
        The matching behind the blocks, if any. Matched clusters are labelled by id.
    """

    def __init__(self, contents: Contents) -> None:
        self._contents = contents
        # The user may edit this copy; the record and the model rest on the original.
        self.frame = contents.assignment.frame.copy()
        self.blocking = contents.assignment.blocking

    @property
    def _assignment(self) -> Assignment:
        return self._contents.assignment

    @property
    def record(self) -> dict[str, Any]:
        """A JSON-ready account of the draw: seed, options, versions and hashes."""
        return copy.deepcopy(self._contents.record)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the design to one zip file of CSV and JSON, for `load_design`.

        The file holds the baseline's data, so guard it as you would the baseline.

        Parameters
        ----------
        path : str or path
        overwrite : bool, default False
            Replace an existing file; otherwise that is a `FileExistsError`.
        """
        archive.save(self._contents, self.frame, _as_path(path), overwrite)

    @classmethod
    def from_record(cls, frame: Any, record: Any) -> Self:
        """Reopen a design from its frame and its record, of any format so far.

        Parameters
        ----------
        frame : DataFrame
            `Design.frame`, as read back from CSV, Stata or Excel. With an id, its rows
            may be in any order. An edited assignment is refused.
        record : mapping, str or path
            `Design.record`, its JSON text, or a file of that.

        Returns
        -------
        Design
        """
        frame, record = as_frame(frame, "frame"), read_record(record)
        if len(frame) > record["input"]["rows"]:
            # A spreadsheet's blank rows were never units.
            frame = frame[~empty_rows(frame)]
        assignment, notes = reopen(frame, record)
        design = cls(Contents(assignment, record, notes=notes))
        for name, column in frame.items():
            if name not in design.frame.columns:
                design.frame[name] = column.array.copy()
        return design

    def verify(
        self,
        baseline: Any,
        *,
        blocks: Blocking | Sequence[Blocking | None] | None = None,
        progress: bool = True,
    ) -> verification.Verification:
        """Repeat the draw from the record, and report what agrees with this design.

        Parameters
        ----------
        baseline : DataFrame
            The rows that were randomized, of all batches.
        blocks : Blocking or list, optional
            Blocks from a pilot or a minimax search, formed again; a list has one for
            each batch. Without them only the data and the arms are checked.
        progress : bool, default True
            Show a bar for a long run, on a terminal or in a notebook.

        Returns
        -------
        report
            True if all agrees. Its `data`, `blocks` and `assignment` give each
            verdict, and `notes` the details.
        """
        frame = as_frame(baseline, "baseline")
        return verification.verify(
            self._assignment, self._contents.record, frame, blocks, progress
        )

    def extend(
        self,
        new_rows: Any,
        *,
        totals: Mapping[Any, int] | None = None,
        blocks: Blocking | None = None,
        rng: Seed = None,
        progress: bool = True,
    ) -> Self:
        """Randomize a further batch with the same options, in blocks of its own.

        Parameters
        ----------
        new_rows : DataFrame
            The baseline of the new units only.
        totals : mapping, optional
            The batch's own, as in `randomize`. Needed if the design has totals.
        blocks : Blocking, optional
            The batch's own. Needed if the design's came from a pilot or a minimax
            search.
        rng : int or numpy.random.Generator, optional
            The batch's seed. Without one, a seed is drawn and recorded.
        progress : bool, default True
            Show a bar for a long run, on a terminal or in a notebook.

        Returns
        -------
        Design
            A new design of all the batches, whose block numbers continue. This one
            does not change.
        """
        earlier, frame = self._assignment, as_frame(new_rows, "new_rows")
        plan = batches.batch_plan(earlier, totals, blocks, rng)
        batches.check_new(earlier, frame)
        added = draw(
            frame, plan, blocks, progress, batches.totals_to_even(earlier, plan.batch)
        )
        record = self._contents.record
        matchings = [d["matching"] for d in (*draws_of(record), make_record(added))]
        whole = with_blocking(batches.joined(earlier, added), matchings)
        warn_of_flaws(whole)
        record = extended_record(record, added, whole)
        return type(self)(Contents(whole, record, notes=self._contents.notes))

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
        if on is None:
            return self._contents.balance()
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
        contents = self._contents
        seeds = [
            entry["seed"]
            for entry in draws_of(
                contents.given_record or {"seed": self._assignment.plan.seed}
            )
        ]
        return design_summary(
            contents.assignment, contents.known_balance(), seeds, contents.notes
        )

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


def load_design(path: str | os.PathLike[str]) -> Design:
    """Read a design that `Design.save` wrote. Nothing is matched or drawn again.

    Parameters
    ----------
    path : str or path

    Returns
    -------
    Design

    Raises
    ------
    DataError
        If the file is damaged, edited, too large or of a newer format.
    """
    contents, frame = archive.load(_as_path(path))
    design = Design(contents)
    design.frame = frame
    return design


def _as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise FormulaError(
            f"path must be a file's name, as in 'design.zip', not a "
            f"{type(path).__name__}."
        )
    return Path(path).expanduser()
