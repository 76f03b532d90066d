"""9,999 studentized draws on 500 pairs, against refitting and against SciPy."""

import numpy as np
from common import best_time, print_header, print_target
from scipy import stats

import mtdesign as mt

N_PAIRS, N_DRAWS = 500, 9999


def main():
    rng = np.random.default_rng(0)
    block, arm = np.divmod(np.arange(2 * N_PAIRS), 2)
    y = block / N_PAIRS + rng.normal(size=len(arm))
    results = mt.MatchedTuplesModel(y, arm, block).fit()

    def refits():
        for _ in range(N_DRAWS):
            redrawn = arm ^ rng.integers(2, size=N_PAIRS)[block]
            mt.MatchedTuplesModel(y, redrawn, block).fit("exact-contrast").tvalues.max()

    def scipy_test():
        stats.permutation_test(
            (y[arm == 1], y[arm == 0]),
            lambda a, b, axis: a.mean(axis) - b.mean(axis),
            permutation_type="samples",
            vectorized=True,
            n_resamples=N_DRAWS,
        )

    own = best_time(lambda: results.randomization_test(rng=0), 10)
    both = best_time(lambda: results.randomization_test(rng=0).conf_int(), 10)
    loop, peer = best_time(refits, 1), best_time(scipy_test, 3)
    print_header("comparison", "measured", "target", "")
    print_target(
        "against a loop of refits",
        f"{loop / own:.0f} times as fast ({1000 * own:.0f} ms)",
        100,
        loop >= 100 * own,
    )
    print_target(
        "against `scipy.stats.permutation_test`",
        f"{peer / own:.0f} times as fast",
        "over 1",
        peer > own,
    )
    print_target(
        "test and interval, against the test",
        f"{both / own:.1f} times the time",
        "at most 5",
        both <= 5 * own,
    )


if __name__ == "__main__":
    main()
