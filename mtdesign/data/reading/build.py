"""The one step from a parsed formula and a frame to an `Experiment`."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from mtdesign._messages import collect_warnings, show, warn
from mtdesign._typing import Bools, Floats
from mtdesign.data.arms import Arms
from mtdesign.data.experiment import Experiment, Options, Units
from mtdesign.data.formulas.evaluator import Evaluator
from mtdesign.data.formulas.features import block_means
from mtdesign.data.formulas.parsing import Formula, Term, parse_terms
from mtdesign.data.reading.attrition import (
    HIDDEN_LOSSES,
    SHOW_LOSSES,
    Settled,
    check_settled,
    lay_out_design,
    losses_fall_outside,
    settle_units,
)
from mtdesign.data.reading.row_labels import (
    INCOMPLETE_BLOCK,
    RowLabels,
    RowLog,
    known_numbers,
    read_labels,
    read_row_labels,
)
from mtdesign.data.reading.subsets import Outsiders, Subset, find_outsiders
from mtdesign.data.reading.treatment import check_first_term, read_arms
from mtdesign.data.tables.frames import name_rows
from mtdesign.data.tables.labels import Labels
from mtdesign.errors import (
    AttritionWarning,
    DataError,
    DesignError,
    FormulaError,
    MtdesignError,
)


def build_experiment(
    formula: Formula,
    evaluator: Evaluator,
    options: Options,
    subset: Subset | None = None,
) -> Experiment:
    """Check the data once, and reduce them to the arrays that estimators need.

    With a `subset`, the evaluator is that of its rows.
    """
    if options.estimand == "equal-weighted" and formula.size is not None:
        evaluator.inputs(formula.size)  # Unused, but a misspelling is still an error.
        formula = replace(formula, size=None)
    arms, row_labels, covariate_terms = _read_assignment(evaluator, formula, options)
    measured = [formula.outcome, formula.denominator, options.takeup, options.weights]
    evaluator.declare_outcomes(measured[:2])
    needed = [code for code in measured if code is not None]
    needed[1:1] = [code for term in covariate_terms for code in term]
    gaps = [gap for code in needed for gap in evaluator.missing(code)]
    log = RowLog(len(evaluator.frame))
    row_labels = read_row_labels(evaluator, formula, arms, row_labels, gaps, log)
    outsiders, by_response = _read_subset(
        subset, formula, covariate_terms, options, row_labels
    )
    everyone = evaluator
    if outsiders is not None:
        everyone, row_labels = outsiders.subset.whole, outsiders.row_labels
    design = lay_out_design(row_labels, arms, options, outsiders)
    weights = _amounts(evaluator, options.weights, "weight")
    members = None if weights is None or weights.all() else weights != 0
    if members is not None and np.array_equal(members, log.kept):
        by_response = True
    may_hide_losses = _may_hide_losses(formula, subset, outsiders, members, log.kept)
    is_subgroup = outsiders is not None or members is not None
    if may_hide_losses and is_subgroup and options.missing == "drop-block":
        warn(
            f"{HIDDEN_LOSSES} missing='drop-block' keeps the blocks of those lost "
            f"units. {SHOW_LOSSES}",
            AttritionWarning,
        )
    if outsiders is not None:
        _warn_if_outcome_differs(formula.outcome, evaluator, outsiders.subset)
    name = str(evaluator.plain_name(formula.outcome) or formula.outcome)
    if formula.denominator is not None:
        name = f"ratio({formula.outcome}, {formula.denominator})"

    def with_values(settled: Settled, log: RowLog) -> Experiment:
        units = settled.units
        rows = AnalysedRows(evaluator, units, log.kept if log.entries else None)
        covariates, names = rows.matrix(covariate_terms)
        denominator = _amounts(evaluator, formula.denominator, "denominator")
        return Experiment(
            frame=evaluator.frame,
            options=options,
            arms=arms,
            **vars(settled),
            block_name=", ".join(formula.block),
            cluster_name=None
            if formula.cluster is None
            else ", ".join(formula.cluster),
            cluster_labels=None
            if row_labels.clusters is None
            else row_labels.clusters.levels,
            outcome_name=name,
            outcome=rows.numbers(formula.outcome, "outcome"),
            covariate_names=names,
            covariates=covariates,
            denominator=None if denominator is None else denominator[units.rows],
            takeup=rows.numbers(options.takeup, "take-up") if options.takeup else None,
            sampling_weights=weights,
            match_points=_match_points(everyone, options.match_on, row_labels, units),
            size_name=formula.size,
            weights_undo_shares=_undo_shares(weights, design, options),
            chosen_by_response=by_response,
            may_hide_losses=may_hide_losses,
        )

    first_log = log.copy()
    settled = settle_units(design, arms, log, evaluator.frame, options, members)
    check_settled(settled, arms, options, is_subgroup)
    experiment = with_values(settled, log)
    if len(log.entries) == len(first_log.entries):
        return experiment
    return replace(
        experiment, before_drops=_before_drops(experiment, first_log, with_values)
    )


def _before_drops(
    experiment: Experiment,
    log: RowLog,
    with_values: Callable[[Settled, RowLog], Experiment],
) -> Experiment | None:
    """Read the respondents of the blocks that were dropped for their losses, if any.

    Bounds and subgroups need them, since those blocks were chosen by response.
    """
    design, options = experiment.design, experiment.options
    lacking = design.rows[design.per_row(design.counts.min(axis=0)[design.block] == 0)]
    log.drop_at(lacking, INCOMPLETE_BLOCK)
    if log.kept.sum() == len(experiment.outcome):
        return None
    keeping = replace(options, missing="drop", incomplete="auto")
    settled = settle_units(
        design, experiment.arms, log, experiment.frame, keeping, None
    )
    return with_values(settled, log)


def _read_subset(
    subset: Subset | None,
    formula: Formula,
    covariates: list[Term],
    options: Options,
    members: RowLabels,
) -> tuple[Outsiders | None, bool]:
    """Return a subgroup's outsiders, and whether response chose the subset."""
    if subset is None or subset.rows.all():
        return None, False
    if subset.reads_outcome(formula):
        return None, True
    hides_losses = subset.hides_losses(formula)
    if hides_losses and options.missing == "drop-block":
        return None, True
    treatments = [c for term in formula.terms if term not in covariates for c in term]
    factors = options.factors or ()
    treatments += [factors] if isinstance(factors, str) else factors
    outsiders = find_outsiders(subset, formula, [*dict.fromkeys(treatments)], members)
    return outsiders, hides_losses


