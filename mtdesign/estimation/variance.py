"""The one variance formula of matched designs, set out in docs/methods.md.

    Cov = sum_j w_j^2 (1 - 1/k_j) W_j  +  (1/M) sum_j w_j (m_j - m)(m_j - m)'

Every function returns the covariance of (column, contrast) pairs, the contrast varying
fastest, with the draws on the last axis. Contrasts are applied before squaring, so
large block effects cancel without loss of precision.
"""

from typing import Literal, TypeAlias

import numpy as np

from mtdesign._typing import Floats
from mtdesign.estimation.cells import Cells
from mtdesign.estimation.sums import group_sums, ratio, weighted_squares

Form: TypeAlias = Literal["arm", "contrast", "sum"]


def project(by_arm: Floats, contrasts: Floats) -> Floats:
    """Turn (rows, arms, columns, draws) into (rows, columns * contrasts, draws)."""
    n_rows, n_arms, n_columns, n_draws = by_arm.shape
    if n_columns == n_draws == 1:
        return (by_arm[:, :, 0, 0] @ contrasts.T)[:, :, None]
    values = contrasts @ by_arm.reshape(n_rows, n_arms, -1)
    values = values.reshape(n_rows, len(contrasts), n_columns, n_draws)
    return values.transpose(0, 2, 1, 3).reshape(n_rows, -1, n_draws)


def independent_arms(by_arm: Floats, contrasts: Floats) -> Floats:
    """Combine (arms, columns, columns, draws) covariances of independent arms."""
    scaled = np.einsum("rd,dpqb->prqbd", contrasts, by_arm)
    combined = np.swapaxes(scaled @ contrasts.T, 3, 4)
    size = by_arm.shape[1] * len(contrasts)
    return combined.reshape(size, size, -1)


def within_cells(
    cells: Cells, scores: Floats, means: Floats, factors: Floats
) -> Floats:
    """Sum, by arm, each cell's sums of squares and products times its factor."""
    deviations = scores - cells.spread(means)
    weighted = deviations * cells.spread(factors)[:, None, None]
    if scores.shape[2] > 1:
        products = weighted[:, :, None] * deviations[:, None]
        return group_sums(cells.arm, cells.n_arms, products)
    rows = [
        group_sums(cells.arm, cells.n_arms, weighted[:, [column]] * deviations)
        for column in range(scores.shape[1])
    ]
    return np.stack(rows, axis=1)


def between_blocks(cells: Cells, projected: Floats) -> Floats:
    """The second term: how much the blocks' contrasts vary."""
    centre = np.tensordot(cells.block_weights, projected, axes=1)
    return weighted_squares(projected - centre, cells.block_weights / cells.n_units)


def matched_covariance(
    cells: Cells,
    scores: Floats,
    contrasts: Floats,
    form: Form,
    between_factors: Floats | None = None,
) -> Floats:
    """Estimate the covariance of contrasts of arm means.

    `between_factors` multiplies the second term, by column.
    """
    means = cells.cell_means(scores)
    projected = project(means, contrasts)
    covariance = between_blocks(cells, projected)
    if between_factors is not None:
        root = np.repeat(np.sqrt(between_factors), len(contrasts))
        covariance *= np.outer(root, root)[:, :, None]

    # The arm form uses every replicated cell; the others only whole replicated blocks.
    own = cells.counts > 1 if form == "arm" else ~cells.is_thin[:, None]
    if own.any():
        counts = cells.counts
        factors = ratio(own * cells.within_weights[:, None], counts * (counts - 1))
        by_arm = within_cells(cells, scores, means, factors)
        covariance += independent_arms(by_arm, contrasts)

    thin, partner = cells.neighbours
    if len(thin) == 0:
        return covariance
    weights = cells.within_weights[thin]
    if form == "arm":
        return covariance + independent_arms(_borrowed(cells, means), contrasts)
    if form == "sum":
        projected = project(means, contrasts * [1, -1])
    gaps = projected.take(thin, axis=0) - projected.take(partner, axis=0)
    return covariance + weighted_squares(gaps, weights / 2)


def _borrowed(cells: Cells, means: Floats) -> Floats:
    """Estimate each single-unit cell's variance from the neighbour's same arm."""
    thin, partner = cells.neighbours
    weights = cells.within_weights[thin]
    gaps = means.take(thin, axis=0) - means.take(partner, axis=0)
    by_arm = []
    for arm, counts in enumerate(cells.counts.T):
        own, other = (counts[0],) * 2 if cells.is_uniform else counts[[thin, partner]]
        factors = weights * ((own == 1) / (1 + 1 / other))
        by_arm.append(weighted_squares(gaps[:, arm], factors))
    return np.stack(by_arm)
