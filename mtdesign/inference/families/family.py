"""Members on one layout, and the numbers that need them all."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import numpy as np

from mtdesign._messages import first_few, show
from mtdesign._typing import Bools, Floats, Ints
from mtdesign.errors import DesignError
from mtdesign.inference.families import corrections, step_down
from mtdesign.inference.families.across_outcomes import AcrossOutcomes
from mtdesign.inference.families.covariance import joint_covariance
from mtdesign.inference.families.layout import Placement, place_members
from mtdesign.inference.families.member import Member
from mtdesign.inference.families.westfall_young import westfall_young
from mtdesign.inference.fieller import nearest_null
from mtdesign.inference.hypotheses import studentize
from mtdesign.inference.joint_tests import JointBasis, joint_basis, small_sample_type
from mtdesign.inference.tails import critical_value, two_sided_pvalues

_OF_PVALUES = {
    "holm": corrections.holm,
    "fdr_bh": corrections.benjamini_hochberg,
    "sharpened": corrections.sharpened,
}
BY_DRAWS = ("romano-wolf", "westfall-young")
METHODS = (*BY_DRAWS, *_OF_PVALUES)


@dataclass(frozen=True, eq=False)
class Family:
    """The terms of the first member, then those of the next."""

    members: list[Member]
    placements: list[Placement]

    @classmethod
    def of(cls, members: list[Member]) -> "Family":
        _check_procedures(members)
        return cls(members, place_members(members))

    @cached_property
    def owners(self) -> Ints:
        """Each term's member."""
        sizes = [len(member.estimate.names) for member in self.members]
        return np.repeat(np.arange(len(sizes)), sizes)

    @cached_property
    def values(self) -> Floats:
        return np.concatenate([member.estimate.values for member in self.members])

    @cached_property
    def errors(self) -> Floats:
        return np.concatenate([member.estimate.errors for member in self.members])

    @cached_property
    def covariance(self) -> Floats:
        return joint_covariance([m.estimate for m in self.members], self.placements)

    def covariance_under(self, null: Floats) -> Floats:
        """Return the covariance that tests these values of the terms."""
        if not self._has_shares:
            return self.covariance
        places = list(range(len(self.members)))
        estimates = [member.estimate for member in self.members]
        return joint_covariance(self._under(estimates, places, null), self.placements)

    def _under(self, parts: list[Any], places: list[int], null: Floats) -> list[Any]:
        pairs = zip(parts, places, strict=True)
        return [part.under(null[self.owners == place]) for part, place in pairs]

    @property
    def _has_shares(self) -> bool:
        return any(member.estimate.fieller is not None for member in self.members)

    def nearest_null(self, matrix: Floats, null: Floats) -> Floats:
        """Return the values of the terms at which a hypothesis is tested."""
        if not self._has_shares:
            return self.values
        return nearest_null(self.values, self.covariance, matrix, null)

    @cached_property
    def statistics(self) -> Floats:
        errors = np.concatenate([m.estimate.null_errors for m in self.members])
        return studentize(self.values, errors)

    @cached_property
    def pvalues(self) -> Floats:
        statistics = self.statistics
        return np.concatenate(
            [
                two_sided_pvalues(statistics[self.owners == place], member.df)
                for place, member in enumerate(self.members)
            ]
        )

    @property
    def testable(self) -> Bools:
        """A term without variance has no p-value, and is no part of a correction."""
        return ~np.isnan(self.statistics)

    @property
    def _correlation(self) -> Floats:
        covariance = self.covariance_under(0 * self.values)
        covariance = covariance[np.ix_(self.testable, self.testable)]
        df = self.df(list(range(len(self.members))))
        return step_down.working_correlation(covariance, df)

    def adjusted_pvalues(
        self, method: str, n_draws: int, seed: int, advance: Callable[[float], object]
    ) -> Floats:
        if method == "westfall-young":
            return westfall_young(self.members, self.placements, n_draws, seed, advance)
        adjusted, raw = self.pvalues.copy(), self.pvalues[self.testable]
        if len(raw):
            adjusted[self.testable] = (
                step_down.romano_wolf(raw, self._correlation, n_draws, seed)
                if method == "romano-wolf"
                else _OF_PVALUES[method](raw)
            )
        return adjusted

    def simultaneous_level(self, alpha: float, n_draws: int, seed: int) -> float:
        if not self.testable.any():
            return alpha
        return step_down.simultaneous_level(alpha, self._correlation, n_draws, seed)

    def limits(self, alpha: float) -> Floats:
        """Return each term's own interval at a level, as (terms, 2)."""
        return np.vstack(
            [m.estimate.limits(critical_value(alpha, m.df)) for m in self.members]
        )

    def involved(self, matrix: Floats) -> list[int]:
        """List the members whose terms some restrictions use."""
        return np.unique(self.owners[matrix.any(axis=0)]).tolist() or [0]

    def df(self, places: list[int]) -> float | None:
        """Return some members' fewest degrees of freedom; None if all are normal."""
        own = [self.members[place].df for place in places]
        return min((df for df in own if df is not None), default=None)

    def basis(self, places: list[int], null: Floats) -> JointBasis:
        """Return the basis of a joint test, at `null`, on the terms of some members."""
        members = [self.members[place] for place in places]
        bases = [joint_basis(member.target, member.cov_type) for member in members]
        bases = self._under(bases, places, null)
        if len(bases) == 1:
            return cast(JointBasis, bases[0])
        small = [m.target.estimate(small_sample_type(m.cov_type)) for m in members]
        covariance = joint_covariance(
            self._under(small, places, null), [self.placements[i] for i in places]
        )
        return AcrossOutcomes.of(cast(list[JointBasis], bases), covariance)


def _check_procedures(members: list[Member]) -> None:
    for member in members:
        if member.estimate.procedure.is_naive:
            raise DesignError(
                f"{show(member.name)} has a regression's errors, cov_type="
                f"{member.cov_type!r}, and a family's covariance is the design's. Fit "
                "it with 'exact-small' or 'exact'."
            )
    finite = [member.name for member in members if member.is_finite]
    if 0 < len(finite) < len(members):
        raise DesignError(
            f"Only {first_few(finite)} has cov_type='finite-population', so the fits "
            "are of different targets. Use it for all of them or for none."
        )
