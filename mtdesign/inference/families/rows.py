"""What the main table says of a member, apart from its effects."""

from dataclasses import dataclass

import numpy as np

from mtdesign._messages import show
from mtdesign._typing import Floats
from mtdesign.errors import DesignError
from mtdesign.inference.estimands.quantiles import Quantiles
from mtdesign.inference.estimands.relative import Relative
from mtdesign.inference.families.member import Member


@dataclass(frozen=True)
class Row:
    """An outcome, or one `part` of it: a subgroup or a quantile.

    `control` is the reference arm's mean, or its quantile, as the fit estimates it.
    """

    outcome: str
    part: str
    control: float
    nobs: int


def member_rows(member: Member) -> list[Row]:
    """List the rows in the order of the member's terms; each has all its contrasts."""
    analysis, estimand = member.analysis, member.target.estimand
    subgroups, estimate = analysis.subgroups, member.estimate
    parts = [""]
    if subgroups is not None:
        parts = [f"{subgroups.name}: {level}" for level in subgroups.labels.levels]
    sizes = np.bincount(analysis.row_samples).tolist()
    means = estimate.procedure.solve(analysis, None)
    if isinstance(estimand, Quantiles):
        means, sizes = estimate.means, sizes * len(estimand.levels)
        parts = [
            ", ".join(filter(None, [part, f"quantile {level:g}"]))
            for level in estimand.levels
            for part in parts
        ]
    controls = means.values[:, member.experiment.arms.reference].tolist()
    rows = zip(parts, controls, sizes, strict=True)
    return [Row(member.name, *row) for row in rows]


def standardizers(member: Member) -> Floats:
    """Return, for each term, the reference arm's standard deviation in its sample."""
    analysis, arms = member.analysis, member.experiment.arms
    outcome, shares = analysis.outcome, analysis.row_shares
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
