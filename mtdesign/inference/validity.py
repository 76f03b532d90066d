"""What large-sample theory says of each procedure in a given design."""

import numpy as np

from mtdesign._typing import Floats
from mtdesign.estimation.stratified import StratifiedEstimator
from mtdesign.inference.analysis import Analysis
from mtdesign.inference.diagnostics import shares_differ
from mtdesign.inference.procedures import NAIVE

EXACT, CONSERVATIVE, OVER_REJECTS = "exact", "conservative", "may over-reject"


def validity(analysis: Analysis, cov_type: str, contrast: Floats) -> str:
    """Classify a procedure for one contrast. Without a proof, it may over-reject."""
    cells, units = analysis.cells, analysis.experiment.units
    if analysis.is_stratified:
        same_shares = not shares_differ(cells.counts, strict=cov_type not in NAIVE)
    else:
        shares = cells.counts / cells.block_sizes[:, None]
        same_shares = bool(np.ptp(shares, axis=0).max() < 1e-12)
    if cov_type not in NAIVE:
        biased = analysis.estimator == StratifiedEstimator(True) and not same_shares
        return OVER_REJECTS if biased else EXACT

    # Where shares differ, pooling and fixed effects estimate something else. The
    # saturated regression's errors omit V_H (Bugni et al. 2019, Theorem 3.2).
    effects, errors = NAIVE[cov_type]
    if not same_shares or effects == "saturated":
        return OVER_REJECTS
    if errors == "block":
        # Bai, Liu and Tabord-Meehan (2024), Theorem 3.4, which needs many blocks.
        return OVER_REJECTS if analysis.is_stratified else CONSERVATIVE
    one_row_each = len(analysis.experiment.outcome) == units.n_observed
    if errors != "cluster" and not one_row_each:
        return OVER_REJECTS
    if effects == "pooled" and errors != "nonrobust":
        # Bai (2020), Theorem 1.3.1; Bai, Liu, Shaikh and Tabord-Meehan (2023), 3.4.
        return CONSERVATIVE

    plain = (
        (units.size is None or np.ptp(units.size) == 0)
        and units.n_observed == len(units)
        and analysis.subgroups is None
    )
    sizes = cells.counts.sum(axis=0)
    balanced = np.ptp(sizes) <= (0.02 * sizes.sum() if analysis.is_stratified else 0)
    if effects == "pooled":
        # One pooled variance is right if all arms weigh the same in the contrast.
        holds = balanced and np.ptp(abs(contrast)) == 0
    elif analysis.is_stratified:
        # Bugni et al. (2019), section 5.
        holds = cells.n_arms == 2 and (balanced or errors != "nonrobust")
    else:
        # Bai (2020), Remark 1.3.5; Bai, Liu and Tabord-Meehan (2024), Theorem 3.3.
        holds = cells.n_arms == 2 and balanced and errors in ("nonrobust", "HC1")
    return CONSERVATIVE if plain and holds else OVER_REJECTS
