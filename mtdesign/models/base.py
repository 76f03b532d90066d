"""What the four models share: from an experiment to its analysis, and `fit`."""

from dataclasses import replace
from typing import Any, ClassVar, Self

import pandas as pd

from mtdesign._messages import check_choice, warn
from mtdesign._typing import Ints
from mtdesign.data.arrays import ArrayTable, array_formula
from mtdesign.data.build import Options, build_experiment
from mtdesign.data.experiment import Experiment
from mtdesign.data.formula import Formula, all_effects, parse_formula
from mtdesign.data.frames import as_frame
from mtdesign.estimation.cells import Cells
from mtdesign.estimation.estimator import Estimator
from mtdesign.estimation.matched import MatchedEstimator
from mtdesign.inference import diagnostics
from mtdesign.inference.analysis import Analysis
from mtdesign.inference.contrasts import Contrasts
from mtdesign.matching.metrics import embed
from mtdesign.matching.neighbours import thin_block_order
from mtdesign.results.results import ExperimentResults, fit_and_warn


def matched_estimator(adjustment: str) -> MatchedEstimator:
    check_choice("adjustment", adjustment, ("residuals", "totals"))
    return MatchedEstimator(totals=adjustment == "totals")


class Model:
    """A checked experiment, ready to fit.

    Attributes
    ----------
    formula : str or None
        The formula, if the model was built from one.
    endog_names : str
        The outcome's name.
    exog_names : list of str
        The names of the effects that `fit` reports.
    """

    _title: ClassVar[str]
    _default_form: ClassVar[str] = "arm"
    formula: str | None = None

    @classmethod
    def _parse(
        cls, formula: str, data: Any, options: Options, estimator: Estimator
    ) -> Self:
        model = cls._build(parse_formula(formula), as_frame(data), options, estimator)
        model.formula = formula
        return model

    @classmethod
    def _build(
        cls,
        formula: Formula,
        frame: pd.DataFrame,
        options: Options,
        estimator: Estimator,
    ) -> Self:
        model = cls.__new__(cls)
        model._set_up(formula, frame, options, estimator)
        return model

    def _set_up_arrays(
        self,
        endog: Any,
        treatment: Any,
        blocks: Any,
        covariates: Any,
        clusters: Any,
        sizes: Any,
        takeup: Any,
        options: Options,
        estimator: Estimator,
    ) -> None:
        table = ArrayTable()
        factors = None
        terms: tuple[tuple[str, ...], ...]
        if options.factorial:
            factors = table.add(treatment, "f")
            terms = all_effects(factors)
        else:
            terms = ((table.add_one(treatment, "arm"),),)
        formula = array_formula(
            table, endog, terms, blocks, covariates, clusters, sizes
        )
        options = replace(
            options,
            factors=factors,
            match_on=table.add(options.match_on, "match_on") or None,
            takeup=None if takeup is None else table.add_one(takeup, "takeup"),
        )
        self._set_up(formula, table.frame(), options, estimator)

    def _set_up(
        self,
        formula: Formula,
        frame: pd.DataFrame,
        options: Options,
        estimator: Estimator,
    ) -> None:
        experiment = build_experiment(formula, frame, options)
        self._check(experiment)
        units = experiment.units
        cells = Cells(units.block, units.arm, units.counts, _block_order(experiment))
        self._analysis = Analysis(
            experiment, estimator, cells, self._title, self._default_form
        )
        self.endog_names = experiment.outcome_name
        self.exog_names = list(experiment.arms.effect_names)
        cautions = diagnostics.design_cautions(self._analysis)
        cautions += diagnostics.covariate_cautions(self._analysis)
        for caution in cautions + diagnostics.first_stage_cautions(self._analysis):
            warn(caution)

    def _check(self, experiment: Experiment) -> None:
        """Refuse an experiment that belongs to another model."""

    def fit(self, cov_type: str = "exact") -> ExperimentResults:
        """Estimate the effects.

        Parameters
        ----------
        cov_type : str, default "exact"
            ``"exact"`` is the published estimator for the design, and ``"exact-small"``
            this library's version for few blocks. Matched designs also have the forms
            ``"exact-arm"``, ``"exact-contrast"`` and ``"exact-sum"``.

            The naive procedures give what the usual regressions give, estimate
            included: ``"nonrobust"``, ``"HC0"``, ``"HC1"``, ``"CR"`` and ``"PCVE"`` (or
            ``"BCVE"``) without block effects; ``"FE-nonrobust"``, ``"FE-HC0"``,
            ``"FE-HC1"`` and ``"FE-CR"`` with them; and for strata ``"SAT-nonrobust"``
            and ``"SAT-HC1"``.

        Returns
        -------
        ExperimentResults
        """
        arms = self._analysis.experiment.arms
        contrasts = Contrasts(arms.effect_names, arms.effects)
        return fit_and_warn(self, self._analysis, contrasts, cov_type)

    def __repr__(self) -> str:
        cells = self._analysis.cells
        return (
            f"<{type(self).__name__} of {self.endog_names}: {cells.n_arms} arms in "
            f"{cells.n_blocks:,} blocks>"
        )


def _block_order(experiment: Experiment) -> Ints | None:
    if experiment.match_points is None:
        return None
    thin = (experiment.units.counts == 1).any(axis=1)
    return thin_block_order(embed(experiment.match_points, "mahalanobis"), thin)
