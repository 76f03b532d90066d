"""Which rows and units reach the analysis, under `missing=` and `incomplete=`."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from mtdesign._messages import show
from mtdesign._typing import Bools, Ints
from mtdesign.data.arms import Arms
from mtdesign.data.experiment import Losses
from mtdesign.data.options import Options
from mtdesign.data.reading import composition
from mtdesign.data.reading.roster import Roster, lay_out
from mtdesign.data.reading.row_log import (
    BROKEN_BLOCK,
    INCOMPLETE_BLOCK,
    MISSING_VALUE,
    RowLog,
)
from mtdesign.data.tables.frames import name_rows
from mtdesign.data.units import Units
from mtdesign.errors import DataError, DesignError


@dataclass(frozen=True, eq=False)
class Settled:
    """The fields of `Experiment` that losses decide."""

    design: Units
    units: Units
    in_analysis: Bools | None
    losses: Losses


def settle_units(
    roster: Roster, arms: Arms, log: RowLog, frame: pd.DataFrame, options: Options
) -> Settled:
    """Apply the two policies, and refuse what is left if it cannot be analysed."""
    noun = "unit" if roster.clusters is None else "cluster"
    design, n_absent = _with_absent_units(roster, arms, options, noun)
    respondents, observed = design.counts, None
    if log.entries or n_absent:
        observed = design.sums(log.kept[design.rows] * 1.0) > 0
        respondents = design.count(observed)

    incomplete = _incomplete_blocks(design.counts, respondents, options)
    lost = design.counts[:, :0] if observed is None else design.counts - respondents
    assigned: Ints = design.counts.sum(axis=1)
    if incomplete.any():
        log.drop_at(
            design.rows[design.per_row(incomplete[design.block])], INCOMPLETE_BLOCK
        )
        lost = (design.counts - respondents) * ~incomplete
        assigned = design.counts @ ~incomplete
    broken, dropped = lost.sum(axis=0) > 0, incomplete
    if options.missing == "raise":
        _refuse_missing_values(log, frame, design, incomplete)
    if options.missing == "drop-block" and broken.any():
        log.drop_at(design.rows[design.per_row(broken[design.block])], BROKEN_BLOCK)
        dropped = incomplete | broken

    units, in_analysis = design, None
    if log.entries or n_absent:
        units, in_analysis = _analysed_units(design, log, dropped, options, noun)
        respondents = units.count(units.n_rows > 0)
    if options.stratified:
        composition.check_strata(respondents, units.block_labels, arms, noun)
    else:
        composition.check_matched(respondents, arms, noun)
    losses = Losses(
        *log.table(),
        assigned,
        lost.sum(axis=1),
        n_absent,
        int(broken.sum()),
        design.block_labels[np.flatnonzero(incomplete)],
    )
    return Settled(design, units, in_analysis, losses)


def _with_absent_units(
    roster: Roster, arms: Arms, options: Options, noun: str
) -> tuple[Units, int]:
    """Lay out the design, with the lost units that incomplete blocks imply."""
    design, policy = lay_out(roster, arms), options.incomplete
    if design.counts.all():
        return design, 0
    composition.check_some_complete(design.counts, arms)
    # The size of a stratum's arms is not fixed, so nothing can be inferred there.
    if policy == "drop" or (options.stratified and policy != "raise"):
        return design, 0
    blocks, lacking = composition.name_incomplete(
        design.counts, design.block_labels, arms
    )
    problem = f"Block {blocks} lacks an arm ({lacking})"
    ways_out = (
        "Pass incomplete='drop' to analyse the other blocks, or 'lost' to fill it up "
        "to the commonest composition."
    )
    if policy == "raise":
        raise DesignError(f"{problem}, which incomplete='raise' refuses. {ways_out}")
    if options.missing == "raise":
        raise DataError(
            f"{problem}, so a {noun}'s rows are absent. missing='raise' allows no "
            "losses: use 'drop' or 'drop-block', or incomplete='drop'."
        )
    absent, doubt = composition.absent_units(design.counts)
    if doubt and policy == "auto":
        if options.missing == "drop-block":
            return design, 0
        raise DesignError(
            f"{problem}, and it is unclear that a {noun} was lost: {doubt}. {ways_out} "
            f"Best of all, give each lost {noun} a row with a missing outcome."
        )
    return lay_out(roster, arms, absent), int(absent.sum())


def _incomplete_blocks(assigned: Ints, respondents: Ints, options: Options) -> Bools:
    """Mark the blocks to leave out because they lack an arm."""
    if not options.stratified:
        return assigned.min(axis=0) == 0
    if options.incomplete == "drop":
        return (respondents.max(axis=0) > 0) & (respondents.min(axis=0) == 0)
    return np.zeros(assigned.shape[1], dtype=bool)


def _analysed_units(
    design: Units, log: RowLog, dropped: Bools, options: Options, noun: str
) -> tuple[Units, Bools | None]:
    rows = log.kept[design.rows]
    if not rows.any():
        raise DesignError(
            f"No {noun} is left to analyse: every block has missing data. "
            "Check the formula's columns, and use missing='drop'."
        )
    stays = ~dropped[design.block]
    if options.stratified:
        stays &= design.sums(rows * 1.0) > 0
    return design.select(stays, rows), None if stays.all() else stays


def _refuse_missing_values(
    log: RowLog, frame: pd.DataFrame, design: Units, incomplete: Bools
) -> None:
    gone = design.rows[design.per_row(incomplete[design.block])]
    for rows, reason, column in log.entries:
        if reason == MISSING_VALUE and len(rows := np.setdiff1d(rows, gone)):
            raise DataError(
                f"Column {show(column)} is missing in {name_rows(frame, rows)}. "
                "missing='raise' allows no losses: use 'drop' or 'drop-block'."
            )
