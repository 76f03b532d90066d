"""Which rows and units reach the analysis, under `missing=` and `incomplete=`.

`lay_out_design` lists every unit that was randomized, `retain_units` applies the two
policies to them, and `check_retained` refuses what is left if it is too little.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mtdesign._messages import show
from mtdesign._typing import Bools, Ints
from mtdesign.data.arms import Arms
from mtdesign.data.experiment import Experiment, Losses, Options, Units
from mtdesign.data.reading.row_labels import (
    BROKEN_BLOCK,
    INCOMPLETE_BLOCK,
    MISSING_VALUE,
    RowLabels,
    RowLog,
    absent_units,
    check_matched,
    check_some_complete,
    check_strata,
    lay_out,
    n_short_blocks,
    name_incomplete,
)
from mtdesign.data.tables.frames import name_rows
from mtdesign.errors import DataError, DesignError


@dataclass(frozen=True, eq=False)
class Retained:
    """What is left after the losses. The fields are those of `Experiment`."""

    units: Units
    in_analysis: Bools | None
    losses: Losses


def lay_out_design(row_labels: RowLabels, arms: Arms, options: Options) -> Units:
    """Lay out every randomized unit, with the lost ones that short blocks imply."""
    design, policy = lay_out(row_labels, arms), options.incomplete
    if design.counts.all():
        return design
    check_some_complete(design.counts, arms)
    # The size of a stratum's arms is not fixed, so nothing can be inferred there.
    if policy == "drop" or (options.stratified and policy != "raise"):
        return design
    blocks, lacking = name_incomplete(design.counts, design.block_labels, arms)
    noun = _noun(design)
    problem = f"Block {blocks} lacks an arm ({lacking})"
    ways_out = (
        "Pass incomplete='drop' to analyse the other blocks, or 'lost' to fill every "
        "short block up to the commonest composition."
    )
    if policy == "raise":
        raise DesignError(f"{problem}, which incomplete='raise' refuses. {ways_out}")
    if options.missing == "raise":
        raise DataError(
            f"{problem}, so a {noun}'s rows are absent. missing='raise' allows no "
            "losses: use 'drop' or 'drop-block', or incomplete='drop'."
        )
    absent, doubt = absent_units(design.counts)
    if doubt and policy == "auto":
        # Blocks that lack an arm go in any case, so only the other short ones matter.
        is_dropping = options.missing == "drop-block"
        if is_dropping and not n_short_blocks(design.counts):
            return design
        raise DesignError(
            f"{problem}, and it is unclear that a {noun} was lost: {doubt}. {ways_out} "
            f"Best of all, give each lost {noun} a row with a missing outcome."
        )
    return lay_out(row_labels, arms, absent)


def retain_units(
    design: Units,
    log: RowLog,
    frame: pd.DataFrame,
    options: Options,
    members: Bools | None,
) -> Retained:
    """Apply `missing=` and `incomplete=`, and log the rows that they remove.

    `members` marks the rows whose weight is not zero, and is None if that is all.
    """
    no_blocks = np.zeros(design.counts.shape[1], dtype=bool)
    n_absent = 0 if design.of_row is None else int(design.absent.sum())
    is_whole = not (log.entries or n_absent) and design.outside is None
    assigned, lost = design.counts, design.counts[:, :0]
    incomplete = broken = no_blocks
    if not (is_whole and members is None and design.counts.all()):
        inside = (
            np.ones(len(design), bool) if design.outside is None else ~design.outside
        )
        observed = design.sums(log.kept[design.rows] * 1.0) > 0
        responded = log.kept if members is None else log.kept & members
        incomplete, broken = blocks_to_drop(design, members, responded, options)
        if options.incomplete == "drop":
            incomplete |= ~assigned.all(axis=0) & design.count(observed).any(axis=0)
        assigned = design.count(inside) * ~incomplete
        lost = design.count(inside & ~observed) * ~incomplete
    if incomplete.any():
        log.drop_at(_rows_of(design, incomplete), INCOMPLETE_BLOCK)
    if options.missing == "raise":
        _refuse_missing_values(log, frame, design, incomplete)
    if broken.any():
        log.drop_at(_rows_of(design, broken), BROKEN_BLOCK)

    units, in_analysis = design, None
    if log.entries or not is_whole:
        units, in_analysis = _analysed_units(design, log, incomplete | broken, options)
    is_dropping = options.missing == "drop-block"
    losses = Losses(
        *log.table(),
        assigned.sum(axis=1),
        lost.sum(axis=1),
        n_absent,
        int((broken if is_dropping else lost.any(axis=0)).sum()),
        design.block_labels[np.flatnonzero(incomplete)],
    )
    return Retained(units, in_analysis, losses)


def blocks_to_drop(
    design: Units, members: Bools | None, responded: Bools, options: Options
) -> tuple[Bools, Bools]:
    """Mark the blocks that one sample drops as incomplete, and then as broken.

    A block is incomplete if it lacks an arm, and broken if it lost a unit. Only the
    sample's `members` count. They and `responded` mark rows of the frame.
    """
    observed = design.sums(responded[design.rows] * 1.0) > 0
    respondents = design.count(observed)
    incomplete = design.counts.min(axis=0) == 0
    if options.stratified:
        incomplete = (respondents.max(axis=0) > 0) & (respondents.min(axis=0) == 0)
        incomplete &= options.incomplete == "drop"
    if options.missing != "drop-block":
        return incomplete, np.zeros_like(incomplete)
    listed = (
        design.n_rows if members is None else design.sums(members[design.rows] * 1.0)
    )
    lost = ((listed > 0) | design.absent) & ~observed
    return incomplete, design.count(lost).any(axis=0) & ~incomplete


def retain_dropped_blocks(experiment: Experiment, log: RowLog) -> Retained | None:
    """Retain also the blocks that were dropped for their losses; None if none were.

    Bounds and subgroups need them, since those blocks were chosen by response. `log`
    is as it was before `retain_units`, and is brought up to date.
    """
    design = experiment.design
    log.drop_at(_rows_of(design, design.counts.min(axis=0) == 0), INCOMPLETE_BLOCK)
    if log.kept.sum() == len(experiment.outcome):
        return None
    keeping = replace(experiment.options, missing="drop", incomplete="auto")
    return retain_units(design, log, experiment.frame, keeping, None)


def check_retained(
    design: Units, units: Units, arms: Arms, options: Options, is_subgroup: bool
) -> None:
    """Refuse the retained `units` if they cannot be analysed.

    A subgroup may lack an arm in some strata, so long as the design has it there.
    """
    noun, respondents = _noun(design), units.counts
    if units is not design:
        respondents = units.count(units.n_rows > 0)
    if not options.stratified:
        check_matched(respondents, arms, noun)
    elif is_subgroup:
        counts = design.counts[:, design.block_labels.isin(units.block_labels)]
        check_strata(counts, units.block_labels, arms, noun)
    else:
        check_strata(respondents, units.block_labels, arms, noun)


def _noun(design: Units) -> str:
    return "unit" if design.clusters is None else "cluster"


def _rows_of(design: Units, blocks: Bools) -> Ints:
    """Return the positions in the frame of some blocks' rows."""
    return design.rows[design.per_row(blocks[design.block])]


def _analysed_units(
    design: Units, log: RowLog, dropped: Bools, options: Options
) -> tuple[Units, Bools | None]:
    rows = log.kept[design.rows]
    if not rows.any():
        raise DesignError(
            f"No {_noun(design)} is left to analyse: every block has missing data. "
            "Check the formula's columns, and use missing='drop'."
        )
    stays = ~dropped[design.block]
    if options.stratified:
        stays &= design.sums(rows * 1.0) > 0
    return design.select(stays, rows), None if stays.all() else stays


def _refuse_missing_values(
    log: RowLog, frame: pd.DataFrame, design: Units, incomplete: Bools
) -> None:
    gone = _rows_of(design, incomplete)
    for rows, reason, column in log.entries:
        if reason == MISSING_VALUE and len(rows := np.setdiff1d(rows, gone)):
            raise DataError(
                f"Column {show(column)} is missing in {name_rows(frame, rows)}. "
                "missing='raise' allows no losses: use 'drop' or 'drop-block'."
            )
