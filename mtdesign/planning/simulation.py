"""Monte Carlo comparison of designs and procedures.

`simulate` checks its options and gives them to a study, which runs each replication
under every design and procedure.
"""

import zlib
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from functools import cached_property, partial, reduce
from itertools import product
from operator import add
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from mtdesign._messages import (
    check_choice,
    check_count,
    check_probability,
    collect_warnings,
    first_few,
    show,
    warn,
)
from mtdesign._progress import progress_bar
from mtdesign._typing import Floats, Seed
from mtdesign.blocking.baseline import Columns
from mtdesign.design.assignment import Assignment
from mtdesign.design.fitting import build_model, pooling_for, with_pools
from mtdesign.errors import DesignError, InferenceWarning, OptionError
from mtdesign.estimation.redrawn_statistics import NullDraws
from mtdesign.inference.procedures import available
from mtdesign.models.base import Model
from mtdesign.planning.assumptions import check_range
from mtdesign.planning.population import (
    Census,
    Population,
    RowWeights,
    Truth,
    read_population,
    read_truth,
)
from mtdesign.planning.schemes import BlockMaker, Scheme, assign, own_options
from mtdesign.results.experiment_results import ExperimentResults

_OUTCOME_COLUMN, _TAKEUP_COLUMN = "observed_outcome", "observed_takeup"
_CHUNK = 25
# Each replication's figures are kept, and this many take about a day.
_MAX_SIMULATIONS = 10_000_000
_MAX_RESAMPLES = 10_000_000
_TESTS = {"randomization": "studentized", "randomization-difference": "difference"}
_MODEL_OPTIONS = (
    "missing",
    "estimand",
    "adjustment",
    "estimator",
    "slopes",
    "incomplete",
    "weights",
)
T = TypeVar("T")


