"""An experiment with the estimator that its options call for, set up on each sample.

`Analysis` is the source of every procedure's arm means. The functions after it choose
its estimator, and test whether the arms have the same shares in all blocks.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

from mtdesign._messages import count, first_few
from mtdesign._typing import Bools, Floats, Ints
from mtdesign.data.experiment import Experiment
from mtdesign.data.reading.row_labels import mostly_have_singletons
from mtdesign.data.samples import Subgroups, Weighting, check_enough_data
from mtdesign.errors import DataError, DesignError
from mtdesign.estimation.arm_means import ScoredMeans
from mtdesign.estimation.cells import Cells
from mtdesign.estimation.estimator import Estimator
from mtdesign.estimation.matched import ResidualAdjustment, TotalsAdjustment
from mtdesign.estimation.regression import Dummies, Regression, Rows
from mtdesign.estimation.strata import (
    FixedEffects,
    PostStratified,
    PostStratifiedAdjustment,
    SaturatedAdjustment,
)
from mtdesign.estimation.variance import VarianceForm, Within
from mtdesign.inference.weight_checks import refuse_inverse_shares
from mtdesign.matching.larger_blocks import adjacent_block_order
from mtdesign.matching.metrics import embed

# With fewer blocks, adjacent ones gain little, and the labels' order decides tests.
FEWEST_ORDERED_BLOCKS = 6


@dataclass(frozen=True, eq=False)
class Analysis:
    """One outcome in one or more samples: the whole experiment, or each subgroup.

    `published` is how the design's paper estimates the variance within blocks.
    """

    experiment: Experiment
    cells: Cells
    published: Within
    subgroups: Subgroups | None
    samples: list[Weighting]
    estimators: list[Estimator]
    _scored: dict[tuple[bool, ...], ScoredMeans] = field(
        default_factory=dict, init=False, repr=False
    )
    _regressions: dict[Dummies, Regression] = field(
        default_factory=dict, init=False, repr=False
    )

    @classmethod
    def of(
        cls,
        experiment: Experiment,
        published: Within,
        subgroups: Subgroups | None = None,
        cells: Cells | None = None,
    ) -> "Analysis":
        if experiment.options.stratified and _needs_all_units(experiment, subgroups):
            experiment, cells = experiment.with_all_assigned(), None
        cells = cells or _lay_out_cells(experiment)
        samples, places = [Weighting(experiment)], [""]
        if subgroups is not None:
            samples = subgroups.weightings(experiment)
            places = [subgroups.where(place) for place in range(len(samples))]
        estimators = [
            _set_up_estimator(cells, sample, where)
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
        """`row_shares` without the negative ones that the jackknife can give."""
        weights = np.maximum(self.row_shares, 0)
        return weights / np.bincount(self.row_arms, weights)[self.row_arms]

    @property
    def counts_with_data(self) -> Ints:
        """Count the units that have data, in any sample, as (arms, blocks)."""
        units = self.experiment.units
        return units.counts if units.of_row is None else units.count(units.n_rows > 0)

    def plain_means(self, by_row: Floats) -> Floats:
        """Give each row the unadjusted mean of its arm and sample."""
        means: np.ndarray = np.bincount(self.row_arms, self.row_shares * by_row)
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
    def outcome_range(self) -> list[float]:
        """The least and the greatest outcome."""
        return [float(self.outcome.min()), float(self.outcome.max())]

    @cached_property
    def noise(self) -> float:
        """The rounding error of an arm mean; a smaller standard error is zero."""
        largest = max(map(abs, self.outcome_range))
        return float(100 * np.finfo(float).eps * largest / np.sqrt(self.cells.n_blocks))

    # The arm means. Those of the model's own outcome are remembered.

    def variance_form(
        self, within: Within | None = None, *, small: bool = False
    ) -> VarianceForm:
        """Settle the variance's form for this design; by default the published one."""
        if self.is_stratified:
            tau = _estimate_tau(self.experiment) if self.has_fixed_effects else 0.0
            return VarianceForm("unbiased" if small else "strata", small=small, tau=tau)
        if within == "unordered" or (small and self._has_few_blocks):
            return VarianceForm("unordered", small=True)
        # A slope's error ties a block's arms together, which only this form allows for.
        if small or any(e.counts_slope_noise for e in self.estimators):
            within = "contrast"
        return VarianceForm(within or self.published, small=small)

    @property
    def _has_few_blocks(self) -> bool:
        """Whether some block has a singleton arm, and few blocks have data."""
        if not self.cells.has_singleton.any():
            return False
        has_data = np.any([e.blocks_with_data for e in self.estimators], axis=0)
        return bool(np.count_nonzero(has_data) < FEWEST_ORDERED_BLOCKS)

    def totals(self, sample: int, by_row: Floats) -> Floats:
        """Return the totals a y of the units that one sample's estimator has."""
        return self.estimators[sample].own(self.samples[sample].totals(by_row))

    def exposures(self, sample: int) -> Floats:
        """Return what each unit's total gains when its arm's mean rises by one."""
        estimator = self.estimators[sample]
        return estimator.weight[0] if estimator.exposure is None else estimator.exposure

    def arm_totals(self, sample: int, by_arm: Floats) -> Floats:
        """Return the totals of a sample's units, if each had its arm's value."""
        return self.exposures(sample) * self.estimators[sample].cells.per_arm(by_arm)

    def scored(self, form: VarianceForm, outcome: Floats | None = None) -> ScoredMeans:
        """Estimate the arm means with the design's own estimator."""
        if outcome is not None:
            totals = [sample.totals(outcome) for sample in self.samples]
            return ScoredMeans.of(self.cells, self.estimators, totals, form)
        kind = form.small, form.population, form.within == "unordered"
        if kind not in self._scored:
            self._scored[kind] = self.scored(form, self.outcome)
        return replace(self._scored[kind], form=form)

    def regression(self, dummies: Dummies, outcome: Floats | None = None) -> Regression:
        if outcome is not None:
            return Regression(self._rows, outcome, dummies)
        if dummies not in self._regressions:
            self._regressions[dummies] = self.regression(dummies, self.outcome)
        return self._regressions[dummies]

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

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "_scored": {}, "_regressions": {}}


