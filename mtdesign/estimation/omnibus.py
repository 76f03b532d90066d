"""Hansen and Bowers's (2008) test that the arms are alike in all covariates at once."""

from collections.abc import Callable

import numpy as np

from mtdesign._typing import Floats, Ints
from mtdesign.estimation.cells import Cells
from mtdesign.estimation.redraws.assignments import Redraws
from mtdesign.estimation.redraws.refit import BATCH_VALUES
from mtdesign.estimation.sums import independent_rows, lengths_of

_TIE_TOLERANCE = 1e-8


class Omnibus:
    """The arms' sums of (covariates, units) totals, about their blocks' means.

    Over the design's assignments these sums have mean zero and a known covariance: for
    each block, diag(c) - c c' / k times the totals' covariance there. The statistic is
    their squared length in that metric. With two arms it is the paper's d squared.
    `sizes` are the lengths below which a row's variation is mere rounding.
    """

    def __init__(self, cells: Cells, totals: Floats, sizes: Floats) -> None:
        within = totals - cells.per_block(cells.block_means(totals))
        used, whitening = independent_rows(within, lengths_of(totals) + sizes)
        self.cells, self._values = cells, whitening.T @ within[used]
        values, vectors = np.linalg.eigh(self._covariance())
        real = values > 1e-10 * values.max(initial=0)
        self._whitening = vectors[:, real] / np.sqrt(values[real])
        self.df = int(real.sum())
        self.statistic = float(self.statistics(np.arange(cells.n_units)[None])[0])

    def _covariance(self) -> Floats:
        """The first arm's sum follows from the others', so it is left out."""
        cells, values = self.cells, self._values
        counts, sizes = cells.composition[1:], cells.block_sizes
        n_arms, n_values = len(counts), len(values)
        covariance = np.empty((n_arms, n_values, n_arms, n_values))
        for a, b in zip(*np.triu_indices(n_arms), strict=True):
            by_block = counts[a] * ((a == b) - counts[b] / sizes) / (sizes - 1)
            part = values * cells.per_block(by_block) @ values.T
            covariance[a, :, b] = covariance[b, :, a] = part
        return covariance.reshape(n_arms * n_values, n_arms * n_values)

    def statistics(self, units: Ints) -> Floats:
        """Return the statistic of each of some (draws, slots) assignments."""
        slots = self.cells.per_arm(np.arange(self.cells.n_arms))
        arm = np.empty(units.shape, dtype=np.int16)
        np.put_along_axis(arm, units, slots[None], axis=1)
        sums = [1.0 * (arm == d) @ self._values.T for d in range(1, self.cells.n_arms)]
        return ((np.hstack(sums) @ self._whitening) ** 2).sum(axis=1)

    def redraw(
        self,
        n_resamples: int,
        rng: np.random.Generator,
        advance: Callable[[int], object],
    ) -> tuple[Floats, bool]:
        """Return the draws' statistics, the observed first, and if they are all."""
        redraws = Redraws(self.cells.counts, [np.arange(self.cells.n_arms)])
        batch, parts = max(BATCH_VALUES // self.cells.n_units, 1), []
        for units in redraws.assignments(n_resamples, batch, rng):
            parts.append(self.statistics(units))
            advance(len(units))
        return np.concatenate(parts), redraws.count(n_resamples) is not None


def share_as_large(statistics: Floats) -> float:
    """Return the share of the statistics that reach the first."""
    threshold = statistics[0] - _TIE_TOLERANCE * max(statistics[0], 1)
    return float(np.mean(statistics >= threshold))
