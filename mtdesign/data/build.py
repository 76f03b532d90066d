"""The one step from a parsed formula and a frame to an `Experiment`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mtdesign._messages import check_choice, first_few, show
from mtdesign._typing import Bools, Floats, Ints
from mtdesign.data import attrition
from mtdesign.data.arms import Arms
from mtdesign.data.clusters import cluster_sizes, one_per_cluster
from mtdesign.data.experiment import Experiment
from mtdesign.data.features import block_means
from mtdesign.data.formula import Formula, parse_terms
from mtdesign.data.frames import name_rows
from mtdesign.data.labels import Labels, combine, ordered_labels
from mtdesign.data.terms import Evaluator
from mtdesign.data.treatment import read_arms
from mtdesign.errors import DataError, DesignError, FormulaError

ESTIMANDS = ("size-weighted", "equal-weighted")


@dataclass(frozen=True)
class Options:
    """What the user said, beside the formula, about how to read the data."""

    control: Any = None
    missing: str = "drop"
    match_on: str | Sequence[str] | None = None
    estimand: str = "size-weighted"
    takeup: str | None = None
    factors: Sequence[str] | None = None
    factorial: bool = False
    stratified: bool = False


def build_experiment(
    formula: Formula, frame: pd.DataFrame, options: Options
) -> Experiment:
    """Check the data once, and reduce them to the arrays that estimators need."""
    check_choice("missing", options.missing, attrition.POLICIES)
    check_choice("estimand", options.estimand, ESTIMANDS)
    if not formula.block:
        raise FormulaError(
            "The formula has no block() term. Name the column that says which pair, "
            "tuple or stratum each row is in, as in 'y ~ arm + block(pair)'."
        )
    evaluator = Evaluator(frame)
    arms, arm, covariate_terms = read_arms(
        evaluator,
        formula,
        control=options.control,
        factors=options.factors,
        factorial=options.factorial,
    )
    if options.takeup is not None and len(arms) != 2:
        raise DesignError(
            f"takeup= needs two arms, and {show(arms.name)} has {len(arms)}. "
            "Keep the rows of the two arms to compare."
        )

    needed = [formula.outcome, *(code for term in covariate_terms for code in term)]
    needed += [] if options.takeup is None else [options.takeup]
    gaps = [gap for code in needed for gap in evaluator.missing(code)]
    log = attrition.RowLog(len(frame))
    roster = _read_roster(evaluator, formula, options, arms, arm, gaps, log)
    units, blocks, losses = attrition.settle_units(
        roster, arms, log, frame, options.missing, options.stratified
    )
    if options.estimand == "equal-weighted":
        units = replace(units, size=None)

    rows = log.kept if log.entries else None
    covariates, names = evaluator.matrix(covariate_terms, rows)
    takeup = None
    if options.takeup is not None:
        takeup = evaluator.numbers(options.takeup, rows, "take-up")
    match_points = None
    if options.match_on is not None:
        match_points = _match_points(evaluator, options.match_on, roster, blocks)
    return Experiment(
        frame=frame,
        outcome_name=str(evaluator.plain_name(formula.outcome) or formula.outcome),
        arms=arms,
        block_name=", ".join(formula.block),
        block_labels=blocks.levels,
        cluster_name=None if formula.cluster is None else ", ".join(formula.cluster),
        estimand=options.estimand,
        units=units,
        outcome=evaluator.numbers(formula.outcome, rows, "outcome"),
        covariates=covariates,
        covariate_names=tuple(name for _, name in names),
        takeup_name=options.takeup,
        takeup=takeup,
        match_points=match_points,
        losses=losses,
    )


def _read_roster(
    evaluator: Evaluator,
    formula: Formula,
    options: Options,
    arms: Arms,
    arm: Ints,
    gaps: list[tuple[str, Bools]],
    log: attrition.RowLog,
) -> attrition.Roster:
    """Read who was assigned to what, logging the empty rows and the missing values."""
    frame = evaluator.frame

    def read(codes: tuple[str, ...]) -> Labels:
        return combine([ordered_labels(evaluator.labels(code)[0]) for code in codes])

    blocks = read(formula.block)
    labelled = [("block", formula.block, blocks.codes), ("arm", (arms.name,), arm)]
    clusters = None
    if formula.cluster:
        clusters = read(formula.cluster)
        labelled.append(("cluster", formula.cluster, clusters.codes))
    elif formula.cluster is not None:
        clusters = Labels(np.arange(len(frame)), frame.index)

    present = log.kept.copy()
    if any(codes.min() < 0 for _, _, codes in labelled):
        blank = [codes < 0 for _, _, codes in labelled] + [gap for _, gap in gaps]
        present = ~np.all(blank, axis=0)
        for role, names, codes in labelled:
            unlabelled = present & (codes < 0)
            if unlabelled.any():
                raise DataError(
                    f"The {role} label {first_few(names)} is missing in "
                    f"{name_rows(frame, unlabelled)}. Fill it in from the assignment, "
                    "or remove these rows if they were never randomized."
                )
        log.drop(~present, attrition.EMPTY_ROW)
        blocks, arm = blocks.select(present), arm[present]
        clusters = None if clusters is None else clusters.select(present)
    for column, gap in gaps:
        log.drop(gap, attrition.MISSING_VALUE, column)
    if clusters is None:
        return attrition.Roster(present, blocks, arm, None, None)

    block = one_per_cluster(
        clusters,
        blocks.codes,
        f"A cluster of {first_few(formula.cluster or ())} spans several blocks",
        "Each cluster belongs to one block. If ids restart in each block, write "
        f"cluster({', '.join(formula.block + (formula.cluster or ()))}).",
    )
    arm = one_per_cluster(
        clusters,
        arm,
        f"The treatment {show(arms.name)} varies within a cluster",
        "cluster() names what was randomized; leave it out if individuals were.",
    )
    size = None
    if formula.size is not None:
        sizes = _sizes(evaluator, formula.size)[present]
        if options.estimand == "size-weighted":
            size = cluster_sizes(clusters, sizes, formula.size, log.kept[present])
    return attrition.Roster(
        present, Labels(block, blocks.levels), arm, clusters.codes, size
    )


def _sizes(evaluator: Evaluator, code: str) -> Floats:
    known = np.ones(len(evaluator.frame), dtype=bool)
    for _, gap in evaluator.missing(code):
        known &= ~gap
    sizes = np.full(len(known), np.nan)
    sizes[known] = evaluator.numbers(code, known, "size")
    return sizes


def _match_points(
    evaluator: Evaluator,
    match_on: str | Sequence[str],
    roster: attrition.Roster,
    blocks: Labels,
) -> Floats:
    """Average the matching covariates over the units of each block that remains."""
    place = blocks.levels.get_indexer(roster.blocks.levels)[roster.blocks.codes]
    n_units = len(roster.arm)
    unit = np.full(len(roster.present), -1)
    unit[roster.present] = (
        np.arange(n_units) if roster.cluster is None else roster.cluster
    )
    terms = parse_terms(match_on)
    return block_means(evaluator, terms, unit, Labels(place, blocks.levels))
