"""Time and memory from formula to standard errors, against pyfixest and statsmodels."""

import tracemalloc

import numpy as np
import pandas as pd
import pyfixest
import statsmodels.formula.api as smf
from common import best_time, print_header, print_target

import mtdesign as mt


def shuffled(n_rows, arms=("control", "treated")):
    rng = np.random.default_rng(0)
    rows = rng.permutation(n_rows // len(arms) * len(arms))
    block, arm = np.divmod(rows, len(arms))
    names = pd.Series(arms).take(arm).reset_index(drop=True)
    y, z = rng.normal(size=(2, len(rows)))
    return pd.DataFrame(
        {"y": y + z + block / n_rows, "arm": names, "block": block, "z": z}
    )


def ours(data, covariates=""):
    return (
        mt.MatchedTuplesModel.from_formula(f"y ~ arm{covariates} + block(block)", data)
        .fit()
        .bse
    )


def main():
    print_header("comparison", "measured", "target", "")
    for arms in (("control", "treated"), ("none", "cash", "in_kind", "loan")):
        data = shuffled(10**6, arms)
        own = best_time(lambda data=data: ours(data))
        peer = best_time(
            lambda data=data: pyfixest.feols("y ~ arm | block", data).se(), 3
        )
        what = f"1,000,000 rows, {len(arms)} arms, against pyfixest"
        print_target(
            what, f"{peer / own:.1f} times as fast ({own:.2f} s)", 3, peer >= 3 * own
        )

    small = shuffled(3000)
    own = best_time(lambda: ours(small), 30)
    peer = best_time(lambda: smf.ols("y ~ arm + C(block)", small).fit().bse, 3)
    measured = f"{peer / own:.0f} times as fast ({1000 * own:.1f} ms)"
    print_target(
        "3,000 rows, against statsmodels with block dummies",
        measured,
        200,
        peer >= 200 * own,
    )

    million, large = shuffled(10**6), shuffled(10**7)
    for covariates, what in (
        ("", "10,000,000 rows against 1,000,000"),
        (" + z", "the same with a covariate"),
    ):
        one, ten = (
            best_time(lambda d=d, c=covariates: ours(d, c)) for d in (million, large)
        )
        print_target(
            what, f"{ten / one:.1f} times the time", "at most 15", ten <= 15 * one
        )
    tracemalloc.start()
    ours(large)
    per_row = tracemalloc.get_traced_memory()[1] / len(large)
    print_target(
        "extra memory at 10,000,000 rows",
        f"{per_row:.0f} bytes a row",
        "under 150",
        per_row < 150,
    )


if __name__ == "__main__":
    main()
