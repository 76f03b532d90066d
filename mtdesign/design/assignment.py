"""Who was put in which block and arm."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mtdesign._typing import Ints
from mtdesign.blocking.baseline import read_ids
from mtdesign.blocking.blocking_result import Blocking
from mtdesign.blocking.forming import block_labels
from mtdesign.data.tables.frames import get_column
from mtdesign.design.draw_options import Plan


@dataclass(frozen=True, eq=False)
class Assignment:
    """The outcome of a draw, or of one for each batch.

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
    ratios, ratio_of
        Rows of whole numbers in proportion to the arms' probabilities, and each unit's.
    batch
        Each unit's batch, from 0.
    """

    baseline: pd.DataFrame
    plan: Plan
    blocking: Blocking | None
    unit: Ints
    block: Ints
    arm: Ints
    ratios: Ints
    ratio_of: Ints
    batch: Ints

    @cached_property
    def id_order(self) -> Ints:
        """The rows, sorted by id."""
        return id_order(self.baseline, self.plan.id)

    @cached_property
    def frame(self) -> pd.DataFrame:
        """The baseline with the new columns after its own."""
        frame = self.baseline.copy(deep=False)
        for name, column in self.new_columns().items():
            frame[name] = column
        return frame

    def new_columns(self) -> dict[str, Any]:
        """Spell out each row's block and arm."""
        columns = self.plan.allocation.columns(self.arm[self.unit])
        if self.plan.keeps_block_column:
            return columns
        numbers = block_labels(self.block[self.unit], self.baseline.index)
        return {"block": numbers.array, **columns}

    @cached_property
    def counts(self) -> Ints:
        """Units by block and arm."""
        n_arms = len(self.plan.allocation.counts)
        cells = (self.block * n_arms + self.arm)[self.block >= 0]
        flat = np.bincount(cells, minlength=(self.block.max() + 1) * n_arms)
        return flat.reshape(-1, n_arms)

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


def id_order(frame: pd.DataFrame, id: str | None) -> Ints:
    """Return the rows sorted by id, or as they stand without one."""
    return (
        np.arange(len(frame)) if id is None else np.argsort(read_ids(frame, id).codes)
    )


def without_gaps(block: Ints) -> Ints:
    """Recode blocks so that none is empty, as the user's own labels need."""
    used = np.bincount(block[block >= 0]) > 0
    return np.append(np.cumsum(used) - 1, -1)[block]
