"""Cells of the validity grid where a published formula is known to be strained.

Each takes a generator and a scale of 1 or 4, and returns a `Trial` of simulated data.
"""

from functools import partial

import numpy as np
import pandas as pd
from validity_grid import Trial

import mtdesign as mt


def blocks_of(rng, n_blocks, arms):
    """Return a frame of blocks sorted on x, with a normal `noise`."""
    arm = rng.permuted(np.tile(arms, (n_blocks, 1)), axis=1).ravel()
    x, noise = rng.normal(size=(2, len(arm)))
    block = np.arange(len(arm)) // len(arms)
    return pd.DataFrame({"block": block, "arm": arm, "x": np.sort(x), "noise": noise})


def many_arms(rng, scale):
    data = blocks_of(rng, 8 * scale, range(7))
    return Trial(
        mt.MatchedTuplesModel(data.x + data.noise, data.arm, data.block), [0] * 6
    )


def few_unequal_clusters(rng, scale, spread):
    data = blocks_of(rng, 12 * scale, [0, 1])
    sizes = np.ceil(30 * rng.lognormal(0, spread, len(data)))
    model = mt.ClusterPairsModel(data.x + data.noise, data.arm, data.block, sizes=sizes)
    # With 12 pairs the published z interval is short, which the summary says.
    return Trial(model, 0, judges_default=scale > 1)


def rows_differ_by_arm(rng, scale, counts, rows):
    arm = np.repeat(range(len(counts)), np.multiply(counts, scale))
    who = np.repeat(np.arange(len(arm)), 1 + rng.poisson(np.array(rows)[arm] - 1))
    y = rng.normal(size=len(arm))[who] + rng.normal(size=len(who))
    return Trial(
        mt.StratifiedModel(y, arm[who], 0 * who, clusters=who), [0] * (len(rows) - 1)
    )


def two_treated_a_stratum(rng, scale):
    data = blocks_of(rng, 30 * scale, [1, 1] + [0] * 18)
    return Trial(mt.StratifiedModel(data.x + data.noise, data.arm, data.block), 0)


def one_of_each_subgroup(rng, scale):
    data = blocks_of(rng, 150 * scale, [0, 1]).eval("y = 3 * x + noise")
    data["g"] = np.arange(len(data)) % 2
    model = mt.MatchedTuplesModel.from_formula("y ~ arm + block(block)", data)
    return Trial(model, [0, 0], lambda fit: fit.by("g"))


def unlike_neighbours(rng, scale):
    data = blocks_of(rng, 30 * scale, [0, 1])
    level = 3 * rng.normal(size=len(data))[data.block]
    return Trial(mt.MatchedTuplesModel(level + data.noise, data.arm, data.block), 0)


def slopes_in_small_strata(rng, scale, slopes):
    data = blocks_of(rng, 40 * scale, [0, 1] * 4)
    z = rng.normal(size=(len(data), 2))
    model = partial(
        mt.StratifiedModel, data.x + data.noise + z[:, 0], data.arm, data.block
    )
    return Trial(model(covariates=z, slopes=slopes), 0, unadjusted=model)


def covariate_constant_in_cells(rng, scale):
    data = blocks_of(rng, 30 * scale, [0, 1] * 20)
    z = rng.normal(size=(30 * scale, 2))[data.block, data.arm] * 0.3
    z += 0.05 * rng.normal(size=len(data))
    model = partial(mt.StratifiedModel, data.x + data.noise + z, data.arm, data.block)
    return Trial(model(covariates=z), 0, unadjusted=model)


def curved_response(rng, scale):
    data = blocks_of(rng, 50 * scale, [0, 1] * 10)
    z = rng.normal(size=len(data))
    y = data.x + data.noise + z + data.arm * z**2
    model = partial(mt.StratifiedModel, y, data.arm, data.block)
    return Trial(model(covariates=z[:, None]), 1, unadjusted=model)


def fixed_effects_after_coins(rng, scale):
    stratum = rng.integers(4, size=400 * scale)
    arm = 1 * (rng.random(len(stratum)) < 0.2)
    y = 2 * arm * (stratum - 1.5) + rng.normal(size=len(arm))
    return Trial(mt.StratifiedModel(y, arm, stratum, estimator="fixed-effects"), 0)


def fixed_effects_with_sizes(rng, scale):
    data = blocks_of(rng, 60 * scale, [0] * 6 + [1] * 3)
    sizes = rng.choice([10, 20, 90], len(data))
    y = (1 + data.arm) * sizes / 40 + data.noise
    model = mt.StratifiedModel(
        y, data.arm, data.block, sizes=sizes, estimator="fixed-effects"
    )
    return Trial(model, (10**2 + 20**2 + 90**2) / 120 / 40)


def absent_rows(rng, scale):
    """Half of the treated with x > 0 have no row, which lowers their mean x."""
    data = blocks_of(rng, 50 * scale, [0, 1]).eval("y = 3 * x + noise")
    data = data[(data.arm == 0) | (data.x < 0) | (rng.random(len(data)) < 0.5)]
    return Trial(
        mt.MatchedTuplesModel(data.y, data.arm, data.block), -np.sqrt(2 / np.pi)
    )


HAZARDS = {
    "7 arms in 8 blocks": many_arms,
    "12 cluster pairs, log sizes spread 0.5": partial(few_unequal_clusters, spread=0.5),
    "12 cluster pairs, log sizes spread 1": partial(few_unequal_clusters, spread=1),
    "rows differ by arm, a tenth treated": partial(
        rows_differ_by_arm, counts=(450, 50), rows=(6, 3)
    ),
    "rows differ by arm, three equal arms": partial(
        rows_differ_by_arm, counts=(60,) * 3, rows=(3, 3, 9)
    ),
    "two treated a stratum": two_treated_a_stratum,
    "one of each subgroup a pair": one_of_each_subgroup,
    "unlike neighbours": unlike_neighbours,
    **{
        f"strata of 8, two covariates, slopes={slopes}": partial(
            slopes_in_small_strata, slopes=slopes
        )
        for slopes in ("auto", "common", "cell")
    },
    "a covariate nearly constant in cells": covariate_constant_in_cells,
    "a curved response in strata of 20": curved_response,
    "fixed effects after coin flips": fixed_effects_after_coins,
    "fixed effects with cluster sizes": fixed_effects_with_sizes,
    "selective attrition, rows absent": absent_rows,
}
