"""What a user must be told about an analysis before trusting its numbers."""

import numpy as np

from mtdesign._messages import count, first_few, show
from mtdesign._typing import Ints
from mtdesign.data.attrition import describe_losses
from mtdesign.errors import DesignError
from mtdesign.estimation.estimator import Sample
from mtdesign.estimation.stratified import StratifiedEstimator
from mtdesign.inference.analysis import Analysis

# Staiger and Stock's (1997) rule of thumb for the first-stage F statistic.
WEAK_FIRST_STAGE = 10


def design_cautions(analysis: Analysis) -> list[str]:
    """Describe the losses, and strata that do not suit the estimator."""
    experiment, counts = analysis.experiment, analysis.cells.counts
    noun = experiment.unit_noun
    losses = describe_losses(
        experiment.losses, experiment.arms, noun, analysis.is_stratified
    )
    cautions = [losses] if losses else []
    if not isinstance(analysis.estimator, StratifiedEstimator):
        return cautions
    if analysis.cells.is_thin.any():
        cautions.append(
            f"Stratum {first_few(experiment.block_labels[analysis.cells.is_thin])} has "
            f"an arm with one {noun}, whose variance goes uncounted. Merge it with a "
            "similar stratum, or use cov_type='exact-small'."
        )
    if analysis.estimator.fixed_effects and shares_differ(counts):
        cautions.append(
            "Arm shares differ across strata. If by design, fixed effects need not "
            "estimate the average effect; if by chance, as with coins, their standard "
            "error may be too small. Use estimator='saturated'."
        )
    return cautions


def shares_differ(counts: Ints, *, strict: bool = True) -> bool:
    """Whether the arms' shares differ across blocks by more than rounding explains.

    Theorem 4.2 of Bugni et al. (2019) needs `strict`: the differences that coins leave
    shrink as the sample grows, but their share of the variance does not. Otherwise
    shares within a percentage point count as one target share.
    """
    tolerance = 1e-12 if strict else 0.01
    sizes = counts.sum(axis=1, keepdims=True)
    # How far the blocks are from any one share that is within a unit of all counts.
    gap = ((counts - 1) / sizes).max(axis=0) - ((counts + 1) / sizes).min(axis=0)
    spread = np.ptp(counts / sizes, axis=0)
    return bool(((gap > tolerance) | ((gap > -1e-12) & (spread > 0.2))).any())


def covariate_cautions(analysis: Analysis) -> list[str]:
    """Describe the covariates that are left out or too many; refuse far too many."""
    names = analysis.experiment.covariate_names
    if not names:
        return []
    cautions = []
    for place, sample in enumerate(analysis.samples):
        where, constant = "", list(sample.block_constant)
        if analysis.subgroups is not None:
            level = analysis.subgroups.labels.levels[place]
            where = f" where {analysis.subgroups.name} is {show(level)}"
            # That a subgroup's own column does not vary inside it is no news.
            inside = analysis.experiment.covariates[analysis.members[place]]
            constant = [column for column in constant if np.ptp(inside[:, column])]
        if slope_load(analysis, sample, where) > 0.25:
            cautions.append(
                f"The covariates{where} use over a quarter of the degrees of freedom, "
                "so 'exact' standard errors are too small. Use fewer covariates, "
                "cov_type='exact-small' or randomization_test()."
            )
        unused = set(range(len(names))) - {*sample.used, *sample.block_constant}
        for columns, why in (
            (constant, "constant within blocks, which already balance it"),
            (sorted(unused), "collinear with the arms, blocks and earlier covariates"),
        ):
            if columns:
                listed = first_few([names[i] for i in columns])
                cautions.append(f"Not adjusted for {listed}{where}: {why}.")
    return cautions


def slope_load(analysis: Analysis, sample: Sample, where: str = "") -> float:
    """Return the share of the within-block degrees of freedom that slopes take."""
    n_slopes, noun = len(sample.used), analysis.experiment.unit_noun
    if n_slopes == 0:
        return 0.0
    if analysis.estimator != StratifiedEstimator(fixed_effects=False):
        if sample.spare - n_slopes < 2:
            given = len(analysis.experiment.covariate_names)
            raise DesignError(
                f"Too many covariates{where}: {count(given, 'column')}, and the blocks "
                f"leave room for at most {max(sample.spare - 2, 0)}. Use fewer."
            )
        return n_slopes / sample.spare
    respondents = sample.respondents(analysis.cells)
    short = ((respondents > 0) & (respondents < n_slopes + 2)).any(axis=1)
    if short.any():
        raise DesignError(
            f"Too many covariates{where}: a slope for each of {n_slopes} in every "
            f"stratum and arm needs {n_slopes + 2} {noun}s there, and stratum "
            f"{first_few(analysis.experiment.block_labels[short])} has fewer. Use "
            "fewer covariates, merge strata, or use estimator='fixed-effects'."
        )
    n_cells = np.count_nonzero(respondents)
    return float(n_slopes * n_cells / (respondents.sum() - n_cells))


def first_stage_cautions(analysis: Analysis) -> list[str]:
    """Warn where take-up is not a share, or assignment barely moves it."""
    takeup, cautions = analysis.experiment.takeup, []
    if takeup is None:
        return []
    if analysis.subgroups is None and (takeup.min() < 0 or takeup.max() > 1):
        cautions.append(
            f"Take-up runs from {takeup.min():g} to {takeup.max():g}, so the effect is "
            "that of one unit more. If it codes yes and no, recode it as 1 and 0."
        )
    estimate = analysis.first_stage.estimate("exact")
    effects, variances = estimate.values[:, 1], np.diag(estimate.covariance)[1::2]
    weak = effects**2 < WEAK_FIRST_STAGE * variances
    if not weak.any():
        return cautions
    statistic = (effects[weak] ** 2 / variances[weak]).min()
    return [
        *cautions,
        f"The first stage is weak (F = {statistic:.1f}, below {WEAK_FIRST_STAGE}), so "
        "the effect on compliers and its interval are unreliable. The interval from "
        "randomization_test() does not need a strong first stage.",
    ]
