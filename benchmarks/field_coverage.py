"""Coverage of 95% intervals in field conditions, with about 200 blocks.

Units are sorted on x and blocked in order, and the effect is 1 + x, so it varies with
the matching covariate. Every true effect is known in closed form.
"""

import numpy as np
import pandas as pd
from common import print_header, print_row, repeat, workers

import mtdesign as mt

N_DRAWS = 3000
METHODS = ("exact", "exact-small", "HC1", "FE-HC1")
PAIRS = [(1, 1)] * 200


def draw(rng, blocks):
    arms = [np.repeat(np.arange(len(counts)), counts) for counts in blocks]
    block = np.repeat(np.arange(len(arms)), list(map(len, arms)))
    arm = np.concatenate(arms)[np.lexsort((rng.random(len(block)), block))]
    x, z, noise = rng.normal(size=(3, len(arm)))
    x.sort()
    y = 2 * x + z + (arm > 0) * (1 + x) + noise * (1 + 0.5 * (arm > 0))
    return pd.DataFrame({"block": block, "arm": arm, "x": x, "z": z, "y": y})


def tuples(data, extra="", **options):
    return mt.MatchedTuplesModel.from_formula(
        f"y ~ arm{extra} + block(block)", data, **options
    )


def attrition(rng):
    data = draw(rng, PAIRS)
    data.loc[rng.random(len(data)) < 0.1 + 0.2 * data.arm, "y"] = np.nan
    return tuples(data), None, 1


def selective_attrition(rng):
    """Half of the treated with x > 0 are lost, so the respondents' mean x is lower."""
    data = draw(rng, PAIRS)
    data.loc[(data.arm == 1) & (data.x > 0) & (rng.random(len(data)) < 0.5), "y"] = (
        np.nan
    )
    return tuples(data.dropna()), None, 1 - np.sqrt(2 / np.pi)


def attrition_and_adjustment(rng):
    data = draw(rng, PAIRS)
    data.loc[rng.random(len(data)) < 0.1 + 0.2 * data.arm, "y"] = np.nan
    return tuples(data, " + z"), None, 1


def mixed_sizes(rng):
    kinds = [(1, 1), (1, 1), (2, 1), (2, 2), (1, 3)]
    return tuples(draw(rng, [kinds[k] for k in rng.integers(5, size=200)])), None, 1


def adjustment(rng):
    return tuples(draw(rng, [(1, 1, 1)] * 200), " + z + I(z**2)"), None, 1


def subgroups(rng):
    """The subgroup z <= 0 cuts across the pairs."""
    return tuples(draw(rng, PAIRS)), "z > 0", 1


def subgroup_difference(rng):
    return tuples(draw(rng, PAIRS)), "z > 0", None


def noncompliance(rng):
    """Those with high z, and so high outcomes, refuse."""
    data = draw(rng, PAIRS)
    took = data.arm * (data.z < 0.5)
    data = data.assign(took=took, y=data.y - (data.arm - took) * (1 + data.x))
    return tuples(data, takeup="took"), None, 1


def clustered(rng, blocks):
    """Three members measured; the effect grows with size, which averages 50."""
    data = draw(rng, blocks)
    data["size"] = 20 + 60 * (rng.random(len(data)) < 0.5)
    data["y"] += data.arm * data["size"] / 50
    data = data.loc[data.index.repeat(3)].rename_axis("school").reset_index()
    data["y"] += rng.normal(size=len(data))
    return "y ~ arm + block(block) + cluster(school, size=size)", data


SIZE_WEIGHTED = 1 + (20**2 + 80**2) / 2 / 50**2


def lost_clusters(rng):
    formula, data = clustered(rng, PAIRS)
    lost = rng.random(400)[data.school] < 0.05 + 0.15 * data.arm
    return (
        mt.ClusterPairsModel.from_formula(formula, data.assign(y=data.y.mask(lost))),
        None,
        SIZE_WEIGHTED,
    )


def many_clustered_strata(rng):
    return (
        mt.StratifiedModel.from_formula(*clustered(rng, [(6, 6), (8, 4)] * 100)),
        None,
        SIZE_WEIGHTED,
    )


def few_clustered_strata(rng):
    return (
        mt.StratifiedModel.from_formula(*clustered(rng, [(20, 20), (28, 12)] * 5)),
        None,
        SIZE_WEIGHTED,
    )


def adjusted_strata(rng):
    data = draw(rng, [(20, 20), (28, 12)] * 5)
    return mt.StratifiedModel.from_formula("y ~ arm + z + block(block)", data), None, 1


SETTINGS = {
    "attrition of 10% and 30% by arm": attrition,
    "attrition on x in one arm, rows absent": selective_attrition,
    "attrition with adjustment": attrition_and_adjustment,
    "blocks of 2, 3 and 4 with differing shares": mixed_sizes,
    "adjustment in triples": adjustment,
    "a subgroup across pairs": subgroups,
    "the difference of two subgroups": subgroup_difference,
    "noncompliance": noncompliance,
    "cluster pairs, 5% and 20% of clusters lost": lost_clusters,
    "200 strata of 12 clusters": many_clustered_strata,
    "10 strata of 40 clusters": few_clustered_strata,
    "10 strata of 40 units, adjusted": adjusted_strata,
}


def covers(rng, setting):
    model, by, truth = setting(rng)
    fits = [
        model.fit(method) if by is None else model.fit(method).by(by)
        for method in METHODS
    ]
    if truth is None:
        return [fit.equality_test().pvalue > 0.05 for fit in fits]
    return [
        low <= truth <= high for low, high in (fit.conf_int().iloc[0] for fit in fits)
    ]


def main():
    print_header("setting", *(f"`{method}`" for method in METHODS))
    with workers() as pool:
        for stream, (name, setting) in enumerate(SETTINGS.items()):
            shares = repeat(pool, covers, N_DRAWS, setting, stream=stream).mean(axis=0)
            flag = "" if 0.935 <= shares[0] <= 0.965 else " (outside 93.5% to 96.5%)"
            print_row(name + flag, *(f"{share:.1%}" for share in shares))
    print(
        f"\n{N_DRAWS:,} draws each; Monte Carlo error "
        f"{np.sqrt(0.05 * 0.95 / N_DRAWS):.2%}"
    )


if __name__ == "__main__":
    main()
