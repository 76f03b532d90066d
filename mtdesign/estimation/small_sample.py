"""Degrees of freedom and covariate charges of ``cov_type="exact-small"``.

The degrees of freedom are Satterthwaite's, (tr AV)^2 / tr(AVAV), for the variance
estimate as a quadratic form A in scores with covariance V. The working model for V has
independent respondents of equal variance and one effect in all blocks.
"""

import numpy as np

from mtdesign._typing import Floats
from mtdesign.estimation.cells import Cells
from mtdesign.estimation.sums import ratio


def between_factor(respondents: Floats) -> float:
    """Return n / (n - 1) for the n blocks that have a respondent."""
    n_blocks = max(int(respondents.any(axis=1).sum()), 2)
    return n_blocks / (n_blocks - 1)


def covariate_charge(spare: int, n_slopes: int) -> tuple[float, float]:
    """Return the factors on the variance and on its degrees of freedom.

    Of `spare` within-block degrees of freedom, the slopes take `n_slopes`. That shrinks
    the residuals by the first ratio below. Their own noise widens the estimate by the
    second, its mean for normal covariates.
    """
    if n_slopes == 0:
        return 1.0, 1.0
    left = spare - n_slopes
    return spare / left * (spare - 1) / (left - 1), left / spare


def cell_moments(factors: Floats, cell_variances: Floats, df: Floats) -> Floats:
    """Return tr AV and tr AVAV of a weighted sum of independent cell variances."""
    terms = factors[:, None] * cell_variances
    return np.array([terms.sum(), ratio(terms**2, df).sum()])


def matched_df(cells: Cells, respondents: Floats, contrast: Floats) -> float:
    """Return the degrees of freedom of one contrast's small-sample variance."""
    cell_variances = contrast**2 * respondents / cells.counts**2
    variances = cell_variances.sum(axis=1)
    weights = cells.block_weights * respondents.any(axis=1)
    between = between_factor(respondents) / cells.n_units

    # On the blocks' contrasts A = local - centring * w w', where `local` has only a
    # diagonal and an entry for each two neighbours.
    thin, partner = cells.neighbours
    halves = cells.within_weights[thin] / 2
    ends = np.append(thin, partner)
    diagonal = between * weights + np.bincount(ends, np.tile(halves, 2), cells.n_blocks)
    returned = np.zeros(cells.n_blocks)
    returned[thin] = halves
    partner_of = np.full(cells.n_blocks, -1)
    partner_of[thin] = partner
    entries = halves + returned[partner] * (partner_of[partner] == thin)
    loaded = variances * weights
    centring = between / weights.sum()
    trace = diagonal @ variances - centring * weights @ loaded
    square = (
        ((diagonal * variances) ** 2).sum()
        + 2 * (halves * entries) @ (variances[thin] * variances[partner])
        - 2 * centring * halves @ (loaded[thin] - loaded[partner]) ** 2
        - 2 * centring * between * weights @ loaded**2
        + (centring * weights @ loaded) ** 2
    )

    own = cell_moments(
        cells.within_weights * ~cells.is_thin,
        cell_variances,
        np.minimum(cells.counts - 1, respondents),
    )
    return float((trace + own[0]) ** 2 / (square + own[1]))
