"""Procedures side by side."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from mtdesign._typing import Floats
from mtdesign.errors import DesignError, FormulaError
from mtdesign.inference import procedures
from mtdesign.inference.hypotheses import studentize
from mtdesign.inference.misfit import find_misfit
from mtdesign.inference.tails import critical_value, two_sided_pvalues
from mtdesign.inference.target import Target

NOT_IDENTIFIED = "not identified"
_COLUMNS = ["coef", "std_err", "se_ratio", "pvalue", "ci_lower", "ci_upper"]


def errors_and_verdicts(target: Target, method: str) -> tuple[Floats, np.ndarray]:
    """Return each term's standard error, and its validity or why there is none."""
    try:
        estimate = target.estimate(method)
    except DesignError:
        n_terms = len(target.estimate("exact").names)
        return np.full(n_terms, np.nan), np.full(n_terms, NOT_IDENTIFIED, dtype=object)
    sizes, kind = np.unique(abs(target.contrasts.weights), axis=0, return_inverse=True)
    by_kind = [estimate.procedure.validity(target.analysis, row) for row in sizes]
    verdicts = np.resize(
        np.array(by_kind, dtype=object)[kind.ravel()], len(estimate.names)
    )
    if misfit := find_misfit(target, method):
        verdicts[misfit.terms & (verdicts == "exact")] = misfit.verdict
    verdicts[estimate.null_errors == 0] = "zero variance"
    return estimate.errors, verdicts


def comparison(
    target: Target, methods: Sequence[str] | None, alpha: float
) -> pd.DataFrame:
    """Tabulate the procedures. `validity` also explains any figure that is NaN."""
    analysis = target.analysis
    if methods is None:
        methods = procedures.compared(analysis.is_stratified, analysis.is_clustered)
        if not target.estimand.has_naive_errors:
            methods = [m for m in methods if not procedures.PROCEDURES[m].is_naive]
    methods = [methods] if isinstance(methods, str) else methods
    if (
        not isinstance(methods, list | tuple | pd.Index | np.ndarray)
        or len(methods) == 0
    ):
        raise FormulaError("methods lists values of cov_type, as in ['exact', 'HC1'].")
    methods = list(
        dict.fromkeys(procedures.find(m, analysis.is_stratified).name for m in methods)
    )
    exact = target.estimate("exact")
    values = np.full((len(exact.names), len(methods), len(_COLUMNS)), np.nan)
    verdicts = np.empty(values.shape[:2], dtype=object)
    for place, method in enumerate(methods):
        errors, verdicts[:, place] = errors_and_verdicts(target, method)
        if verdicts[0, place] == NOT_IDENTIFIED:
            continue
        estimate = target.estimate(method)
        statistics = studentize(estimate.values, estimate.null_errors)
        values[:, place] = np.column_stack(
            [
                estimate.values,
                errors,
                studentize(errors, exact.errors),
                two_sided_pvalues(statistics, estimate.df),
                estimate.limits(critical_value(alpha, estimate.df)),
            ]
        )
    index = pd.MultiIndex(
        levels=[exact.names, methods],
        codes=np.indices(verdicts.shape).reshape(2, -1),
        names=["term", "method"],
    )
    table = pd.DataFrame(values.reshape(len(index), -1), index, _COLUMNS)
    return table.assign(validity=verdicts.ravel())
