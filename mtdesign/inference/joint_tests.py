"""Joint tests that allow for a covariance estimated from few blocks."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special
from scipy.linalg import block_diag

from mtdesign._typing import Floats
from mtdesign.errors import DesignError
from mtdesign.estimation.arm_means import ScoredMeans
from mtdesign.estimation.estimator import Estimator
from mtdesign.inference.fieller import Fieller
from mtdesign.inference.target import Target


@dataclass(frozen=True, eq=False)
class JointBasis:
    """What joint tests need to know of a design-based fit. It holds no unit's data.

    Attributes
    ----------
    covariance, df
        The small-sample covariance of the terms, and its degrees of freedom.
    root
        (terms, arms of all samples): times its transpose, the covariance of the terms
        for independent units of equal variance.
    arm_df
        If the fit's own covariance adds up a variance for each arm, their degrees of
        freedom.
    shortfall
        The fit's own covariance, where it is biased, as a share of the unbiased one.
    fieller
        For relative effects, the small-sample covariance with their bases. `root` then
        has the bases' rows too, and `under` gives the basis of a test.
    """

    covariance: Floats
    df: float
    root: Floats
    arm_df: Floats | None = None
    shortfall: float = 1.0
    fieller: Fieller | None = None

    def under(self, null: Floats) -> "JointBasis":
        """Return the basis of a test that the effects have these values."""
        if self.fieller is None:
            return self
        return replace(
            self,
            covariance=self.fieller.covariance_at(null),
            root=self.fieller.gradient(null) @ self.root,
            fieller=None,
        )

    def f_test(self, gaps: Floats, matrix: Floats) -> tuple[float, float, float]:
        """Return the ANOVA-type statistic and its two degrees of freedom.

        Brunner, Dette and Munk (1997), with Huynh and Feldt's correction. It inverts
        only the working covariance, so the restrictions may outnumber `df`.
        """
        whitening = self._whitening(matrix)
        spread = whitening @ matrix @ self.covariance @ matrix.T @ whitening.T
        trace, square = np.trace(spread), (spread**2).sum()
        if not trace > 0:
            raise DesignError(
                "The variance of these restrictions is zero, so they cannot be tested. "
                "randomization_test(joint=True) still applies."
            )
        rest = self.df * square - trace**2
        ratio = ((self.df + 1) * trace**2 - 2 * square) / rest if rest > 0 else np.inf
        df = float(np.clip(ratio, 1, len(gaps)))
        return float(((whitening @ gaps) ** 2).sum() / trace), df, df * self.df

    def _whitening(self, matrix: Floats) -> Floats:
        """Return the map to restrictions whose working covariance is the identity."""
        root = matrix @ self.root
        lengths = np.linalg.norm(root, axis=1)
        left, singular, _ = np.linalg.svd(
            root / np.where(lengths > 0, lengths, 1)[:, None], full_matrices=False
        )
        if len(singular) < len(matrix) or singular[-1] < 1e-8:
            raise DesignError(
                f"The covariance of these {len(matrix)} restrictions is singular, so "
                "they cannot be tested jointly. Some follow from the others: remove "
                "those."
            )
        return (left / singular).T / lengths

    def _spread(self, matrix: Floats) -> float:
        """Return Johansen's (1980) A: how noisy the estimated covariance is."""
        n_restrictions = len(matrix)
        if self.arm_df is None:
            return n_restrictions * (n_restrictions + 1) / (2 * self.df)
        leverages = ((self._whitening(matrix) @ matrix @ self.root) ** 2).sum(axis=0)
        return float((leverages**2 / self.arm_df).sum())

    def supports(self, matrix: Floats) -> bool:
        """Whether the fit's covariance has a degree of freedom for each restriction."""
        self._whitening(matrix)
        return len(matrix) == 1 or 2 * self._spread(matrix) <= len(matrix) + 1

    def chi2_size(self, matrix: Floats) -> float:
        """Return about how often the 5% chi-squared test rejects a true null."""
        q, spread = len(matrix), self._spread(matrix)
        if self.arm_df is None:
            df = self.df - q + 1
            scale = q * self.df / df
        else:
            df, scale = (
                q * (q + 2) / (3 * spread),
                q + 2 * spread - 6 * spread / (q + 2),
            )
        critical = special.chdtri(q, 0.05) * self.shortfall
        return float(special.fdtrc(q, df, critical / scale))


def small_sample_type(cov_type: str) -> str:
    """Name the procedure on which a design-based fit's F test rests."""
    return cov_type if cov_type in ("unordered", "finite-population") else "exact-small"


def joint_basis(target: Target, cov_type: str) -> JointBasis | None:
    """Return the basis of a design-based fit; a regression has none."""
    own = target.estimate(cov_type)
    if not isinstance(own.means, ScoredMeans):
        return None
    form, cells = own.means.form, own.means.cells
    small = target.estimate(small_sample_type(cov_type))
    estimators, zeros = own.means.estimators, 0 * small.values
    parts = [small.under(zeros).loadings] + [small.on_base] * (
        small.fieller is not None
    )
    root = np.vstack([_root(estimators, loadings) for loadings in parts])
    basis = JointBasis(small.covariance, small.variance_df, root, fieller=small.fieller)
    if small is own:
        return basis
    arm_df = None
    if form.within in ("arm", "strata") or cells.is_thin.mean() < 0.5:
        models = [estimator.working_model(form.small) for estimator in estimators]
        arm_df = np.concatenate([model.arm_df(form) for model in models])
    like = target.estimate("exact-contrast") if form.borrows else own
    real = small.null_errors > 0
    ratios = like.null_errors[real] / small.null_errors[real]
    shortfall = float(np.mean(ratios**2)) if real.any() else 1.0
    return replace(basis, arm_df=arm_df, shortfall=min(shortfall, 1))


def _root(estimators: Sequence[Estimator], loadings: Any) -> Floats:
    pairs = zip(estimators, loadings, strict=True)
    return block_diag(*(rows * np.sqrt(e.arm_variances) for e, rows in pairs))
