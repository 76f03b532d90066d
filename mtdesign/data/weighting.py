"""How rows add up to units: by cluster size, subgroup and sampling weight."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from mtdesign._typing import Bools, Floats
from mtdesign.data.experiment import Experiment


@dataclass(frozen=True, eq=False)
class Weighting:
    """The weights of one sample: the whole experiment, or a subgroup.

    Attributes
    ----------
    subgroup
        For each row of the frame: 1 for a member, 0 for an outsider, NaN if unknown.
    dropped
        The labels of the blocks that this subgroup has lost whole.
    as_given
        Whether weights of 1 / P(own arm) count, as they do in a regression.
    """

    experiment: Experiment
    subgroup: Floats | None = None
    dropped: pd.Index | None = None
    as_given: bool = False

    @cached_property
    def members(self) -> Bools | None:
        """Which of the analysed rows are in the subgroup; None without one."""
        if self.subgroup is None:
            return None
        return self.subgroup[self.experiment.units.rows] == 1

    @cached_property
    def belongs(self) -> Floats | None:
        """Like `subgroup`, where a weight of zero also makes an outsider."""
        weights = self.experiment.sampling_weights
        if weights is None or not (weights == 0).any():
            return self.subgroup
        return np.sign(weights) * (1.0 if self.subgroup is None else self.subgroup)

    @cached_property
    def _row_factors(self) -> Floats | None:
        experiment = self.experiment
        sampling = experiment.sampling_weights
        if sampling is not None:
            sampling = sampling[experiment.units.rows]
            if experiment.weights_undo_shares and not self.as_given:
                sampling = np.sign(sampling)
        if self.members is None:
            return sampling
        return self.members * (1.0 if sampling is None else sampling)

    @cached_property
    def counted(self) -> Bools:
        """Which of the analysed rows have weight in this sample."""
        if self._row_factors is None:
            return np.broadcast_to(True, len(self.experiment.outcome))
        return self._row_factors > 0

    @cached_property
    def n_members(self) -> np.ndarray:
        """Each unit's rows that have data and weight."""
        units = self.experiment.units
        return units.n_rows if self.belongs is None else units.sums(self.counted * 1.0)

    def _assigned_rows(self, chosen: Bools) -> Floats:
        """Count some rows of the frame in each unit, whether or not they have data."""
        design, kept = self.experiment.design, self.experiment.in_analysis
        counts = design.sums(chosen[design.rows] * 1.0)
        return counts if kept is None else counts[kept]

    @cached_property
    def _size_and_rows(self) -> tuple[Floats | float, np.ndarray] | None:
        """Each cluster's size, and the rows that stand for it; None if they agree.

        A subgroup's part of a size is its part of all the sampled rows. Were only
        respondents counted, the loss of an outsider would make the members weigh more.
        """
        units, rows = self.experiment.units, np.maximum(self.n_members, 1)
        if units.size is None:
            is_equal = self.experiment.estimand == "equal-weighted"
            return (1.0, rows) if units.clusters is not None and is_equal else None
        size = np.nan_to_num(units.size)
        if self.belongs is not None:
            known = np.maximum(self._assigned_rows(self.belongs >= 0), 1)
            size = size * self._assigned_rows(self.belongs == 1) / known
        return size, rows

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

    @cached_property
    def sampling_weights(self) -> Floats:
        """Each unit's mean sampling weight, over its rows that count."""
        if self._row_factors is None:
            return 1.0 * (self.n_members > 0)
        sums = self.experiment.units.sums(self._row_factors)
        return sums / np.maximum(self.n_members, 1)

    @property
    def response_rates(self) -> Floats:
        """The share of each unit's assigned members that have data."""
        everyone = np.ones(len(self.experiment.frame), dtype=bool)
        assigned = everyone if self.belongs is None else self.belongs != 0
        return self.n_members / np.maximum(self._assigned_rows(assigned), 1)

    @property
    def rescales_rows(self) -> bool:
        """Whether a cluster's rows are scaled to a size, however many were lost."""
        return self._size_and_rows is not None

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
    def is_partial(self) -> bool:
        """Whether the design has rows or units that are outside this sample."""
        return self.belongs is not None or self.experiment.design.outside is not None

    @property
    def splits_blocks(self) -> bool:
        """Whether losses or the subgroup keep only a part of some block's rows."""
        experiment = self.experiment
        if experiment.design.outside is not None:
            return True
        if self.belongs is None and experiment.units is experiment.design:
            return False
        assigned = np.maximum(experiment.design.n_rows, 1)
        if experiment.in_analysis is not None:
            assigned = assigned[experiment.in_analysis]
        block = experiment.units.block
        kept = np.bincount(block, self.n_members)
        return bool(((kept > 0) & (kept < np.bincount(block, assigned))).any())

    @property
    def own_blocks(self) -> Bools | None:
        """Mark the blocks that a fit of this sample alone would have; None for all."""
        if self.belongs is None:
            return None
        units = self.experiment.units
        inside, outside = (
            np.bincount(units.block, self._assigned_rows(self.belongs == value)) > 0
            for value in (1, 0)
        )
        blocks = ~outside if not (inside & outside).any() else np.ones_like(inside)
        if self.dropped is not None:
            blocks &= ~units.block_labels.isin(self.dropped)
        return None if blocks.all() else blocks
