"""Romano-Wolf on 20 outcomes and 2,000 simulated units, beside pyfixest's rwolf.

Times are this process's CPU seconds, in one run. Each package first corrects two
outcomes, so that no compilation is counted. pyfixest regresses on the arm with robust
errors and no pair effects, which is its simplest model. It needs wildboottest.
"""

import argparse
import time
import warnings
from functools import partial

import numpy as np
import pandas as pd
import pyfixest as pf
from common import print_header, print_row

import mtdesign as mt

N_PAIRS, N_OUTCOMES = 1000, 20


def experiment(rng):
    arm = rng.permuted(np.tile([0, 1], (N_PAIRS, 1)), axis=1).ravel()
    y = rng.normal(size=(len(arm), 1)) + rng.normal(size=(len(arm), N_OUTCOMES))
    y[:, :5] += 0.2 * arm[:, None]
    frame = pd.DataFrame(y, columns=[f"y{i}" for i in range(N_OUTCOMES)])
    return frame.assign(arm=arm, pair=np.arange(len(arm)) // 2)


def fit_ours(frame, names):
    model = mt.MatchedTuplesModel.from_formula
    return [model(f"{y} ~ arm + block(pair)", frame).fit("exact-small") for y in names]


def correct_ours(method, fits, n_draws):
    return mt.family(fits).adjusted_pvalues(method, n_resamples=n_draws)


def fit_theirs(frame, names):
    return [pf.feols(f"{y} ~ arm", frame, vcov="hetero") for y in names]


def correct_theirs(fits, n_draws):
    return pf.rwolf(fits, "arm", reps=n_draws, seed=0)


def timed(function, *arguments):
    start = time.process_time()
    return function(*arguments), time.process_time() - start


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--draws", type=int, default=9999)
    n_draws, frame = parser.parse_args().draws, experiment(np.random.default_rng(0))
    names = list(frame.columns[:N_OUTCOMES])
    ways = {
        f"pyfixest {pf.__version__}, rwolf": (fit_theirs, correct_theirs),
        "mtdesign, romano-wolf": (fit_ours, partial(correct_ours, "romano-wolf")),
        "mtdesign, westfall-young": (fit_ours, partial(correct_ours, "westfall-young")),
    }
    print_header("method", "fits, s", f"{n_draws:,} draws, s", "speed-up", "with fits")
    times = []
    for name, (fit, correct) in ways.items():
        correct(fit(frame, names[:2]), 99)
        fits, fitting = timed(fit, frame, names)
        times.append((timed(correct, fits, n_draws)[1], fitting))
        gains = times[0][0] / times[-1][0], sum(times[0]) / sum(times[-1])
        seconds = f"{fitting:.3f}", f"{times[-1][0]:.3f}"
        print_row(name, *seconds, *(f"{gain:.0f}" for gain in gains))


if __name__ == "__main__":
    warnings.simplefilter("ignore", FutureWarning)
    main()
