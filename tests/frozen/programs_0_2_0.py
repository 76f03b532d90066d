"""Programs written against release 0.2.0, each returning the numbers that it prints.

`release_0_2_0.json` holds what they gave at commit c1ebcba. To make it again, run this
module with that commit's package first on the path. Results that the changelog lists as
corrected are not here.
"""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import mtdesign as mt
from tests.frozen import programs
from tests.frozen.programs import (
    ADJUSTED,
    EVERY,
    FORMS,
    NAIVE,
    PLAIN,
    SIZED,
    SMALL,
    clusters,
    drawn,
    even,
    large,
    mixed,
    numbers,
    pairs,
    simulated,
    strata,
    tuples,
)

STORED = Path(__file__).with_name("release_0_2_0.json")
TUPLES, STRATA = mt.MatchedTuplesModel, mt.StratifiedModel
FINITE, BOTH = ["finite-population"], ["exact", *SMALL]
RATIO = "ratio(y, orders) ~ t + block(b)"
triples = partial(simulated, [(1, 2)] * 40)


def lost(data, *args):
    return partial(data, *args, lost=0.12)


def shop(data):
    return lambda: data().eval("orders = n % 4").eval("y = (y + 9) * orders")


def rounds(data):
    """Two survey rounds, of which the second missed a few units."""
    first = data().assign(wave=1)
    second = first.assign(wave=2, y=first.y + first.v).query("c % 17 > 0")
    return pd.concat([first, second], ignore_index=True)


def viewed(model, formula, data, methods, view, **options):
    built = model.from_formula(formula, data(), **options)
    parts = [part for method in methods for part in view(built.fit(method))]
    return np.concatenate([np.ravel(np.asarray(part, float)) for part in parts])


def lifts(fit):
    return fit.relative().params, fit.relative().cov_params()


def quantiles(fit):
    return [numbers(fit.quantile_effects([0.4, 0.6]))]


def bounds(fit):
    return [fit.bounds()]


def joint(fit):
    tests = fit.f_test(), fit.wald_test()
    redrawn = fit.randomization_test(joint=True, n_resamples=300, rng=1)
    return [[test.statistic, test.pvalue] for test in tests], redrawn.pvalue


def influence(fit):
    return [fit.influence().drop(columns="term")[:6]]


def balance(fit):
    table = fit.model.balance("x + z", n_resamples=300)
    return table.means, table.std_diff, table.pvalues, table.statistic, table.pvalue


def family(model, data, method, terms=""):
    frame = data()
    joined = mt.family(
        model.from_formula(f"{y} ~ t + block(b){terms}", frame).fit(method)
        for y in ("y", "v", "took")
    )
    parts = [joined.summary_frame(n_resamples=500), joined.cov_params()]
    parts += [joined.adjusted_pvalues("westfall-young", n_resamples=300)]
    parts += [joined.conf_int(simultaneous=True), joined.f_test().pvalue]
    return np.concatenate([np.ravel(part) for part in parts])


def raised(data):
    return lambda: data().eval("y = y + 20")


