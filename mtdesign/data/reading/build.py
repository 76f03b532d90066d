"""The one step from a parsed formula and a frame to an `Experiment`."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mtdesign._messages import show
from mtdesign._typing import Bools, Floats
from mtdesign.data.arms import Arms
from mtdesign.data.experiment import Experiment
from mtdesign.data.formulas.evaluator import Evaluator
from mtdesign.data.formulas.features import block_means
from mtdesign.data.formulas.parsing import Formula, Term, parse_terms
from mtdesign.data.options import Options
from mtdesign.data.reading.attrition import settle_units
from mtdesign.data.reading.roster import Roster, known_numbers, read_labels, read_roster
from mtdesign.data.reading.row_log import RowLog
from mtdesign.data.reading.treatment import check_first_term, read_arms
from mtdesign.data.tables.frames import name_rows
from mtdesign.data.tables.labels import Labels
from mtdesign.data.units import Units
from mtdesign.errors import DataError, DesignError, FormulaError


def build_experiment(
    formula: Formula, evaluator: Evaluator, options: Options
) -> Experiment:
    """Check the data once, and reduce them to the arrays that estimators need."""
    if options.estimand == "equal-weighted" and formula.size is not None:
        evaluator.inputs(formula.size)  # Unused, but a misspelling is still an error.
        formula = replace(formula, size=None)
    arms, roster, covariate_terms = _read_assignment(evaluator, formula, options)
    measured = [formula.outcome, formula.denominator, options.takeup, options.weights]
    needed = [code for code in measured if code is not None]
    needed[1:1] = [code for term in covariate_terms for code in term]
    gaps = [gap for code in needed for gap in evaluator.missing(code)]
    log = RowLog(len(evaluator.frame))
    roster = read_roster(evaluator, formula, arms, roster, gaps, log)
    settled = settle_units(roster, arms, log, evaluator.frame, options)

    rows = AnalysedRows(evaluator, settled.units, log.kept if log.entries else None)
    covariates, names = rows.matrix(covariate_terms)
    name = str(evaluator.plain_name(formula.outcome) or formula.outcome)
    if formula.denominator is not None:
        name = f"ratio({formula.outcome}, {formula.denominator})"
    denominator = _amounts(evaluator, formula.denominator, "denominator")
    return Experiment(
        frame=evaluator.frame,
        options=options,
        arms=arms,
        **vars(settled),
        block_name=", ".join(formula.block),
        cluster_name=None if formula.cluster is None else ", ".join(formula.cluster),
        cluster_labels=None if roster.clusters is None else roster.clusters.levels,
        outcome_name=name,
        outcome=rows.numbers(formula.outcome, "outcome"),
        covariate_names=names,
        covariates=covariates,
        denominator=None if denominator is None else denominator[settled.units.rows],
        takeup=rows.numbers(options.takeup, "take-up") if options.takeup else None,
        sampling_weights=_amounts(evaluator, options.weights, "weight"),
        match_points=_match_points(evaluator, options.match_on, roster, settled.units),
    )


def _read_assignment(
    evaluator: Evaluator, formula: Formula, options: Options
) -> tuple[Arms, Roster, list[Term]]:
    """Return the arms, each row's block and arm, and the terms that are covariates."""
    if not formula.block:
        raise FormulaError(
            "The formula has no block() term. Name the column that says which pair, "
            "tuple or stratum each row is in, as in 'y ~ arm + block(pair)'."
        )
    arms, arm, covariate_terms = read_arms(
        evaluator,
        formula,
        control=options.control,
        factors=options.factors,
        factorial=options.factorial,
        treatment=options.treatment,
    )
    if options.takeup is not None and len(arms) != 2:
        raise DesignError(
            f"takeup= needs two arms, and {show(arms.name)} has {len(arms)}. "
            "Keep the rows of the two arms to compare."
        )
    if options.takeup is not None and formula.denominator is not None:
        raise FormulaError(
            "No method here gives the effect on compliers of a ratio of totals. Leave "
            "out takeup=, or analyse the numerator and the denominator one by one."
        )
    blocks = read_labels(evaluator, formula.block)
    if options.treatment is None and not options.factorial:
        check_first_term(evaluator, formula, arms, arm, blocks)
    return arms, Roster(None, blocks, arm), covariate_terms


class AnalysedRows:
    """Evaluates terms on the rows of some units, in the order of those units.

    `kept` marks the same rows in the frame, and is None if they are all of it.
    """

    def __init__(self, evaluator: Evaluator, units: Units, kept: Bools | None) -> None:
        self._evaluator, self._kept = evaluator, kept
        self._order = units.rows if kept is None else np.cumsum(kept)[units.rows] - 1

    def numbers(self, code: str, role: str) -> Floats:
        # The positions are in range, and "clip" spares NumPy's slower check of that.
        values = self._evaluator.numbers(code, self._kept, role)
        return values.take(self._order, mode="clip")

    def matrix(self, terms: list[Term]) -> tuple[Floats, tuple[str, ...]]:
        """Return the terms as (columns, rows), and the columns' names."""
        values, names = self._evaluator.matrix(terms, self._kept)
        ordered = np.empty(values.shape[::-1])
        for column, target in zip(values.T, ordered, strict=True):
            column.take(self._order, out=target, mode="clip")
        return ordered, tuple(name for _, name in names)


def _amounts(evaluator: Evaluator, code: str | None, role: str) -> Floats | None:
    """Read, on every row of the frame, numbers that cannot be negative."""
    if code is None:
        return None
    values = known_numbers(evaluator, code, role)
    if (values < 0).any():
        raise DataError(
            f"The {role} {show(code)} is negative in "
            f"{name_rows(evaluator.frame, values < 0)}. Correct it, or set it to NaN "
            "if it is missing."
        )
    return values


def _match_points(
    evaluator: Evaluator,
    match_on: str | Sequence[str] | None,
    roster: Roster,
    units: Units,
) -> Floats | None:
    """Average the matching covariates over the units of each block that remains."""
    if match_on is None:
        return None
    place = units.block_labels.get_indexer(roster.blocks.levels)[roster.blocks.codes]
    unit = np.full(len(evaluator.frame), -1)
    unit[slice(None) if roster.present is None else roster.present] = (
        np.arange(len(place)) if roster.clusters is None else roster.clusters.codes
    )
    blocks = Labels(place, units.block_labels)
    return block_means(evaluator, parse_terms(match_on), unit, blocks)
