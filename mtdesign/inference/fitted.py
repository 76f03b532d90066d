"""One procedure's estimates of named contrasts, and procedures side by side."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mtdesign._messages import check_choice, first_few
from mtdesign._typing import Floats
from mtdesign.errors import DesignError
from mtdesign.inference import procedures
from mtdesign.inference.analysis import Analysis
from mtdesign.inference.contrasts import Contrasts
from mtdesign.inference.distributions import critical_value, two_sided_pvalues
from mtdesign.inference.hypotheses import studentize
from mtdesign.inference.validity import validity


@dataclass(frozen=True, eq=False)
class Fitted:
    """Estimates of each contrast in the first subgroup, then in the next."""

    names: tuple[str, ...]
    estimates: Floats
    covariance: Floats
    df: float | None


def fit_contrasts(analysis: Analysis, contrasts: Contrasts, cov_type: str) -> Fitted:
    names, weights = contrasts.names, contrasts.weights
    if analysis.subgroups is not None:
        column, levels = analysis.subgroups.name, analysis.subgroups.labels.levels
        names = tuple(f"{name}:{column}[{level}]" for level in levels for name in names)
        weights = np.kron(np.eye(len(levels)), weights)
    estimate = analysis.estimate(cov_type)
    silent = [
        n for n, ok in zip(names, estimate.identifies(weights), strict=True) if not ok
    ]
    if silent:
        raise DesignError(
            f"cov_type={cov_type!r} does not identify {first_few(silent)} here. With "
            "block effects or takeup= the weights must sum to zero, and block effects "
            "need the arms to meet within blocks."
        )
    estimates, covariance = estimate.combine(weights)
    real = np.diag(covariance) > analysis.noise**2 * (weights**2).sum(axis=1)
    return Fitted(
        names,
        estimates,
        covariance * np.outer(real, real) + 0.0,
        estimate.df_for(weights),
    )


def comparison(
    analysis: Analysis,
    contrasts: Contrasts,
    methods: Sequence[str] | None,
    alpha: float,
) -> pd.DataFrame:
    """Tabulate the procedures. `validity` also explains any figure that is NaN."""
    if methods is None:
        methods = procedures.compared(analysis.is_stratified, analysis.is_clustered)
    methods = list(dict.fromkeys([methods] if isinstance(methods, str) else methods))
    exact = fit_contrasts(analysis, contrasts, "exact")
    exact_errors = np.sqrt(np.diag(exact.covariance))
    columns = ["coef", "std_err", "se_ratio", "pvalue", "ci_lower", "ci_upper"]
    values = np.full((len(exact.names), len(methods), len(columns)), np.nan)
    verdicts = np.full(values.shape[:2], "not identified", dtype=object)
    for place, method in enumerate(methods):
        check_choice("cov_type", method, procedures.available(analysis.is_stratified))
        try:
            fitted = fit_contrasts(analysis, contrasts, method)
        except DesignError:
            continue
        estimates, errors = fitted.estimates, np.sqrt(np.diag(fitted.covariance))
        half = critical_value(alpha, fitted.df) * errors
        pvalues = two_sided_pvalues(studentize(estimates, errors), fitted.df)
        ratios = studentize(errors, exact_errors)
        values[:, place] = np.column_stack(
            [estimates, errors, ratios, pvalues, estimates - half, estimates + half]
        )
        sizes, kind = np.unique(abs(contrasts.weights), axis=0, return_inverse=True)
        by_kind = np.array([validity(analysis, method, row) for row in sizes])
        verdicts[:, place] = by_kind[kind.ravel()].tolist() * len(analysis.members)
    verdicts[values[:, :, 1] == 0] = "zero variance"
    index = pd.MultiIndex(
        levels=[exact.names, methods],
        codes=np.indices(verdicts.shape).reshape(2, -1),
        names=["term", "method"],
    )
    table = pd.DataFrame(values.reshape(len(index), -1), index, columns)
    return table.assign(validity=verdicts.ravel())
