"""Degrees of freedom and covariate charges of ``cov_type="exact-small"``.

The degrees of freedom are Satterthwaite's, (tr AV)^2 / tr(AVAV), for the variance
estimate as a quadratic form A in scores with covariance V. The working model for V has
independent units, of variances given by their weights, and one effect in all blocks.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from mtdesign._typing import Bools, Floats
from mtdesign.estimation.cells import Cells
from mtdesign.estimation.sums import ratio
from mtdesign.estimation.variance import Form, within_weights


def between_factor(n_blocks: int) -> float:
    """Return n / (n - 1) for the n blocks that have a respondent."""
    return max(n_blocks, 2) / (max(n_blocks, 2) - 1)


def block_factors(cells: Cells, has_data: Bools, form: Form) -> tuple[float, float]:
    """Return what centring on estimated arm means costs, within and between blocks.

    A gap between two neighbours with data is free of that centring. A gap to a
    neighbour without data is not, and takes n / (n - 1) as the second term does.
    """
    if form.within == "unordered":
        shares = cells.block_weights * has_data
        concentration = (shares**2).sum() / shares.sum() ** 2
        return 1.0, 1 / (1 - min(concentration, 1 - 1e-9))
    n_blocks, links = int(has_data.sum()), cells.neighbours
    between, n_alone = between_factor(n_blocks), 0
    if links is not None and n_blocks < cells.n_blocks:
        first, second = links.ends(has_data)
        n_alone = (first & ~second).sum() + (links.mutual & second & ~first).sum()
    return 1 + (between - 1) * n_alone / n_blocks, between


def covariate_charge(
    spare: int, n_slopes: int, noise_is_counted: bool
) -> tuple[float, float]:
    """Return the factors on the variance and on its degrees of freedom.

    Of `spare` within-block degrees of freedom, the slopes take `n_slopes`, which
    shrinks the residuals. Their own noise widens the estimate, by its mean for normal
    covariates unless the scores count it already.
    """
    if n_slopes == 0:
        return 1.0, 1.0
    left = spare - n_slopes
    noise = 1 if noise_is_counted else (spare - 1) / (left - 1)
    return spare / left * noise, left / spare


@dataclass(frozen=True, eq=False)
class WorkingModel:
    """Each cell's mean's variance, and the degrees of freedom of its own estimate.

    Where some units have no data, `arm_sizes` holds each arm's effective number of
    those that have. No variance then has more degrees of freedom than Welch's.
    """

    cells: Cells
    variances: Floats
    cell_df: Floats
    charge: float = 1.0
    arm_sizes: Floats | None = None

    @classmethod
    def of(cls, cells: Cells, unit_variances: Floats, charge: float) -> Self:
        sums = cells.cell_sums(unit_variances)
        effective = ratio(sums**2, cells.cell_sums(unit_variances**2))
        cell_df = np.minimum(cells.composition - 1, effective)
        return cls(cells, sums / cells.composition**2, cell_df, charge)

    def df(self, contrast: Floats, form: Form) -> float:
        """Return the degrees of freedom of one contrast's variance."""
        variances = contrast[:, None] ** 2 * self.variances
        if form.within == "unordered":
            by_block = self.cells.block_weights**2 * variances.sum(axis=0)
            df = by_block.sum() ** 2 / (by_block**2).sum()
            df /= between_factor(int(np.count_nonzero(by_block)))
        else:
            df = self._satterthwaite(variances, form)
        if self.arm_sizes is not None and form.small:
            by_arm = contrast**2 / self.arm_sizes
            spread = (by_arm**2 / np.maximum(self.arm_sizes - 1, 1)).sum()
            df = min(df, by_arm.sum() ** 2 / spread)
        return float(df) * self.charge

    def _satterthwaite(self, variances: Floats, form: Form) -> float:
        cells = self.cells
        own = within_weights(cells, form) * variances
        if form.borrows:
            own = own * ~cells.is_thin
        trace, square = own.sum(), (own**2 / np.maximum(self.cell_df, 1)).sum()
        if form.borrows:
            more = self._block_moments(variances.sum(axis=0), form)
            trace, square = trace + more[0], square + more[1]
        return float(trace**2 / square)

    def arm_df(self, form: Form) -> Floats:
        """Return the degrees of freedom of each arm's own variance."""
        return np.array([self.df(row, form) for row in np.eye(self.cells.n_arms)])

    def _block_moments(self, variances: Floats, form: Form) -> tuple[float, float]:
        """Return tr AV and tr AVAV of the terms in the blocks' contrasts.

        There A = local - centring * w w', where `local` has only a diagonal and an
        entry for each two neighbours.
        """
        cells, has_data = self.cells, self.variances.any(axis=0)
        weights = cells.block_weights * has_data
        between = form.population * between_factor(int(has_data.sum())) / cells.n_units
        centring = between / weights.sum()
        loaded = variances * weights
        diagonal = between * weights
        square = (centring * weights @ loaded) ** 2
        square -= 2 * centring * between * weights @ loaded**2
        links = cells.neighbours
        if links is not None:
            halves = (
                links.link_weights(cells.each_block(within_weights(cells, form))) / 2
            )
            links.add_to_ends(diagonal, halves, halves)
            square += 2 * halves**2 @ np.multiply(*links.ends(variances))
            square -= 2 * centring * halves @ links.gaps(loaded) ** 2
        trace = diagonal @ variances - centring * weights @ loaded
        return float(trace), float(square + ((diagonal * variances) ** 2).sum())
