"""The part of the validity check that maps limits, and passes no verdict.

With few blocks and awkward outcomes it sets `exact-small` and the randomization test
against the papers' tests, and counts how often the summary points to the trouble.
"""

from itertools import count, product

import numpy as np
import pandas as pd
from common import print_header, print_row, repeat
from paper_models import cluster_model, cluster_truth

import mtdesign as mt


def assigned(rng, n_blocks, size):
    arm = rng.permuted(np.tile(np.arange(size), (n_blocks, 1)), axis=1).ravel()
    return np.arange(n_blocks * size) // size, arm


def verdicts(model, truth):
    """Whether each of the three procedures' intervals holds the truth."""
    fits = [model.fit(method) for method in ("exact", "exact-small")]
    kept = [
        low <= truth <= high for low, high in (fit.conf_int().iloc[0] for fit in fits)
    ]
    test = fits[0].randomization_test(null=truth, n_resamples=399, rng=0)
    notes = fits[1].summary().extra_txt
    return [*kept, test.pvalue.iloc[0] > 0.05, "No interval here is reliable" in notes]


def clusters(rng, model, size_range):
    data = cluster_model(model, 12, size_range, rng).sort_values("x")
    pair, arm = assigned(rng, 12, 2)
    truth = cluster_truth(model, size_range)
    y = np.where(arm, data.y1, data.y0)
    return verdicts(
        mt.ClusterPairsModel(y, arm, pair, sizes=data["size"].to_numpy()),
        truth[1] - truth[0],
    )


def outcome(rng, kind, n_pairs):
    x, noise = rng.normal(size=(2, 2 * n_pairs))
    x.sort()
    pair, arm = assigned(rng, n_pairs, 2)
    chance, covariates = rng.random(len(x)), rng.normal(size=(len(x), 3))
    y, truth = {
        "normal, effect varying with x": (x + arm * x + noise, 0),
        "normal, three covariates": (x + covariates.sum(axis=1) + noise, 0),
        "lognormal in both arms": (np.exp(0.5 * x + noise), 0),
        "lognormal when treated only": (
            np.where(arm, np.exp(noise) - np.exp(0.5), 0.3 * noise),
            0,
        ),
        "binary, 50% and 30%": (chance < np.where(arm, 0.5, 0.3), 0.2),
        "binary, 15% and 5%": (chance < np.where(arm, 0.15, 0.05), 0.1),
    }[kind]
    return verdicts(
        mt.MatchedTuplesModel(
            y, arm, pair, covariates=covariates if "covariates" in kind else None
        ),
        truth,
    )


def factorial(rng, n_factors):
    """The tuples paper's section 4.3 with one normal covariate for its school data."""
    block, arm = assigned(rng, 1280 >> n_factors, 2**n_factors)
    levels = pd.DataFrame(arm[:, None] >> np.arange(n_factors) & 1).add_prefix("f")
    y = (2 * levels.f1 - 1) * np.sort(rng.normal(size=1280)) + np.sqrt(
        0.1
    ) * rng.normal(size=1280)
    formula = f"y ~ {' + '.join(levels)} + block(block)"
    model = mt.FactorialBlocked.from_formula(formula, levels.assign(y=y, block=block))
    # Testing -0.04 when the effect is 0 is testing 0 when it is 0.04.
    fits = [model.fit(method) for method in ("exact", "exact-small")]
    return [
        fit.t_test(f"f0 = {null}").pvalue < 0.05 for null in (0, -0.04) for fit in fits
    ]


OUTCOMES = (
    "normal, effect varying with x",
    "normal, three covariates",
    "lognormal in both arms",
    "lognormal when treated only",
    "binary, 50% and 30%",
    "binary, 15% and 5%",
)


def run(pool, n_draws):
    streams = count()

    def row(name, function, *arguments):
        draws = repeat(pool, function, n_draws, *arguments, stream=next(streams))
        print_row(*name, *(f"{share:.1%}" for share in draws.mean(axis=0)))

    methods = ("`exact`", "`exact-small`", "randomization", "noted")
    print_header("12 cluster pairs", "sizes", *methods)
    for model, size_range in product((1, 2), (49, 249, 449)):
        row(
            (f"Model {model}", f"{500 - size_range} to 500"),
            clusters,
            model,
            size_range,
        )
    measures = product(("size", "power"), methods[:2])
    print_header("factorial", *(", ".join(names) for names in measures))
    for n_factors in (5, 6):
        row((f"2^{n_factors} in {1280 >> n_factors} blocks",), factorial, n_factors)
    print_header("outcome", "pairs", *methods)
    for kind, n_pairs in product(OUTCOMES, (12, 30)):
        row((kind, n_pairs), outcome, kind, n_pairs)
