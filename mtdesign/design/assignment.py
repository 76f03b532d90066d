"""Who was put in which block and arm, and with what probabilities.

The last section finds the columns that a user added to `Design.frame`, which saving and
extending keep.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mtdesign._typing import Floats, Ints
from mtdesign.blocking.baseline import read_ids
from mtdesign.blocking.blocking_result import Blocking, unchanged_columns
from mtdesign.blocking.match import block_labels
from mtdesign.data.tables.frames import find_column, get_column
from mtdesign.design.column_types import common_codes, set_column
from mtdesign.design.draw_options import Plan
from mtdesign.errors import MtdesignError


class Probabilities(NamedTuple):
    """Each unit's probability of each arm.

    Attributes
    ----------
    ratios
        Rows of whole numbers in proportion to the arms' probabilities. A row of zeros
        stands for probabilities that are unknown.
    ratio_of
        Each unit's row of `ratios`.
    """

    ratios: Ints
    ratio_of: Ints

    @classmethod
    def unknown(cls, n_units: int, n_arms: int) -> "Probabilities":
        return cls(np.zeros((1, n_arms), np.intp), np.zeros(n_units, np.intp))

    def select(self, units: Ints) -> "Probabilities":
        return Probabilities(self.ratios, self.ratio_of[units])

    def treated_fractions(self) -> Floats:
        """Return each unit's probability of the last arm, or NaN if it is unknown."""
        ratios = self.ratios[self.ratio_of]
        return ratios[:, -1] / np.where(ratios.any(axis=1), ratios.sum(axis=1), np.nan)


@dataclass(frozen=True, eq=False)
class AssignedUnits:
    """Each unit's block and arm, which is all that a design's frame shows.

    Attributes
    ----------
    baseline
        A private copy of the input.
    plan
        The options of the first batch.
    unit
        Each row's unit: itself, or its cluster.
    block, arm
        One code for each unit; -1 for none.
    batch
        Each unit's batch, from 0.
    """

    baseline: pd.DataFrame
    plan: Plan
    unit: Ints
    block: Ints
    arm: Ints
    batch: Ints

    @cached_property
    def id_order(self) -> Ints:
        """The rows, sorted by id."""
        return id_order(self.baseline, self.plan.id)

    @property
    def sorted_baseline(self) -> pd.DataFrame:
        """The baseline in id order, which is how a record hashes it."""
        return self.baseline.iloc[self.id_order]

    @cached_property
    def frame(self) -> pd.DataFrame:
        """The baseline with the new columns after its own."""
        frame = self.baseline.copy(deep=False)
        for name, column in self.new_columns().items():
            frame[name] = column
        return frame

    def new_columns(self) -> dict[str, Any]:
        """Return the columns that the draw adds: each row's block and arm."""
        columns = self.plan.allocation.columns(self.arm[self.unit])
        if self.plan.keeps_block_column:
            return columns
        numbers = block_labels(self.block[self.unit], self.baseline.index)
        return {"block": numbers.array, **columns}

    @cached_property
    def counts(self) -> Ints:
        """The number of units, by block and arm."""
        return counts_by_block(self.block, self.arm, self.plan.n_arms)

    @cached_property
    def block_labels(self) -> pd.Index:
        """What `frame` calls each block."""
        if not self.plan.keeps_block_column:
            return pd.RangeIndex(1, len(self.counts) + 1)
        codes, first = np.unique(self.block[self.unit], return_index=True)
        return pd.Index(
            get_column(self.baseline, "block").iloc[first[codes >= 0]].tolist()
        )

    def by_block(self, values: Ints) -> Ints:
        """Give each block the value that its units share."""
        found = np.zeros(len(self.counts), dtype=np.intp)
        found[self.block[self.block >= 0]] = values[self.block >= 0]
        return found


@dataclass(frozen=True, eq=False)
class Assignment(AssignedUnits):
    """The whole outcome of a draw, or of one draw for each batch.

    Attributes
    ----------
    ratios, ratio_of
        As in `Probabilities`.
    blocking
        The matching behind the blocks, if any.
    """

    ratios: Ints
    ratio_of: Ints
    blocking: Blocking | None

    @property
    def probabilities(self) -> Probabilities:
        return Probabilities(self.ratios, self.ratio_of)

    @property
    def is_trusted(self) -> bool:
        """Whether its formulas, and those of its blocking, may run any Python."""
        blocking = self.blocking
        return self.plan.trusted and (blocking is None or blocking._is_trusted)


