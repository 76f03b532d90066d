"""Tests of linear restrictions on a vector of effects."""

from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np
import patsy
from statsmodels.stats.contrast import ContrastResults

from mtdesign._messages import first_few, warn
from mtdesign._typing import Floats
from mtdesign.errors import DesignError, FormulaError, InferenceWarning
from mtdesign.inference.cautions import ZERO_VARIANCE


def restrictions(names: list[str], hypothesis: Any) -> tuple[Floats, Floats]:
    """Read a constraint string, a matrix or (R, q) as R and q."""
    try:
        parsed = patsy.DesignInfo(names).linear_constraint(hypothesis)
    except (patsy.PatsyError, ValueError, TypeError, IndexError) as error:
        reason = getattr(error, "message", error)
        raise FormulaError(
            f"The hypothesis cannot be read: {reason}. Use the terms "
            f"{first_few(names, 8)}, or a matrix with one column for each."
        ) from None
    if not (np.isfinite(parsed.coefs).all() and np.isfinite(parsed.constants).all()):
        raise FormulaError("The hypothesis holds a missing or infinite number.")
    return parsed.coefs, parsed.constants[:, 0]


def studentize(estimates: Floats, errors: Floats) -> Floats:
    """Divide by the standard errors, giving NaN where one is zero."""
    return estimates / np.where(errors > 0, errors, np.nan)


def combined_errors(matrix: Floats, covariance: Floats) -> Floats:
    """Return the standard errors of R times the effects; mere rounding gives 0."""
    variances = np.einsum("ik,ik->i", matrix @ covariance, matrix)
    largest = abs(matrix) @ np.sqrt(np.diag(covariance))
    return np.sqrt(variances * (variances > 1e-14 * largest**2)) + 0.0


def row_errors(
    matrix: Floats, null: Floats, covariance_for: Callable[[Floats, Floats], Floats]
) -> Floats:
    """Return each restriction's standard error, under the covariance that tests it."""
    rows = zip(matrix[:, None], null[:, None], strict=True)
    errors = np.concatenate([combined_errors(r, covariance_for(r, q)) for r, q in rows])
    if not errors.all():
        warn(ZERO_VARIANCE.format("a tested combination"), InferenceWarning)
    return errors


def t_tests(effect: Floats, null: Floats, errors: Floats, df: float | None) -> Any:
    statistic = studentize(effect - null, errors)
    if df is not None:
        return ContrastResults(effect=effect, t=statistic, sd=errors, df_denom=df)
    return ContrastResults(
        effect=effect, statistic=statistic, sd=errors, distribution="norm"
    )


def wald_statistic(gaps: Floats, matrix: Floats, covariance: Floats) -> float | None:
    """Return the statistic for `gaps`, R times the effects less q; None if singular."""
    errors = combined_errors(matrix, covariance)
    if not errors.all():
        return None
    scaled = matrix / errors[:, None]
    correlation = scaled @ covariance @ scaled.T
    if np.linalg.eigvalsh(correlation)[0] <= 1e-10:
        return None
    return float(gaps / errors @ np.linalg.solve(correlation, gaps / errors))


def refuse_singular(matrix: Floats) -> NoReturn:
    repeated = np.linalg.matrix_rank(matrix) < len(matrix)
    raise DesignError(
        f"The covariance of these {len(matrix)} restrictions is singular, so they "
        "cannot be tested jointly. "
        + (
            "Some follow from the others: remove those."
            if repeated
            else "There are too few blocks for so many, or some effect has zero "
            "variance: test fewer at once."
        )
    )


def chi2_result(statistic: float, df: int) -> Any:
    result = ContrastResults(
        statistic=statistic, df_denom=df, distribution="chi2", dist_args=(df,)
    )
    result.pvalue = float(result.pvalue)
    return result


def f_result(statistic: float, df_num: float, df_denom: float) -> Any:
    result = ContrastResults(F=statistic, df_num=df_num, df_denom=df_denom)
    result.pvalue = float(result.pvalue)
    return result


def hotelling_result(statistic: float, n_restrictions: int, df: float) -> Any:
    """Refer a Wald statistic to F, allowing for a whole matrix being estimated."""
    left = df - n_restrictions + 1
    if left <= 0:
        raise DesignError(
            f"A joint test of {n_restrictions} restrictions needs more than the "
            f"{df:.1f} degrees of freedom that these blocks give. Test fewer at once."
        )
    return f_result(statistic * left / (df * n_restrictions), n_restrictions, left)
