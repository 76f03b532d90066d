"""`solve_power` against `simulate`, at the effect that should give 80% power."""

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
    "2 x 2 factorial": {"factors": ["a", "b"]},
    "cluster pairs": CLUSTERS,
    "cluster pairs matched on size too": CLUSTERS | {"match_on_size": True},
}


def population(n_units, effect_sd, clustered, rng):
    """Outcomes of variance 1. Turning the treated arm's slope makes the effect vary."""
    x, other, noise, within = rng.normal(size=(4, n_units))
    turn = np.arccos(1 - effect_sd**2 / (2 * R2))
    index = np.cos(turn) * x + np.sin(turn) * other
    y0, y1 = (np.sqrt(R2) * part + np.sqrt(1 - R2) * noise for part in (x, index))
    size = rng.choice([20, 80], n_units)
    if clustered:
        y0 = y1 = np.sqrt(0.2) * y0 + np.sqrt(0.8 / size) * within
    return pd.DataFrame(
        {"id": range(n_units), "x": x, "other": other, "size": size, "y0": y0, "y1": y1}
    )


def main():
    print_header(
        "design", "matched: formula", "simulated", "complete: formula", "simulated"
    )
    with workers() as pool:
        for name, setting in SETTINGS.items():
            effect = mt.solve_power(
                n_blocks=N_BLOCKS, power=0.8, r2=R2, **setting
            ).effect
            plan = mt.solve_power(
                n_blocks=N_BLOCKS, effect=effect, r2=R2, **setting
            ).table
            arms = list(setting.get("arms", (0, 1)))
            treated = arms[1:2]
            if "factors" in setting:
                arms = [(0, 0), (0, 1), (1, 0), (1, 1)]
                treated = arms[2:]
            clustered, effect_sd = "icc" in setting, setting.get("effect_sd", 0)
            counts = {"arms": setting["arms"]} if "arms" in setting else {}
            on = "x + other" if effect_sd else "x"
            table = mt.simulate(
                partial(population, plan.n_units.iloc[0], effect_sd, clustered),
                {
                    "matched": mt.Scheme(
                        "matched",
                        on,
                        match_on_size="match_on_size" in setting,
                        **counts,
                    ),
                    "complete": mt.Scheme("complete", **counts),
                },
                {arm: "y1" if arm in treated else "y0" for arm in arms},
                effects=dict.fromkeys(treated, effect),
                factors=setting.get("factors"),
                truth=dict.fromkeys(arms, 0),
                **({"cluster": "id", "cluster_size": "size"} if clustered else {}),
                n_simulations=N_DRAWS,
                rng=0,
                executor=pool,
            )
            simulated = table.power.groupby("design").first()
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
