"""Randomization within a few large strata."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

from mtdesign.data.options import Options
from mtdesign.errors import FormulaError
from mtdesign.models.base import Model
from mtdesign.models.option_docs import checks_keywords, with_options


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
    covariates, clusters, sizes, takeup, weights : array_like, optional
        As in `MatchedTuplesModel`.
    control, missing, incomplete, estimand, estimator, slopes
        As in `from_formula`.

    References
    ----------
    Bugni, Canay and Shaikh (2019), Inference under covariate-adaptive randomization
    with multiple treatments, Quantitative Economics 10.
    """

    _title = "Stratified Experiment Results"

    @checks_keywords
    def __init__(
        self,
        endog: Any,
        treatment: Any,
        blocks: Any,
        *,
        estimator: str = "saturated",
        slopes: str = "auto",
        covariates: Any = None,
        clusters: Any = None,
        sizes: Any = None,
        control: Any = None,
        missing: str = "drop",
        incomplete: str = "auto",
        estimand: str = "size-weighted",
        takeup: Any = None,
        weights: Any = None,
    ) -> None:
        self._from_arrays(locals())

    @classmethod
    @checks_keywords
    @with_options
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        estimator: str = "saturated",
        slopes: str = "auto",
        treatment: str | Sequence[str] | None = None,
        factors: Sequence[str] | None = None,
        control: Any = None,
        missing: str = "drop",
        incomplete: str = "auto",
        match_on: None = None,
        estimand: str = "size-weighted",
        adjustment: str = "residuals",
        takeup: str | None = None,
        weights: str | None = None,
        subset: Any = None,
        eval_env: Any = None,
    ) -> Self:
        """Build the model from a formula.

        Parameters
        ----------
        formula : str
            As in ``"grades ~ video + age + block(grade)"``: the treatment first, then
            any covariates. ``block()`` names the strata; ``cluster()`` is optional.
            `match_on` and `adjustment` take only their defaults here.
        {options}

        Returns
        -------
        StratifiedModel
            Call its `fit`.
        """
        return cls._from_formula(locals())

    @classmethod
    def _options(cls, arguments: Mapping[str, Any]) -> Options:
        options = Options.among(arguments)
        if options.match_on is not None or options.adjustment != "residuals":
            raise FormulaError(
                "match_on= and adjustment= apply to matched blocks. Strata have no "
                "neighbours, and are adjusted as slopes= says: leave these options out."
            )
        if options.estimator == "fixed-effects" and options.slopes in ("cell", "arm"):
            raise FormulaError(
                "Fixed effects have one common slope for each covariate. Leave out "
                "slopes=, or use estimator='saturated'."
            )
        return replace(options, stratified=True, factorial=options.factors is not None)
