"""The values of `cov_type`: one table of each one's name, computation and validity."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from mtdesign._messages import check_choice
from mtdesign._typing import Floats
from mtdesign.errors import DesignError, FormulaError
from mtdesign.estimation.arm_means import ArmMeans
from mtdesign.estimation.regression import Dummies, Errors
from mtdesign.inference import validity
from mtdesign.inference.analysis import Analysis
from mtdesign.inference.uneven_shares import shares_differ


@dataclass(frozen=True)
class Procedure:
    """A way to arm means and their covariance.

    Attributes
    ----------
    solve
        Takes the analysis, and an outcome for its rows or None for its own.
    validity
        Takes the analysis and a contrast, and says what theory does of the procedure.
    stratified
        Whether it is for strata only or for matched designs only; None for both.
    compared
        Whether `compare` lists it by default; "clusters" if only with clusters.
    """

    name: str
    solve: Callable[[Analysis, Floats | None], ArmMeans]
    validity: Callable[[Analysis, Floats], str]
    stratified: bool | None = None
    compared: bool | str = True
    uses_t: bool = False
    is_naive: bool = False


def _exact(
    analysis: Analysis, outcome: Floats | None, within: Any = None, small: bool = False
) -> ArmMeans:
    if within == "sum" and analysis.cells.n_arms != 2:
        raise DesignError(
            "cov_type='exact-sum' is defined for two arms only. Use 'exact-arm' or "
            "'exact-contrast'."
        )
    return analysis.scored(analysis.form(within, small=small), outcome)


def _finite_population(analysis: Analysis, outcome: Floats | None) -> ArmMeans:
    form = analysis.form("contrast", small=analysis.is_stratified)
    if analysis.has_fixed_effects and shares_differ(analysis.counts_with_data):
        raise DesignError(
            "Where arm shares differ across strata, fixed effects do not estimate the "
            "effect in the sample at hand. Use estimator='saturated'."
        )
    return analysis.scored(replace(form, population=False), outcome)


def _regression(
    analysis: Analysis, outcome: Floats | None, dummies: Dummies, errors: Errors
) -> ArmMeans:
    if errors == "block" and analysis.cells.n_blocks == 1:
        raise DesignError("This procedure clusters by block, and there is only one.")
    fit = analysis.regression(dummies, outcome)
    if fit.df < 1:
        raise DesignError(
            "The regression behind this procedure has as many parameters as rows, so "
            "it has no standard errors. Use cov_type='exact'."
        )
    return fit.arm_means(errors)


def _form(within: str) -> Procedure:
    solve = partial(_exact, within=within)
    return Procedure(f"exact-{within}", solve, validity.of_exact, False, False)


def _naive(name: str, dummies: Dummies, errors: Errors, **options: Any) -> Procedure:
    return Procedure(
        name,
        partial(_regression, dummies=dummies, errors=errors),
        partial(validity.of_regression, dummies=dummies, errors=errors),
        uses_t=errors == "nonrobust",
        is_naive=True,
        **options,
    )


_TABLE = (
    Procedure("exact", _exact, validity.of_exact),
    _form("arm"),
    _form("contrast"),
    _form("sum"),
    Procedure(
        "exact-small", partial(_exact, small=True), validity.of_exact, uses_t=True
    ),
    Procedure(
        "unordered",
        partial(_exact, within="unordered"),
        validity.of_unordered,
        stratified=False,
        compared=False,
        uses_t=True,
    ),
    Procedure(
        "finite-population",
        _finite_population,
        validity.of_finite_population,
        compared=False,
        uses_t=True,
    ),
    _naive("nonrobust", "pooled", "nonrobust"),
    _naive("HC0", "pooled", "HC0"),
    _naive("HC1", "pooled", "HC1"),
    _naive("HC2", "pooled", "HC2", compared=False),
    _naive("HC3", "pooled", "HC3", compared=False),
    _naive("CR", "pooled", "cluster", compared="clusters"),
    _naive("PCVE", "pooled", "block"),
    _naive("BCVE", "pooled", "block", compared=False),
    _naive("FE-nonrobust", "fixed", "nonrobust"),
    _naive("FE-HC0", "fixed", "HC0"),
    _naive("FE-HC1", "fixed", "HC1"),
    _naive("FE-HC2", "fixed", "HC2", compared=False),
    _naive("FE-HC3", "fixed", "HC3", compared=False),
    _naive("FE-CR", "fixed", "cluster", compared="clusters"),
    _naive("SAT-nonrobust", "saturated", "nonrobust", stratified=True),
    _naive("SAT-HC1", "saturated", "HC1", stratified=True),
)
PROCEDURES = {procedure.name: procedure for procedure in _TABLE}


def available(stratified: bool) -> list[str]:
    """List the names that `fit` accepts."""
    return [p.name for p in _TABLE if p.stratified in (None, stratified)]


def find(cov_type: str, stratified: bool) -> Procedure:
    if stratified and isinstance(cov_type, str) and cov_type == "unordered":
        raise FormulaError(
            "cov_type='unordered' is for matched blocks. The errors of strata never "
            "depend on their labels: use 'exact-small'."
        )
    check_choice("cov_type", cov_type, available(stratified))
    return PROCEDURES[cov_type]


def compared(stratified: bool, clustered: bool) -> list[str]:
    """List the procedures that `compare` shows by default."""
    shown = (True, "clusters") if clustered else (True,)
    return [n for n in available(stratified) if PROCEDURES[n].compared in shown]


def summarized(stratified: bool, clustered: bool) -> list[str]:
    """List the commonest naive procedures, which the summary shows."""
    if clustered:
        return ["HC1", "CR", "FE-CR"] if stratified else ["HC1", "CR", "PCVE", "FE-CR"]
    if stratified:
        return ["HC1", "FE-nonrobust", "FE-HC1", "SAT-HC1"]
    return ["HC1", "PCVE", "FE-nonrobust", "FE-HC1"]
