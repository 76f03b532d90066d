"""Simulated experiments with several outcomes."""

import numpy as np

import mtdesign as mt
from tests.experiments import experiment, quietly

PAIRS, TRIPLES, STRATA = (
    [(1, 1)] * 30,
    [(1, 1, 1)] * 24,
    [(9, 7), (8, 12), (10, 10)] * 2,
)


def outcomes(compositions, seed=0, lost=0.0, **options):
    """Add u and w, which have no effect, and give y, u and w gaps of their own."""
    data, rng = (
        experiment(compositions, seed, **options),
        np.random.default_rng(seed + 99),
    )
    data["u"] = data.x + data.z + data.shock + rng.normal(size=len(data))
    data["w"] = data.x - data.shock + rng.normal(size=len(data))
    for name in "yuw":
        data.loc[rng.random(len(data)) < lost, name] = np.nan
    return data


def fit(data, outcome, terms="", cov_type="exact-small", model=None, **options):
    formula = f"{outcome} ~ C(arm) + block(block)" + f" + {terms}" * bool(terms)
    build = (model or mt.MatchedTuplesModel).from_formula
    return quietly(lambda: build(formula, data, **options).fit(cov_type))


def fits(data, names="yuw", *args, **options):
    return [fit(data, name, *args, **options) for name in names]


def correlation(family):
    return family.cov_params().to_numpy() / np.outer(family.bse, family.bse)
