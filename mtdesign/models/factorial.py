"""Fully blocked factorials."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

from mtdesign.data.options import Options
from mtdesign.models.base import Model
from mtdesign.models.option_docs import checks_keywords, with_options


class FactorialBlocked(Model):
    """A 2^K factorial in which every block holds every combination of the factors.

    A main effect is the mean at a factor's high level less the mean at its low level,
    and interactions are on the same scale: a two-factor interaction is half the
    difference between the conditional effects. Most users start from `from_formula`;
    this constructor takes arrays.

    Parameters
    ----------
    endog : array_like
        The outcome, with NaN where it was lost.
    factors : DataFrame, mapping or 2-D array
        One two-level column for each factor. All main effects and interactions are
        reported.
    blocks : array_like
        Each row's block; a table if several columns identify it.
    covariates, clusters, sizes, match_on, weights : array_like, optional
        As in `MatchedTuplesModel`.
    control, missing, incomplete, estimand, adjustment
        As in `from_formula`.

    References
    ----------
    Bai, Liu and Tabord-Meehan (2024), Inference for matched tuples and fully blocked
    factorial designs, Quantitative Economics 15.
    """

    _title = "Blocked Factorial Results"

    @checks_keywords
    def __init__(
        self,
        endog: Any,
        factors: Any,
        blocks: Any,
        *,
        covariates: Any = None,
        clusters: Any = None,
        sizes: Any = None,
        control: Any = None,
        missing: str = "drop",
        incomplete: str = "auto",
        match_on: Any = None,
        estimand: str = "size-weighted",
        adjustment: str = "residuals",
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
        factors: Sequence[str] | None = None,
        control: Any = None,
        missing: str = "drop",
        incomplete: str = "auto",
        match_on: str | Sequence[str] | None = None,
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
            As in ``"y ~ cash * training + block(quad)"``. The terms choose which
            effects are reported; leaving one out does not change the others.
        {options}

        Returns
        -------
        FactorialBlocked
            Call its `fit`.
        """
        return cls._from_formula(locals())

    @classmethod
    def _options(cls, arguments: Mapping[str, Any]) -> Options:
        return replace(Options.among(arguments), factorial=True)
