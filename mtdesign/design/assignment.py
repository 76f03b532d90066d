"""Who was put in which block and arm."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from mtdesign._typing import Ints
from mtdesign.blocking.blocks import Blocking
from mtdesign.data.frames import get_column
from mtdesign.data.labels import ordered_labels
from mtdesign.design.plan import Plan


@dataclass(frozen=True, eq=False)
class Assignment:
    """One draw of a plan.

    Attributes
    ----------
    baseline
        A private copy of the input.
    id_order
        Sorts its rows by id.
    unit
        Each row's unit: itself, or its cluster.
    block, arm
        One code for each unit; -1 for none.
    ratios, ratio_of
        Rows of whole numbers in proportion to the arms' probabilities, and each unit's.
    """

    baseline: pd.DataFrame
    plan: Plan
    blocking: Blocking | None
    id_order: Ints
    unit: Ints
    block: Ints
    arm: Ints
    ratios: Ints
    ratio_of: Ints

    @cached_property
    def frame(self) -> pd.DataFrame:
        """The baseline with the new columns after its own."""
        frame = self.baseline.copy(deep=False)
        if not self.plan.keeps_block_column:
            numbers = self.block[self.unit].astype(np.int64) + 1
            frame["block"] = pd.arrays.IntegerArray(numbers, numbers == 0)
        for name, column in self.plan.allocation.columns(self.arm[self.unit]).items():
            frame[name] = column
        return frame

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
        return ordered_labels(get_column(self.baseline, "block")).levels[
            : len(self.counts)
        ]
