"""The validated experiment that every model is fitted to."""

from dataclasses import dataclass, fields, replace

import numpy as np
import pandas as pd

from mtdesign._typing import Bools, Floats, Ints
from mtdesign.data.arms import Arms
from mtdesign.data.options import Options
from mtdesign.data.units import Units


@dataclass(frozen=True, eq=False)
class Losses:
    """What did not reach the analysis.

    Attributes
    ----------
    rows, reasons, columns
        The position of each row left out, why, and because of which column.
    lost_by_arm
        Units without data, whether their rows are present or absent.
    n_absent
        How many of those have no row, and were inferred from their block.
    n_broken
        Blocks with a lost unit.
    incomplete
        The labels of the blocks left out because they lack an arm. Their units count
        as neither assigned nor lost.
    """

    rows: Ints
    reasons: np.ndarray
    columns: np.ndarray
    assigned_by_arm: Ints
    lost_by_arm: Ints
    n_absent: int
    n_broken: int
    incomplete: pd.Index


@dataclass(frozen=True, eq=False)
class Experiment:
    """Checked arrays, with the names needed to report on them.

    Attributes
    ----------
    design
        Every unit that was randomized, with all its rows. It does not depend on the
        outcome, so all fits of one experiment share it.
    units
        The units of the analysis, with the rows that have data. They are the design's,
        except in blocks that were dropped and among strata, which hold respondents.
    in_analysis
        Which of the design's units those are; None for all.
    outcome, covariates, denominator, takeup
        Values along `units.rows`, on the last axis.
    sampling_weights
        One for each row of the frame, since lost rows have them too.
    match_points
        (blocks, terms): the means of the covariates that were matched on.
    weights_undo_shares
        Whether the sampling weights are 1 / P(own arm), for which the design-based
        estimators already allow.
    chosen_by_response
        Whether `subset=` or weights of zero leave out rows because of their outcome.
    may_hide_losses
        Whether they may do so, to judge by where the losses fall.
    has_row_labels
        Whether the frame's index is the user's own, and not a count of bare arrays.
    before_drops
        If blocks were dropped for what they lost, the experiment with them.
    """

    frame: pd.DataFrame
    options: Options
    arms: Arms
    design: Units
    units: Units
    in_analysis: Bools | None
    losses: Losses
    block_name: str
    cluster_name: str | None
    cluster_labels: pd.Index | None
    outcome_name: str
    outcome: Floats
    covariate_names: tuple[str, ...]
    covariates: Floats
    denominator: Floats | None
    takeup: Floats | None
    sampling_weights: Floats | None
    match_points: Floats | None
    size_name: str | None = None
    weights_undo_shares: bool = False
    chosen_by_response: bool = False
    may_hide_losses: bool = False
    has_row_labels: bool = True
    before_drops: "Experiment | None" = None

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if isinstance(value, np.ndarray):
                value.flags.writeable = False

    @property
    def estimand(self) -> str:
        return self.options.estimand

    @property
    def unit_noun(self) -> str:
        return "unit" if self.cluster_name is None else "cluster"

    def with_outcome(self, name: str, values: Floats) -> "Experiment":
        """Return the same rows with another outcome, and no take-up."""
        return replace(
            self, outcome_name=name, outcome=values, denominator=None, takeup=None
        )

    def without_block(self, block: int) -> "Experiment":
        """Return the experiment as if one block of `units` had never been."""
        stays = self.units.block != block
        return self._select(stays, self.units.per_row(stays))

    def without_rows(self, leaving: dict[str, Bools]) -> "Experiment":
        """Leave out some rows of the frame, given by reason, and any emptied block."""
        losses, units = self.losses, self.units
        kept = np.ones(len(units.rows), dtype=bool)
        table: list[tuple[np.ndarray, ...]] = [
            (losses.rows, losses.reasons, losses.columns)
        ]
        for reason, marked in leaving.items():
            rows = units.rows[kept & marked[units.rows]]
            kept &= ~marked[units.rows]
            table.append(
                (rows, *(np.full(len(rows), v, dtype=object) for v in (reason, None)))
            )
        rows, reasons, columns = map(np.concatenate, zip(*table, strict=True))
        order = np.argsort(rows)
        losses = replace(
            losses, rows=rows[order], reasons=reasons[order], columns=columns[order]
        )
        stays = np.bincount(units.block, units.sums(kept * 1.0))[units.block] > 0
        return replace(
            self._select(stays, kept),
            losses=losses,
            before_drops=self.before_drops or self,
        )

    def _select(self, stays: Bools, rows: Bools) -> "Experiment":
        by_row = ("outcome", "covariates", "denominator", "takeup")
        changes = {
            name: values[..., rows]
            for name in by_row
            if (values := getattr(self, name)) is not None
        }
        if self.match_points is not None:
            blocks = self.units.count(stays).any(axis=0)
            changes["match_points"] = self.match_points[blocks]
        in_design = np.ones(len(self.design), dtype=bool)
        if self.in_analysis is not None:
            in_design = self.in_analysis.copy()
        in_design[in_design] = stays
        units = self.units.select(stays, rows)
        return replace(self, units=units, in_analysis=in_design, **changes)

    def with_all_assigned(self) -> "Experiment":
        """Give strata back their units without data, as matched blocks have them."""
        if self.in_analysis is None:
            return self
        design = self.design
        stays = design.block_labels.isin(self.units.block_labels)[design.block]
        analysed = np.zeros(len(self.frame), dtype=bool)
        analysed[self.units.rows] = True
        units = design.select(stays, analysed[design.rows])
        return replace(self, units=units, in_analysis=None if stays.all() else stays)
