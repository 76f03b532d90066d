"""Fully blocked factorials."""

from collections.abc import Sequence
from typing import Any, Self

from mtdesign.data.build import Options
from mtdesign.models.base import Model, matched_estimator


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
    covariates, clusters, sizes, match_on : array_like, optional
        As in `MatchedTuplesModel`.
    control, missing, estimand, adjustment
        As in `from_formula`.

    References
    ----------
    Bai, Liu and Tabord-Meehan (2024), Inference for matched tuples and fully blocked
    factorial designs, Quantitative Economics 15.
    """

    _title = "Blocked Factorial Results"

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
        match_on: Any = None,
        estimand: str = "size-weighted",
        adjustment: str = "residuals",
    ) -> None:
        options = Options(control, missing, match_on, estimand, factorial=True)
        estimator = matched_estimator(adjustment)
        self._set_up_arrays(
            endog,
            factors,
            blocks,
            covariates,
            clusters,
            sizes,
            None,
            options,
            estimator,
        )

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        factors: Sequence[str] | None = None,
        control: Any = None,
        missing: str = "drop",
        match_on: str | Sequence[str] | None = None,
        estimand: str = "size-weighted",
        adjustment: str = "residuals",
        takeup: str | None = None,
    ) -> Self:
        """Build the model from a formula.

        Parameters
        ----------
        formula : str
            As in ``"y ~ cash * training + block(quad)"``. The terms choose which
            effects are reported; leaving one out does not change the others.
        data : DataFrame
            A pandas or polars frame. It is not changed.
        factors : list of str, optional
            The factors, so that the other terms are covariates.
        control : mapping, optional
            Each factor's low level. By default the first, as patsy orders them.
        missing : {"drop", "drop-block", "raise"}
            Whether a lost unit leaves alone, takes its block with it, or is an error.
        match_on : str, optional
            Terms that the blocks were matched on. Neighbouring blocks are then paired
            on their means, and not in the order of their labels.
        estimand : {"size-weighted", "equal-weighted"}
            With clusters: the effect on the average member, or the average cluster.
        adjustment : {"residuals", "totals"}
            With clusters: what is regressed on the covariates.
        takeup : str, optional
            The column of treatment received, if there is a single factor.

        Returns
        -------
        FactorialBlocked
        """
        options = Options(
            control, missing, match_on, estimand, takeup, factors, factorial=True
        )
        return cls._parse(formula, data, options, matched_estimator(adjustment))
