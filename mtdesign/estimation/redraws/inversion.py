"""P-values for any null from one set of draws, and the interval that inverts them."""

import numpy as np

from mtdesign._typing import Floats

_TIE_TOLERANCE = 1e-8
# Distances from the estimate, in standard errors, at which the p-value is scanned.
_STEPS = np.concatenate(
    [np.arange(1, 25) / 4, 6 * 1.5 ** np.arange(1, 5), [1e2, 1e3, 1e5]]
)


class NullDraws:
    """One contrast's moments under all draws, the observed assignment first.

    `centre` is the estimate, which the first column has already had taken out, and
    `noise` is the rounding error of an estimate.
    """

    def __init__(
        self,
        moments: Floats,
        centre: float,
        noise: float,
        studentized: bool,
        alternative: str,
    ) -> None:
        self._estimate, self._shift, self._own, self._cross, self._square = moments
        self.centre, self.studentized, self.alternative = (
            centre,
            studentized,
            alternative,
        )
        # In the observed assignment and its mirror image the shift has no variance.
        # Rounding left there would grow with the null and break their tie.
        flat = self._square <= 1e-12 * self._square.mean()
        self._square[flat] = self._cross[flat] = 0
        self._spread = float(np.sqrt(np.mean(self._estimate**2)))
        self._floor = 1e-13 * (self._own + self._own.mean()) + noise**2
        self._noise = noise

    def __len__(self) -> int:
        return len(self._estimate)

    def statistics(self, null: float) -> Floats:
        """Return the statistic of each draw. Without variance it is infinite, or 0."""
        gap = null - self.centre
        estimate = self._estimate - gap * self._shift
        if not self.studentized:
            return estimate
        growth = gap * gap * self._square
        variance = self._own - 2 * gap * self._cross + growth
        flat = variance <= self._floor + 1e-13 * growth
        if not flat.any():
            return estimate / np.sqrt(variance)
        statistics = estimate / np.sqrt(np.where(flat, 1, variance))
        is_zero = abs(estimate[flat]) <= _TIE_TOLERANCE * self._spread + self._noise
        statistics[flat] = np.where(is_zero, 0, np.copysign(np.inf, estimate[flat]))
        return statistics

    def pvalue(self, null: float) -> float:
        """Return the share of draws at least as extreme as the observed one."""
        statistics = self.statistics(null)
        if self.alternative != "greater":
            statistics = -statistics if self.alternative == "less" else abs(statistics)
        threshold = statistics[0]
        if np.isfinite(threshold):
            unit = (
                1.0 if self.studentized else self._spread + self._noise / _TIE_TOLERANCE
            )
            threshold -= _TIE_TOLERANCE * max(abs(threshold), unit)
        return int(np.count_nonzero(statistics >= threshold)) / len(self)

    def interval(self, alpha: float) -> tuple[float, float]:
        """Return the outermost nulls that are not rejected; they may be infinite."""
        scale = max(np.sqrt(abs(self._own[0])), self._spread, self._noise) or 1.0
        scale /= abs(self._shift[0])
        grid = np.concatenate([-_STEPS[::-1], [0], _STEPS]) * scale
        return self._end(self.centre + grid, alpha), self._end(
            self.centre - grid, alpha
        )

    def _end(self, nulls: Floats, alpha: float) -> float:
        """Walk inwards to the first null that is kept, then bisect the last step."""
        place = next(
            (i for i, null in enumerate(nulls) if self.pvalue(null) > alpha), -1
        )
        if place <= 0:
            return float(np.copysign(np.inf, nulls[place] - self.centre))
        rejected, kept = nulls[place - 1], nulls[place]
        for _ in range(36):
            middle = (rejected + kept) / 2
            if self.pvalue(middle) > alpha:
                kept = middle
            else:
                rejected = middle
        return float(kept)


class JointDraws:
    """Sums of several terms' squares and variances, the observed assignment first."""

    def __init__(
        self, squares: Floats, traces: Floats, noise: float, studentized: bool
    ) -> None:
        self.studentized = studentized
        self.values = np.where(squares > noise**2, squares, 0)
        if studentized:
            flat = traces <= 1e-13 * traces.mean() + noise**2
            infinite = np.where(self.values > 0, np.inf, 0)
            self.values = np.where(
                flat, infinite, self.values / np.where(flat, 1, traces)
            )

    def __len__(self) -> int:
        return len(self.values)

    def statistics(self, null: float) -> Floats:
        """Return the statistic of each draw. The null was fixed before drawing."""
        return self.values

    def pvalue(self, null: float) -> float:
        return float(np.mean(self.values >= self.values[0] * (1 - _TIE_TOLERANCE)))
