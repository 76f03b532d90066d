"""The one variance formula, and its degrees of freedom (docs/methods.md)."""

from dataclasses import dataclass
from typing import Literal, Self

import numpy as np

from mtdesign._typing import Bools, Floats
from mtdesign.estimation.cells import Cells, Neighbours, safe_divide, weighted_squares
from mtdesign.estimation.scores import TermScores

# The one variance formula, which turns scores into a covariance (docs/methods.md).
#
#     Cov = sum_j w_j^2 (1 - 1/k_j) W_j  +  (1/M) sum_j w_j (m_j - m)(m_j - m)'
#
# Contrasts are applied before squaring, so large block effects cancel without loss of
# precision.


@dataclass(frozen=True)
class Form:
    """One version of the formula.

    Attributes
    ----------
    within
        How W_j is estimated. The first three are for matched blocks, and say how a thin
        one borrows from its neighbour. The other two use each stratum's own cells, with
        the stratified paper's divisor or with the unbiased one. "unordered" needs no
        W_j: it is the spread of the blocks' contrasts, sum_j w_j^2 m_j m_j'.
    population
        Whether the target is a population's effect, and not that in the sample at hand.
    small
        Whether the scores take their corrections for small samples.
    coins
        The stratified paper's tau: 0 for fixed counts, 1 for coin flips.
    """

    within: Literal["arm", "contrast", "sum", "strata", "unbiased", "unordered"]
    population: bool = True
    small: bool = False
    coins: float = 0.0

    @property
    def borrows(self) -> bool:
        return self.within in ("arm", "contrast", "sum")

    @property
    def is_matched(self) -> bool:
        """Whether the form is for matched blocks, and not for strata."""
        return self.borrows or self.within == "unordered"


def covariance(cells: Cells, terms: TermScores, form: Form) -> Floats:
    """Return the covariance of the terms, as (..., terms, terms)."""
    means = cells.cell_means(terms.scores)
    roots = np.sqrt(terms.inflation).T
    if form.within == "unordered":
        spread = weighted_squares(
            project(means, terms.contrasts), cells.block_weights**2
        )
        return spread * np.outer(roots[1], roots[1])
    within = _own_cells(cells, terms, means, form)
    if form.borrows and cells.neighbours is not None:
        within = within + _borrowed(cells, cells.neighbours, terms, means, form)
    total = within * np.outer(roots[0], roots[0])
    if not form.population:
        return total
    total = total + _between(cells, terms, means, form) * np.outer(roots[1], roots[1])
    if terms.predictions is not None:
        total = total + weighted_squares(terms.predictions, 1 / cells.n_units**2)
    return total


def within_weights(cells: Cells, form: Form) -> Floats:
    """Return the factor on each block's W_j."""
    has_second_term = form.population and form.borrows
    return cells.block_weights**2 * (1 - has_second_term / cells.block_sizes)


def cell_factors(cells: Cells, form: Form) -> Floats:
    """Return the factor on each cell's sum of squares; 0 where it goes unused."""
    counts, weights = cells.composition, within_weights(cells, form)
    if form.within == "strata":
        # The paper's application multiplies by M / (M - strata x arms).
        return weights / counts**2 * cells.n_units / (cells.n_units - cells.counts.size)
    shares = weights / counts
    own = counts > 1
    if form.within == "unbiased":
        # A single unit shows no variance: its arm's other cells stand in for it.
        shown = (shares * own).sum(axis=1, keepdims=True)
        shares = shares * safe_divide(shares.sum(axis=1, keepdims=True), shown)
    elif form.within != "arm":
        own = own & ~cells.has_singleton
    return safe_divide(shares * own, counts - 1)


def project(by_cell: Floats, contrasts: Floats) -> Floats:
    """Turn (..., columns, arms, blocks) into (..., terms, blocks)."""
    projected = contrasts @ by_cell
    return projected.reshape(*by_cell.shape[:-3], -1, by_cell.shape[-1])


def _own_cells(cells: Cells, terms: TermScores, means: Floats, form: Form) -> Floats:
    factors = cell_factors(cells, form)
    if not factors.any():
        return np.zeros((1, 1))
    deviations = terms.residuals
    if deviations is None:
        deviations = terms.scores - cells.per_cell(means)
    contrasts = terms.contrasts
    if deviations.shape[-2] > 1:
        return weighted_squares(deviations, cells.per_cell(factors * contrasts.T**2))
    by_arm = (cells.cell_sums(deviations**2) * factors).sum(axis=-1)
    return contrasts * by_arm @ contrasts.T


def _independent_arms(by_cell: Floats, weights: Floats, contrasts: Floats) -> Floats:
    """Sum weighted squares of (..., columns, arms, blocks), no two arms covarying."""
    if by_cell.shape[-3] > 1:
        weights = np.broadcast_to(weights * contrasts.T**2, by_cell.shape[-2:])
        flat = by_cell.reshape(*by_cell.shape[:-2], -1)
        return weighted_squares(flat, weights.ravel())
    weights = np.broadcast_to(weights, by_cell.shape[-2:])
    by_arm = np.einsum("...dj,...dj,dj->...d", by_cell, by_cell, weights)
    return contrasts * by_arm @ contrasts.T


def _borrowed(
    cells: Cells, links: Neighbours, terms: TermScores, means: Floats, form: Form
) -> Floats:
    """Estimate the thin blocks' W_j from the gaps to their neighbours."""
    weights, gaps = within_weights(cells, form), links.gaps(means)
    if form.within != "arm":
        contrasts = terms.contrasts * ([1, -1] if form.within == "sum" else 1)
        halves = links.link_weights(weights) / 2
        return weighted_squares(project(gaps, contrasts), halves)
    first, second = links.ends(cells.composition)
    first_weights, second_weights = links.ends(weights)
    factors = first_weights * (first == 1) / (1 + 1 / second)
    factors = factors + links.mutual * second_weights * (second == 1) / (1 + 1 / first)
    return _independent_arms(gaps, factors, terms.contrasts)


def _between(cells: Cells, terms: TermScores, means: Floats, form: Form) -> Floats:
    """The second term: how much the blocks' contrasts vary."""
    weights = cells.block_weights / cells.n_units
    projected = project(means, terms.contrasts)
    projected -= _block_average(cells, projected)
    fixed_counts = weighted_squares(projected, weights)
    if not form.coins:
        return fixed_counts
    # V_H + V_A at tau = 1, from Bugni, Canay and Shaikh (2019), (11) and (22).
    by_cell = weights * cells.n_units / cells.arm_sizes[:, None]
    centred = means - _block_average(cells, means)
    coins = _independent_arms(centred, by_cell, terms.contrasts)
    return (1 - form.coins) * fixed_counts + form.coins * coins


def _block_average(cells: Cells, by_block: Floats) -> Floats:
    if cells.is_uniform:
        return by_block.mean(axis=-1, keepdims=True)
    return (by_block @ cells.block_weights)[..., None]


# Degrees of freedom and covariate charges of ``cov_type="exact-small"``.
#
# The degrees of freedom are Satterthwaite's, (tr AV)^2 / tr(AVAV), for the variance
# estimate as a quadratic form A in scores with covariance V. The working model for V
# has independent units, of variances given by their weights, and one effect in all
# blocks.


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
        effective = safe_divide(sums**2, cells.cell_sums(unit_variances**2))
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
            own = own * ~cells.has_singleton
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
