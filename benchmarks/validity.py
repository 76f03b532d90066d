"""The standing check: every design, feature and kind of data, at two sample sizes.

A cell holds if, allowing for Monte Carlo error, its first effect has

- bias under 0.15 of its spread;
- `exact-small` intervals that cover 93% to 97.5% of the time, or at least 93% where
  they are conservative by construction, and miss on neither side over 4.5%;
- a spread at most 1.1 times the unadjusted fit's, which halves when the sample is four
  times as large;
- with the other effects, an F test of size 2.5% to 7%;
- default `exact` intervals that, where they bring no warning, cover at least 92% and
  are at most 1.3 times too wide.

A cell that does not hold must warn in nine draws of ten. A notice of lost or pooled
units is no such warning, and one about `exact` excuses only the last point. The script
exits non-zero if any cell does neither.
"""

import argparse
import re
import sys
import warnings
import zlib
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import validity_families
import validity_grid
import validity_limits
from common import print_header, print_row, workers
from validity_field import FIELD
from validity_grid import Trial
from validity_hazards import HAZARDS
from validity_schemes import SCHEMES

import mtdesign as mt

SCALES = (1, 4)
# Standard errors of Monte Carlo slack. With some 3,000 comparisons, fewer would fail a
# sound library in most runs.
SLACK = 3.5
_DOUBT = re.compile("too (wide|narrow|small)|unreliable|biased|noisy|need not estimate")
_MEASURES = (
    *("error", "std_err", "covers", "too_low", "too_high"),
    *("rejects", "unadjusted", "ols", "warns"),
    *("default_std_err", "default_covers", "default_warns"),
)


def _doubts(step):
    """Run a step, and return its result and whether it cast doubt on the numbers."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = step()
    texts = [str(warning.message) for warning in caught]
    # The coins' notice says that the errors allow for them, so it excuses nothing.
    return result, any(
        _DOUBT.search(text) and "allow for" not in text for text in texts
    )


def _interval(trial, fit):
    """Return the first effect's error and standard error, and how its interval did."""
    truth = np.ravel(trial.truth)[0]
    if trial.is_bounded:
        row = fit.bounds().iloc[0]
        value, std_err, low, high = row.upper, row.upper_se, row.ci_lower, row.ci_upper
    else:
        value, std_err = fit.params.iloc[0], fit.bse.iloc[0]
        low, high = fit.conf_int().to_numpy()[0]
    return {
        "error": value - truth,
        "std_err": std_err,
        "covers": low <= truth <= high,
        "too_low": high < truth,
        "too_high": low > truth,
    }


def _estimate(trial, model, method):
    try:
        return trial.view(model().fit(method)).params.iloc[0] - np.ravel(trial.truth)[0]
    except mt.DesignError:
        return np.nan  # The regression does not give this estimand.


def measure(make, rng, scale):
    """Simulate one experiment, and return `_MEASURES`."""
    trial, model_warns = _doubts(lambda: make(rng, scale))
    trial = trial if isinstance(trial, Trial) else Trial(*trial)
    fit, warns = _doubts(lambda: trial.view(trial.model.fit(trial.method)))
    found = dict.fromkeys(_MEASURES, np.nan) | {"warns": warns or model_warns}
    found |= _interval(trial, fit)
    if trial.is_bounded:
        return found
    if 1 < np.size(trial.truth) == len(fit.params):
        found["rejects"] = (
            fit.f_test((np.eye(len(fit.params)), trial.truth)).pvalue < 0.05
        )
    if trial.unadjusted is not None:
        found["unadjusted"] = _estimate(trial, trial.unadjusted, "exact-small")
    found["ols"] = _estimate(trial, lambda: trial.model, "HC1")
    if trial.method == "exact-small" and trial.judges_default:
        default, warns = _doubts(lambda: trial.view(trial.model.fit()))
        interval = _interval(trial, default)
        found["default_std_err"] = interval["std_err"]
        found["default_covers"] = interval["covers"]
        found["default_warns"] = warns or model_warns
    return found


def simulate(name, make, scale, n_draws):
    """Return a row of measures for each draw. Seeds depend only on the cell's name."""
    rows, stream = [], zlib.crc32(name.encode())
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mt.MtdesignWarning)
        for draw in range(n_draws):
            try:
                rows.append(
                    measure(make, np.random.default_rng((stream, scale, draw)), scale)
                )
            except mt.MtdesignError:
                rows.append(dict.fromkeys(_MEASURES, np.nan))
    return pd.DataFrame(rows, dtype=float)


@dataclass
class Verdict:
    """One cell's figures at one size, and the conditions that it fails."""

    figures: dict
    faults: list


def _outside(draws, low, high):
    """Whether a share lies outside its range by more than Monte Carlo error."""
    draws = draws.dropna()
    slack = [SLACK * np.sqrt(p * (1 - p) / max(len(draws), 1)) for p in (low, high)]
    return len(draws) > 0 and not low - slack[0] <= draws.mean() <= high + slack[1]


def _default_misleads(draws, spread, slack):
    """Judge `exact` on the draws in which it did not warn, unless they are few."""
    quiet = draws[draws.default_warns == 0]
    if len(quiet) <= 0.1 * len(draws):
        return False
    too_wide = quiet.default_std_err.median() / spread > 1.3 * (1 + slack / np.sqrt(2))
    return too_wide or _outside(quiet.default_covers, 0.92, 1)


