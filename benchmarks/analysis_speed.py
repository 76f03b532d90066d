"""Time and memory from formula to standard errors, beside pyfixest and statsmodels.

All rows are simulated, and shuffled. Text is held differently where pyarrow is
installed, so run this both with it and without.
"""

import tracemalloc
from functools import partial
from importlib.util import find_spec

import numpy as np
import pandas as pd
import pyfixest
import statsmodels.formula.api as smf
from common import best_time, best_times, print_header, print_row

import mtdesign as mt

TWO_COVARIATES = " + u + v"


def shuffled(n_rows, n_arms=2):
    rng = np.random.default_rng(0)
    block, arm = np.divmod(rng.permutation(n_rows), n_arms)
    y, u, v = rng.normal(size=(3, n_rows))
    y += u + v + block / n_rows
    return pd.DataFrame({"y": y, "arm": arm, "block": block, "u": u, "v": v})


def with_text_arms(data):
    names = pd.Series(["none", "cash", "in_kind", "loan"])
    return data.assign(arm=names.take(data.arm).array)


def with_text_ids(data):
    return data.assign(block=[f"pair{number}" for number in data.block])


def fit(data, covariates=""):
    formula = f"y ~ arm{covariates} + block(block)"
    return mt.MatchedTuplesModel.from_formula(formula, data).fit()


def errors(data, covariates=""):
    return fit(data, covariates).bse


def summary(data, covariates=""):
    return str(fit(data, covariates).summary())


def peer_errors(data, covariates=""):
    return pyfixest.feols(f"y ~ arm{covariates} | block", data).se()


def compare_pyfixest():
    pairs = shuffled(10**6)
    cases = {
        "integer blocks and arms": (errors, pairs, ""),
        "text arms": (errors, with_text_arms(pairs), ""),
        "four text arms": (errors, with_text_arms(shuffled(10**6, 4)), ""),
        "text block ids": (errors, with_text_ids(pairs), ""),
        "two covariates": (errors, pairs, TWO_COVARIATES),
        "fit and `summary()`": (summary, pairs, ""),
        "the same with two covariates": (summary, pairs, TWO_COVARIATES),
    }
    where = "with" if find_spec("pyarrow") else "without"
    print_header(f"1,000,000 rows, {where} pyarrow", "ms", "pyfixest", "times as fast")
    for name, (work, *arguments) in cases.items():
        own, peer = best_times(*(partial(f, *arguments) for f in (work, peer_errors)))
        print_row(name, f"{1000 * own:.0f}", f"{1000 * peer:.0f}", f"{peer / own:.1f}")


def compare_dummies():
    data = shuffled(3000)
    own = best_time(partial(errors, data), 30)
    peer = best_time(lambda: smf.ols("y ~ arm + C(block)", data).fit().bse, 3)
    print_header("rows", "ms", "statsmodels with block dummies", "times as fast")
    print_row("3,000", f"{1000 * own:.1f}", f"{1000 * peer:.0f}", f"{peer / own:.0f}")


def compare_sizes():
    million, large = shuffled(10**6), shuffled(10**7)
    print_header("10,000,000 rows", "time over 1,000,000", "extra bytes a row")
    for name, covariates in {
        "no covariates": "",
        "two covariates": TWO_COVARIATES,
    }.items():
        one, ten = best_times(
            *(partial(errors, d, covariates) for d in (million, large))
        )
        tracemalloc.start()
        errors(large, covariates)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        print_row(name, f"{ten / one:.1f}", f"{peak / len(large):.0f}")
    one, ten = best_times(
        *(partial(np.negative, d.y.to_numpy()) for d in (million, large))
    )
    print_row("NumPy negating one column", f"{ten / one:.1f}", 8)


def main():
    compare_pyfixest()
    compare_dummies()
    compare_sizes()


if __name__ == "__main__":
    main()