def counts_by_block(block: Ints, arm: Ints, n_arms: int) -> Ints:
    """Count the units in each block and arm, as (blocks, arms)."""
    cells = (block * n_arms + arm)[block >= 0]
    return np.bincount(cells, minlength=(block.max() + 1) * n_arms).reshape(-1, n_arms)


def id_order(frame: pd.DataFrame, id: str | None) -> Ints:
    """Return the rows sorted by id, or as they stand without one."""
    return (
        np.arange(len(frame)) if id is None else np.argsort(read_ids(frame, id).codes)
    )


def without_gaps(block: Ints) -> Ints:
    """Recode blocks so that none is empty, as the user's own labels need."""
    used = np.bincount(block[block >= 0]) > 0
    return np.append(np.cumsum(used) - 1, -1)[block]


# The columns that a user added to `Design.frame`.


def added_columns(assignment: Assignment, own: object) -> pd.DataFrame | None:
    """Return the added columns, in the rows of the draw. None if they cannot be found.

    The user may have sorted, merged or filtered the frame since.
    """
    drawn = assignment.frame
    if not isinstance(own, pd.DataFrame):
        return drawn.iloc[:, :0]
    added = own.loc[:, ~own.columns.isin([*drawn.columns, *drawn.index.names])]
    if added.shape[1] == 0:
        return drawn.iloc[:, :0]
    rows = _own_rows(assignment, own)
    return None if rows is None else with_gaps(added, rows).set_axis(drawn.index)


def _own_rows(assignment: Assignment, own: pd.DataFrame) -> Ints | None:
    """Find each drawn row in the user's frame, or -1 if it is no longer there."""
    drawn, id = assignment.frame, assignment.plan.id
    if id is not None and find_column(own, id) is not None:
        try:
            ours, theirs = common_codes(get_column(drawn, id), get_column(own, id))
        except MtdesignError:
            return None
        if (theirs >= 0).all() and pd.Index(theirs).is_unique:
            return pd.Index(theirs).get_indexer(pd.Index(ours))
    if own.index.equals(drawn.index):
        rows = np.arange(len(own))
    elif drawn.index.is_unique and own.index.is_unique:
        rows = own.index.get_indexer(drawn.index)
    else:
        return None
    if (rows >= 0).sum() < len(own):
        return None
    # A few edited columns are harmless, but rows that moved change nearly all.
    same = unchanged_columns(drawn[rows >= 0], own.iloc[rows[rows >= 0]])
    return rows if 2 * sum(same) > len(same) or not same else None


def is_edited(assignment: Assignment, own: object) -> bool:
    """Whether the user changed the frame otherwise than by adding columns."""
    drawn = assignment.frame
    if not (isinstance(own, pd.DataFrame) and own.index.equals(drawn.index)):
        return True
    kept = own.loc[:, own.columns.isin(drawn.columns)]
    if kept.columns.is_unique and kept.shape == drawn.shape:
        return not all(kept[name].equals(column) for name, column in drawn.items())
    return not kept.equals(drawn)


def with_gaps(frame: pd.DataFrame, rows: Ints) -> pd.DataFrame:
    """Take rows by position, -1 being an empty one. Whole numbers stay whole."""
    frame = frame.reset_index(drop=True)
    for place, dtype in enumerate(frame.dtypes if (rows < 0).any() else ()):
        if dtype.kind in "biu":
            set_column(frame, place, frame.iloc[:, place].convert_dtypes())
    return frame.reindex(rows).reset_index(drop=True)


def beside(frame: pd.DataFrame, added: pd.DataFrame) -> pd.DataFrame:
    """Put columns after a frame's own, row for row, whatever labels the rows have."""
    if added.shape[1] == 0:
        return frame
    parts = [part.reset_index(drop=True) for part in (frame, added)]
    return pd.concat(parts, axis=1).set_axis(frame.index)
