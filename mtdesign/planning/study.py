"""One simulated experiment under every design and procedure."""

import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from itertools import product
from operator import add
from typing import Any

import numpy as np
import pandas as pd

from mtdesign._messages import collect_warnings, first_few
from mtdesign._typing import Floats
from mtdesign.design.assignment import Assignment
from mtdesign.design.fitting.block_column import with_pools
from mtdesign.design.fitting.model_choice import build_model, pooling_for
from mtdesign.errors import DesignError, FormulaError
from mtdesign.models.base import Model
from mtdesign.planning.population import Population
from mtdesign.planning.schemes import BlockMaker, Scheme, assign, own_options
from mtdesign.planning.truth import Census, RowWeights, Truth
from mtdesign.results.experiment_results import ExperimentResults

_OUTCOME_COLUMN, _TAKEUP_COLUMN = "observed_outcome", "observed_takeup"


@dataclass(frozen=True)
class Procedure:
    """An analysis. `test` is a randomization statistic, or None for a Wald test."""

    cov_type: str = "exact"
    test: str | None = None
    n_resamples: int = 999
    covariates: Any = None
    options: dict[str, Any] = field(default_factory=dict)


@dataclass
class Tally:
    """What some replications gave.

    `rows` holds, by (design, procedure, term), a tuple for each replication: the
    estimate, the truth, whether the truth and whether zero was rejected, and the
    interval's length.
    """

    rows: dict[tuple[str, str, str], list[tuple[float, ...]]] = field(
        default_factory=dict
    )
    failures: list[tuple[str, str, str]] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def add(self, other: "Tally") -> None:
        for key, rows in other.rows.items():
            self.rows.setdefault(key, []).extend(rows)
        self.failures += other.failures
        self.warnings += other.warnings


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

    def _row_weights(self, design: str, procedure: Procedure) -> RowWeights:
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

    def run(self, truth: Truth, replications: range) -> Tally:
        """Run some replications."""
        tally, options = Tally(), self.population.assignment_options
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
            raise FormulaError(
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
        self, tally: Tally, number: int, name: str, design: Assignment, truth: Truth
    ) -> None:
        models = {}
        for label, procedure in self.procedures.items():
            key = repr((procedure.covariates, procedure.options))
            try:
                if key not in models:
                    models[key] = self._model(design, procedure)
                # These doubt the standard errors, whose coverage is being measured.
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
            verdicts = self._verdicts(
                results, true, procedure, self._rng(number, name, label)
            )
            for (term, estimate), *row in zip(
                results.params.items(), true, *verdicts, strict=True
            ):
                tally.rows.setdefault((name, label, term), []).append((estimate, *row))

    def _model(self, design: Assignment, procedure: Procedure) -> Model:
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

    def _verdicts(
        self,
        results: ExperimentResults,
        truth: Floats,
        procedure: Procedure,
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
        draws = list(test._draws.values())
        return (
            [
                np.isfinite(value) and d.pvalue(value) <= self.alpha
                for d, value in zip(draws, truth, strict=True)
            ],
            test.pvalue.to_numpy() <= self.alpha,
            [np.ptp(d.interval(self.alpha)) for d in draws],
        )
