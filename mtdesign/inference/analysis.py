"""An experiment bound to its estimator: the source of every procedure's arm means."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from mtdesign._typing import Floats, Ints
from mtdesign.data.experiment import Experiment
from mtdesign.data.subgroups import Subgroups
from mtdesign.data.weighting import Weighting
from mtdesign.errors import DesignError
from mtdesign.estimation.arm_means import ScoredMeans
from mtdesign.estimation.cells import Cells
from mtdesign.estimation.estimator import Estimator
from mtdesign.estimation.regression import Dummies, Regression, Rows
from mtdesign.estimation.variance import Form
from mtdesign.inference.binding import bind_estimator, lay_out_cells
from mtdesign.inference.uneven_shares import coin_share

# With fewer blocks, neighbours gain next to nothing, and their names decide tests.
FEWEST_ORDERED_BLOCKS = 6


@dataclass(frozen=True, eq=False)
class Analysis:
    """One outcome in one or more samples: the whole experiment, or each subgroup.

    `published` is how the design's paper estimates the variance within blocks.
    """

    experiment: Experiment
    cells: Cells
    published: Any
    subgroups: Subgroups | None
    samples: list[Weighting]
    estimators: list[Estimator]
    _fits: dict[Any, Any] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def of(
        cls,
        experiment: Experiment,
        published: str,
        subgroups: Subgroups | None = None,
        cells: Cells | None = None,
    ) -> "Analysis":
        if experiment.options.stratified and _needs_all_units(experiment, subgroups):
            experiment, cells = experiment.with_all_assigned(), None
        cells = cells or lay_out_cells(experiment)
        samples, places = [Weighting(experiment)], [""]
        if subgroups is not None:
            samples = subgroups.weightings(experiment)
            places = [subgroups.where(place) for place in range(len(samples))]
        estimators = [
            bind_estimator(cells, sample, where)
            for sample, where in zip(samples, places, strict=True)
        ]
        return cls(experiment, cells, published, subgroups, samples, estimators)

    @property
    def is_stratified(self) -> bool:
        return self.experiment.options.stratified

    @property
    def is_clustered(self) -> bool:
        return self.experiment.cluster_name is not None

    @property
    def has_fixed_effects(self) -> bool:
        return self.experiment.options.estimator == "fixed-effects"

    def where(self, sample: int) -> str:
        """Say which sample a message is about."""
        return "" if self.subgroups is None else self.subgroups.where(sample)

    def term_names(self, names: tuple[str, ...]) -> tuple[str, ...]:
        """Name each term in the first sample, then in the next."""
        if self.subgroups is None:
            return names
        column, levels = self.subgroups.name, self.subgroups.labels.levels
        return tuple(f"{name}:{column}[{level}]" for level in levels for name in names)

    def in_each_sample(self, contrasts: Floats) -> Floats:
        """Repeat (terms, arms) weights as (samples, terms, arms) loadings."""
        return np.tile(contrasts, (len(self.samples), 1, 1))

    @cached_property
    def first_stage(self) -> "Analysis":
        """The same analysis with take-up as the outcome."""
        source = self.experiment
        if source.takeup is None:
            raise DesignError(
                "There is no first stage: the model has no takeup= column."
            )
        experiment = source.with_outcome(str(source.options.takeup), source.takeup)
        return replace(self, experiment=experiment)

    # The rows.

    @cached_property
    def row_samples(self) -> Ints:
        rows = self.experiment.units.rows
        if self.subgroups is None:
            return np.broadcast_to(0, len(rows))
        return self.subgroups.labels.codes[rows]

    @cached_property
    def row_arms(self) -> Ints:
        """Each row's arm, counting through the first sample's and then the next's."""
        arms = self.experiment.units.per_row(self.experiment.units.arm)
        if self.subgroups is None:
            return arms
        return arms + self.row_samples * self.cells.n_arms

    @cached_property
    def row_shares(self) -> Floats:
        """Each row's weight in the unadjusted mean of its arm and sample."""
        units, weights = self.experiment.units, np.zeros(len(self.row_arms))
        for sample, estimator in zip(self.samples, self.estimators, strict=True):
            factors = estimator.among_all(estimator.unit_factors[0], len(units))
            weights += sample.row_weights * units.per_row(factors)
        return weights / np.bincount(self.row_arms, weights)[self.row_arms]

    @cached_property
    def row_probabilities(self) -> Floats:
        """The same as a distribution. The jackknife can make a light row's negative."""
        weights = np.maximum(self.row_shares, 0)
        return weights / np.bincount(self.row_arms, weights)[self.row_arms]

    @property
    def counts_with_data(self) -> Ints:
        """Count the units that have data, in any sample, as (arms, blocks)."""
        units = self.experiment.units
        return units.counts if units.of_row is None else units.count(units.n_rows > 0)

    def plain_means(self, by_row: Floats) -> Floats:
        """Give each row the unadjusted mean of its arm and sample."""
        means: Any = np.bincount(self.row_arms, self.row_shares * by_row)
        return means[self.row_arms]

    @cached_property
    def outcome(self) -> Floats:
        """The rows' outcome. A ratio of totals is its value plus each row's score."""
        values, denominator = self.experiment.outcome, self.experiment.denominator
        if denominator is None:
            return values
        sizes = self.plain_means(denominator)
        ratios = self.plain_means(values) / sizes
        return ratios + (values - ratios * denominator) / sizes

    @cached_property
    def noise(self) -> float:
        """The rounding error of an arm mean; a smaller standard error is zero."""
        largest = max(self.outcome.max(), -self.outcome.min())
        return float(100 * np.finfo(float).eps * largest / np.sqrt(self.cells.n_blocks))

    # The arm means. Those of the model's own outcome are remembered.

    def form(self, within: Any = None, *, small: bool = False) -> Form:
        """Settle the variance's form for this design; by default the published one."""
        if self.is_stratified:
            coins = coin_share(self.experiment) if self.has_fixed_effects else 0.0
            return Form("unbiased" if small else "strata", small=small, coins=coins)
        if within == "unordered" or (small and self._has_few_blocks):
            return Form("unordered", small=True)
        # A slope's error ties a block's arms together, which only this form allows for.
        if small or any(e.counts_slope_noise for e in self.estimators):
            within = "contrast"
        return Form(within or self.published, small=small)

    @property
    def _has_few_blocks(self) -> bool:
        """Whether blocks would borrow from neighbours, but are too few for that."""
        if not self.cells.is_thin.any():
            return False
        has_data = np.any([e.blocks_with_data for e in self.estimators], axis=0)
        return bool(np.count_nonzero(has_data) < FEWEST_ORDERED_BLOCKS)

    def totals(self, sample: int, by_row: Floats) -> Floats:
        """Return the totals a y of the units that one sample's estimator has."""
        return self.estimators[sample].own(self.samples[sample].totals(by_row))

    def scored(self, form: Form, outcome: Floats | None = None) -> ScoredMeans:
        """Estimate the arm means with the design's own estimator."""
        if outcome is not None:
            totals = [sample.totals(outcome) for sample in self.samples]
            return ScoredMeans.of(self.cells, self.estimators, totals, form)
        kind = form.small, form.population, form.within == "unordered"
        if kind not in self._fits:
            self._fits[kind] = self.scored(form, self.outcome)
        return replace(self._fits[kind], form=form)

    def regression(self, dummies: Dummies, outcome: Floats | None = None) -> Regression:
        if outcome is not None:
            return Regression(self._rows, outcome, dummies)
        if dummies not in self._fits:
            self._fits[dummies] = self.regression(dummies, self.outcome)
        return self._fits[dummies]

    @cached_property
    def _rows(self) -> Rows:
        experiment, units = self.experiment, self.experiment.units
        weight = Weighting(experiment, as_given=True).row_weights
        return Rows(
            units.per_row(units.block),
            self.row_arms,
            units.of_row if self.is_clustered else None,
            None if weight.strides == (0,) else weight,
            experiment.covariates,
            (len(self.samples), self.cells.n_arms, self.cells.n_blocks),
        )

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_fits": {}}


def _needs_all_units(experiment: Experiment, subgroups: Subgroups | None) -> bool:
    """Whether a stratified sample may have to count the units that have no data."""
    if subgroups is not None or Weighting(experiment).is_partial:
        return True
    is_weighted = experiment.sampling_weights is not None
    return is_weighted and experiment.options.estimator == "saturated"