def _needs_all_units(experiment: Experiment, subgroups: Subgroups | None) -> bool:
    """Whether a stratified sample may have to count the units that have no data."""
    if subgroups is not None or Weighting(experiment).is_partial:
        return True
    is_weighted = experiment.sampling_weights is not None
    return is_weighted and experiment.options.estimator == "saturated"


# The estimator that a model's options call for, set up on one sample.


def _lay_out_cells(experiment: Experiment) -> Cells:
    """Return the cells, with neighbours paired on `match_on` if it was given."""
    counts = experiment.units.counts
    if experiment.match_points is None:
        return Cells(counts)
    points = embed(experiment.match_points, "mahalanobis")
    return Cells(counts, adjacent_block_order(points, (counts == 1).any(axis=0)))


def own_block_labels(estimator: Estimator, experiment: Experiment) -> pd.Index:
    """Return the labels of the blocks in an estimator's cells."""
    units = experiment.units
    if estimator.slots is None:
        return units.block_labels
    return units.block_labels[np.unique(units.block[estimator.slots])]


def _set_up_estimator(cells: Cells, sample: Weighting, where: str) -> Estimator:
    experiment = sample.experiment
    if sample.is_partial or experiment.sampling_weights is not None:
        check_enough_data(sample, where)
    estimator = _choose_estimator(cells, sample, where)
    if experiment.covariate_names:
        totals = estimator.own(sample.totals(experiment.covariates))
        estimator = estimator.adjusted_for(totals)
    if estimator.selection.used:
        estimator = _with_slopes(estimator, sample, where)
    elif not isinstance(estimator, FixedEffects):
        estimator = estimator.unadjusted()
    if experiment.denominator is None:
        return estimator
    exposure = sample.totals(experiment.denominator)
    short = cells.arm_sums(1.0 * (exposure > 0)) < 2
    if short.any():
        raise DataError(
            f"The denominator of {experiment.outcome_name} is zero for all or all but "
            f"one {experiment.unit_noun} of arm "
            f"{first_few(experiment.arms.labels[short])}{where}, so the ratio cannot "
            "be estimated. Analyse the numerator alone."
        )
    return replace(estimator, exposure=estimator.own(exposure))


def _choose_estimator(cells: Cells, sample: Weighting, where: str) -> Estimator:
    """Choose the estimator and its units, as yet without covariates."""
    options = sample.experiment.options
    if options.estimator == "fixed-effects":
        return FixedEffects.on(cells, sample.weight)
    if options.stratified:
        return _in_strata(cells, sample, where)
    refuse_inverse_shares(cells, sample, where)
    if options.adjustment == "totals":
        return TotalsAdjustment.on(cells, sample.weight)
    estimator = ResidualAdjustment.on(cells, sample.weight)
    return replace(estimator, blocks=sample.own_blocks)


def _in_strata(cells: Cells, sample: Weighting, where: str) -> Estimator:
    """Fit a sample on its own respondents, so that all arms weight the strata alike.

    That needs respondents in every cell, and unequal weights need large cells and no
    cluster sizes. Otherwise the arm means are ratios over all the assigned units.
    """
    if not sample.is_partial and sample.experiment.sampling_weights is None:
        return SaturatedAdjustment.on(cells, sample.weight)
    units, counted = sample.experiment.units, sample.weight > 0

    def on(kind: type[Estimator], chosen: Bools) -> Estimator:
        if chosen.all():
            return kind.on(cells, sample.weight)
        counts = units.count(chosen)
        own = kind.on(Cells(counts[:, counts.any(axis=0)]), sample.weight[chosen])
        return replace(own, slots=np.flatnonzero(chosen))

    counts = units.count(counted)
    has_data = counts.sum(axis=0) > 0
    counts = counts[:, has_data]
    if counts.all() and not (mostly_have_singletons(counts.T) and has_data.sum() > 1):
        own, sampling = Cells(counts), sample.sampling_weights[counted]
        sizes = sample.weight[counted] / sampling
        if _are_equal(sampling, sampling[0]):
            return on(SaturatedAdjustment, counted)
        if _are_equal(sizes, sizes[0]) and PostStratified.suits(own, sampling):
            return on(PostStratifiedAdjustment, counted)
        if _are_equal(sampling, own.per_block(own.block_means(sampling))):
            return on(SaturatedAdjustment, counted)
    refuse_inverse_shares(cells, sample, where)
    return replace(on(SaturatedAdjustment, has_data[units.block]), is_ratio=True)


