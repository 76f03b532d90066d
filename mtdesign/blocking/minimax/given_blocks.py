"""The minimax assignment and estimator for given blocks (Bai 2020, Example C.1.1)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mtdesign.data.tables.values import as_numbers
from mtdesign.errors import DataError, DesignError

# Not far beyond this, floats no longer hold every whole number.
_LARGEST_SIZE = 1e15


@dataclass(frozen=True, eq=False)
class MinimaxAllocation:
    """The result of `minimax_allocation`.

    Attributes
    ----------
    table : DataFrame
        By block: `size`, `variance`, the count to treat, `treated`; the `weight` on its
        difference in means; and the weights on each of its outcomes, `treated_weight`
        and `control_weight`.
    worst_case_risk : float
        The estimator's largest mean squared error.
    """

    table: pd.DataFrame
    worst_case_risk: float


def minimax_allocation(sizes: Any, variances: Any = 1.0) -> MinimaxAllocation:
    """Find the treated counts and linear estimator with the least worst-case risk.

    The model has one treatment effect for all units, block means that may be anything,
    and units that are exchangeable within blocks. If the effect differs by block, these
    weights do not estimate its average.

    Parameters
    ----------
    sizes : array_like or mapping
        The number of units in each block.
    variances : float, array_like or mapping, default 1
        For each block, a bound on the expected sample variance (divisor size - 1) of
        its untreated outcomes.

    Returns
    -------
    MinimaxAllocation

    References
    ----------
    Bai (2020), Theorem C.1.1 and Example C.1.1.
    """
    size = pd.Series(sizes)
    if any(isinstance(value, int | float) and value > _LARGEST_SIZE for value in size):
        raise DataError(
            f"sizes must be at most {_LARGEST_SIZE:.0e}. Give each block's number of "
            "units."
        )
    if isinstance(variances, dict | pd.Series):
        variance = pd.Series(variances).reindex(size.index)
    elif np.shape(variances) in ((), size.shape):
        variance = pd.Series(variances, size.index)
    else:
        raise DataError(
            f"variances must be one number, or one for each of {len(size)} blocks."
        )
    n, bound = as_numbers(size, "sizes"), as_numbers(variance, "variances")
    if not ((n >= 1) & (n % 1 == 0)).all() or not (bound > 0).all():
        raise DataError(
            "Each block needs a whole size of at least 1 and a positive variance."
        )
    if n.max(initial=0) < 2:
        raise DesignError("No block has two units, so no effect can be estimated.")
    # A difference in means has risk bound * n / (m (n - m)), least at m = n / 2.
    treated = n // 2
    precision = treated * (n - treated) / (n * bound)
    weight = precision / precision.sum()
    table = pd.DataFrame(
        {
            "size": n.astype(int),
            "variance": bound,
            "treated": treated.astype(int),
            "weight": weight,
            "treated_weight": weight / np.maximum(treated, 1),
            "control_weight": 0 - weight / (n - treated),
        },
        index=size.index,
    )
    return MinimaxAllocation(table, float(1 / precision.sum()))
