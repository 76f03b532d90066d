"""Which units may share a block."""

from dataclasses import dataclass

import numpy as np

from mtdesign._typing import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class Rules:
    """Two units go together if neither's value is beyond the other's reach.

    They must also differ in every column of `groups`.
    """

    values: Floats
    reach: Floats
    groups: Ints

    @classmethod
    def of(cls, values: Floats, limits: Floats, groups: Ints) -> "Rules":
        """Limit the gap in each column of `values`, and part equal codes but for -1."""
        values = np.ascontiguousarray(values, dtype=float)
        # 0.4 - 0.1 exceeds 0.3 in binary, but is a gap of 0.3 to whoever typed it.
        rounding = 4 * np.finfo(float).eps * (abs(values) + limits)
        own_code = -1 - np.arange(len(groups))[:, None]
        codes = np.where(groups < 0, own_code, groups).astype(np.int64, order="C")
        return cls(values, values + (limits + rounding), codes)

    @classmethod
    def none(cls, n: int) -> "Rules":
        """Allow every pair of `n` units."""
        return cls.of(np.zeros((n, 0)), np.zeros(0), np.zeros((n, 0), dtype=int))

    def among(self, units: Ints) -> "Rules":
        """Return the rules for these units, numbered in this order."""
        return Rules(self.values[units], self.reach[units], self.groups[units])

    def allow(self, u: Ints | int, v: Ints) -> Bools:
        """Tell whether each u may be with each v, broadcasting the two."""
        allowed: Bools = np.not_equal(u, v)
        for values, reach in zip(self.values.T, self.reach.T, strict=True):
            allowed &= (values[u] <= reach[v]) & (values[v] <= reach[u])
        for codes in self.groups.T:
            allowed &= codes[u] != codes[v]
        return allowed

    def admit(self, blocks: Ints, units: Ints) -> Bools:
        """Tell, with a row for each block, which of the units could join it."""
        return np.logical_and.reduce(
            [self.allow(members[:, None], units) for members in blocks.T]
        )
