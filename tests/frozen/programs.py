"""Programs written against release 0.1.0, each returning the numbers that it prints.

`release_0_1_0.json` holds what they gave at commit 0e92faa. To make it again, run this
file with that commit's package on the path. Results that the changelog lists as
corrected are not here.
"""

import json
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import mtdesign as mt

STORED = Path(__file__).with_name("release_0_1_0.json")
NAIVE = ["nonrobust", "HC0", "HC1", "CR", "PCVE", "FE-nonrobust", "FE-HC1", "FE-CR"]
FORMS = ["exact", "exact-arm", "exact-contrast"]
SMALL = ["exact-small"]


def simulated(blocks, members=1, lost=0.0):
    rng = np.random.default_rng(len(blocks))
    arms = [rng.permutation(np.repeat(range(len(c)), c)) for c in blocks]
    block = np.repeat(range(len(arms)), list(map(len, arms)))
    n = len(block)
    units = pd.DataFrame({"b": block, "t": np.concatenate(arms), "c": range(n)})
    units["x"], units["n"] = np.sort(rng.normal(size=n)), rng.integers(9, 60, n)
    units["gone"] = rng.random(n) < lost
    rows = units.loc[units.index.repeat(members)].reset_index(drop=True)
    rows["z"], rows["v"], noise = rng.normal(size=(3, len(rows)))
    rows["took"] = (rows.t > 0) * (rows.v < 1) * 1
    rows["f"], rows["g"] = rows.t // 2, rows.t % 2
    rows["y"] = (rows.x * (1 + rows.t) + rows.took + rows.z + noise).mask(rows.gone)
    return rows.sample(frac=1, random_state=0)


def numbers(results):
    parts = [results.params, results.cov_params(), results.conf_int(), results.pvalues]
    return np.concatenate([np.ravel(part) for part in parts])


def analysis(model, formula, data, methods, redraw=True, by=None, **options):
    built = model.from_formula(formula, data(), **options)
    fits = [built.fit(method) for method in methods]
    fits = [fit.by(by) for fit in fits] if by else fits
    found = [numbers(fit) for fit in fits] + [fits[0].arm_means]
    if "takeup" not in options:
        level = np.eye(len(built.fit().arm_means))[-1]
        found.append(numbers(built.fit().contrast(level)))
    if redraw:
        test = fits[0].randomization_test(n_resamples=1200, rng=3)
        found += [test.pvalue, test.statistic, test.null_distribution.iloc[::100]]
    return np.concatenate([np.ravel(part) for part in found])


def joint():
    model = mt.MatchedTuplesModel.from_formula(PLAIN, simulated([(1, 1, 1)] * 150))
    fits = [model.fit(method) for method in (*FORMS, *SMALL, "HC1", "nonrobust")]
    tests = [fit.wald_test() for fit in fits] + [fits[0].by("v > 0").equality_test()]
    return [[test.statistic, test.pvalue] for test in tests]


def pooled():
    main, pilot = (
        mt.MatchedTuplesModel.from_formula(PLAIN, simulated([(1, 1)] * n)).fit()
        for n in (60, 14)
    )
    return numbers(main.pool(pilot))


