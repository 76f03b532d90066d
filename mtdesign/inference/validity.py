"""What large-sample theory says of each procedure in a given design.

Without a proof, a procedure may over-reject.
"""

import numpy as np

from mtdesign._typing import Floats
from mtdesign.estimation.regression import Dummies, Errors
from mtdesign.inference.analysis import Analysis
from mtdesign.inference.uneven_shares import beyond_chance, shares_differ

EXACT, CONSERVATIVE, OVER_REJECTS = "exact", "conservative", "may over-reject"


def sizes_bias_fixed_effects(analysis: Analysis) -> bool:
    """Whether unequal weights in small strata can bias fixed effects noticeably.

    Each stratum's effect is weighted by a ratio of its own arms' totals, whose bias is
    of the order of the weights' squared variation over the stratum's size. That stays
    as strata are added, while the standard error shrinks.
    """
    for estimator in analysis.estimators:
        weights = estimator.weight[estimator.weight > 0]
        smallest_arm = estimator.respondents.sum(axis=1).min()
        per_cell = smallest_arm / estimator.n_blocks_with_data
        variation = weights.var() / weights.mean() ** 2
        if estimator.n_blocks_with_data > 1 and (
            variation / per_cell * np.sqrt(smallest_arm) > 0.25
        ):
            return True
    return False


def of_exact(analysis: Analysis, contrast: Floats) -> str:
    counts = analysis.counts_with_data
    if analysis.has_fixed_effects and (
        (shares_differ(counts) and beyond_chance(counts))
        or sizes_bias_fixed_effects(analysis)
    ):
        return OVER_REJECTS
    return EXACT


def of_unordered(analysis: Analysis, contrast: Floats) -> str:
    """Conservative if effects vary by block: Bai (2020), Theorem 1.3.2."""
    return CONSERVATIVE


def of_finite_population(analysis: Analysis, contrast: Floats) -> str:
    """Conservative for its own target, the effect in the sample at hand."""
    return CONSERVATIVE if of_exact(analysis, contrast) == EXACT else OVER_REJECTS


def of_regression(
    analysis: Analysis, contrast: Floats, dummies: Dummies, errors: Errors
) -> str:
    cells, units = analysis.cells, analysis.experiment.units
    if analysis.is_stratified:
        same_shares = not shares_differ(analysis.counts_with_data, strict=False)
    else:
        shares = cells.composition / cells.block_sizes
        same_shares = bool(np.ptp(shares, axis=1).max() < 1e-12)
    # Where shares differ, pooling and fixed effects estimate something else. The
    # saturated regression's errors omit V_H (Bugni et al. 2019, Theorem 3.2).
    if not same_shares or dummies == "saturated":
        return OVER_REJECTS
    if errors == "block":
        # Bai, Liu and Tabord-Meehan (2024), Theorem 3.4, which needs many blocks.
        return OVER_REJECTS if analysis.is_stratified else CONSERVATIVE
    if errors != "cluster" and units.of_row is not None and units.n_rows.max() > 1:
        return OVER_REJECTS
    if dummies == "pooled" and errors != "nonrobust":
        # Bai (2020), Theorem 1.3.1; Bai, Liu, Shaikh and Tabord-Meehan (2023), 3.4.
        return CONSERVATIVE

    plain = analysis.subgroups is None and analysis.estimators[0].has_equal_weights
    plain &= not analysis.experiment.weights_undo_shares
    slack = 0.02 * cells.n_units if analysis.is_stratified else 0
    balanced = np.ptp(analysis.estimators[0].cells.arm_sizes) <= slack
    if dummies == "pooled":
        # One pooled variance is right if all arms weigh the same in the contrast.
        holds = balanced and np.ptp(abs(contrast)) == 0
    elif analysis.is_stratified:
        # Bugni et al. (2019), section 5.
        holds = cells.n_arms == 2 and (balanced or errors != "nonrobust")
    else:
        # Bai (2020), Remark 1.3.5; Bai, Liu and Tabord-Meehan (2024), Theorem 3.3.
        holds = cells.n_arms == 2 and balanced and errors not in ("HC0", "cluster")
    return CONSERVATIVE if plain and holds else OVER_REJECTS