def simulate(
    population: Any,
    designs: Mapping[str, Scheme | BlockMaker],
    outcomes: Mapping[Any, str] | str,
    *,
    effects: Mapping[Any, float] | None = None,
    takeup: Mapping[Any, Any] | None = None,
    factors: Any = None,
    procedures: Sequence[str] | Mapping[str, Mapping[str, Any]] = ("exact",),
    contrasts: Any = None,
    truth: Mapping[Any, float] | None = None,
    cluster: str | None = None,
    cluster_size: str | None = None,
    n_units: int | None = None,
    n_simulations: int = 1000,
    alpha: float = 0.05,
    rng: Seed = None,
    executor: Executor | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Compare designs and procedures on simulated experiments.

    Parameters
    ----------
    population : callable or DataFrame
        A function of a NumPy generator that returns one experiment's covariates and
        potential outcomes; or a baseline, which is randomized afresh each time.
    designs : mapping
        By name: a `Scheme`, or a function of the frame and a generator that returns a
        `Blocking` or block labels.
    outcomes : mapping or str
        Each arm's column of potential outcomes, control first; or one column for all
        the arms in `effects`. A factorial's arms are tuples of levels. A missing value
        is an outcome that would be lost.
    effects : mapping, optional
        A constant to add to an arm's outcomes. With `takeup`, the difference between
        the two is the effect of taking the treatment, and only those who do get it.
    takeup : mapping, optional
        For two arms, the column of treatment that each unit would receive in an arm; by
        default none. Effects are then on compliers, and each column of `outcomes` is
        what a unit would show if assigned to that arm.
    factors : mapping or list of str, optional
        As in `randomize`.
    procedures : list of str or mapping, default ("exact",)
        Values of `cov_type`, ``"randomization"`` or ``"randomization-difference"``. Or,
        by name, options: `method` (one of those), `covariates`, `n_resamples` (default
        999), and the model's `missing`, `incomplete`, `estimand`, `adjustment`,
        `slopes`, `estimator` and `weights`.
    contrasts : mapping, optional
        As in `ExperimentResults.contrast`; by default the model's own effects.
    truth : mapping, optional
        The population mean of each arm's column, before `effects`. By default the mean
        over all the units drawn. If some would be lost, that mean is unknown and a
        warning asks for it. Without it, an effect that is the same for all who stay is
        taken to hold for everyone, and the truth of any other is NaN.
    cluster, cluster_size : str, optional
        As in `randomize`, for every design whose `Scheme` does not give its own.
    n_units : int, optional
        Draw this many of a baseline's units, or clusters, without replacement.
    n_simulations : int, default 1000
    alpha : float, default 0.05
    rng : int or numpy.random.Generator, optional
    executor : concurrent.futures.Executor, optional
        Where to run; by default in this process. A seed gives the same results on any.
        For processes, functions must be defined at the top level of a module.
    progress : bool, default True
        Show a bar for a long run, on a terminal or in a notebook.

    Returns
    -------
    DataFrame
        Indexed by (`design`, `procedure`, `term`): `truth`, `bias`, `mse`, `size` (how
        often the truth is rejected), `coverage`, `length` and `power` (how often zero
        is), each with its Monte Carlo error as ``<name>_se``, and `n_simulations`, the
        replications that could be analysed.

    Examples
    --------
    >>> import mtdesign as mt
    >>> table = mt.simulate(
    ...     mt.datasets.baseline(100),
    ...     {"pairs": mt.Scheme("matched", "income")},
    ...     "profit",
    ...     effects={"none": 0, "cash": 5},
    ...     n_simulations=20,
    ...     rng=0,
    ... )
    >>> table["truth"].round(6).tolist()
    [5.0]
    """
    check_count("n_simulations", n_simulations, 2)
    check_range("n_simulations", n_simulations, 2, _MAX_SIMULATIONS)
    check_probability("alpha", alpha)
    if (
        not isinstance(designs, Mapping)
        or not designs
        or not all(
            isinstance(design, Scheme) or callable(design)
            for design in designs.values()
        )
    ):
        raise OptionError(
            "designs maps names to schemes, as in {'pairs': Scheme('matched', 'x')}."
        )
    clusters = [own_options(design).get("cluster") for design in designs.values()]
    source = read_population(
        population,
        outcomes,
        effects,
        takeup,
        factors,
        cluster,
        cluster_size,
        n_units,
        clusters,
    )
    if takeup is not None and contrasts is not None:
        raise OptionError("With takeup= there is one effect. Leave out contrasts=.")
    seed = int(np.random.default_rng(rng).integers(2**63))
    study = _Study(
        source, dict(designs), _read_procedures(procedures), contrasts, alpha, seed
    )
    chunks = [
        range(s, min(s + _CHUNK, n_simulations))
        for s in range(0, n_simulations, _CHUNK)
    ]
    true = _find_truth(study, read_truth(truth, source), chunks, executor)
    cautions = true.cautions()
    for caution in cautions:
        warn(*caution)
    task, tally = partial(study.run, true), _Tally()
    with progress_bar(n_simulations, "Simulating", progress) as bar:
        for chunk, part in zip(chunks, _run(task, chunks, executor), strict=True):
            tally.add(part)
            bar.update(len(chunk))
    _report_trouble(tally, n_simulations)
    table = _table(study, tally)
    if table["truth"].isna().any() and true.has_losses and not cautions:
        warn(*true.unknown())
    return table


@dataclass(frozen=True)
class _Procedure:
    """An analysis. `test` is a randomization statistic, or None for a Wald test."""

    cov_type: str = "exact"
    test: str | None = None
    n_resamples: int = 999
    covariates: Columns | None = None
    options: dict[str, Any] = field(default_factory=dict)


@dataclass
class _Tally:
    """What some replications gave.

    `rows` holds, by (design, procedure, term), a tuple for each replication: the
    estimate, the truth, whether the truth and whether zero was rejected, and the
    interval's length.
    """

    rows: dict[tuple[str, str, Hashable], list[tuple[float, ...]]] = field(
        default_factory=dict
    )
    failures: list[tuple[str, str, str]] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def add(self, other: "_Tally") -> None:
        for key, rows in other.rows.items():
            self.rows.setdefault(key, []).extend(rows)
        self.failures += other.failures
        self.warnings += other.warnings


@dataclass(frozen=True, eq=False)
class _Study:
    """All that a worker needs. Each replication has its own seeds, wherever it runs."""

    population: Population
    designs: Mapping[str, Scheme | BlockMaker]
    procedures: Mapping[str, _Procedure]
    contrasts: Any
    alpha: float
    seed: int

    def _rng(self, replication: int, *names: str) -> np.random.Generator:
        # Names key the seeds, so a new design or procedure changes no other's draws.
        key = (replication, *(zlib.crc32(str(name).encode()) for name in names))
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=key))

    def _row_weights(self, design: str, procedure: _Procedure) -> RowWeights:
        options = self.population.assignment_options | own_options(self.designs[design])
        return RowWeights(
            options["cluster"],
            options["cluster_size"],
            procedure.options.get("weights"),
        )

    @cached_property
    def weightings(self) -> list[RowWeights]:
        """The ways in which designs and procedures count rows: each has its truth."""
        pairs = product(self.designs, self.procedures.values())
        found = [self._row_weights(*pair) for pair in pairs]
        return [one for place, one in enumerate(found) if one not in found[:place]]

    def census_of(self, frame: pd.DataFrame) -> Census:
        return Census.of(self.population, frame, self.weightings)

    def census(self, replications: range) -> Census:
        """Add up the potential outcomes that these replications will draw."""
        draws = (self.population.draw(self._rng(number)) for number in replications)
        return reduce(add, map(self.census_of, draws))

    def run(self, truth: Truth, replications: range) -> _Tally:
        """Run some replications."""
        tally, options = _Tally(), self.population.assignment_options
        with collect_warnings() as tally.warnings:
            for number in replications:
                frame = self.population.draw(self._rng(number))
                potential = {_OUTCOME_COLUMN: truth.outcomes(frame)}
                if self.population.takeup is not None:
                    potential[_TAKEUP_COLUMN] = self.population.potential_takeup(frame)
                for name, scheme in self.designs.items():
                    design = assign(
                        scheme, frame.copy(), options, self._rng(number, name)
                    )
                    self._analyse(
                        tally, number, name, self._observe(design, potential), truth
                    )
        return tally

    def _observe(self, design: Assignment, potential: dict[str, Floats]) -> Assignment:
        """Add to the baseline what each row shows in the arm that it got."""
        labels, own = self.population.allocation.labels, design.plan.allocation.labels
        if set(labels) != set(own):
            raise OptionError(
                f"A scheme's arms are {first_few(own)}, and those of outcomes= "
                f"{first_few(labels)}. Give both the same arms."
            )
        # A scheme's own arms= may list the arms in another order.
        column = np.array([labels.index(label) for label in own])[
            design.arm[design.unit]
        ]
        baseline = design.baseline.copy(deep=False)
        for name, values in potential.items():
            baseline[name] = values[np.arange(len(values)), column]
        return replace(design, baseline=baseline)

    def _analyse(
        self, tally: _Tally, number: int, name: str, design: Assignment, truth: Truth
    ) -> None:
        models = {}
        for label, procedure in self.procedures.items():
            key = repr((procedure.covariates, procedure.options))
            try:
                if key not in models:
                    models[key] = self._model(design, procedure)
                # The fit's warnings are about coverage, which is being measured here.
                with collect_warnings():
                    results = models[key].fit(procedure.cov_type)
                    if self.contrasts is not None:
                        results = results.contrast(self.contrasts)
            except DesignError as error:
                tally.failures.append((name, label, str(error)))
                continue
            true = self._true_effects(
                results, truth, self._row_weights(name, procedure)
            )
            rejections = self._rejections(
                results, true, procedure, self._rng(number, name, label)
            )
            for (term, estimate), *row in zip(
                results.params.items(), true, *rejections, strict=True
            ):
                tally.rows.setdefault((name, label, term), []).append((estimate, *row))

    def _model(self, design: Assignment, procedure: _Procedure) -> Model:
        options = dict(procedure.options)
        if self.population.takeup is not None:
            options["takeup"] = _TAKEUP_COLUMN
        pooling = pooling_for(design, options)
        frame = with_pools(design, pooling).frame
        return build_model(
            design, pooling, frame, _OUTCOME_COLUMN, procedure.covariates, options
        )

    def _true_effects(
        self, results: ExperimentResults, truth: Truth, weights: RowWeights
    ) -> Floats:
        experiment = results._analysis.experiment
        labels = self.population.allocation.labels
        order = np.argsort([labels.index(arm) for arm in experiment.arms.labels])
        return truth.effects(
            results._contrasts.weights[:, order],
            self.weightings.index(weights),
            experiment.estimand == "equal-weighted",
        )

    def _rejections(
        self,
        results: ExperimentResults,
        truth: Floats,
        procedure: _Procedure,
        rng: np.random.Generator,
    ) -> tuple[Any, Any, Any]:
        """Return, by term, whether the truth and zero are rejected, and the length."""
        if procedure.test is None:
            low, high = results.conf_int(self.alpha).to_numpy().T
            return (truth < low) | (truth > high), (low > 0) | (high < 0), high - low
        test = results.randomization_test(
            statistic=procedure.test,
            n_resamples=procedure.n_resamples,
            rng=rng,
            progress=False,
        )
        draws = [d for d in test._draws.values() if isinstance(d, NullDraws)]
        return (
            [
                np.isfinite(value) and d.pvalue(value) <= self.alpha
                for d, value in zip(draws, truth, strict=True)
            ],
            test.pvalue.to_numpy() <= self.alpha,
            [np.ptp(d.interval(self.alpha)) for d in draws],
        )


def _find_truth(
    study: _Study, stated: Floats | None, chunks: list[range], executor: Executor | None
) -> Truth:
    source = study.population
    estimands = {
        (p.options.get("estimand", "size-weighted"), p.options.get("weights"))
        for p in study.procedures.values()
    }
    if stated is not None and len(estimands) > 1:
        warn(
            "truth= is one effect, and the procedures differ in estimand or weights. "
            "If the effect varies, bias and coverage are wrong for some of them: "
            "simulate each with its own truth=.",
            InferenceWarning,
        )
    if stated is not None and source.takeup is None:
        return Truth(source, None, stated)
    if isinstance(source.source, pd.DataFrame):
        return Truth(source, study.census_of(source.source), stated)
    return Truth(source, reduce(add, _run(study.census, chunks, executor)), stated)


def _table(study: _Study, tally: _Tally) -> pd.DataFrame:
    places = [list(study.designs), list(study.procedures)]
    keys = sorted(
        tally.rows, key=lambda key: (places[0].index(key[0]), places[1].index(key[1]))
    )
    levels = [list(dict.fromkeys(part)) for part in zip(*keys, strict=True)]
    codes = [[level.index(key[i]) for key in keys] for i, level in enumerate(levels)]
    index = pd.MultiIndex(levels, codes, names=["design", "procedure", "term"])
    return pd.DataFrame([_measures(np.array(tally.rows[key])) for key in keys], index)


def _run(
    task: Callable[[range], T], chunks: list[range], executor: Executor | None
) -> Iterator[T]:
    """Yield the chunks' results in order, and drop the queue if one fails."""
    if executor is None:
        yield from map(task, chunks)
        return
    futures = [executor.submit(task, chunk) for chunk in chunks]
    try:
        for future in futures:
            yield future.result()
    finally:
        for future in futures:
            future.cancel()


def _read_procedures(given: Any) -> dict[str, _Procedure]:
    if not isinstance(given, Mapping):
        given = {
            name: {"method": name}
            for name in ([given] if isinstance(given, str) else given)
        }
    if not given or not all(isinstance(options, Mapping) for options in given.values()):
        raise OptionError(
            "procedures lists methods, or maps names to options, as in {'adjusted': "
            "{'covariates': 'z'}}."
        )
    procedures = {}
    for name, options in given.items():
        for option in options:
            check_choice(
                "procedure option",
                option,
                ("method", "covariates", "n_resamples", *_MODEL_OPTIONS),
            )
        method = options.get("method", "exact")
        check_choice(
            "method",
            method,
            dict.fromkeys([*available(False), *available(True), *_TESTS]),
        )
        n_resamples = options.get("n_resamples", _Procedure.n_resamples)
        if method in _TESTS:
            check_range("n_resamples", n_resamples, 1, _MAX_RESAMPLES)
        procedures[name] = _Procedure(
            "exact" if method in _TESTS else method,
            _TESTS.get(method),
            n_resamples,
            options.get("covariates"),
            {option: options[option] for option in _MODEL_OPTIONS if option in options},
        )
    return procedures


def _report_trouble(tally: _Tally, n_simulations: int) -> None:
    reasons: dict[tuple[str, str], list[str]] = {}
    for design, procedure, reason in tally.failures:
        reasons.setdefault((design, procedure), []).append(reason)
    # Procedures that failed alike share one message.
    failed: dict[tuple[str, int, str], list[str]] = {}
    for (design, procedure), given in reasons.items():
        failed.setdefault((design, len(given), given[0]), []).append(procedure)
    for (design, n_failed, reason), procedures in failed.items():
        message = (
            f"{n_failed:,} of {n_simulations:,} replications of {show(design)} could "
            f"not be analysed by {first_few(procedures)}"
        )
        if n_failed == n_simulations:
            raise DesignError(f"{message}: {reason}")
        warn(
            f"{message}, and are left out of the figures. The first: {reason}",
            InferenceWarning,
        )
    if tally.warnings:
        warn(
            f"The replications gave {len(tally.warnings):,} warnings. The first: "
            f"{tally.warnings[0]}"
        )


def _measures(rows: Floats) -> dict[str, float]:
    estimate, truth, rejects_truth, rejects_zero, length = rows.T
    rejects_truth = np.where(np.isnan(truth), np.nan, rejects_truth)
    draws = {
        "bias": estimate - truth,
        "mse": (estimate - truth) ** 2,
        "size": rejects_truth,
        "coverage": 1 - rejects_truth,
        "length": length,
        "power": rejects_zero,
    }
    measures = {"truth": truth[0]}
    for name, values in draws.items():
        measures[name] = values.mean()
        has_spread = len(rows) > 1 and np.isfinite(values).all()
        measures[f"{name}_se"] = (
            values.std(ddof=1) / np.sqrt(len(rows)) if has_spread else np.inf
        )
        if np.isnan(measures[name]):
            measures[f"{name}_se"] = np.nan
    return measures | {"n_simulations": len(rows)}
