"""Error rates of families, indices and the balance test, on simulated experiments.

Each experiment has five outcomes with no effect, and a sixth with one. All fits are
`exact-small`, and all tests are at 5%. Allowing for Monte Carlo error,

- the family-wise error must lie within 3% to 6.5%, with and without the real effects;
- simultaneous intervals, and the index's, must cover 93% to 97.5% of the time;
- Romano-Wolf must find more real effects than Holm where outcomes are correlated;
- the joint F test and the omnibus balance test must have a size of 2.5% to 7%.

An index's effect is in the standard deviations of the control arm at hand. Its interval
leaves out their noise, so its coverage of the effect in the population's standard
deviations is printed too, and held to no range.
"""

import zlib
from dataclasses import dataclass

import numpy as np
import pandas as pd
from common import print_header, print_row, repeat

import mtdesign as mt

N_NULL, N_REAL = 5, 1
# Standard errors of Monte Carlo slack, for some 80 comparisons.
SLACK = 3
FAMILY_WISE, COVERAGE, SIZE = (0.03, 0.065), (0.93, 0.975), (0.025, 0.07)
RANGES = {
    "Romano-Wolf, no effects": FAMILY_WISE,
    "Romano-Wolf, some real": FAMILY_WISE,
    "Westfall-Young, no effects": FAMILY_WISE,
    "Westfall-Young, some real": FAMILY_WISE,
    "simultaneous coverage": COVERAGE,
    "index coverage": COVERAGE,
    "the same, of the population's index": (0, 1),
    "joint F size": SIZE,
    "omnibus size": SIZE,
    "power, Romano-Wolf": (0, 1),
    "power, Holm": (0, 1),
}


@dataclass(frozen=True)
class Case:
    """A design, the outcomes' correlation, and the size of the real effects."""

    n_blocks: int
    arms: tuple[int, ...]
    correlation: float
    effect: float
    terms: str = "arm"
    model: type = mt.MatchedTuplesModel
    lost: float = 0.0
    members: int = 0


CASES = {
    "20 pairs, independent outcomes": Case(20, (0, 1), 0, 0.9),
    "20 pairs": Case(20, (0, 1), 0.8, 0.9),
    "20 triples": Case(20, (0, 1, 2), 0.5, 1.0, "C(arm)"),
    "20 cluster pairs": Case(20, (0, 1), 0.5, 0.9, "arm + cluster(unit)", members=12),
    "20 strata of 12, gaps": Case(
        20, (0, 1) * 6, 0.5, 0.4, model=mt.StratifiedModel, lost=0.05
    ),
    "20 factorial blocks": Case(
        20, (0, 1, 2, 3), 0.5, 1.2, "a * b", mt.FactorialBlocked
    ),
    "50 pairs, gaps, a covariate": Case(50, (0, 1), 0.8, 0.6, "arm + z", lost=0.15),
}


