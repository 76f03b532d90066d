"""What the main table says of a member, apart from its effects."""

from dataclasses import dataclass

import numpy as np

from mtdesign._messages import arm_text, show
from mtdesign._typing import Floats
from mtdesign.errors import DesignError
from mtdesign.inference.estimands.quantiles import Quantiles
from mtdesign.inference.estimands.relative import Relative, base_loadings
from mtdesign.inference.families.member import Member


@dataclass(frozen=True)
class Row:
    """An outcome, or one `part` of it: a subgroup or a quantile.

    `control` is the reference arm's mean or its quantile, or a relative effect's base,
    as the fit estimates it. `nobs` counts the rows that have weight.
    """

    outcome: str
    part: str
    control: float
    nobs: int


def term_rows(member: Member) -> list[Row]:
    """Give each of the member's terms its row; most rows have all the contrasts."""
    analysis, estimand = member.analysis, member.target.estimand
    subgroups, estimate = analysis.subgroups, member.estimate
    contrasts, arms = member.target.contrasts, member.experiment.arms
    parts = [""]
    if subgroups is not None:
        parts = [f"{subgroups.name}: {level}" for level in subgroups.labels.levels]
    sizes = [int(sample.counted.sum()) for sample in analysis.samples]
    means = estimate.procedure.solve(analysis, None)
    if isinstance(estimand, Quantiles):
        means, sizes = estimate.means, sizes * len(estimand.levels)
        parts = [
            _joined(part, f"quantile {level:g}")
            for level in estimand.levels
            for part in parts
        ]
    reference = np.eye(len(arms))[arms.reference]
    bases = np.tile(reference, (len(contrasts.names), 1))
    if isinstance(estimand, Relative):
        bases = base_loadings(analysis, contrasts)[0]
    # A base other than the control is named, and so gets a row of its own.
    notes = [
        "" if (base == reference).all() else f"base: {_base_name(member, base, name)}"
        for base, name in zip(bases, contrasts.names, strict=True)
    ]
    return [
        Row(member.name, _joined(part, note), float(values @ base), size)
        for part, values, size in zip(parts, means.values, sizes, strict=True)
        for base, note in zip(bases, notes, strict=True)
    ]


def _joined(*parts: str) -> str:
    return ", ".join(filter(None, parts))


def _base_name(member: Member, base: Floats, term: str) -> str:
    arms = member.experiment.arms
    for factor, signs in zip(arms.factors, arms.signs(), strict=True):
        if np.array_equal(base > 0, signs < 0):
            return f"{factor} {arms.labels[0][arms.factors.index(factor)]}"
    if np.count_nonzero(base) > 2:
        return f"the arms subtracted in {term}"
    return " and ".join(map(arm_text, arms.labels[base > 0]))


def standardizers(member: Member) -> Floats:
    """Return, for each term, the reference arm's standard deviation in its sample."""
    analysis, arms = member.analysis, member.experiment.arms
    outcome, shares = analysis.outcome, analysis.row_probabilities
    squares = shares * (outcome - analysis.plain_means(outcome)) ** 2
    variances = np.bincount(analysis.row_arms, squares).reshape(-1, len(arms))
    deviations = np.sqrt(variances[:, arms.reference])
    is_relative = isinstance(member.target.estimand, Relative)
    if is_relative or (deviations <= analysis.noise).any():
        why = (
            "is a relative effect" if is_relative else "is constant in the control arm"
        )
        raise DesignError(
            f"{show(member.name)} {why}, so it cannot be put in standard deviations. "
            "Leave out standardize=."
        )
    by_term = np.repeat(deviations, len(member.target.contrasts.names))
    # Quantile effects repeat the subgroups' terms at each quantile.
    return np.resize(by_term, len(member.estimate.names))
