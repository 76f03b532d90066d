"""Simulated trials for the checks, and what a fit of one says."""

import warnings

import numpy as np
import pandas as pd

import mtdesign as mt

PLAIN = "y ~ t + block(b)"
STRATA = mt.StratifiedModel


def trial(n_blocks, arms=(0, 1), seed=0):
    rng, n = np.random.default_rng(seed), n_blocks * len(arms)
    arm = rng.permuted(np.tile(arms, (n_blocks, 1)), axis=1).ravel()
    y, x = rng.normal(size=(2, n))
    block = np.arange(n) // len(arms)
    return pd.DataFrame({"id": range(n), "b": block, "t": arm, "y": y, "x": x})


def panel(data, waves=(1, 2, 3), name="wave"):
    long = data.merge(pd.DataFrame({name: waves}), how="cross")
    long["y"] += np.random.default_rng(1).normal(0, 0.5, len(long))
    return long.sample(frac=1, random_state=0)


def padded(data, n_columns=80):
    """Put columns of noise first: numbers, ids, flags and codes."""
    rng, n = np.random.default_rng(2), len(data)
    noise = {
        f"v{j}": rng.integers([10**6, 2, 300][j % 4], size=n)
        if j % 4 < 3
        else rng.random(n)
        for j in range(n_columns)
    }
    return pd.concat([pd.DataFrame(noise, data.index), data], axis=1)


def raised(function):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        function()
    return caught


def said(data, formula=PLAIN, model=mt.MatchedTuplesModel, **options):
    """Return the checks' warnings, joined."""
    built = []
    raised(lambda: built.append(model.from_formula(formula, data, **options)))
    caught = raised(lambda: built[0].fit("exact-small"))
    assert all(issubclass(w.category, mt.MtdesignWarning) for w in caught)
    kinds = mt.DesignWarning, mt.InferenceWarning
    return " ".join(str(w.message) for w in caught if w.category in kinds)