def experiment(rng, case):
    """Simulate the frame. Only the last arm has effects, on the last outcomes."""
    n_units, n_outcomes = case.n_blocks * len(case.arms), N_NULL + N_REAL
    arm = rng.permuted(np.tile(case.arms, (case.n_blocks, 1)), axis=1).ravel()
    sizes = rng.integers(3, case.members + 1, n_units) if case.members else 1
    unit = np.repeat(np.arange(n_units), sizes)

    def noise(n):
        common, own = rng.normal(size=(n, 1)), rng.normal(size=(n, n_outcomes))
        return case.correlation**0.5 * common + (1 - case.correlation) ** 0.5 * own

    x, z = np.sort(rng.normal(size=n_units))[unit], rng.normal(size=len(unit))
    y = noise(n_units)[unit] + x[:, None] + ("z" in case.terms) * z[:, None]
    y += noise(len(unit)) if case.members else 0
    y[:, N_NULL:] += case.effect * (arm == max(case.arms))[unit, None]
    y[rng.random(y.shape) < case.lost] = np.nan
    frame = pd.DataFrame(y, columns=[f"y{i}" for i in range(n_outcomes)])
    frame = frame.assign(unit=unit, block=unit // len(case.arms), arm=arm[unit])
    frame["noise"] = rng.normal(size=len(frame))
    return frame.assign(a=frame.arm // 2, b=frame.arm % 2, x=x, z=z)


def true_effects(case, fit):
    """Return the terms' values for an outcome with a real effect."""
    if case.model is mt.FactorialBlocked:
        return np.full(3, case.effect / 2)
    return case.effect * np.eye(len(fit.params))[-1]


def item_deviations(case):
    """Return the population's standard deviations of the index's two items."""
    return np.sqrt(np.array([2, 3]) + ("z" in case.terms) + bool(case.members))


def measure(rng, case):
    """Return, for one experiment, the events of `RANGES`."""
    frame = experiment(rng, case)
    names = list(frame.columns[: N_NULL + N_REAL])
    # The index's items share the real effect: one has it, and one is its noisy copy.
    items = pd.DataFrame({"a": frame[names[-1]], "b": frame[names[-1]] + frame.noise})
    frame["both"] = mt.summary_index(items, ["a", "b"], reference=frame.arm == 0)
    try:
        *fits, index = (
            case.model.from_formula(f"{name} ~ {case.terms} + block(block)", frame).fit(
                "exact-small"
            )
            for name in [*names, "both"]
        )
    except mt.DesignError:
        return [np.nan] * len(RANGES)  # The gaps emptied an arm of a stratum.
    nulls, mixed = mt.family(fits[:N_NULL]), mt.family(fits)
    effects = true_effects(case, index)
    truth = np.append(np.zeros(N_NULL * len(effects)), np.tile(effects, N_REAL))

    def rejects(family, method, n_resamples):
        found = family.adjusted_pvalues(method, n_resamples=n_resamples, rng=rng)
        return found.to_numpy() <= 0.05

    found = rejects(mixed, "romano-wolf", 999)
    low, high = mixed.conf_int(simultaneous=True, n_resamples=999, rng=rng).to_numpy().T
    ends = index.conf_int().to_numpy()[-1]
    in_sample = effects[-1] * np.mean(1 / items[frame.arm == 0].std())
    in_population = effects[-1] * np.mean(1 / item_deviations(case))
    return [
        rejects(nulls, "romano-wolf", 999).any(),
        found[truth == 0].any(),
        rejects(nulls, "westfall-young", 99).any(),
        rejects(mixed, "westfall-young", 99)[truth == 0].any(),
        ((low <= truth) & (truth <= high)).all(),
        ends[0] <= in_sample <= ends[1],
        ends[0] <= in_population <= ends[1],
        nulls.f_test().pvalue <= 0.05,
        index.model.balance("x + z", n_resamples=99, rng=rng).pvalue <= 0.05,
        found[truth != 0].mean(),
        rejects(mixed, "holm", 1)[truth != 0].mean(),
    ]


def within(rate, limits, n_draws):
    limits = np.array(limits)
    low, high = limits + [-SLACK, SLACK] * np.sqrt(limits * (1 - limits) / n_draws)
    return bool(low <= rate <= high)


def run(pool, n_draws):
    """Print the rates, and return whether all lie in their ranges."""
    print_header("experiment", "correlation", *RANGES)
    holds = True
    for name, case in CASES.items():
        events = repeat(pool, measure, n_draws, case, stream=zlib.crc32(name.encode()))
        events = events[~np.isnan(events).any(axis=1)]
        rates = events.mean(axis=0)
        print_row(name, case.correlation, *(f"{rate:.1%}" for rate in rates))
        pairs = zip(rates, RANGES.values(), strict=True)
        holds &= all(within(rate, limits, len(events)) for rate, limits in pairs)
        holds &= bool(rates[-2] > rates[-1] or case.correlation == 0)
    print(f"\n{n_draws:,} draws an experiment.")
    return holds
