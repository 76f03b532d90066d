"""`solve_power` against `simulate`, at the effect that should give 80% power."""

import argparse
import warnings
from functools import partial

import numpy as np
import pandas as pd
from common import print_header, print_row, workers

import mtdesign as mt

CLUSTERS = {"cluster_size": 50, "icc": 0.2, "size_cv": 0.6}
SETTINGS = {
    "pairs": {},
    "pairs, effect varying": {"effect_sd": 1.0},
    "two controls in four": {
        "arms": {"none": 2, "cash": 1, "loan": 1},
        "effect_sd": 0.5,
    },
    "pairs, deviations 1 and 2": {"sd": {0: 1, 1: 2}},
    "pairs, 60% take-up": {"takeup": 0.6},
    "pairs, 20% lost": {"attrition": 0.2},
    "2 x 2 factorial": {"factors": ["a", "b"]},
    "cluster pairs": CLUSTERS,
    "cluster pairs matched on size too": CLUSTERS | {"match_on_size": True},
}
FEW_BLOCKS = {
    "pairs, r2 of 0.9": {"r2": 0.9},
    "three arms": {"arms": {"none": 1, "cash": 1, "loan": 1}},
    "two of each arm": {"arms": {0: 2, 1: 2}},
}


def population(n_units, effect, setting, rng):
    """Outcomes of variance 1. Turning the treated arm's slope makes the effect vary."""
    x, other, noise, within = rng.normal(size=(4, n_units))
    r2 = setting["r2"]
    turn = np.arccos(1 - setting.get("effect_sd", 0) ** 2 / (2 * r2))
    index = np.cos(turn) * x + np.sin(turn) * other
    y0, y1 = (np.sqrt(r2) * part + np.sqrt(1 - r2) * noise for part in (x, index))
    size = rng.choice([20, 80], n_units)
    if "icc" in setting:
        y0 = y1 = np.sqrt(0.2) * y0 + np.sqrt(0.8 / size) * within
    complies = rng.random(n_units) < setting.get("takeup", 1)
    y1 = y1 * setting.get("sd", {1: 1})[1] + effect * complies
    frame = pd.DataFrame(
        {
            "id": range(n_units),
            "x": x,
            "other": other,
            "size": size,
            "complies": complies,
        }
    )
    lost = rng.random(n_units) < setting.get("attrition", 0)
    return frame.assign(y0=np.where(lost, np.nan, y0), y1=np.where(lost, np.nan, y1))


def simulated_power(setting, plan, procedure, n_draws, pool):
    """Simulate the designs that are rows of the plan, at the first one's effect."""
    arms = list(setting.get("arms", (0, 1)))
    treated = arms[1:2]
    if "factors" in setting:
        arms = [(0, 0), (0, 1), (1, 0), (1, 1)]
        treated = arms[2:]
    counts = {"arms": setting["arms"]} if "arms" in setting else {}
    on = "x + other" if "effect_sd" in setting else "x"
    designs = {
        "matched": mt.Scheme(
            "matched", on, match_on_size="match_on_size" in setting, **counts
        ),
        "complete": mt.Scheme("complete", **counts),
    }
    table = mt.simulate(
        partial(population, plan.n_units.iloc[0], plan.effect.iloc[0], setting),
        {name: designs[name] for name in plan.index},
        {arm: "y1" if arm in treated else "y0" for arm in arms},
        takeup={1: "complies"} if "takeup" in setting else None,
        factors=setting.get("factors"),
        **({"cluster": "id", "cluster_size": "size"} if "icc" in setting else {}),
        procedures=[procedure],
        n_simulations=n_draws,
        rng=0,
        executor=pool,
    )
    return table.power.groupby("design").first()


def many_blocks(pool, n_draws=1000):
    print_header(
        "design", "matched: formula", "simulated", "complete: formula", "simulated"
    )
    for name, setting in SETTINGS.items():
        setting = {"r2": 0.5} | setting
        solve = partial(mt.solve_power, n_blocks=150, **setting)
        plan = solve(effect=solve(power=0.8).effect).table
        simulated = simulated_power(setting, plan, "exact", n_draws, pool)
        print_row(
            name,
            *(f"{p[d]:.3f}" for d in plan.index for p in (plan.power, simulated)),
        )
    print_error(n_draws)


def few_blocks(pool, n_draws=2000, counts=(8, 20)):
    """Print what the default says, and exact-small's power, where use_t says 0.8."""
    kinds = ("default", "simulated")
    print_header("design", *(f"{n} blocks: {kind}" for n in counts for kind in kinds))
    for name, setting in (SETTINGS | FEW_BLOCKS).items():
        setting, cells = {"r2": 0.5} | setting, []
        for n_blocks in counts:
            solve = partial(mt.solve_power, n_blocks=n_blocks, **setting)
            plan = solve(power=0.8, use_t=True)
            simulated = simulated_power(
                setting, plan.table[:1], "exact-small", n_draws, pool
            )
            cells += [solve(effect=plan.effect).power, simulated["matched"]]
        print_row(name, *(f"{power:.3f}" for power in cells))
    print_error(n_draws)


def print_error(n_draws):
    print(f"\n{n_draws:,} draws each; Monte Carlo error about {0.4 / n_draws**0.5:.3f}")


def main():
    parts = {"many": many_blocks, "few": few_blocks}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts, help="many blocks, or few")
    only = parser.parse_args().only
    warnings.simplefilter("ignore", mt.MtdesignWarning)
    with workers() as pool:
        for name in [only] if only else parts:
            parts[name](pool)


if __name__ == "__main__":
    main()
