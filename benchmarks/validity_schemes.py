"""Cells of the validity grid that go through `randomize` and `Design.model`.

Each takes a generator and a scale, 1 or 4 for about 50 or 200 blocks, and returns a
model of simulated data with the population value of its first effect. The effect is
half of a skewed covariate, on which the units are matched.
"""

import numpy as np
import pandas as pd

import mtdesign as mt

TRUTH = 0.5 * np.exp(0.8**2 / 2)


def _baseline(rng, n_units, village_size=1, first_id=0):
    village = np.arange(n_units) // village_size
    x, z = rng.lognormal(0, 0.8, n_units), rng.normal(size=n_units)
    noise = 0.6 * z + 0.8 * rng.normal(size=n_units)
    return pd.DataFrame(
        {
            "id": first_id + np.arange(n_units),
            "village": village,
            "x": x,
            "z": z,
            "y0": x + noise + 0.5 * rng.normal(size=village[-1] + 1)[village],
        }
    )


def _analysed(design, lost=False, **options):
    frame = design.frame
    outcome = frame["y0"] + 0.5 * frame["x"] * (frame["arm"] == 1)
    endline = frame[["id"]].assign(y=np.where(lost, np.nan, outcome))
    return design.model("y", endline, **options), TRUTH


def _in_villages(rng, n_villages, size, arms=(0, 1), **options):
    baseline = _baseline(rng, n_villages * size, size)
    return mt.randomize(baseline, arms, within="village", id="id", rng=rng, **options)


def leftovers(rng, scale):
    return _analysed(_in_villages(rng, 16 * scale, 7, match_on="x"))


def leftovers_four_arms(rng, scale):
    return _analysed(_in_villages(rng, 16 * scale, 15, range(4), match_on="x"))


def leftovers_attrition(rng, scale):
    design = _in_villages(rng, 16 * scale, 7, match_on="x")
    return _analysed(design, rng.random(len(design.frame)) < 0.15)


def leftovers_covariate(rng, scale):
    return _analysed(_in_villages(rng, 16 * scale, 7, match_on="x"), covariates="z")


def leftovers_clusters(rng, scale):
    schools = _baseline(rng, 112 * scale, 7).rename(columns={"id": "school"})
    pupils = schools.loc[schools.index.repeat(rng.integers(3, 10, len(schools)))]
    pupils = pupils.assign(
        id=range(len(pupils)), y0=pupils["y0"] + rng.normal(size=len(pupils))
    ).reset_index(drop=True)
    design = mt.randomize(
        pupils,
        [0, 1],
        match_on="x",
        within="village",
        cluster="school",
        id="id",
        rng=rng,
    )
    return _analysed(design)


def leftovers_balanced(rng, scale):
    return _analysed(
        _in_villages(rng, 16 * scale, 11, range(3), match_on="x", leftovers="balanced")
    )


def strata_balanced(rng, scale):
    return _analysed(_in_villages(rng, 12 * scale, 14, range(3), leftovers="balanced"))


def batches(rng, scale):
    """Three batches, each with an odd number of pairs, a leftover and its own level."""
    size = 32 * scale + 3
    first, *later = (
        _baseline(rng, size, first_id=n * size).eval(f"y0 = y0 + {n}") for n in range(3)
    )
    design = mt.randomize(first, [0, 1], match_on="x", id="id", rng=rng)
    for batch in later:
        design = design.extend(batch, rng=rng)
    return _analysed(design)


def totals_matched(rng, scale):
    baseline = _baseline(rng, 203 * scale)
    return _analysed(
        mt.randomize(
            baseline, [0, 1], totals={1: 60 * scale}, match_on="x", id="id", rng=rng
        )
    )


def totals_strata(rng, scale):
    return _analysed(_in_villages(rng, 12 * scale, 17, totals={1: 61 * scale}))


def caliper(rng, scale):
    """The caliper shuts out the upper tail, where the effect is largest."""
    baseline = _baseline(rng, 120 * scale)
    limit = {"x": 0.1 / scale}
    return _analysed(
        mt.randomize(baseline, [0, 1], match_on="x", caliper=limit, id="id", rng=rng)
    )


def apart(rng, scale):
    """Each four units adjacent in the covariate are a household."""
    baseline = _baseline(rng, 100 * scale)
    baseline["home"] = (baseline["x"].rank() - 1) // 4
    return _analysed(
        mt.randomize(baseline, [0, 1], match_on="x", apart="home", id="id", rng=rng)
    )


SCHEMES = {
    "leftovers": leftovers,
    "leftovers, four arms": leftovers_four_arms,
    "leftovers, attrition": leftovers_attrition,
    "leftovers, covariate": leftovers_covariate,
    "leftovers, clusters": leftovers_clusters,
    "balanced leftovers, matched": leftovers_balanced,
    "balanced leftovers, strata": strata_balanced,
    "batches": batches,
    "totals, matched": totals_matched,
    "totals, strata": totals_strata,
    "caliper": caliper,
    "apart": apart,
}
