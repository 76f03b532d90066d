"""Bai (2020): Table 2.1's median loss ratios, the pooled test's size, and Model MM."""

import numpy as np
import pandas as pd
from common import print_header, print_row, repeat, workers
from paper_models import (
    PILOT_MODELS,
    number,
    pilot_experiment,
    pilot_index,
    pilot_model,
)

import mtdesign as mt

N_DRAWS = 500
# Plug-in, penalized and Euclidean, by model.
TABLE_2_1 = {
    1: (8.46, 5.76, 35.86),
    2: (5.34, 5.96, 86.24),
    3: (68.97, 14.04, 35.55),
    4: (43.88, 15.49, 87.50),
    5: (116.62, 103.72, 501.70),
    6: (342.09, 150.88, 265.06),
}
FORMULA = "y ~ arm + x1 + x2"
# The units, the pilot's regression, and a factor on each loss. The second is what the
# printed figures imply; see docs/replication.md.
READINGS = {
    "as described": (200, "y ~ 0 + arm + x1 + x2", (1, 1, 1)),
    "as implied": (400, FORMULA, (1, 2, 2)),
}


def loss_ratios(rng, model, n_units, formula, factors):
    data, pilot = pilot_model(model, rng, n_units), pilot_experiment(model, rng)
    index = pilot_index(model, data)
    blockings = [
        mt.match_from_pilot(data, formula, pilot, method="plugin"),
        mt.match_from_pilot(data, formula, pilot, method="penalized"),
        mt.match(data, "x1 + x2", metric="euclidean"),
    ]
    oracle = mt.blocking_loss(mt.match(data.assign(g=index), "g"), index)
    losses = [mt.blocking_loss(blocking, index) for blocking in blockings]
    return np.multiply(losses, factors) / oracle


def print_medians(pool, name, reading):
    print_header(f"model, {name}", "plug-in", "penalized", "Euclidean")
    for stream, model in enumerate(PILOT_MODELS, 1):
        ratios = repeat(pool, loss_ratios, N_DRAWS, model, *reading, stream=stream)
        # Half the span of the order statistics one standard error from the median.
        step = 0.5 / np.sqrt(N_DRAWS)
        low, median, high = np.quantile(ratios, [0.5 - step, 0.5, 0.5 + step], axis=0)
        cells = zip(median, (high - low) / 2, TABLE_2_1[number(model)], strict=True)
        print_row(model, *(f"{m:.2f} ± {e:.2f} ({p:.2f})" for m, e, p in cells))


def pooled_rejects(rng, n_pilot, fraction):
    data, pilot = (
        pilot_model(3, rng, 201 if fraction != 0.5 else 200),
        pilot_experiment(3, rng, n_pilot),
    )
    blocking = mt.match_from_pilot(
        data, FORMULA, pilot, method="plugin", treated_fraction=fraction
    )
    design = mt.randomize(data, [0, 1], blocks=blocking, rng=rng)
    design.frame["y"] = np.where(design.frame.arm, data.y1, data.y0)
    pilot_fit = mt.StratifiedModel(pilot.y, pilot.arm, np.zeros(n_pilot)).fit()
    return design.model("y").fit().pool(pilot_fit).pvalues.iloc[0] < 0.05


def model_mm(rng, spread):
    data = pd.DataFrame(
        {"x1": np.arange(24) >= 8, "x2": rng.normal(size=24)}, dtype=float
    )
    coefficients = mt.BoundedLinear([1, 1 - spread[1]], [1 + spread[0], 1 + spread[1]])
    pairs, bounded, merged = (
        mt.match_minimax(data, "x1 + x2", coefficients, method=method)
        for method in ("pairs", "bounded", "hierarchical")
    )
    best = bounded.worst_case_loss
    return (
        pairs.is_optimal and bounded.is_optimal,
        pairs.worst_case_loss / best,
        merged.worst_case_loss / best,
    )


def main():
    with workers() as pool:
        for name, reading in READINGS.items():
            print_medians(pool, name, reading)

        print_header("pilot's units", "treated fraction", "size of the pooled 5% test")
        for n_pilot, fraction in ((20, 1 / 2), (100, 1 / 2), (100, 1 / 3)):
            size = repeat(
                pool, pooled_rejects, 4 * N_DRAWS, n_pilot, fraction, stream=n_pilot
            ).mean()
            print_row(n_pilot, f"{fraction:.2f}", f"{size:.1%}")

        print_header(
            "Model MM, gamma",
            "proved optimal",
            "pairs / bounded",
            "hierarchical / bounded",
        )
        for stream, spread in enumerate(((0.5, 0.5), (2, 2), (0, 2), (2, 0))):
            proved, pairs, merged = repeat(pool, model_mm, 25, spread, stream=stream).T
            print_row(
                spread,
                f"{proved.sum():.0f} of 25",
                *(f"{r.mean():.3f} (at most {r.max():.3f})" for r in (pairs, merged)),
            )


if __name__ == "__main__":
    main()