def baseline(n):
    rng = np.random.default_rng(n)
    frame = pd.DataFrame(rng.normal(size=(n, 3)), columns=["x", "z", "v"])
    frame["id"], frame["village"] = rng.permutation(n), rng.integers(n // 5, size=n)
    return frame.assign(region=rng.choice(["n", "s", "e"], n))


def drawn(n, *arms, blocking=None, **options):
    frame = baseline(n)
    if blocking is not None:
        options["blocks"] = blocking(frame)
    new = mt.randomize(frame, *arms, rng=11, **options).frame.iloc[:, frame.shape[1] :]
    return [pd.factorize(new[name].astype(float), sort=True)[0] for name in new]


def from_pilot(frame, **options):
    pilot = simulated([(1, 1)] * 20)
    return mt.match_from_pilot(frame, "y ~ t + x + z", pilot, **options)


def simulation():
    table = mt.simulate(
        baseline(60),
        {"pairs": mt.Scheme("matched", "x"), "strata": mt.Scheme("strata", "x")},
        "z",
        effects={0: 0, 1: 0.3},
        procedures=["exact", "HC1", "randomization"],
        n_simulations=6,
        rng=2,
    )
    return table[["bias", "mse", "length"]]


def power(**options):
    return mt.solve_power(effect=0.3, power=0.8, r2=0.5, **options).table


PLAIN, ADJUSTED = "y ~ t + block(b)", "y ~ t + z + v + block(b)"
SIZED = " + cluster(c, size=n)"
tuples = partial(analysis, mt.MatchedTuplesModel)
clusters = partial(analysis, mt.ClusterPairsModel)
strata = partial(analysis, mt.StratifiedModel)
pairs = partial(simulated, [(1, 1)] * 41)
mixed = partial(simulated, [(1, 1, 1), (2, 1, 1), (1, 1, 1), (2, 2, 2)] * 9)
large = partial(simulated, [(40, 40, 40), (60, 30, 30), (30, 50, 40)])
even = partial(simulated, [(30, 30)] * 4)
EVERY = FORMS + SMALL + NAIVE
LARGE = FORMS + NAIVE

PROGRAMS = {
    "pairs": partial(tuples, PLAIN, pairs, [*EVERY, "exact-sum"]),
    "few pairs": partial(tuples, PLAIN, partial(simulated, [(1, 1)] * 8), EVERY),
    "pairs, adjusted": partial(tuples, ADJUSTED, pairs, EVERY),
    "pairs, lost": partial(tuples, PLAIN, partial(pairs, lost=0.15), LARGE),
    "pairs, whole": partial(
        tuples, ADJUSTED, partial(pairs, lost=0.15), EVERY, missing="drop-block"
    ),
    "pairs, absent": partial(tuples, PLAIN, lambda: pairs(lost=0.1).dropna(), LARGE),
    "pairs, by": partial(tuples, PLAIN, pairs, LARGE, by="v > 0"),
    "pairs, take-up": partial(tuples, ADJUSTED, pairs, EVERY, takeup="took"),
    "pairs, match_on": partial(tuples, PLAIN, pairs, EVERY, match_on="x + z"),
    "mixed": partial(tuples, PLAIN, mixed, EVERY),
    "mixed, adjusted": partial(tuples, ADJUSTED, mixed, EVERY),
    "mixed, lost": partial(tuples, PLAIN, partial(mixed, lost=0.1), LARGE),
    "factorial": partial(
        analysis,
        mt.FactorialBlocked,
        "y ~ f * g + z + block(b)",
        partial(simulated, [(1, 1, 1, 1)] * 30),
        EVERY,
        factors=["f", "g"],
    ),
    "clusters": partial(clusters, PLAIN + SIZED, partial(pairs, 3), FORMS + NAIVE),
    "clusters, lost": partial(
        clusters, PLAIN + SIZED, partial(pairs, 3, 0.1), FORMS + NAIVE
    ),
    "clusters, equal": partial(
        clusters, ADJUSTED + SIZED, partial(pairs, 3), EVERY, estimand="equal-weighted"
    ),
    "clusters, totals": partial(
        clusters, ADJUSTED + SIZED, partial(pairs, 3), FORMS, adjustment="totals"
    ),
    "strata": partial(strata, PLAIN, large, ["exact", *SMALL, *NAIVE, "SAT-HC1"]),
    "strata, adjusted": partial(strata, ADJUSTED, large, ["exact", *NAIVE, "SAT-HC1"]),
    "strata, lost": partial(strata, PLAIN, partial(large, lost=0.1), ["exact", *SMALL]),
    "strata, take-up": partial(strata, PLAIN, even, ["exact", *SMALL], takeup="took"),
    "strata, clusters": partial(strata, PLAIN + SIZED, partial(even, 2), ["exact"]),
    "strata, fixed effects": partial(
        strata, ADJUSTED, even, ["exact", *SMALL], estimator="fixed-effects"
    ),
    "joint tests": joint,
    "pooled": pooled,
    "draw, complete": partial(drawn, 51, [0, 1, 2]),
    "draw, coins": partial(drawn, 50, {0: 2, 1: 1}, method="bernoulli"),
    "draw, strata": partial(drawn, 90, [0, 1, 2, 3], within="region", id="id"),
    "draw, shares": partial(drawn, 90, [0, 1], within="region", shares={"n": [3, 1]}),
    "draw, sorted": partial(drawn, 61, [0, 1], match_on="x", id="id"),
    "draw, pairs": partial(drawn, 601, [0, 1], match_on="x + z + v", id="id"),
    "draw, within": partial(drawn, 121, [0, 1], match_on="x + z", within="region"),
    "draw, triples": partial(drawn, 91, [0, 1, 2], match_on="x + z", metric="rank"),
    "draw, unassigned": partial(
        drawn, 91, [0, 1], match_on="x + z", replicates=2, leftovers="unassigned"
    ),
    "draw, factorial": partial(drawn, 82, factors=["a", "b"], match_on="x + z"),
    "draw, clusters": partial(
        drawn, 200, [0, 1], match_on="x", cluster="village", match_on_size=True
    ),
    "draw, column": partial(drawn, 80, [0, 1], blocks="region", id="id"),
    "draw, blocking": partial(
        drawn, 80, [0, 1], blocking=lambda f: mt.match(f, "x + z"), id="id"
    ),
    "draw, pilot": partial(drawn, 80, [0, 1], blocking=from_pilot),
    "draw, pilot's third": partial(
        drawn, 81, [0, 1], blocking=partial(from_pilot, treated_fraction=1 / 3)
    ),
    "simulation": simulation,
    "power": power,
    "power, clusters": partial(power, cluster_size=30, icc=0.1, size_cv=0.4),
}


def run(program):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mt.MtdesignWarning)
        return np.ravel(np.asarray(program(), dtype=float))


def store(programs, path, version):
    assert mt.__version__ == version
    lines = [
        f'"{name}": [{", ".join(f"{value:.12g}" for value in run(program))}]'
        for name, program in programs.items()
    ]
    text = "{\n" + ",\n".join(lines).replace("nan", "NaN") + "\n}\n"
    json.loads(text)
    path.write_text(text)


if __name__ == "__main__":
    store(PROGRAMS, STORED, "0.1.0")
