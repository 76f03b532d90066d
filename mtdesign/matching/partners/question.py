"""What a search is asked, and what it answers."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mtdesign._typing import Bools, Floats, Ints
from mtdesign.matching.blossom.solver import Duals


@dataclass(frozen=True, eq=False)
class Question:
    """The `k` cheapest partners of the points that are `asked` about.

    When `is_pricing`, only negative costs count, and only partners later in the order,
    so that each pair is seen once.
    """

    duals: Duals
    asked: Bools
    k: int
    is_pricing: bool

    @classmethod
    def nearest(cls, n: int, k: int) -> "Question":
        """Ask for every point's nearest neighbours."""
        duals = Duals(np.arange(n), np.zeros(n), np.zeros(n), 0.0)
        return cls(duals, np.ones(n, dtype=bool), k, False)


class Found(NamedTuple):
    """Pairs as places in the duals' order, sorted by row and then cheapest first."""

    row: Ints
    partner: Ints
    cost: Floats

    def where(self, chosen: Bools | Ints) -> "Found":
        return Found(self.row[chosen], self.partner[chosen], self.cost[chosen])

    def ranks(self) -> Ints:
        """Return each pair's place among those of its row."""
        return np.arange(len(self.row)) - np.searchsorted(self.row, self.row)


def merged(*parts: Found) -> Found:
    """Join answers, and put them in order."""
    row, partner, cost = map(np.concatenate, zip(*parts, strict=True))
    return Found(row, partner, cost).where(
        np.lexsort((partner, abs(partner - row), cost, row))
    )
