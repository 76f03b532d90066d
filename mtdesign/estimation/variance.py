"""The one variance formula, which turns scores into a covariance (docs/methods.md).

    Cov = sum_j w_j^2 (1 - 1/k_j) W_j  +  (1/M) sum_j w_j (m_j - m)(m_j - m)'

Contrasts are applied before squaring, so large block effects cancel without loss of
precision.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from mtdesign._typing import Floats
from mtdesign.estimation.cells import Cells, Neighbours
from mtdesign.estimation.scores import TermScores
from mtdesign.estimation.sums import ratio, weighted_squares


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
        shares = shares * ratio(shares.sum(axis=1, keepdims=True), shown)
    elif form.within != "arm":
        own = own & ~cells.is_thin
    return ratio(shares * own, counts - 1)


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