def _are_equal(values: Floats, others: Floats) -> bool:
    return bool((abs(values - others) <= 1e-9 * values).all())


def _with_slopes(estimator: Estimator, sample: Weighting, where: str) -> Estimator:
    """Refuse slopes that have no room, and settle whether errors count their noise."""
    experiment, selection = sample.experiment, estimator.selection
    n_slopes, slopes = len(selection.used), experiment.options.slopes
    if isinstance(estimator, SaturatedAdjustment):
        has_losses = sample.splits_blocks
        if not estimator.is_ratio:
            has_losses = bool((estimator.own(sample.response_rates) < 1).any())
        estimator = estimator.with_slopes(slopes, has_losses)
        if estimator.slopes != "common":
            _check_room(estimator, experiment, where)
            return estimator
    elif isinstance(estimator, ResidualAdjustment):
        # Only then can the arms differ in a covariate by more than chance.
        unbalanced = sample.splits_blocks or estimator.weights_differ_by_arm
        estimator = replace(estimator, counts_slope_noise=unbalanced)
    elif isinstance(estimator, FixedEffects) and sample.splits_blocks:
        estimator = estimator.after_losses()
    if selection.within_df - n_slopes < 2:
        given = count(len(experiment.covariate_names), "column")
        raise DesignError(
            f"Too many covariates{where}: {given}, and the blocks leave room for at "
            f"most {max(selection.within_df - 2, 0)}. Use fewer."
        )
    return estimator


def _check_room(
    estimator: SaturatedAdjustment, experiment: Experiment, where: str
) -> None:
    short, n_slopes = estimator.lacks_room, len(estimator.selection.used)
    if not short.any():
        return
    if estimator.slopes == "cell":
        strata = first_few(
            own_block_labels(estimator, experiment)[np.flatnonzero(short.any(axis=0))]
        )
        problem = (
            f"every stratum and arm needs {n_slopes + 2} {experiment.unit_noun}s "
            f"there, and stratum {strata} has fewer"
        )
    else:
        arms = first_few(experiment.arms.labels[np.flatnonzero(short.any(axis=1))])
        problem = f"every arm leaves no residual in arm {arms}"
    raise DesignError(
        f"Too many covariates{where}: a slope for each of {n_slopes} in {problem}. Use "
        "fewer covariates, or slopes='auto'."
    )


# The arms' shares of the blocks.


def shares_differ(counts: Ints, *, strict: bool = True) -> bool:
    """Whether the arms' shares differ across blocks by more than rounding explains.

    `counts` is (arms, blocks). Theorem 4.2 of Bugni et al. (2019) needs `strict`: the
    differences that coins leave shrink as the sample grows, but their share of the
    variance does not. Otherwise shares within a percentage point count as one.
    """
    tolerance = 1e-12 if strict else 0.01
    sizes = counts.sum(axis=0)
    # How far the blocks are from any one share that is within a unit of all counts.
    gap = ((counts - 1) / sizes).max(axis=1) - ((counts + 1) / sizes).min(axis=1)
    spread = np.ptp(counts / sizes, axis=1)
    return bool(((gap > tolerance) | ((gap > -1e-12) & (spread > 0.2))).any())


def beyond_chance(counts: Ints, level: float = 0.01) -> bool:
    """Whether the shares differ by more than one coin for all blocks would explain."""
    expected = np.outer(counts.sum(axis=1), counts.sum(axis=0)) / counts.sum()
    statistic = ((counts - expected) ** 2 / expected).sum()
    df = (counts.shape[0] - 1) * (counts.shape[1] - 1)
    return bool(df and special.chdtrc(df, statistic) < level)


def _estimate_tau(experiment: Experiment) -> float:
    """Return tau: how much of a coin's imbalance the strata's counts show.

    Fixed counts that lose a share of their units at random have that share of it.
    Shares that plainly differ by design are outside the paper's theory, and get none.
    """
    counts = experiment.units.counts
    if not shares_differ(counts) or beyond_chance(counts, 0.001):
        return 0.0
    if shares_differ(experiment.design.counts):
        return 1.0
    losses = experiment.losses
    return float(losses.lost_by_arm.sum() / losses.assigned_by_arm.sum())
