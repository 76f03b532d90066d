"""Which rows and units reach the analysis, under `missing=` and `incomplete=`."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from mtdesign._messages import show
from mtdesign._typing import Bools
from mtdesign.data.arms import Arms
from mtdesign.data.experiment import Losses, Options, Units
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
from mtdesign.data.reading.subsets import Outsiders
from mtdesign.data.tables.frames import name_rows
from mtdesign.errors import DataError, DesignError

HIDDEN_LOSSES = (
    "The rows that subset= or the weights of zero leave out lack an outcome far more "
    "often than the others. If they were left out for not responding, then"
)
SHOW_LOSSES = "Choose rows by baseline columns only."


@dataclass(frozen=True, eq=False)
class Settled:
    """The fields of `Experiment` that losses decide."""

    design: Units
    units: Units
    in_analysis: Bools | None
    losses: Losses


def losses_fall_outside(members: Bools, others: Bools) -> bool:
    """Whether all losses, or far more than by chance, are among the other rows.

    The arguments mark the lost rows of each group.
    """
    if not (members.any() and others.any()):
        return bool(others.any())
    share = len(members) / (len(members) + len(others))
    by_chance = special.bdtr(members.sum(), members.sum() + others.sum(), share)
    return bool(others.mean() > 3 * members.mean() and by_chance < 0.001)


def lay_out_design(
    row_labels: RowLabels, arms: Arms, options: Options, outsiders: Outsiders | None
) -> Units:
    """Lay out every unit that was randomized, whether or not it has a row."""
    noun = "unit" if row_labels.clusters is None else "cluster"
    design = _with_absent_units(row_labels, arms, options, noun)
    return design if outsiders is None else outsiders.without_their_rows(design)


def blocks_to_drop(
    design: Units, members: Bools | None, responded: Bools, options: Options
) -> tuple[Bools, Bools]:
    """Mark the blocks that one sample drops as incomplete, and then as broken.

    Only its `members` decide, which like `responded` are rows of the frame.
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


def settle_units(
    design: Units,
    arms: Arms,
    log: RowLog,
    frame: pd.DataFrame,
    options: Options,
    members: Bools | None,
) -> Settled:
    """Apply the two policies. `members` marks the rows whose weight is not zero."""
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
        log.drop_at(
            design.rows[design.per_row(incomplete[design.block])], INCOMPLETE_BLOCK
        )
    if options.missing == "raise":
        _refuse_missing_values(log, frame, design, incomplete)
    if broken.any():
        log.drop_at(design.rows[design.per_row(broken[design.block])], BROKEN_BLOCK)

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
    return Settled(design, units, in_analysis, losses)


def check_settled(
    settled: Settled, arms: Arms, options: Options, partial: bool
) -> None:
    """Refuse what is left, if it cannot be analysed.

    A `partial` sample, one with outsiders, needs every arm only in the strata's design.
    """
    design, units = settled.design, settled.units
    noun, respondents = _noun(design), units.counts
    if units is not design:
        respondents = units.count(units.n_rows > 0)
    if not options.stratified:
        check_matched(respondents, arms, noun)
    elif partial:
        counts = design.counts[:, design.block_labels.isin(units.block_labels)]
        check_strata(counts, units.block_labels, arms, noun)
    else:
        check_strata(respondents, units.block_labels, arms, noun)


def _noun(design: Units) -> str:
    return "unit" if design.clusters is None else "cluster"


def _with_absent_units(
    row_labels: RowLabels, arms: Arms, options: Options, noun: str
) -> Units:
    """Lay out the design, with the lost units that incomplete blocks imply."""
    design, policy = lay_out(row_labels, arms), options.incomplete
    if design.counts.all():
        return design
    check_some_complete(design.counts, arms)
    # The size of a stratum's arms is not fixed, so nothing can be inferred there.
    if policy == "drop" or (options.stratified and policy != "raise"):
        return design
    blocks, lacking = name_incomplete(design.counts, design.block_labels, arms)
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
    gone = design.rows[design.per_row(incomplete[design.block])]
    for rows, reason, column in log.entries:
        if reason == MISSING_VALUE and len(rows := np.setdiff1d(rows, gone)):
            raise DataError(
                f"Column {show(column)} is missing in {name_rows(frame, rows)}. "
                "missing='raise' allows no losses: use 'drop' or 'drop-block'."
            )
