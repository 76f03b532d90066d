"""The validated experiment that every model is fitted to."""

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np
import pandas as pd

from mtdesign._typing import Floats, Ints
from mtdesign.data.arms import Arms


@dataclass(frozen=True, eq=False)
class Units:
    """What was randomized: rows or clusters. Those with data come first.

    Attributes
    ----------
    block, arm
        One code for each unit, lost ones included.
    counts
        (blocks, arms).
    n_observed
        How many units have data.
    of_row
        Each analysed row's unit, or None if the rows are the units.
    size
        The weight of each cluster with data, or None if all weigh the same.
    """

    block: Ints
    arm: Ints
    counts: Ints
    n_observed: int
    of_row: Ints | None = None
    size: Floats | None = None

    def __len__(self) -> int:
        return len(self.block)

    def per_row(self, by_unit: np.ndarray) -> np.ndarray:
        """Give each analysed row its unit's value."""
        return (
            by_unit[: self.n_observed] if self.of_row is None else by_unit[self.of_row]
        )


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
    """

    policy: str
    rows: Ints
    reasons: np.ndarray
    columns: np.ndarray
    assigned_by_arm: Ints
    lost_by_arm: Ints
    n_absent: int
    n_broken: int


@dataclass(frozen=True, eq=False)
class Experiment:
    """Checked arrays for the analysed rows, with the names needed to report on them."""

    frame: pd.DataFrame
    outcome_name: str
    arms: Arms
    block_name: str
    block_labels: pd.Index
    cluster_name: str | None
    estimand: str
    units: Units
    outcome: Floats
    covariates: Floats
    covariate_names: tuple[str, ...]
    takeup_name: str | None
    takeup: Floats | None
    match_points: Floats | None
    losses: Losses

    def __post_init__(self) -> None:
        for holder in (self, self.units, self.losses):
            for field in fields(holder):
                value = getattr(holder, field.name)
                # np.bincount copies a read-only index array, so codes stay writeable.
                if isinstance(value, np.ndarray) and value.dtype.kind == "f":
                    value.flags.writeable = False

    @cached_property
    def analysed(self) -> np.ndarray:
        """A mask of the frame's rows that are analysed."""
        mask = np.ones(len(self.frame), dtype=bool)
        mask[self.losses.rows] = False
        return mask

    @property
    def unit_noun(self) -> str:
        return "unit" if self.cluster_name is None else "cluster"
