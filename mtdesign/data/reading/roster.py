"""Who was assigned to what, as the rows' labels tell it."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mtdesign._messages import first_few, show
from mtdesign._typing import Bools, Floats, Ints
from mtdesign.data.arms import Arms
from mtdesign.data.formulas.evaluator import Evaluator
from mtdesign.data.formulas.guards import PANEL_ADVICE
from mtdesign.data.formulas.parsing import Formula
from mtdesign.data.reading import composition
from mtdesign.data.reading.clusters import cluster_sizes, one_per_cluster
from mtdesign.data.reading.row_log import EMPTY_ROW, MISSING_VALUE, RowLog
from mtdesign.data.tables.frames import name_rows
from mtdesign.data.tables.labels import Labels, combine, ordered_labels
from mtdesign.data.units import Units, sort_into_cells, stable_order
from mtdesign.errors import DataError


@dataclass(frozen=True, eq=False)
class Roster:
    """Every unit that has a row. Without `clusters`, each row that is present is one.

    `present` is None if no row is empty; `clusters` has a code for each other row.
    """

    present: Bools | None
    blocks: Labels
    arm: Ints
    clusters: Labels | None = None
    size: Floats | None = None


def read_labels(evaluator: Evaluator, codes: tuple[str, ...]) -> Labels:
    return combine([ordered_labels(evaluator.labels(code)[0]) for code in codes])


def read_roster(
    evaluator: Evaluator,
    formula: Formula,
    arms: Arms,
    roster: Roster,
    gaps: list[tuple[str, Bools]],
    log: RowLog,
) -> Roster:
    """Add clusters to each row's block and arm, logging empty rows and gaps."""
    frame = evaluator.frame
    labelled = [
        ("block", formula.block, roster.blocks.codes),
        ("arm", (arms.name,), roster.arm),
    ]
    clusters = None
    if formula.cluster:
        clusters = read_labels(evaluator, formula.cluster)
        labelled.append(("cluster", formula.cluster, clusters.codes))
    elif formula.cluster is not None:
        clusters = Labels(np.arange(len(frame)), frame.index)
    if any(codes.min() < 0 for _, _, codes in labelled):
        present = _present_rows(frame, labelled, gaps)
        log.drop(~present, EMPTY_ROW)
        roster = Roster(present, roster.blocks.select(present), roster.arm[present])
        clusters = None if clusters is None else clusters.select(present)
    for column, gap in gaps:
        log.drop(gap, MISSING_VALUE, column)
    if clusters is None:
        return roster
    roster = _by_cluster(roster, clusters, formula, arms)
    if formula.size is None:
        return roster
    rows = slice(None) if roster.present is None else roster.present
    sizes = known_numbers(evaluator, formula.size, "size")[rows]
    size = cluster_sizes(clusters, sizes, formula.size, log.kept[rows])
    return replace(roster, size=size)


def _present_rows(
    frame: pd.DataFrame,
    labelled: list[tuple[str, tuple[str, ...], Ints]],
    gaps: list[tuple[str, Bools]],
) -> Bools:
    """Find the rows that have any of the formula's values; they need every label."""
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
    return present


def _by_cluster(
    roster: Roster, clusters: Labels, formula: Formula, arms: Arms
) -> Roster:
    block = one_per_cluster(
        clusters,
        roster.blocks.codes,
        f"A cluster of {first_few(formula.cluster or ())} spans several blocks",
        "Each cluster belongs to one block. If the same units are seen in several "
        "rounds, keep cluster() and take the round out of block(). If ids restart in "
        "each block, and so name different units, write "
        f"cluster({', '.join(formula.block + (formula.cluster or ()))}).",
    )
    arm = one_per_cluster(
        clusters,
        roster.arm,
        f"The treatment {show(arms.name)} varies within a cluster",
        "If the rows are rounds of a panel and the treatment switches on after the "
        f"baseline, {PANEL_ADVICE}. Otherwise correct the arms, or "
        "name in cluster() the smaller unit that was randomized, which may be the row.",
    )
    return Roster(roster.present, Labels(block, roster.blocks.levels), arm, clusters)


def known_numbers(evaluator: Evaluator, code: str, role: str) -> Floats:
    """Evaluate a numeric term on every row, with NaN where it is missing."""
    known = np.ones(len(evaluator.frame), dtype=bool)
    for _, gap in evaluator.missing(code):
        known &= ~gap
    values = np.full(len(known), np.nan)
    values[known] = evaluator.numbers(code, known, role)
    return values


def lay_out(roster: Roster, arms: Arms, absent: Ints | None = None) -> Units:
    """Sort the roster's units, adding the (arms, blocks) counts of `absent` ones."""
    blocks, n_listed = roster.blocks, len(roster.arm)
    composition.check_table_size(blocks.codes, len(blocks), arms)
    cell = np.multiply(roster.arm, len(blocks), dtype=np.intp)
    cell += blocks.codes
    if absent is not None:
        cell = np.append(cell, np.repeat(np.arange(absent.size), absent.ravel()))
    order, counts = sort_into_cells(cell, (len(arms), len(blocks)))

    rows, of_row, clusters, size = order, None, None, None
    if roster.clusters is not None:
        place = np.empty(len(order), dtype=np.intp)
        place[order] = np.arange(len(order))
        unit = place[roster.clusters.codes]
        rows = stable_order(unit, len(order))
        of_row, clusters = unit[rows], np.where(order < n_listed, order, -1)
        if roster.size is not None:
            size = np.append(roster.size, np.nan)[clusters]
    elif absent is not None:
        of_row = np.flatnonzero(order < n_listed)
        rows = order[of_row]
    if roster.present is not None:
        rows = np.flatnonzero(roster.present)[rows]
    return Units(counts, blocks.levels, rows, of_row, clusters, size)
