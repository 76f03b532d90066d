"""How rows add up to units: by cluster size, subgroup and sampling weight."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mtdesign._typing import Bools, Floats
from mtdesign.data.experiment import Experiment


@dataclass(frozen=True, eq=False)
class Weighting:
    """The weights of one subgroup's `members` among the analysed rows; None is all."""

    experiment: Experiment
    members: Bools | None = None

    @cached_property
    def _row_factors(self) -> Floats | None:
        sampling = self.experiment.sampling_weights
        if sampling is not None:
            sampling = sampling[self.experiment.units.rows]
        if self.members is None:
            return sampling
        return self.members * (1.0 if sampling is None else sampling)

    @cached_property
    def n_members(self) -> np.ndarray:
        """Each unit's rows that have data and are in the subgroup."""
        units = self.experiment.units
        return units.n_rows if self.members is None else units.sums(self.members * 1.0)

    @cached_property
    def _size_and_rows(self) -> tuple[Floats | float, np.ndarray] | None:
        """Each cluster's size, and the rows that stand for it; None if they agree."""
        units = self.experiment.units
        if units.size is not None:
            return np.nan_to_num(units.size), np.maximum(units.n_rows, 1)
        if units.clusters is not None and self.experiment.estimand == "equal-weighted":
            return 1.0, np.maximum(self.n_members, 1)
        return None

    def totals(self, by_row: Floats) -> Floats:
        """Return a y: each unit's weight times its mean, along the last axis."""
        if self._row_factors is not None:
            by_row = by_row * self._row_factors
        sums = self.experiment.units.sums(by_row)
        if self._size_and_rows is None:
            return sums
        size, rows = self._size_and_rows
        return sums / rows * size

    @cached_property
    def weight(self) -> Floats:
        """Each unit's weight a: 0 if it is lost or outside the subgroup."""
        return self.totals(np.broadcast_to(1.0, len(self.experiment.outcome)))

    @property
    def row_weights(self) -> Floats:
        """Each row's part of its unit's weight."""
        weights = self._row_factors
        if weights is None:
            weights = np.broadcast_to(1.0, len(self.experiment.outcome))
        if self._size_and_rows is None:
            return weights
        size, rows = self._size_and_rows
        return weights * self.experiment.units.per_row(size / rows)

    @property
    def splits_blocks(self) -> bool:
        """Whether losses or the subgroup keep only a part of some block's rows."""
        experiment = self.experiment
        if self.members is None and experiment.units is experiment.design:
            return False
        assigned = np.maximum(experiment.design.n_rows, 1)
        if experiment.in_analysis is not None:
            assigned = assigned[experiment.in_analysis]
        block = experiment.units.block
        kept = np.bincount(block, self.n_members)
        return bool(((kept > 0) & (kept < np.bincount(block, assigned))).any())
