"""Power, minimum detectable effect and number of blocks, from asymptotic variances."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize

from mtdesign._messages import check_count, check_probability
from mtdesign.design.arm_counts import read_allocation
from mtdesign.errors import FormulaError
from mtdesign.planning.assumptions import Assumptions, check_range, cluster_factors
from mtdesign.planning.power_result import PowerResult, power_of


def solve_power(
    *,
    effect: float | None = None,
    n_blocks: int | None = None,
    power: float | None = None,
    r2: float,
    sd: float | Mapping[Any, float] = 1.0,
    effect_sd: float | None = None,
    arms: Any = None,
    factors: Any = None,
    replicates: int = 1,
    contrast: Mapping[Any, float] | None = None,
    cluster_size: float | None = None,
    icc: float | None = None,
    size_cv: float = 0.0,
    sampled: float | None = None,
    match_on_size: bool = False,
    takeup: float | Mapping[Any, float] = 1.0,
    attrition: float | Mapping[Any, float] = 0.0,
    alpha: float = 0.05,
) -> PowerResult:
    """Given two of `effect`, `n_blocks` and `power`, find the third.

    Parameters
    ----------
    effect : float, optional
        In the outcome's units.
    n_blocks : int, optional
    power : float, optional
    r2 : float
        The share of the outcome's variance that the matching explains; with clusters,
        the share of the variance between clusters.
    sd : float or mapping, default 1
        The outcome's standard deviation, in all arms or in each.
    effect_sd : float, optional
        The standard deviation of the effect across values of the matching covariates.
        By default they predict all arms alike, so it is 0 unless `sd` differs by arm.
    arms, factors, replicates
        As in `randomize`. The default is pairs.
    contrast : mapping, optional
        Weights on the arms. The default is the second arm less the first, or the first
        factor's main effect.
    cluster_size : float, optional
        The mean number of members, if clusters are randomized. The effect is then the
        size-weighted one.
    icc : float, optional
        With clusters: the share of the outcome's variance that lies between them.
    size_cv : float, default 0
        The standard deviation of cluster size over its mean. Size is taken to be
        unrelated to the outcome.
    sampled : float, optional
        How many members of each cluster are measured; by default all.
    match_on_size : bool, default False
    takeup : float or mapping, default 1
        How much assignment raises the share treated; or that share in each of two
        arms. `effect` is then the effect on compliers, and `sd` is net of it.
    attrition : float or mapping, default 0
        The share of units, or of whole clusters, lost at random, in all arms or in
        each. `n_blocks` counts those randomized. For a cluster's lost members, lower
        `sampled`.
    alpha : float, default 0.05
        The level of the two-sided test.

    Returns
    -------
    PowerResult
        With the same calculation for complete randomization beside it.

    References
    ----------
    Bai, Liu and Tabord-Meehan (2024), Theorem 3.1; Bai, Liu, Shaikh and Tabord-Meehan
    (2023), Theorems 3.1 and 3.2.
    """
    unknown = _unknown(effect, n_blocks, power, alpha)
    arms = [0, 1] if arms is None and factors is None else arms
    assumed = Assumptions(
        read_allocation(arms, factors, replicates),
        cluster_factors(cluster_size, icc, size_cv, sampled, match_on_size),
        r2,
        sd,
        effect_sd,
        contrast,
        takeup,
        attrition,
    )
    rows = {
        design: _solve(effect, n_blocks, power, variance, alpha)
        for design, variance in assumed.variances().items()
    }
    table = pd.DataFrame(
        rows.values(), list(rows), ["effect", "n_blocks", "power", "std_err"]
    )
    table.insert(2, "n_units", table["n_blocks"] * int(assumed.allocation.counts.sum()))
    noun = "unit" if cluster_size is None else "cluster"
    return PowerResult(
        table, *rows["matched"], alpha, unknown, noun, assumed.facts(noun)
    )


def _unknown(
    effect: float | None, n_blocks: int | None, power: float | None, alpha: float
) -> str:
    """Check the question, and name what it asks for."""
    unknown = [
        k
        for k, v in {"effect": effect, "n_blocks": n_blocks, "power": power}.items()
        if v is None
    ]
    if len(unknown) != 1:
        raise FormulaError(
            "Give exactly two of effect, n_blocks and power; the third is solved for."
        )
    check_probability("alpha", alpha)
    if n_blocks is not None:
        check_count("n_blocks", n_blocks, 2)
    if power is not None:
        check_range("power", power, alpha + 1e-9, 1 - 1e-12)
    is_number = (given := np.asarray(effect)).ndim == 0 and given.dtype.kind in "iuf"
    if effect is not None and not (
        is_number and np.isfinite(effect) and (effect or n_blocks)
    ):
        raise FormulaError(
            "effect must be a finite number, and not zero when n_blocks is solved for."
        )
    return unknown[0]


def _solve(
    effect: float | None,
    n_blocks: int | None,
    power: float | None,
    variance: float,
    alpha: float,
) -> tuple[float, int, float, float]:
    shift = 0.0
    if power is not None:
        shift = optimize.brentq(
            lambda z: power_of(z, 1, 1, alpha) - power, 0, 50, xtol=1e-14
        )
    if n_blocks is None:
        n_blocks = max(math.ceil(variance * (shift / (effect or 1)) ** 2 - 1e-9), 2)
    error = math.sqrt(variance / n_blocks)
    effect = shift * error if effect is None else effect
    return (
        float(effect),
        int(n_blocks),
        float(power_of(effect, n_blocks, variance, alpha)),
        error,
    )
