"""Romano and Wolf's (2005) step-down, and its draws from an estimated correlation.

Each statistic is first put on the normal scale through its own p-value. Members may so
differ in degrees of freedom, and independent ones get Sidak's correction exactly, which
a multivariate t with one denominator for all would fall short of.
"""

from collections.abc import Iterable, Iterator

import numpy as np
from scipy import special

from mtdesign._messages import check_count
from mtdesign._typing import Floats
from mtdesign.estimation.redraws.assignments import MOST_DRAWS
from mtdesign.inference.families.corrections import holm
from mtdesign.inference.families.covariance import matrix_power

_BATCH_VALUES = 1 << 18
_TIE_TOLERANCE = 1e-8
# Set by simulating t statistics with Wishart covariances of 6 to 40 degrees of freedom.
_SHRINKAGE = 3


def step_down(observed: Floats, batches: Iterable[Floats]) -> Floats:
    """Adjust sizes of statistics by (draws, statistics) batches of them under the null.

    A p-value is the share of draws, the observed one included, whose largest among that
    statistic and the smaller ones reaches it; then the running maximum.
    """
    order = np.argsort(observed, kind="stable")
    thresholds = observed[order] * (1 - _TIE_TOLERANCE) - _TIE_TOLERANCE
    reached, n_draws = np.ones(len(order)), 1
    for batch in batches:
        largest = np.maximum.accumulate(batch[:, order], axis=1)
        reached += (largest >= thresholds).sum(axis=0)
        n_draws += len(batch)
    adjusted = np.empty(len(order))
    adjusted[order[::-1]] = np.maximum.accumulate(reached[::-1] / n_draws)
    return adjusted


def working_correlation(covariance: Floats, df: float | None) -> Floats:
    """Return the correlation to draw from, weakened where it rests on few blocks.

    Its noise passes for dependence, and each t has its own denominator, so the estimate
    itself corrects too little, by a term in 1 / df. Mixing in its cube leaves 0 and ±1
    as they are, and the matrix semi-definite.
    """
    errors = np.sqrt(np.diag(covariance))
    correlation = covariance / np.outer(errors, errors)
    share = 0 if df is None else min(_SHRINKAGE / df, 1)
    return (1 - share) * correlation + share * correlation**3


def _normal_draws(correlation: Floats, n_draws: int, seed: int) -> Iterator[Floats]:
    check_count("n_resamples", n_draws, maximum=MOST_DRAWS)
    root, rng = matrix_power(correlation, 0.5), np.random.default_rng(seed)
    batch = max(_BATCH_VALUES // len(root), 1)
    for start in range(0, n_draws, batch):
        yield abs(rng.standard_normal((min(batch, n_draws - start), len(root))) @ root)


def romano_wolf(
    pvalues: Floats, correlation: Floats, n_draws: int, seed: int
) -> Floats:
    """Return the step-down p-values of statistics with this correlation."""
    observed = -special.ndtri(pvalues / 2)
    adjusted = step_down(observed, _normal_draws(correlation, n_draws, seed))
    # The exact values lie within these limits, which the draws' noise may overstep.
    return np.clip(adjusted, pvalues, holm(pvalues))


def simultaneous_level(
    alpha: float, correlation: Floats, n_draws: int, seed: int
) -> float:
    """Return the level for each interval at which all cover with chance 1 - alpha."""
    batches = _normal_draws(correlation, n_draws, seed)
    largest = np.sort(np.concatenate([batch.max(axis=1) for batch in batches]))
    # The order statistic beyond which `step_down` rejects its first hypothesis.
    rank = int(alpha * (n_draws + 1) + 1e-9)
    level = 2 * special.ndtr(-largest[-rank]) if rank else 0.0
    return float(np.clip(level, alpha / len(correlation), alpha))
