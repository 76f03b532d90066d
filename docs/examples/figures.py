"""Draw the four kinds of plot, from simulated data, into the folder given."""

import sys
from pathlib import Path

import mtdesign as mt

folder = Path(sys.argv[1] if len(sys.argv) > 1 else ".")
firms = mt.datasets.matched_tuples()
results = mt.MatchedTuplesModel.from_formula(
    "profit ~ arm + block(quad)", firms, control="none"
).fit("exact-small")
design = mt.randomize(
    mt.datasets.baseline(),
    ["none", "cash", "in_kind"],
    match_on="income + age + sector",
    rng=0,
)
plots = {
    "effects": results.plot(),
    "randomization": results.randomization_test(rng=0).plot(),
    "balance": design.plot(),
    "power": mt.solve_power(effect=0.25, power=0.8, r2=0.5).plot(),
}
for name, ax in plots.items():
    ax.figure.savefig(folder / f"{name}.png", dpi=110)
