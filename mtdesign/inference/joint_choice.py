"""Which joint test some restrictions get, and what the user is told of it."""

from dataclasses import dataclass
from typing import Any

from mtdesign._messages import count, warn
from mtdesign._typing import Floats
from mtdesign.errors import InferenceWarning
from mtdesign.inference import hypotheses
from mtdesign.inference.joint_tests import JointBasis

# The chi-squared test warns where its true size at the 5% level is over this.
_TOLERATED_SIZE = 0.075


@dataclass(frozen=True, eq=False)
class Restrictions:
    """`gaps` is `matrix` times the effects less the null."""

    gaps: Floats
    matrix: Floats
    covariance: Floats
    basis: JointBasis | None

    def _statistic(self) -> float:
        statistic = hypotheses.wald_statistic(self.gaps, self.matrix, self.covariance)
        return (
            hypotheses.refuse_singular(self.matrix) if statistic is None else statistic
        )

    def f_test(self, df: float) -> Any:
        """Give the ANOVA-type test, or a regression's own with `df`."""
        if self.basis is not None:
            return hypotheses.f_result(*self.basis.f_test(self.gaps, self.matrix))
        return hypotheses.f_result(
            self._statistic() / len(self.gaps), len(self.gaps), df
        )

    def wald_test(self, df: float | None, hotelling: bool) -> Any:
        """Give the Wald test, as F if there are `df`, unless it cannot be formed."""
        basis, n_restrictions = self.basis, len(self.gaps)
        tested = count(n_restrictions, "restriction")
        if basis is not None and (
            not basis.supports(self.matrix)
            or (df is not None and df <= n_restrictions - 1)
            or hypotheses.wald_statistic(self.gaps, self.matrix, self.covariance)
            is None
        ):
            result = self.f_test(basis.df)
            warn(
                "These blocks give the covariance too few degrees of freedom for a "
                f"Wald test of {tested}, so this is the F test of f_test().",
                InferenceWarning,
            )
            return result
        if df is not None and hotelling:
            return hypotheses.hotelling_result(self._statistic(), n_restrictions, df)
        if df is not None:
            return self.f_test(df)
        if (
            basis is not None
            and (size := basis.chi2_size(self.matrix)) > _TOLERATED_SIZE
        ):
            warn(
                f"With so few blocks, a 5% chi-squared test of {tested} rejects a true "
                f"null about {size:.0%} of the time. Prefer f_test(), which gives "
                f"p = {self.f_test(basis.df).pvalue:.3g}.",
                InferenceWarning,
            )
        return hypotheses.chi2_result(self._statistic(), n_restrictions)
