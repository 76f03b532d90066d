"""The weighted distribution of one arm's outcomes."""

from collections.abc import Sequence

import numpy as np

from mtdesign._typing import Floats, Ints

# Cumulative shares this close to a level count as equal to it.
_ROUNDING = 1e-12


class Distribution:
    """Values with shares that sum to one."""

    def __init__(self, values: Floats, shares: Floats) -> None:
        self._rows = values, shares
        self.values, place, self._copies = np.unique(
            values, return_inverse=True, return_counts=True
        )
        self.shares = np.bincount(place, shares)
        self._cumulative = np.cumsum(self.shares)

    def _places(self, levels: Sequence[float], slack: float) -> Ints:
        places = np.searchsorted(self._cumulative, np.add(levels, slack))
        return np.minimum(places, len(self.values) - 1)

    def quantiles(self, levels: Sequence[float]) -> Floats:
        """Invert the distribution, taking the midpoint where it is flat at a level."""
        low, high = (
            self.values[self._places(levels, s)] for s in (-_ROUNDING, _ROUNDING)
        )
        return (low + high) / 2

    def share_error(self, level: float, unit: Ints) -> float:
        """Return the standard error of the share below a quantile, ignoring blocks.

        It is that of independent rows, or of each row's whole `unit` if that is larger.
        """
        values, shares = self._rows
        variance = level * (1 - level) * shares @ shares
        if len(np.unique(unit)) < len(unit):
            below = values <= self.quantiles([level])[0]
            by_unit = np.bincount(unit, shares * (below - shares @ below))
            variance = max(variance, by_unit @ by_unit)
        return float(np.sqrt(variance))

    def largest_tie(self, low: float, high: float) -> float:
        """Return the largest share that tied rows hold between two levels."""
        first, last = self._places([low, high], 0)
        tied = self.shares * (self._copies > 1)
        return float(tied[first : last + 1].max())
