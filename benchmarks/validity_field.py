"""Cells of the validity grid in which weights, subgroups and losses meet.

The data are simulated. Strata differ in level by several standard deviations and in
their share treated, and losses and weights differ by stratum and arm. Each cell takes a
generator and a scale of 1 or 4, and returns a `Trial`.
"""

from functools import partial
from itertools import product

import numpy as np
import pandas as pd
from validity_grid import Trial
from validity_hazards import blocks_of

import mtdesign as mt

# The number of strata, and the units in each at scale 1.
SHAPES = {"4 large strata": (4, 150), "12 strata of 50": (12, 50)}


def sites(rng, scale, shape):
    """Return strata in which the effect is 2 + u, with u uniform on -1 to 1."""
    n_strata, size = SHAPES[shape]
    stratum = np.repeat(np.arange(n_strata), size * scale)
    kind = stratum % 4
    share = np.array([0.3, 0.4, 0.5, 0.7])[kind]
    rank = rng.permuted(np.tile(np.arange(size * scale), (n_strata, 1)), axis=1)
    arm = 1 * (rank.ravel() < np.round(share * size * scale))
    z, noise = rng.normal(size=(2, len(arm)))
    u = rng.uniform(-1, 1, len(arm))
    data = pd.DataFrame({"stratum": stratum, "arm": arm, "z": z, "u": u})
    return data.assign(
        y=20 + 4 * kind + z + noise + arm * (2 + u),
        female=rng.random(len(arm)) < 0.5,
        inverse_share=1 / np.where(arm, share, 1 - share),
        response=np.where(arm, 0.6 + 0.1 * kind, 0.95 - 0.1 * kind),
    )


def others_lost(rng, data):
    lost = ~data.female & (rng.random(len(data)) > data.response)
    return data.assign(y=data.y.mask(lost)), {"subset": "female"}, 2


def nonresponse_weights(rng, data):
    """Response also falls with the effect, so the weights vary within each cell."""
    chance = data.response * (1 - 0.15 * (data.u + 1))
    lost = rng.random(len(data)) > chance
    return data.assign(y=data.y.mask(lost), w=1 / chance), {"weights": "w"}, 2


def inverse_shares(rng, data):
    return data, {"weights": "inverse_share"}, 2


def weights_by_arm_and_stratum(rng, data):
    w = rng.uniform(0.5, 1.5, len(data)) / data.response**2
    return data.assign(w=w), {"weights": "w"}, 2


def weights_predict_the_effect(rng, data):
    return data.assign(w=1.5 + data.u), {"weights": "w"}, 2 + 1 / 3 / 1.5


def in_strata(rng, scale, shape, setting, covariates):
    data, options, truth = setting(rng, sites(rng, scale, shape))

    def model(terms=""):
        formula = f"y ~ arm{terms} + block(stratum)"
        return mt.StratifiedModel.from_formula(formula, data, **options)

    return Trial(model(covariates), truth, unadjusted=model if covariates else None)


def lift_with_nonresponse_weights(rng, scale):
    data, options, effect = nonresponse_weights(
        rng, sites(rng, scale, "4 large strata")
    )
    model = mt.StratifiedModel.from_formula("y ~ arm + block(stratum)", data, **options)
    return Trial(model, effect / 26, lambda fit: fit.relative())


def matched(data, terms="", **options):
    formula = f"y ~ arm{terms} + block(block)"
    return mt.MatchedTuplesModel.from_formula(formula, data, **options)


def triples_without_their_lost_rows(rng, scale):
    data = blocks_of(rng, 150 * scale, [0, 0, 1]).eval("y = x + noise / 2")
    lost = rng.random(len(data)) < np.where(data.x > 0.5, 0.3, 0.05)
    return Trial(matched(data[~lost]), 0)


def subset_of_unequal_blocks(rng, scale):
    data = blocks_of(rng, 80 * scale, [0, 0, 0, 1]).eval("y = 2 * x + noise")
    chosen = rng.random(len(data)) < np.where(data.x > 0, 0.8, 0.4)
    return Trial(matched(data, subset=chosen), 0)


def small_subgroup(rng, scale):
    data = blocks_of(rng, 60 * scale, [0, 1]).eval("y = x + noise")
    order = pd.Series(rng.random(len(data))).groupby(data.arm).rank()
    data["g"] = order > 4 * scale
    return Trial(matched(data), [0, 0], lambda fit: fit.by("g"), judges_default=False)


def sample_effect_with_six_covariates(rng, scale):
    data = blocks_of(rng, 30 * scale, [0, 1])
    z = pd.DataFrame(rng.normal(size=(len(data), 6))).add_prefix("z")
    data = data.join(z).eval("y = x + z0 + z1 + noise")
    terms = "".join(f" + {name}" for name in z)
    return Trial(matched(data, terms), 0, method="finite-population")


def few_blocks(rng, scale, n_blocks, n_arms, method):
    data = blocks_of(rng, n_blocks * scale, range(n_arms)).eval("y = x + noise")
    return Trial(matched(data), [0] * (n_arms - 1), method=method, judges_default=False)


def lift_on_a_noisy_base(rng, scale):
    data = blocks_of(rng, 30 * scale, [0, 1]).eval("y = 1.5 + x / 2 + noise + arm")
    return Trial(matched(data), 1 / 1.5, lambda fit: fit.relative())


def lift_of_skewed_regions(rng, scale):
    """A lift of 10% in regions of lognormal size, as a ratio to the baseline."""
    data = blocks_of(rng, 30 * scale, [0, 1]).eval("before = exp(1.2 * x)")
    data["after"] = data.before * (1 + 0.1 * data.arm + 0.03 * data.noise)
    formula = "ratio(after, before) ~ arm + block(block)"
    model = mt.MatchedTuplesModel.from_formula(formula, data)
    return Trial(model, 0.1, judges_default=False)


_SETTINGS = {
    "a subgroup whose outsiders are lost": others_lost,
    "nonresponse weights": nonresponse_weights,
    "weights of 1 / P(own arm)": inverse_shares,
    "weights that differ by arm and stratum": weights_by_arm_and_stratum,
    "weights that predict the effect": weights_predict_the_effect,
}
FIELD = {
    **{
        f"{shape}, {name}{', adjusted' * bool(covariates)}": partial(
            in_strata, shape=shape, setting=setting, covariates=covariates
        )
        for (name, setting), shape, covariates in product(
            _SETTINGS.items(), SHAPES, ["", " + z"]
        )
    },
    "a lift with nonresponse weights": lift_with_nonresponse_weights,
    "triples without their lost rows": triples_without_their_lost_rows,
    "a subset of blocks of 1:3": subset_of_unequal_blocks,
    "a subgroup of eight": small_subgroup,
    "finite-population with six covariates": sample_effect_with_six_covariates,
    **{
        f"{n_arms} arms in {n_blocks} blocks, {method}": partial(
            few_blocks, n_blocks=n_blocks, n_arms=n_arms, method=method
        )
        for n_blocks, n_arms, method in [
            (4, 2, "exact-small"),
            (3, 6, "exact-small"),
            (12, 3, "unordered"),
        ]
    },
    "a lift on a noisy base": lift_on_a_noisy_base,
    "a lift in regions of skewed size": lift_of_skewed_regions,
}
