"""Matched pairs and tuples."""

from collections.abc import Sequence
from typing import Any, Self

from mtdesign.data.build import Options
from mtdesign.models.base import Model, matched_estimator


class MatchedTuplesModel(Model):
    """An experiment randomized within small matched blocks, with any number of arms.

    Blocks may be replicated, hold unequal counts and differ in size. Most users start
    from `from_formula`; this constructor takes arrays.

    Parameters
    ----------
    endog : array_like
        The outcome, with NaN where it was lost.
    treatment : array_like
        Each row's assigned arm.
    blocks : array_like
        Each row's block; a table if several columns identify it.
    covariates, match_on, takeup : array_like, optional
        The values themselves, where `from_formula` takes their names.
    clusters, sizes : array_like, optional
        Each row's cluster and that cluster's true size, if clusters were randomized.
    control, missing, estimand, adjustment
        As in `from_formula`.

    References
    ----------
    Bai, Liu and Tabord-Meehan (2024), Inference for matched tuples and fully blocked
    factorial designs, Quantitative Economics 15.
    """

    _title = "Matched Tuples Results"

    def __init__(
        self,
        endog: Any,
        treatment: Any,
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
        takeup: Any = None,
    ) -> None:
        options = Options(control, missing, match_on, estimand)
        estimator = matched_estimator(adjustment)
        self._set_up_arrays(
            endog,
            treatment,
            blocks,
            covariates,
            clusters,
            sizes,
            takeup,
            options,
            estimator,
        )

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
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
            As in ``"y ~ arm + x + block(pair) + cluster(school, size=pupils)"``: the
            treatment first, then any covariates. ``cluster()`` is optional in
            `MatchedTuplesModel`.
        data : DataFrame
            A pandas or polars frame. It is not changed.
        control : label, optional
            The reference arm. By default the first, as patsy orders them.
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
            The column of treatment received. Effects are then on compliers.

        Returns
        -------
        model
            Call its `fit`.
        """
        options = Options(control, missing, match_on, estimand, takeup)
        return cls._parse(formula, data, options, matched_estimator(adjustment))
