"""The layout of a design: which cell, a block and an arm, each unit falls in."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mtdesign._typing import Floats, Ints
from mtdesign.estimation.sums import group_sums


@dataclass(frozen=True, eq=False)
class Cells:
    """Units by block and arm, lost units included. No cell is empty.

    Attributes
    ----------
    block, arm
        One code for each unit.
    counts
        Units in each cell, as (blocks, arms).
    block_order
        The order in which blocks pair off as neighbours, if not that of their codes.
    """

    block: Ints
    arm: Ints
    counts: Ints
    block_order: Ints | None = None

    @property
    def n_blocks(self) -> int:
        return self.counts.shape[0]

    @property
    def n_arms(self) -> int:
        return self.counts.shape[1]

    @property
    def n_units(self) -> int:
        return len(self.block)

    @cached_property
    def index(self) -> Ints:
        """Each unit's position in the flattened `counts`."""
        return self.block * self.n_arms + self.arm

    @cached_property
    def is_uniform(self) -> bool:
        """Whether all blocks have the same count of each arm."""
        return bool((self.counts[1:] == self.counts[:-1]).all())

    @cached_property
    def block_sizes(self) -> Ints:
        return np.einsum("jd->j", self.counts)

    @cached_property
    def block_weights(self) -> Floats:
        return self.block_sizes / self.n_units

    @cached_property
    def within_weights(self) -> Floats:
        """The factor w^2 (1 - 1/k) on each block's conditional covariance."""
        return self.block_weights * (self.block_sizes - 1) / self.n_units

    @cached_property
    def unit_shares(self) -> Floats:
        """Each unit's weight w / c in its arm's mean, as (units, 1, 1)."""
        if self.is_uniform:
            shares = (self.block_weights[0] / self.counts[0])[self.arm]
        else:
            shares = (self.block_weights[:, None] / self.counts).ravel()[self.index]
        return shares[:, None, None]

    @cached_property
    def is_thin(self) -> np.ndarray:
        """Whether each block has an arm with a single unit."""
        if self.is_uniform:
            return np.full(self.n_blocks, (self.counts[0] == 1).any())
        return (self.counts == 1).any(axis=1)

    @cached_property
    def neighbours(self) -> tuple[Ints, Ints]:
        """The thin blocks, and the block that each borrows its variance from."""
        order = self.block_order
        if order is None:
            order = np.arange(self.n_blocks)
        places = np.flatnonzero(self.is_thin[order])
        thin = order[places]
        if len(thin) == 1:
            return thin, order[abs(places - 1)]
        partner = np.arange(len(thin)) ^ 1
        if len(thin) % 2:
            partner[-1] = len(thin) - 2
        return thin, thin[partner]

    def arm_means(self, values: Floats) -> Floats:
        """Average by arm, each block counting by its size, as (arms, ...)."""
        return group_sums(self.arm, self.n_arms, self.unit_shares * values)

    def cell_sums(self, values: Floats) -> Floats:
        """Sum by cell, as (blocks, arms, ...)."""
        sums = group_sums(self.index, self.counts.size, values)
        return sums.reshape(*self.counts.shape, *values.shape[1:])

    def cell_means(self, values: Floats) -> Floats:
        """Average (units, columns, draws) by cell."""
        sums = self.cell_sums(values)
        sums /= self.counts[:, :, None, None]
        return sums

    def spread(self, by_cell: np.ndarray) -> np.ndarray:
        """Give each unit its cell's entry of a (blocks, arms, ...) array."""
        return by_cell.reshape(self.counts.size, *by_cell.shape[2:])[self.index]