PROGRAMS = {
    "six pairs": partial(tuples, PLAIN, partial(simulated, [(1, 1)] * 6), BOTH),
    "five pairs": partial(tuples, PLAIN, partial(simulated, [(1, 1)] * 5), FORMS),
    "three large blocks": partial(tuples, ADJUSTED, large, BOTH),
    "pairs, finite": partial(tuples, PLAIN, lost(pairs), [*FINITE, "HC2", "FE-HC3"]),
    "pairs, weights": partial(tuples, ADJUSTED, pairs, EVERY, weights="n"),
    "pairs, lost and adjusted": partial(tuples, ADJUSTED, lost(pairs), FORMS + NAIVE),
    "pairs, by and adjusted": partial(tuples, ADJUSTED, pairs, FORMS, by="v > 0"),
    "pairs, by and lost": partial(tuples, PLAIN, lost(pairs), FORMS, by="v > 0"),
    "pairs, by blocks": partial(tuples, ADJUSTED, pairs, FORMS, by="b % 3 > 0"),
    "pairs, zero weights": partial(
        tuples, PLAIN, pairs, FORMS + NAIVE, weights="n * (v > -1)"
    ),
    "pairs, ratio": partial(tuples, RATIO, shop(pairs), EVERY + FINITE),
    "triples, lost": partial(tuples, ADJUSTED, lost(triples), FORMS),
    "mixed, weights": partial(tuples, ADJUSTED, mixed, BOTH, weights="n"),
    "mixed, lost and adjusted": partial(tuples, ADJUSTED, lost(mixed), FORMS),
    "mixed, by": partial(tuples, ADJUSTED, mixed, FORMS, by="v > 0"),
    "clusters, adjusted": partial(clusters, ADJUSTED + SIZED, partial(pairs, 3), EVERY),
    "clusters, by": partial(
        clusters, ADJUSTED + SIZED, partial(pairs, 3), FORMS + NAIVE, by="v > 0"
    ),
    "clusters, weights": partial(
        clusters, PLAIN + SIZED, lost(pairs, 3), FORMS + NAIVE, weights="np.exp(v / 3)"
    ),
    "strata, finite": partial(strata, ADJUSTED, lost(large), BOTH + FINITE),
    **{
        f"strata, slopes={slopes}": partial(
            strata, ADJUSTED, lost(even), BOTH, slopes=slopes
        )
        for slopes in ("cell", "arm", "common")
    },
    "strata, ratio": partial(strata, RATIO, shop(lost(even)), BOTH),
    "strata, lost clusters": partial(strata, ADJUSTED + SIZED, lost(even, 2), BOTH),
    "strata, fixed effects": partial(
        strata, ADJUSTED, lost(even), BOTH, estimator="fixed-effects"
    ),
    "strata, weighted regressions": partial(
        viewed,
        STRATA,
        ADJUSTED,
        lost(large),
        NAIVE,
        lambda f: [numbers(f)],
        weights="n",
    ),
    "strata, regressions by": partial(
        viewed, STRATA, PLAIN, lost(large), NAIVE, lambda f: [numbers(f.by("v > 0"))]
    ),
    "subset of blocks": partial(tuples, ADJUSTED, mixed, EVERY, subset="b % 5 > 0"),
    "subset of arms": partial(tuples, ADJUSTED, mixed, EVERY, subset="t < 2"),
    "subset of rounds": partial(
        tuples, ADJUSTED, partial(rounds, pairs), FORMS + NAIVE, subset="wave == 2"
    ),
    "subset of rounds, clusters": partial(
        clusters,
        ADJUSTED + SIZED,
        partial(rounds, partial(pairs, 3)),
        FORMS,
        subset="wave == 2",
    ),
    "subset of strata": partial(strata, ADJUSTED, lost(large), BOTH, subset="b > 0"),
    "lifts": partial(viewed, TUPLES, ADJUSTED, raised(mixed), [*BOTH, "HC1"], lifts),
    "quantiles": partial(viewed, TUPLES, ADJUSTED, pairs, BOTH, quantiles),
    "quantiles, strata": partial(viewed, STRATA, PLAIN, lost(large), BOTH, quantiles),
    "bounds": partial(viewed, TUPLES, PLAIN, lost(pairs), BOTH, bounds),
    "bounds, strata": partial(viewed, STRATA, PLAIN, lost(large), BOTH, bounds),
    "joint tests": partial(viewed, TUPLES, PLAIN, mixed, BOTH, joint),
    "joint tests, strata": partial(viewed, STRATA, PLAIN, lost(large), BOTH, joint),
    "influence": partial(viewed, TUPLES, ADJUSTED, pairs, SMALL, influence),
    "balance": partial(viewed, TUPLES, PLAIN + SIZED, lost(pairs, 2), SMALL, balance),
    "family": partial(family, TUPLES, mixed, "exact-small"),
    "family, lost": partial(family, TUPLES, lost(pairs), "exact", " + z"),
    "family, strata": partial(family, STRATA, lost(even), "exact-small", " + z"),
    "draw, totals": partial(drawn, 83, [0, 1], totals={1: 30}, match_on="x", id="id"),
    "draw, caliper": partial(drawn, 80, [0, 1], match_on="x + z", caliper={"x": 0.5}),
    "draw, apart": partial(drawn, 80, [0, 1], match_on="x + z", apart="village"),
    "draw, balanced": partial(
        drawn, 91, [0, 1, 2], within="region", leftovers="balanced", id="id"
    ),
    "power, take-up": partial(programs.power, takeup=0.7, attrition=0.1),
}

if __name__ == "__main__":
    programs.store(PROGRAMS, STORED, "0.2.0")
