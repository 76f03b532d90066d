"""Randomization within a few large strata."""

from collections.abc import Sequence
from typing import Any, Self

from mtdesign._messages import check_choice
from mtdesign.data.build import Options
from mtdesign.errors import FormulaError
from mtdesign.estimation.stratified import StratifiedEstimator
from mtdesign.models.base import Model


def stratified_estimator(estimator: str) -> StratifiedEstimator:
    check_choice("estimator", estimator, ("saturated", "fixed-effects"))
    return StratifiedEstimator(fixed_effects=estimator == "fixed-effects")


class StratifiedModel(Model):
    """An experiment randomized within strata that hold several units of each arm.

    Arm shares may differ by stratum. A single stratum is complete or Bernoulli
    randomization. Most users start from `from_formula`; this constructor takes arrays.

    Parameters
    ----------
    endog : array_like
        The outcome, with NaN where it was lost.
    treatment : array_like
        Each row's assigned arm.
    blocks : array_like
        Each row's stratum; a table if several columns identify it.
    covariates, clusters, sizes, takeup : array_like, optional
        As in `MatchedTuplesModel`.
    control, missing, estimand, estimator
        As in `from_formula`.

    References
    ----------
    Bugni, Canay and Shaikh (2019), Inference under covariate-adaptive randomization
    with multiple treatments, Quantitative Economics 10.
    """

    _title = "Stratified Experiment Results"

    def __init__(
        self,
        endog: Any,
        treatment: Any,
        blocks: Any,
        *,
        estimator: str = "saturated",
        covariates: Any = None,
        clusters: Any = None,
        sizes: Any = None,
        control: Any = None,
        missing: str = "drop",
        estimand: str = "size-weighted",
        takeup: Any = None,
    ) -> None:
        options = Options(control, missing, None, estimand, stratified=True)
        method = stratified_estimator(estimator)
        self._set_up_arrays(
            endog,
            treatment,
            blocks,
            covariates,
            clusters,
            sizes,
            takeup,
            options,
            method,
        )

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        estimator: str = "saturated",
        control: Any = None,
        missing: str = "drop",
        estimand: str = "size-weighted",
        takeup: str | None = None,
        factors: Sequence[str] | None = None,
        match_on: None = None,
        adjustment: str = "residuals",
    ) -> Self:
        """Build the model from a formula.

        Parameters
        ----------
        formula : str
            As in ``"grades ~ video + age + block(grade)"``: the treatment first, then
            any covariates. ``block()`` names the strata; ``cluster()`` is optional.
        data : DataFrame
            A pandas or polars frame. It is not changed.
        estimator : {"saturated", "fixed-effects"}
            Fixed effects need the same arm shares in all strata.
        control : label, optional
            The reference arm. By default the first, as patsy orders them.
        missing : {"drop", "drop-block", "raise"}
            Whether a lost unit leaves alone, takes its block with it, or is an error.
        estimand : {"size-weighted", "equal-weighted"}
            With clusters: the effect on the average member, or the average cluster.
        takeup : str, optional
            The column of treatment received. Effects are then on compliers.
        factors : list of str, optional
            The factors of a stratified 2^K factorial, whose effects are then reported
            as in `FactorialBlocked`.
        match_on, adjustment
            These belong to the matched models, and only their defaults are accepted.

        Returns
        -------
        StratifiedModel
        """
        if match_on is not None or adjustment != "residuals":
            raise FormulaError(
                "match_on= and adjustment= apply to matched blocks. Strata have no "
                "neighbours, and get a slope in each arm: leave these options out."
            )
        options = Options(
            control,
            missing,
            None,
            estimand,
            takeup,
            factors,
            factorial=factors is not None,
            stratified=True,
        )
        return cls._parse(formula, data, options, stratified_estimator(estimator))
