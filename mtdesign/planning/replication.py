"""One simulated experiment under every design and procedure."""

import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mtdesign._messages import collect_warnings
from mtdesign._typing import Floats
from mtdesign.design.analysis.block_column import with_pools
from mtdesign.design.analysis.model_choice import build_model, pooling_for
from mtdesign.design.assignment import Assignment
from mtdesign.errors import DesignError
from mtdesign.inference.distributions import critical_value
from mtdesign.planning.population import Population
from mtdesign.planning.schemes import BlockMaker, Scheme, assign
from mtdesign.results.results import ExperimentResults

_OUTCOME_COLUMN = "observed_outcome"


@dataclass(frozen=True)
class Procedure:
    """An analysis. `test` is a randomization statistic, or None for a Wald test."""

    cov_type: str = "exact"
    test: str | None = None
    n_resamples: int = 999
    covariates: Any = None
    options: dict[str, Any] = field(default_factory=dict)


@dataclass
class Batch:
    """What some replications gave.

    `rows` holds, by (design, procedure, term), a tuple for each replication: the truth,
    the estimate, whether the truth and whether zero was rejected, and the interval's
    length.
    """

    rows: dict[tuple[str, str, str], list[tuple[float, ...]]] = field(
        default_factory=dict
    )
    failures: list[tuple[str, str, str]] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class Study:
    """All that a worker needs. Each replication has its own seeds, wherever it runs."""

    population: Population
    designs: Mapping[str, Scheme | BlockMaker]
    procedures: Mapping[str, Procedure]
    contrasts: Any
    alpha: float
    seed: int

    def _rng(self, replication: int, *names: str) -> np.random.Generator:
        # Keyed by name, so adding a design or a procedure changes no other's draws.
        key = (replication, *(zlib.crc32(str(name).encode()) for name in names))
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=key))

    def totals(self, replications: range) -> Floats:
        """Add up the potential outcomes that these replications will draw."""
        draws = (self.population.draw(self._rng(number)) for number in replications)
        return np.sum([self.population.totals(frame) for frame in draws], axis=0)

    def run(self, means: Floats, replications: range) -> Batch:
        """Run replications, given the true size- and equal-weighted arm means."""
        batch = Batch()
        with collect_warnings() as batch.warnings:
            for number in replications:
                frame = self.population.draw(self._rng(number))
                outcomes = self.population.potential_outcomes(frame)
                for name, scheme in self.designs.items():
                    rng = self._rng(number, name)
                    design = assign(
                        scheme, frame.copy(), self.population.assignment_options, rng
                    )
                    self._analyse(batch, number, name, design, outcomes, means)
        return batch

    def _analyse(
        self,
        batch: Batch,
        number: int,
        name: str,
        design: Assignment,
        outcomes: Floats,
        means: Floats,
    ) -> None:
        labels = self.population.allocation.labels
        # A scheme's own arms= may list the arms in another order.
        column = np.array(
            [labels.index(label) for label in design.plan.allocation.labels]
        )
        observed = outcomes[np.arange(len(outcomes)), column[design.arm[design.unit]]]
        models = {}
        for label, procedure in self.procedures.items():
            key = repr((procedure.covariates, procedure.options))
            try:
                if key not in models:
                    pooling = pooling_for(design, procedure.options)
                    frame = with_pools(design, pooling).frame.copy(deep=False)
                    frame[_OUTCOME_COLUMN] = observed
                    models[key] = build_model(
                        design,
                        pooling,
                        frame,
                        _OUTCOME_COLUMN,
                        procedure.covariates,
                        procedure.options,
                    )
                results = models[key].fit(procedure.cov_type)
                if self.contrasts is not None:
                    results = results.contrast(self.contrasts)
            except DesignError as error:
                batch.failures.append((name, label, str(error)))
                continue
            experiment = results._analysis.experiment
            order = [labels.index(arm) for arm in experiment.arms.labels]
            truth = (
                results._contrasts.weights
                @ means[int(experiment.estimand == "equal-weighted"), order]
            )
            verdicts = self._verdicts(
                results, truth, procedure, self._rng(number, name, label)
            )
            for term, *row in zip(
                results._names, truth, results._estimates, *verdicts, strict=True
            ):
                batch.rows.setdefault((name, label, term), []).append(tuple(row))

    def _verdicts(
        self,
        results: ExperimentResults,
        truth: Floats,
        procedure: Procedure,
        rng: np.random.Generator,
    ) -> tuple[Any, Any, Any]:
        """Return, by term, whether the truth and zero are rejected, and the length."""
        if procedure.test is None:
            half = critical_value(self.alpha, results.df_resid) * results._errors
            return (
                abs(results._estimates - truth) > half,
                abs(results._estimates) > half,
                2 * half,
            )
        test = results.randomization_test(
            statistic=procedure.test,
            n_resamples=procedure.n_resamples,
            rng=rng,
            progress=False,
        )
        draws = list(test._draws.values())
        return (
            [
                d.pvalue(value) <= self.alpha
                for d, value in zip(draws, truth, strict=True)
            ],
            test.pvalue.to_numpy() <= self.alpha,
            [np.ptp(d.interval(self.alpha)) for d in draws],
        )
