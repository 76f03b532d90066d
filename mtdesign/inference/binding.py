"""The estimator that a model's options call for, set up on one sample."""

from dataclasses import replace

from mtdesign._messages import count, first_few
from mtdesign.data.experiment import Experiment
from mtdesign.data.options import Options
from mtdesign.data.subgroups import check_enough_data
from mtdesign.data.weighting import Weighting
from mtdesign.errors import DataError, DesignError
from mtdesign.estimation.cells import Cells
from mtdesign.estimation.estimator import Estimator
from mtdesign.estimation.fixed_effects import FixedEffects
from mtdesign.estimation.matched import ResidualAdjustment, TotalsAdjustment
from mtdesign.estimation.saturated import SaturatedAdjustment
from mtdesign.matching.metrics import embed
from mtdesign.matching.neighbours import thin_block_order


def lay_out_cells(experiment: Experiment) -> Cells:
    """Return the cells, with neighbours paired on `match_on` if it was given."""
    counts = experiment.units.counts
    if experiment.match_points is None:
        return Cells(counts)
    points = embed(experiment.match_points, "mahalanobis")
    return Cells(counts, thin_block_order(points, (counts == 1).any(axis=0)))


def bind_estimator(cells: Cells, sample: Weighting, where: str) -> Estimator:
    experiment = sample.experiment
    if sample.members is not None or experiment.sampling_weights is not None:
        check_enough_data(sample, where)
    estimator = _estimator_class(experiment.options).on(cells, sample.weight)
    if experiment.covariate_names:
        estimator = estimator.adjusted_for(sample.totals(experiment.covariates))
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
    return replace(estimator, exposure=exposure)


def _estimator_class(options: Options) -> type[Estimator]:
    if options.stratified:
        return (
            FixedEffects
            if options.estimator == "fixed-effects"
            else SaturatedAdjustment
        )
    return TotalsAdjustment if options.adjustment == "totals" else ResidualAdjustment


def _with_slopes(estimator: Estimator, sample: Weighting, where: str) -> Estimator:
    """Refuse slopes that have no room, and settle whether errors count their noise."""
    experiment, selection = sample.experiment, estimator.selection
    n_slopes, slopes = len(selection.used), experiment.options.slopes
    if isinstance(estimator, SaturatedAdjustment):
        estimator = estimator.with_slopes(slopes, sample.splits_blocks)
        if estimator.slopes != "common":
            _check_room(estimator, experiment, where)
            return estimator
    elif isinstance(estimator, ResidualAdjustment):
        # Only then can the arms differ in a covariate by more than chance.
        unbalanced = sample.splits_blocks or estimator.weights_differ_by_arm
        estimator = replace(estimator, counts_slope_noise=unbalanced)
    elif isinstance(estimator, FixedEffects) and sample.splits_blocks:
        estimator = estimator.after_losses()
    if selection.spare - n_slopes < 2:
        given = count(len(experiment.covariate_names), "column")
        raise DesignError(
            f"Too many covariates{where}: {given}, and the blocks leave room for at "
            f"most {max(selection.spare - 2, 0)}. Use fewer."
        )
    return estimator


def _check_room(
    estimator: SaturatedAdjustment, experiment: Experiment, where: str
) -> None:
    short, n_slopes = estimator.lacks_room, len(estimator.selection.used)
    if not short.any():
        return
    if estimator.slopes == "cell":
        strata = first_few(experiment.units.block_labels[short.any(axis=0)])
        problem = (
            f"every stratum and arm needs {n_slopes + 2} {experiment.unit_noun}s "
            f"there, and stratum {strata} has fewer"
        )
    else:
        arms = first_few(experiment.arms.labels[short.any(axis=1)])
        problem = f"every arm leaves no residual in arm {arms}"
    raise DesignError(
        f"Too many covariates{where}: a slope for each of {n_slopes} in {problem}. Use "
        "fewer covariates, or slopes='auto'."
    )
