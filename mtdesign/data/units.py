"""What was randomized, rows or clusters, in the one order that the design gives."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from mtdesign._typing import Bools, Floats, Ints
from mtdesign.data.tables.ranks import one_row_each


@dataclass(frozen=True, eq=False)
class Units:
    """Units sorted by arm and then by block. A lost one keeps its place.

    Attributes
    ----------
    counts
        (arms, blocks).
    rows
        The positions in the frame of these units' rows, sorted by unit.
    of_row
        Each of those rows' unit; None if every unit has exactly one.
    clusters
        Each unit's code among the clusters, -1 if it has no row at all; None if rows
        were randomized.
    size
        Each cluster's stated size, if there is one; NaN where it is unknown.
    outside
        If `subset=` chose a subgroup, the units outside it. They have no row.
    """

    counts: Ints
    block_labels: pd.Index
    rows: Ints
    of_row: Ints | None = None
    clusters: Ints | None = None
    size: Floats | None = None
    outside: Bools | None = None

    def __len__(self) -> int:
        return len(self.rows) if self.of_row is None else int(self.counts.sum())

    @cached_property
    def arm(self) -> Ints:
        return np.repeat(np.arange(len(self.counts)), self.counts.sum(axis=1))

    @cached_property
    def block(self) -> Ints:
        n_arms, n_blocks = self.counts.shape
        blocks = np.tile(np.arange(n_blocks), n_arms)
        singles = len(self) == len(blocks) and self.counts.all()
        return blocks if singles else np.repeat(blocks, self.counts.ravel())

    @cached_property
    def n_rows(self) -> Ints:
        """Each unit's number of rows."""
        if self.of_row is None:
            return np.broadcast_to(1, len(self))
        return np.bincount(self.of_row, minlength=len(self))

    @property
    def absent(self) -> Bools:
        """Mark the lost units that have no row."""
        rowless = self.n_rows == 0
        return rowless if self.outside is None else rowless & ~self.outside

    def per_row(self, by_unit: np.ndarray) -> np.ndarray:
        """Give each row its unit's value."""
        return by_unit if self.of_row is None else by_unit[self.of_row]

    def sums(self, by_row: Floats) -> Floats:
        """Add up the last axis by unit."""
        if self.of_row is None:
            return by_row
        sums = np.empty((*by_row.shape[:-1], len(self)))
        for place in np.ndindex(by_row.shape[:-1]):
            sums[place] = np.bincount(self.of_row, by_row[place], len(self))
        return sums

    def count(self, chosen: Bools) -> Ints:
        """Count some of the units, as (arms, blocks)."""
        cells = (self.arm * self.counts.shape[1] + self.block)[chosen]
        return np.bincount(cells, minlength=self.counts.size).reshape(self.counts.shape)

    def select(self, units: Bools, rows: Bools) -> "Units":
        """Keep some units with some of their rows, and the blocks that remain."""
        counts = self.count(units)
        blocks = counts.any(axis=0)
        of_row = self.per_row(np.cumsum(units) - 1)[rows]
        one_each = np.array_equal(of_row, np.arange(counts.sum()))
        return Units(
            counts[:, blocks],
            self.block_labels[blocks],
            self.rows[rows],
            None if one_each else of_row,
            None if self.clusters is None else self.clusters[units],
            None if self.size is None else self.size[units],
            None if self.outside is None else self.outside[units],
        )


def stable_order(codes: Ints, n_codes: int) -> Ints:
    """Sort codes by counting, which takes linear time."""
    n = len(codes)
    table = sparse.csc_array(
        (np.ones(n, dtype=bool), codes, np.arange(n + 1)), shape=(n_codes, n)
    )
    return table.tocsr().indices.astype(np.intp, copy=False)


def sort_into_cells(cell: Ints, shape: tuple[int, int]) -> tuple[Ints, Ints]:
    """Return the order that sorts the units by cell, and each cell's count."""
    n_cells = shape[0] * shape[1]
    if len(cell) == n_cells:
        # With one unit in each cell, its cell is its place.
        order = one_row_each(cell, n_cells)
        if order.min() >= 0:
            return order, np.broadcast_to(1, shape)
    counts = np.bincount(cell, minlength=n_cells).reshape(shape)
    return stable_order(cell, n_cells), counts
