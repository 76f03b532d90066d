"""What a user must be told about a model and its fit before trusting the numbers."""

import numpy as np

from mtdesign._messages import count, first_few, show
from mtdesign.data.experiment import Experiment
from mtdesign.data.reading.row_log import MISSING_VALUE
from mtdesign.estimation.estimator import Estimator
from mtdesign.estimation.matched import TotalsAdjustment
from mtdesign.estimation.saturated import NOISE_LIMIT, SaturatedAdjustment
from mtdesign.inference.analysis import Analysis
from mtdesign.inference.misfit import find_misfit
from mtdesign.inference.target import Target
from mtdesign.inference.uneven_shares import beyond_chance, shares_differ
from mtdesign.inference.validity import sizes_bias_fixed_effects

ZERO_VARIANCE = (
    "The estimated variance of {} is zero, so the statistic and p-value are NaN: the "
    "outcome is constant, or its contrast is the same in every block. "
    "randomization_test() still applies."
)


def model_cautions(analysis: Analysis) -> list[str]:
    """Describe the losses, and whatever in the design does not suit the estimator."""
    experiment, cells = analysis.experiment, analysis.cells
    cautions = [text for text in [_describe_losses(experiment)] if text]
    if analysis.is_stratified and cells.is_thin.any():
        thin = experiment.units.block_labels[cells.each_block(cells.is_thin)]
        cautions.append(
            f"Stratum {first_few(thin)} has an arm with one {experiment.unit_noun}, "
            "whose variance goes uncounted. Merge it with a similar stratum, or use "
            "cov_type='exact-small'."
        )
    if analysis.has_fixed_effects:
        cautions += _fixed_effects_cautions(analysis)
    takeup = experiment.takeup
    if takeup is not None and (takeup.min() < 0 or takeup.max() > 1):
        cautions.append(
            f"Take-up runs from {takeup.min():g} to {takeup.max():g}, so the effect is "
            "that of one unit more. If it codes yes and no, recode it as 1 and 0."
        )
    return cautions + covariate_cautions(analysis)


def fit_cautions(target: Target, cov_type: str) -> list[str]:
    """Describe what makes one procedure's standard errors unreliable."""
    estimate = target.estimate(cov_type)
    flat = np.array(estimate.names)[estimate.errors == 0]
    cautions = [ZERO_VARIANCE.format(first_few(flat))] * bool(len(flat))
    cautions += target.estimand.cautions(
        target.analysis, target.contrasts, estimate.procedure
    )
    misfit = find_misfit(target, cov_type)
    return cautions + ([] if misfit is None else [misfit.message])


def _describe_losses(experiment: Experiment) -> str:
    """Say what was lost and what was done about it; nothing if nothing was lost."""
    losses, noun, options = experiment.losses, experiment.unit_noun, experiment.options
    missing, parts = losses.reasons == MISSING_VALUE, []
    if missing.any():
        columns = first_few(sorted(set(losses.columns[missing]), key=str))
        parts.append(f"Left out {count(missing.sum(), 'row')} with no {columns}.")
    if len(losses.incomplete):
        names = ("stratum", "strata") if options.stratified else ("block",)
        parts.append(
            f"Dropped {count(len(losses.incomplete), *names)} lacking an arm: "
            f"{first_few(losses.incomplete)}."
        )
    if losses.n_absent:
        absent = count(losses.n_absent, "absent " + noun)
        parts.append(f"Blocks that lack an arm imply {absent}.")
    if losses.n_broken:
        shown = np.flatnonzero(losses.lost_by_arm)
        by_arm = ", ".join(
            f"{losses.lost_by_arm[i]:,} of {losses.assigned_by_arm[i]:,} in "
            f"arm {show(experiment.arms.labels[i])}"
            for i in shown[:4]
        )
        parts.append(f"Lost {noun}s: {by_arm}{', ...' if len(shown) > 4 else '.'}")
        names = ("stratum", "strata") if options.stratified else ("broken block",)
        affected = count(losses.n_broken, *names)
        if options.missing == "drop-block":
            parts.append(f"Dropped {affected} whole (missing='drop-block').")
        else:
            parts.append(f"Kept the rest of {affected} (missing='drop').")
    return " ".join(parts)