def _may_hide_losses(
    formula: Formula,
    subset: Subset | None,
    outsiders: Outsiders | None,
    members: Bools | None,
    kept: Bools,
) -> bool:
    """Whether `subset=`, or the weights that mark `members`, follow response."""
    if members is not None and losses_fall_outside(~kept[members], ~kept[~members]):
        return True
    if subset is None:
        return False
    lacking, others = subset.lacking(formula), ~subset.rows
    if outsiders is not None and outsiders.row_labels.present is not None:
        others &= outsiders.row_labels.present
    elif lacking[subset.rows].any():
        return False  # Another round or arm may well have more losses.
    return losses_fall_outside(lacking[subset.rows], lacking[others])


def _warn_if_outcome_differs(code: str, members: Evaluator, subset: Subset) -> None:
    """Say when a subgroup's outcome is not the one that by() would analyse."""
    if members.plain_name(code) is not None:
        return
    differs = False
    with suppress(MtdesignError), collect_warnings():
        own = known_numbers(members, code, "outcome")
        everyones = known_numbers(subset.whole, code, "outcome")[subset.rows]
        differs = not np.allclose(own, everyones, atol=0, equal_nan=True)
    if differs:
        warn(
            f"{show(code)} is computed from the rows of subset= alone, and differs "
            "from its value on all rows, which by() uses. To choose, store it in a "
            "column."
        )


def _undo_shares(weights: Floats | None, design: Units, options: Options) -> bool:
    """Whether the weights are 1 / P(own arm), or those times each arm's P(arm).

    Fixed effects are a regression, and take them as they are.
    """
    if weights is None or options.estimator == "fixed-effects":
        return False
    weights = weights[design.rows]
    known = weights > 0
    arm, block = (design.per_row(codes)[known] for codes in (design.arm, design.block))
    shares, weights = design.counts / design.counts.sum(axis=0), weights[known]

    def are_equal(values: Floats) -> bool:
        return not len(values) or bool(np.ptp(values) <= 1e-5 * values.max())

    if are_equal(weights):
        return False
    products = weights * shares[arm, block]
    return are_equal(products) or (
        np.ptp(shares, axis=1).any()
        and all(are_equal(products[arm == place]) for place in range(len(shares)))
    )


def _read_assignment(
    evaluator: Evaluator, formula: Formula, options: Options
) -> tuple[Arms, RowLabels, list[Term]]:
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
    return arms, RowLabels(None, blocks, arm), covariate_terms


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
    row_labels: RowLabels,
    units: Units,
) -> Floats | None:
    """Average the matching covariates over the units of each block that remains."""
    if match_on is None:
        return None
    place = units.block_labels.get_indexer(row_labels.blocks.levels)[
        row_labels.blocks.codes
    ]
    unit = np.full(len(evaluator.frame), -1)
    unit[slice(None) if row_labels.present is None else row_labels.present] = (
        np.arange(len(place))
        if row_labels.clusters is None
        else row_labels.clusters.codes
    )
    blocks = Labels(place, units.block_labels)
    return block_means(evaluator, parse_terms(match_on), unit, blocks)
