"""Tests and intervals for relative effects that do not depend on the scale.

An effect D is theta times its base B exactly when D - theta B = 0, which is linear in
the arm means. Its error at the theta being tested gives Fieller's (1954) interval, and
at theta = 0 the difference's own test. At the estimate it is the delta method's.
"""

from dataclasses import dataclass

import numpy as np

from mtdesign._typing import Floats


@dataclass(frozen=True, eq=False)
class Fieller:
    """Relative effects, with the covariance of all the effects and then all the bases.

    Both are divided by the estimated base. Nothing here holds a unit's data.
    """

    values: Floats
    covariance: Floats

    def gradient(self, null: Floats) -> Floats:
        """Return the weights that give each D - theta B, at the thetas in `null`."""
        return np.hstack([np.eye(len(null)), -np.diag(null)])

    def covariance_at(self, null: Floats) -> Floats:
        gradient = self.gradient(null)
        return gradient @ self.covariance @ gradient.T

    def limits(self, critical: float) -> Floats:
        """Return the values about each estimate that are not rejected, as (terms, 2).

        A limit is infinite where the base itself is not clearly above zero. Both are
        NaN where the estimate has no variance, as when an arm has no events.
        """
        n = len(self.values)
        at_estimate = np.hstack([self.gradient(self.values), np.eye(n, 2 * n, n)])
        rows = at_estimate.reshape(n, 2, 2 * n)
        (own, cross), (_, base) = np.einsum(
            "tik,kl,tjl->ijt", rows, self.covariance, rows
        )
        # At a distance x from the estimate: a x^2 + 2 b x - c <= 0.
        a, b, c = 1 - critical**2 * base, critical**2 * cross, critical**2 * own
        with np.errstate(all="ignore"):
            root = np.sqrt(b**2 + a * c)
            below, above = (
                np.where(d > 0, c / d, np.inf) for d in (root - b, root + b)
            )
        limits = np.column_stack([self.values - below, self.values + above])
        is_flat = own <= 1e-14 * (np.diag(self.covariance)[:n] + self.values**2 * base)
        return np.where(is_flat[:, None], np.nan, limits)


def interval_limits(
    values: Floats, errors: Floats, fieller: Fieller | None, critical: float
) -> Floats:
    """Return Fieller's intervals for relative effects, and symmetric ones otherwise."""
    if fieller is not None:
        return fieller.limits(critical)
    return np.column_stack([values - critical * errors, values + critical * errors])


def nearest_null(
    values: Floats, covariance: Floats, matrix: Floats, null: Floats
) -> Floats:
    """Return the effects nearest the estimates for which `matrix` gives `null`.

    Errors are taken there. For restrictions on effects with one base, that is exact.
    """
    errors = np.sqrt(np.diag(covariance))
    scales = np.where(errors > 0, errors, errors.max() or 1)
    return values - scales * (
        np.linalg.pinv(matrix * scales) @ (matrix @ values - null)
    )
