"""What a power calculation assumes, and the variances that follow from it."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mtdesign._messages import show, warn
from mtdesign._typing import Floats
from mtdesign.data.arms import factor_signs
from mtdesign.design.arm_counts import Allocation
from mtdesign.errors import DesignError, FormulaError


@dataclass(frozen=True, eq=False)
class Assumptions:
    """The options of `solve_power`, with those of clusters as `cluster_factors`."""

    allocation: Allocation
    clustering: tuple[float, float, float]
    r2: float
    sd: Any
    effect_sd: float | None
    contrast: Mapping[Any, float] | None
    takeup: Any
    attrition: Any

    def variances(self) -> dict[str, float]:
        """Return the number of blocks times the estimate's variance, by design."""
        total, _, matched_scale = self.clustering
        counts = self.allocation.counts
        per_unit = self.weights**2 / counts
        # Who is lost is not matched, so losses inflate the explained variance too.
        complete = per_unit @ (total * self.spread**2 / (1 - self.lost))
        removed = per_unit @ self.explained - self.heterogeneity**2 / counts.sum()
        matched = complete - matched_scale * removed
        if matched <= 1e-14 * complete:
            raise DesignError(
                "With r2=1 and no other variation nothing is left to estimate. Lower "
                "r2."
            )
        scale = self.compliers**2
        return {"matched": float(matched / scale), "complete": float(complete / scale)}

    def facts(self, noun: str) -> dict[str, str]:
        """State, for the summary, what is assumed beyond the plainest case."""
        facts = {}
        if self.effect_sd is None and self.heterogeneity > 0:
            facts["Effect's sd"] = (
                f"{self.heterogeneity / self.compliers:.3g}, as the arms' deviations "
                "differ"
            )
        if self.compliers < 1:
            facts["Compliers"] = f"{100 * self.compliers:.3g}%; the effect is on them"
        if self.lost.any():
            shares = self.lost if np.ptp(self.lost) else self.lost[:1]
            listed = ", ".join(f"{100 * share:.3g}%" for share in shares)
            facts["Attrition"] = f"{listed} of {noun}s, at random"
        return facts

    def _by_arm(self, option: str, low: float, high: float) -> Floats:
        values = self.allocation.by_arm(getattr(self, option), option)
        for value in values:
            check_range(f"{option} in every arm", value, low, high)
        return np.array(values, dtype=float)

    @cached_property
    def spread(self) -> Floats:
        return self._by_arm("sd", 1e-300, np.inf)

    @cached_property
    def lost(self) -> Floats:
        return self._by_arm("attrition", 0, 0.999)

    @cached_property
    def explained(self) -> Floats:
        check_range("r2", self.r2, 0, 1)
        return self.r2 * self.clustering[1] * self.spread**2

    @cached_property
    def weights(self) -> Floats:
        allocation, n_arms = self.allocation, len(self.allocation.counts)
        if self.contrast is None:
            if allocation.is_factorial:
                return factor_signs(len(allocation.levels))[0] * 2 / n_arms
            return np.array([-1.0, 1.0] + [0.0] * (n_arms - 2))
        given = allocation.by_arm(self.contrast, "contrast", 0.0)
        try:
            weights = np.array(given, dtype=float)
        except (TypeError, ValueError):
            weights = np.full(n_arms, np.nan)
        if not abs(weights.sum()) < 1e-9 * abs(weights).sum():
            raise FormulaError("contrast must map arms to weights that sum to zero.")
        return weights

    @cached_property
    def compliers(self) -> float:
        """The share whose treatment the assignment changes."""
        if not isinstance(self.takeup, Mapping):
            check_range("takeup", self.takeup, 0.001, 1)
            return float(self.takeup)
        shares = self._by_arm("takeup", 0, 1)
        if len(shares) != 2 or shares[0] == shares[1]:
            raise FormulaError(
                "takeup= by arm needs two arms whose shares differ. With more arms, "
                "give one number: the difference in take-up between those compared."
            )
        return float(np.ptp(shares))

    @property
    def heterogeneity(self) -> float:
        """The standard deviation of the effect of assignment across the covariates.

        It is that of a sum of the arms' explained parts, so the triangle inequality
        bounds it on both sides.
        """
        parts = self.weights * np.sqrt(self.explained)
        most = float(abs(parts).sum())
        if self.effect_sd is None:
            return (
                float(abs(parts.sum()))
                if np.ptp(self.spread[self.weights != 0])
                else 0.0
            )
        check_range("effect_sd", self.effect_sd, 0, np.inf)
        given, least = (
            self.effect_sd * self.compliers,
            2 * float(abs(parts).max()) - most,
        )
        if given > (1 + 1e-9) * most:
            raise DesignError(
                f"effect_sd={self.effect_sd:g} is more than the matching covariates "
                f"can carry with r2={self.r2:g}, which allows "
                f"{most / self.compliers:.3g}. Lower it, or raise r2."
            )
        if given >= least - 1e-9 * most:
            return given
        # A figure rounded to three digits needs no warning.
        if given < 0.995 * least:
            warn(
                f"With these deviations and r2={self.r2:g} the effect must vary: "
                f"effect_sd={self.effect_sd:g} is impossible, so the least possible, "
                f"{least / self.compliers:.3g}, is used. Raise it, or leave it out."
            )
        return least


def check_range(name: str, value: Any, low: float, high: float) -> None:
    if not isinstance(value, int | float | np.number) or not low <= value <= min(
        high, 1e300
    ):
        reach = (
            f"be at least {round(low, 6):g}"
            if high == np.inf
            else f"lie between {low:.6g} and {high:.6g}"
        )
        raise FormulaError(f"{name} must {reach}, not {show(value)}.")


def cluster_factors(
    size: float | None,
    icc: float | None,
    size_cv: float,
    sampled: float | None,
    match_on_size: bool,
) -> tuple[float, float, float]:
    """Return the shares of sd^2 in a unit's variance and between units, and a scale.

    A cluster's term is its mean's deviation times N / E[N], whose mean square is
    1 + cv^2. What matching removes carries that factor only if sizes are matched too.
    """
    if size is None:
        if icc is not None or size_cv or sampled is not None or match_on_size:
            raise FormulaError(
                "icc, size_cv, sampled and match_on_size need cluster_size=."
            )
        return 1.0, 1.0, 1.0
    if icc is None:
        raise FormulaError(
            "With cluster_size=, give icc=: the share of variance between clusters."
        )
    check_range("cluster_size", size, 1, np.inf)
    check_range("icc", icc, 0, 1)
    check_range("size_cv", size_cv, 0, np.inf)
    square = 1 + size_cv**2
    within = 1 / size
    if sampled is not None:
        check_range("sampled", sampled, 1, size)
        within = square / sampled
    return square * icc + (1 - icc) * within, icc, square if match_on_size else 1.0
