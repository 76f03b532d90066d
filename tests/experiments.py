"""Small simulated experiments, and shortcuts that many tests share."""

import warnings

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

import mtdesign as mt

FORMULA = "y ~ C(arm) + block(block)"
CLUSTERED = FORMULA + " + cluster(cluster, size=size)"
MIXED = [
    (1, 1, 1),
    (2, 1, 1),
    (2, 2, 2),
    (1, 1, 1),
    (3, 2, 2),
    (1, 2, 1),
    (1, 1, 1),
] * 3


def experiment(compositions, seed=0, members=None, lost=0.0):
    """One block for each tuple of arm counts; with `members`, units are clusters."""
    rng = np.random.default_rng(seed)
    arms = [rng.permutation(np.repeat(np.arange(len(c)), c)) for c in compositions]
    data = pd.DataFrame(
        {
            "block": np.repeat(np.arange(len(arms)), list(map(len, arms))),
            "arm": np.concatenate(arms),
        }
    )
    data["x"] = np.sort(rng.normal(size=len(data)))
    data["cluster"] = np.arange(len(data))
    data["size"] = rng.integers(10, 90, len(data))
    data["shock"] = rng.normal(size=len(data))
    if members:
        data = data.loc[data.index.repeat(rng.integers(1, members + 1, len(data)))]
    n = len(data)
    data = data.reset_index(drop=True).assign(
        z=rng.normal(size=n), v=rng.normal(size=n), g=rng.choice(["f", "m"], n)
    )
    data["y"] = (
        data.x * (1 + data.arm) + data.arm + data.z + data.shock + rng.normal(size=n)
    )
    data["took"] = ((data.arm == 1) & (rng.random(n) < 0.85)).astype(int)
    data.loc[(rng.random(n) < lost)[data.cluster], "y"] = np.nan
    return data


def wide(data, column="y"):
    """Each unit's mean as [block][arm]."""
    return data.pivot_table(column, "block", "arm").to_numpy()


def quietly(function, *args, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mt.MtdesignWarning)
        return function(*args, **options)


def fit(
    data, formula=FORMULA, cov_type="exact", model=mt.MatchedTuplesModel, **options
):
    return model.from_formula(formula, data, **options).fit(cov_type)


def assert_same(first, second, rtol=1e-10):
    assert_allclose(first.params, second.params, rtol=rtol, atol=1e-12)
    assert_allclose(first.cov_params(), second.cov_params(), rtol=rtol, atol=1e-13)