def _fixed_effects_cautions(analysis: Analysis) -> list[str]:
    counts, cautions = analysis.cells.counts, []
    if shares_differ(counts):
        cautions.append(
            "Arm shares differ across strata by more than chance, so fixed effects "
            "need not estimate the average effect. Use estimator='saturated'."
            if beyond_chance(counts)
            else "Arm shares differ across strata. The standard errors allow for that "
            "happening by chance, as with coins; if it is by design, fixed effects "
            "need not estimate the average effect. estimator='saturated' holds "
            "either way."
        )
    if sizes_bias_fixed_effects(analysis):
        sizes = "cluster sizes" if analysis.is_clustered else "weights"
        cautions.append(
            f"With unequal {sizes} in strata this small, fixed effects are biased for "
            "the weighted effect, however many strata there are. Use "
            "estimator='saturated'."
        )
    return cautions


def covariate_cautions(analysis: Analysis) -> list[str]:
    """Describe the covariates that are left out, too many or too noisy."""
    names, cautions = analysis.experiment.covariate_names, []
    for place, estimator in enumerate(analysis.estimators if names else []):
        where, selection = analysis.where(place), estimator.selection
        constant, members = (
            list(selection.block_constant),
            analysis.samples[place].members,
        )
        if members is not None:
            # That a subgroup's own column does not vary inside it is no news.
            inside = analysis.experiment.covariates[:, members]
            constant = [column for column in constant if np.ptp(inside[column])]
        cautions += _slope_cautions(analysis, estimator, where)
        unused = set(range(len(names))) - {*selection.used, *selection.block_constant}
        for columns, why in (
            (constant, "constant within blocks, which already balance it"),
            (sorted(unused), "collinear with the arms, blocks and earlier covariates"),
        ):
            if columns:
                listed = first_few([names[i] for i in columns])
                cautions.append(f"Not adjusted for {listed}{where}: {why}.")
    return cautions


def _slope_cautions(analysis: Analysis, estimator: Estimator, where: str) -> list[str]:
    cautions = []
    if uncharged_slope_load(estimator) > 0.25:
        cautions.append(
            f"The covariates{where} use over a quarter of the degrees of freedom, so "
            "'exact' standard errors are too small. Use fewer covariates, "
            "cov_type='exact-small' or randomization_test()."
        )
    noise, remedy = 1.0, ""
    if isinstance(estimator, TotalsAdjustment) and analysis.samples[0].splits_blocks:
        noise, remedy = estimator.slope_noise, "adjustment='residuals'"
    elif (
        isinstance(estimator, SaturatedAdjustment)
        and analysis.experiment.options.slopes != "auto"
    ):
        noise = estimator.noise_over(estimator.with_slopes("auto").noise)
        remedy = "slopes='auto'"
    if noise > NOISE_LIMIT:
        cautions.append(
            f"The fitted slopes{where} are so noisy that they multiply an effect's "
            f"variance by about {noise:.3g}. Use {remedy}."
        )
    elif isinstance(estimator, SaturatedAdjustment) and estimator.are_too_many:
        cautions.append(
            f"With a slope in each of so many small cells{where}, the estimate is "
            "biased unless the outcome is linear in the covariates. Use slopes='auto'."
        )
    return cautions


def uncharged_slope_load(estimator: Estimator) -> float:
    """Return the share of degrees of freedom that slopes take, unknown to `exact`."""
    n_slopes = len(estimator.selection.used)
    if isinstance(estimator, SaturatedAdjustment):
        n_sets = 0 if estimator.counts_slope_noise else estimator.slope_df[1].sum()
        n_slopes *= int(n_sets)
    return n_slopes / max(estimator.selection.spare, 1)