def judge(draws, smaller=None, conservative=False):
    """Judge one size's draws; `smaller` holds those of a quarter of the sample."""
    n, spread = draws.error.count(), draws.error.std()
    slack = SLACK / np.sqrt(max(n, 1))
    # A bound is not meant to be centred on the effect.
    is_bounded = conservative and draws.ols.count() == 0
    figures = {
        "bias / spread": np.nan if is_bounded else draws.error.mean() / spread,
        "std err / spread": np.sqrt((draws.std_err**2).mean()) / spread,
        "coverage": draws.covers.mean(),
        "misses below": draws.too_low.mean(),
        "misses above": draws.too_high.mean(),
        "over unadjusted": spread / draws.unadjusted.std(),
        "over OLS": spread / draws.ols.std(),
        "over smaller": np.nan if smaller is None else spread / smaller.error.std(),
        "joint size": draws.rejects.mean(),
        "warned": draws.warns.mean(),
        "`exact`: std err / spread": draws.default_std_err.median() / spread,
        "`exact`: coverage": draws.default_covers.mean(),
        "`exact`: warned": draws.default_warns.mean(),
    }
    # Two spreads of the same draws err together, as far as they are correlated.
    apart = (
        np.sqrt(1 - draws.error.corr(draws.unadjusted) ** 2)
        if draws.unadjusted.count()
        else 0
    )
    checks = {
        "bias": abs(figures["bias / spread"]) > 0.15 + slack,
        "coverage": _outside(draws.covers, 0.93, 1 if conservative else 0.975),
        "one tail": any(_outside(draws[t], 0, 0.045) for t in ("too_low", "too_high")),
        "adjustment": figures["over unadjusted"] > 1.1 * (1 + slack * apart),
        "root n": figures["over smaller"] > 0.5 * (1 + slack),
        "joint size": _outside(draws.rejects, 0 if conservative else 0.025, 0.07),
    }
    faults = [
        name for name, fails in checks.items() if fails and not figures["warned"] >= 0.9
    ]
    if _default_misleads(draws, spread, slack):
        faults.append("default")
    return Verdict(figures, faults + ["refused"] * bool(n < 0.95 * len(draws)))


def check(cell, n_draws):
    """Return the verdict at each size for one (name, way to simulate)."""
    name, make = cell
    small, large = (simulate(name, make, scale, n_draws) for scale in SCALES)
    conservative = getattr(make, "is_conservative", False)
    return judge(small, None, conservative), judge(large, small, conservative)


def all_cells(full=False):
    grid = {cell.name: cell for cell in validity_grid.cells(full)}
    field = {f"field: {name}": make for name, make in FIELD.items()}
    drawn = {f"drawn: {name}": make for name, make in SCHEMES.items()}
    return field | HAZARDS | grid | drawn


def _text(column, value):
    if np.isnan(value):
        return ""
    is_share = any(word in column for word in ("coverage", "misses", "size", "warned"))
    return f"{value:.1%}" if is_share else f"{value:.2f}"


def run(pool, cells, n_draws):
    """Print the grid, and return whether every cell holds or warns."""
    n_failed, rows = 0, []
    verdicts = pool.map(partial(check, n_draws=n_draws), cells.items())
    for name, by_size in zip(cells, verdicts, strict=True):
        for scale, verdict in zip(SCALES, by_size, strict=True):
            if not rows:
                print_header("cell", "scale", *verdict.figures, "fails")
            texts = (_text(*figure) for figure in verdict.figures.items())
            print_row(name, scale, *texts, ", ".join(verdict.faults))
            rows.append(verdict.figures)
        n_failed += any(verdict.faults for verdict in by_size)
    table = pd.DataFrame(rows)
    table = table[table["warned"] < 0.9].quantile([0, 0.05, 0.5, 0.95, 1])
    print_header("where no warning excuses", "least", "5%", "median", "95%", "most")
    for column, values in table.items():
        print_row(column, *(_text(column, value) for value in values))
    print(
        f"\n{len(cells)} cells, {n_draws:,} draws a size: {n_failed} neither hold nor "
        "warn."
    )
    return n_failed == 0


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--draws", type=int, default=400, help="for each cell and size")
    parser.add_argument(
        "--only", default="", help="a regular expression for cells' names"
    )
    parser.add_argument(
        "--full", action="store_true", help="cross all features with all data"
    )
    parser.add_argument(
        "--part", choices=["grid", "families", "limits"], action="append"
    )
    options = parser.parse_args()
    parts = options.part or ["grid"] + ["families", "limits"] * (not options.only)
    cells = {
        n: c for n, c in all_cells(options.full).items() if re.search(options.only, n)
    }
    if not cells:
        parser.error(f"no cell matches {options.only!r}")
    with workers() as pool:
        holds = run(pool, cells, options.draws) if "grid" in parts else True
        if "families" in parts:
            holds &= validity_families.run(pool, 5 * options.draws)
        if "limits" in parts:
            validity_limits.run(pool, 5 * options.draws)
    return not holds


if __name__ == "__main__":
    sys.exit(main())
