"""Matched pairs and tuples."""

from collections.abc import Sequence
from typing import Any, Self

from mtdesign.data.formulas.evaluator import Evaluator
from mtdesign.data.formulas.parsing import Formula
from mtdesign.data.tables.frames import as_frame, take_subset
from mtdesign.data.tables.wide import stack_wide
from mtdesign.models.base import Model
from mtdesign.models.option_docs import checks_keywords, with_options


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
    covariates, match_on, takeup, weights : array_like, optional
        The values themselves, where `from_formula` takes their names.
    clusters, sizes : array_like, optional
        Each row's cluster and that cluster's true size, if clusters were randomized.
    control, missing, incomplete, estimand, adjustment
        As in `from_formula`.

    References
    ----------
    Bai, Liu and Tabord-Meehan (2024), Inference for matched tuples and fully blocked
    factorial designs, Quantitative Economics 15.
    """

    _title = "Matched Tuples Results"

    @checks_keywords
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
        incomplete: str = "auto",
        match_on: Any = None,
        estimand: str = "size-weighted",
        adjustment: str = "residuals",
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
        treatment: str | Sequence[str] | None = None,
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
            As in ``"y ~ arm + x + block(pair) + cluster(school, size=pupils)"``: the
            treatment first, then any covariates. ``cluster()`` is optional in
            `MatchedTuplesModel`.
        {options}

        Returns
        -------
        model
            Call its `fit`.
        """
        return cls._from_formula(locals())

    @classmethod
    @checks_keywords
    @with_options
    def from_wide(
        cls,
        data: Any,
        columns: Sequence[Any],
        *,
        control: Any = None,
        missing: str = "drop",
        match_on: str | Sequence[str] | None = None,
        weights: str | None = None,
        subset: Any = None,
        eval_env: Any = None,
    ) -> Self:
        """Build the model from a row for each block and a column for each arm.

        Blocks are neighbours in the order of the rows, unless `match_on` is given.

        Parameters
        ----------
        columns : list of str
            Each arm's outcome, the control's first. Effects are named after them, as
            in ``arm[T.right]``.
        {options}

        Returns
        -------
        model
            Call its `fit`.
        """
        options, model = cls._options(locals()), cls.__new__(cls)
        frame = take_subset(as_frame(data), subset, eval_env)
        long, outcome, arm, block = stack_wide(frame, columns)
        formula = Formula(outcome, ((arm,),), (block,))
        model._set_up(formula, Evaluator(long, eval_env), options)
        return model
