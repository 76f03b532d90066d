"""`solve_power` against `simulate`, at the effect that should give 80% power."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
from common import print_header, print_row, workers

import mtdesign as mt

N_BLOCKS, N_DRAWS, R2 = 150, 1000, 0.5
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


def population(n_units, effect, setting, rng):
    """Outcomes of variance 1. Turning the treated arm's slope makes the effect vary."""
    x, other, noise, within = rng.normal(size=(4, n_units))
    turn = np.arccos(1 - setting.get("effect_sd", 0) ** 2 / (2 * R2))
    index = np.cos(turn) * x + np.sin(turn) * other
    y0, y1 = (np.sqrt(R2) * part + np.sqrt(1 - R2) * noise for part in (x, index))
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


def simulated_power(setting, effect, n_units, pool):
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
        partial(population, n_units, effect, setting),
        designs,
        {arm: "y1" if arm in treated else "y0" for arm in arms},
        takeup={1: "complies"} if "takeup" in setting else None,
        factors=setting.get("factors"),
        **({"cluster": "id", "cluster_size": "size"} if "icc" in setting else {}),
        n_simulations=N_DRAWS,
        rng=0,
        executor=pool,
    )
    return table.power.groupby("design").first()


def main():
    warnings.simplefilter("ignore", mt.MtdesignWarning)
    print_header(
        "design", "matched: formula", "simulated", "complete: formula", "simulated"
    )
    with workers() as pool:
        for name, setting in SETTINGS.items():
            solve = partial(mt.solve_power, n_blocks=N_BLOCKS, r2=R2, **setting)
            effect = solve(power=0.8).effect
            plan = solve(effect=effect).table
            simulated = simulated_power(setting, effect, plan.n_units.iloc[0], pool)
            print_row(
                name,
                *(f"{p[d]:.3f}" for d in plan.index for p in (plan.power, simulated)),
            )
    print(
        f"\n{N_DRAWS:,} draws each; Monte Carlo error at most "
        f"{0.5 / np.sqrt(N_DRAWS):.3f}"
    )


if __name__ == "__main__":
    main()
