"""An experiment bound to its estimator: the source of every procedure's estimate."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from mtdesign._messages import check_choice
from mtdesign._typing import Bools, Floats
from mtdesign.data.experiment import Experiment
from mtdesign.data.subgroups import Subgroups, unit_means, unit_weights
from mtdesign.errors import DesignError
from mtdesign.estimation.cells import Cells
from mtdesign.estimation.estimate import (
    Estimate,
    complier_estimate,
    design_based_estimate,
)
from mtdesign.estimation.estimator import Estimator, Sample, prepare_sample
from mtdesign.estimation.naive import Rows, regression_estimate
from mtdesign.estimation.stratified import StratifiedEstimator
from mtdesign.inference import procedures


@dataclass(frozen=True, eq=False)
class Analysis:
    """Computes each procedure's estimate when first asked, and remembers it."""

    experiment: Experiment
    estimator: Estimator
    cells: Cells
    title: str
    default_form: str
    subgroups: Subgroups | None = None
    _estimates: dict[str, Estimate] = field(
        default_factory=dict, init=False, repr=False
    )

    @property
    def is_stratified(self) -> bool:
        return isinstance(self.estimator, StratifiedEstimator)

    @property
    def is_clustered(self) -> bool:
        return self.experiment.cluster_name is not None

    @cached_property
    def members(self) -> list[Bools | None]:
        """Each subgroup's rows, or None for the whole experiment."""
        if self.subgroups is None:
            return [None]
        labels = self.subgroups.labels
        return [labels.codes == place for place in range(len(labels))]

    @cached_property
    def samples(self) -> list[Sample]:
        units, covariates = self.experiment.units, self.experiment.covariates
        samples = []
        for members in self.members:
            means = np.empty((len(units), covariates.shape[1]))
            for place, column in enumerate(covariates.T):
                means[:, place] = unit_means(units, column, members)
            samples.append(
                prepare_sample(self.cells, unit_weights(units, members), means)
            )
        return samples

    @cached_property
    def noise(self) -> float:
        """The rounding error of an arm mean; a smaller standard error is zero."""
        outcome = self.experiment.outcome
        largest = max(outcome.max(), -outcome.min())
        return float(100 * np.finfo(float).eps * largest / np.sqrt(self.cells.n_blocks))

    @cached_property
    def intent_to_treat(self) -> "Analysis":
        """The same analysis of assignment, ignoring take-up."""
        if self.experiment.takeup is None:
            return self
        experiment = replace(self.experiment, takeup=None, takeup_name=None)
        return replace(self, experiment=experiment)

    @cached_property
    def first_stage(self) -> "Analysis":
        """The same analysis with take-up as the outcome."""
        source = self.experiment
        if source.takeup is None or source.takeup_name is None:
            raise DesignError(
                "There is no first stage: the model has no takeup= column."
            )
        experiment = replace(
            self.intent_to_treat.experiment,
            outcome=source.takeup,
            outcome_name=source.takeup_name,
        )
        return replace(self, experiment=experiment)

    def estimate(self, cov_type: str) -> Estimate:
        """Return the arm means, or effects on compliers, under one procedure."""
        check_choice("cov_type", cov_type, procedures.available(self.is_stratified))
        if cov_type == "exact-sum" and self.cells.n_arms != 2:
            raise DesignError(
                "cov_type='exact-sum' is defined for two arms only. Use 'exact-arm' or "
                "'exact-contrast'."
            )
        if cov_type not in self._estimates:
            self._estimates[cov_type] = (
                self._solve(cov_type, self.experiment.outcome)
                if self.experiment.takeup is None
                else self._instrumented(cov_type, self.experiment.takeup)
            )
        return self._estimates[cov_type]

    def _instrumented(self, cov_type: str, takeup: Floats) -> Estimate:
        first = self.first_stage.estimate(cov_type).values[:, 1]
        if (abs(first) <= self.first_stage.noise).any():
            raise DesignError(
                f"Assignment does not move {self.experiment.takeup_name!r}"
                f"{' in some subgroup' if self.subgroups else ''}: the first stage is "
                "zero, so there are no compliers. Check the column, or drop takeup=."
            )
        effects = self.intent_to_treat.estimate(cov_type).values[:, 1] / first
        by_row = effects[0 if self.subgroups is None else self.subgroups.labels.codes]
        net = self._solve(cov_type, self.experiment.outcome - by_row * takeup)
        # Contrasts are of the arms' order, and the effect is of take-up whatever it is.
        direction = self.experiment.arms.effects[0, 1]
        return complier_estimate(direction * effects, first, net)

    def _solve(self, cov_type: str, outcome: Floats) -> Estimate:
        if cov_type not in procedures.NAIVE:
            units = self.experiment.units
            outcomes = [unit_means(units, outcome, members) for members in self.members]
            form = procedures.EXACT_FORMS.get(cov_type, self.default_form)
            return design_based_estimate(
                self.estimator, self.cells, self.samples, outcomes, form
            )
        effects, errors = procedures.NAIVE[cov_type]
        if errors == "block" and self.cells.n_blocks == 1:
            raise DesignError(f"{cov_type} clusters by block, and there is only one.")
        estimate = regression_estimate(self._rows(), outcome, effects, errors)
        if estimate is None:
            raise DesignError(
                f"The regression behind {cov_type} has as many parameters as rows, so "
                "it has no standard errors. Use cov_type='exact'."
            )
        return estimate

    def _rows(self) -> Rows:
        units = self.experiment.units
        arm = units.per_row(units.arm)
        if self.subgroups is not None:
            arm = arm + self.subgroups.labels.codes * self.cells.n_arms
        weight = np.ones(len(arm))
        if units.of_row is not None:
            size = 1 if units.size is None else units.size
            weight = (size / np.bincount(units.of_row))[units.of_row]
        shape = (self.cells.n_blocks, len(self.members), self.cells.n_arms)
        block = units.per_row(units.block)
        return Rows(block, arm, units.of_row, weight, self.experiment.covariates, shape)
