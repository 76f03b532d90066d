"""Members on one layout, and the numbers that need them all."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import cast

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

    @cached_property
    def pvalues(self) -> Floats:
        statistics = studentize(self.values, self.errors)
        return np.concatenate(
            [
                two_sided_pvalues(statistics[self.owners == place], member.df)
                for place, member in enumerate(self.members)
            ]
        )

    @property
    def _testable(self) -> Bools:
        """A term without variance has no p-value, and is no part of a correction."""
        return self.errors > 0

    @property
    def _correlation(self) -> Floats:
        covariance = self.covariance[np.ix_(self._testable, self._testable)]
        df = self.df(list(range(len(self.members))))
        return step_down.working_correlation(covariance, df)

    def adjusted_pvalues(
        self, method: str, n_draws: int, seed: int, advance: Callable[[float], object]
    ) -> Floats:
        if method == "westfall-young":
            return westfall_young(self.members, self.placements, n_draws, seed, advance)
        adjusted, raw = self.pvalues.copy(), self.pvalues[self._testable]
        if len(raw):
            adjusted[self._testable] = (
                step_down.romano_wolf(raw, self._correlation, n_draws, seed)
                if method == "romano-wolf"
                else _OF_PVALUES[method](raw)
            )
        return adjusted

    def simultaneous_level(self, alpha: float, n_draws: int, seed: int) -> float:
        if not self._testable.any():
            return alpha
        return step_down.simultaneous_level(alpha, self._correlation, n_draws, seed)

    def limits(self, alpha: float) -> Floats:
        """Return each term's own interval at a level, as (terms, 2)."""
        reach = np.array([critical_value(alpha, m.df) for m in self.members])
        half = reach[self.owners] * self.errors
        return np.column_stack([self.values - half, self.values + half])

    def involved(self, matrix: Floats) -> list[int]:
        """List the members whose terms some restrictions use."""
        return np.unique(self.owners[matrix.any(axis=0)]).tolist() or [0]

    def df(self, places: list[int]) -> float | None:
        """Return some members' fewest degrees of freedom; None if all are normal."""
        own = [self.members[place].df for place in places]
        return min((df for df in own if df is not None), default=None)

    def basis(self, places: list[int]) -> JointBasis:
        """Return the basis of joint tests on the terms of some members."""
        members = [self.members[place] for place in places]
        bases = [cast(JointBasis, joint_basis(m.target, m.cov_type)) for m in members]
        if len(bases) == 1:
            return bases[0]
        small = [m.target.estimate(small_sample_type(m.cov_type)) for m in members]
        covariance = joint_covariance(small, [self.placements[i] for i in places])
        return AcrossOutcomes.of(bases, covariance)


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
