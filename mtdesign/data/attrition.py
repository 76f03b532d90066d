"""Which rows and units reach the analysis, under the three `missing=` policies."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from mtdesign._messages import count, first_few, show
from mtdesign._typing import Bools, Floats, Ints
from mtdesign.data import blocks as composition
from mtdesign.data.arms import Arms
from mtdesign.data.experiment import Losses, Units
from mtdesign.data.frames import name_rows
from mtdesign.data.labels import Labels
from mtdesign.errors import DataError, DesignError

POLICIES = ("drop", "drop-block", "raise")
EMPTY_ROW = "empty row"
MISSING_VALUE = "missing value"
BROKEN_BLOCK = "broken block"


class RowLog:
    """Records the first reason for which each row leaves."""

    def __init__(self, n_rows: int) -> None:
        self.kept = np.ones(n_rows, dtype=bool)
        self.entries: list[tuple[Ints, str, str | None]] = []

    def drop(self, rows: Bools, reason: str, column: str | None = None) -> None:
        if rows.any():
            leaving = np.flatnonzero(rows & self.kept)
            self.kept[leaving] = False
            self.entries += [(leaving, reason, column)] if len(leaving) else []

    def table(self) -> tuple[Ints, np.ndarray, np.ndarray]:
        """Return the rows in order, with their reasons and columns."""
        rows = np.concatenate([np.zeros(0, int), *(e[0] for e in self.entries)])
        order = np.argsort(rows)
        entry = np.repeat(
            np.arange(len(self.entries)), [len(e[0]) for e in self.entries]
        )
        reasons, columns = (
            np.array([e[part] for e in self.entries], dtype=object)[entry[order]]
            for part in (1, 2)
        )
        return rows[order], reasons, columns


@dataclass(frozen=True, eq=False)
class Roster:
    """Every unit that has a row. Without `cluster`, each non-empty row is one."""

    present: Bools
    blocks: Labels
    arm: Ints
    cluster: Ints | None
    size: Floats | None


def settle_units(
    roster: Roster,
    arms: Arms,
    log: RowLog,
    frame: pd.DataFrame,
    policy: str,
    stratified: bool,
) -> tuple[Units, Labels, Losses]:
    """Apply the policy. Returns the units, the blocks that remain, and the losses."""
    blocks, arm, cluster = roster.blocks, roster.arm, roster.cluster
    noun = "unit" if cluster is None else "cluster"
    counts = composition.count_cells(blocks.codes, arm, len(blocks), arms)
    absent = composition.absent_units(counts, arms)
    if stratified:
        # The size of a stratum's arms is not fixed, so nothing can be inferred.
        absent = None

    observed = log.kept[roster.present] if log.entries else log.kept
    if cluster is not None:
        observed = np.bincount(cluster[observed], minlength=len(arm)) > 0
    respondents = counts
    if not observed.all():
        cells = (blocks.codes * len(arms) + arm)[observed]
        respondents = np.bincount(cells, minlength=counts.size).reshape(counts.shape)
    planned = counts if absent is None else counts + absent
    broken = np.zeros(len(blocks), dtype=bool)
    if planned is not respondents:
        broken = np.einsum("jd->j", planned - respondents) > 0
    if policy == "raise":
        _refuse_losses(log, frame, blocks, broken, noun)
    assigned = np.einsum("jd->d", planned)
    lost = assigned - np.einsum("jd->d", respondents)
    n_absent = 0 if absent is None else int(absent.sum())

    lost_cells = np.zeros(0, dtype=np.intp)
    if broken.any():
        if policy == "drop-block":
            in_broken = broken[blocks.codes]
            rows = np.zeros(len(frame), dtype=bool)
            rows[roster.present] = in_broken if cluster is None else in_broken[cluster]
            log.drop(rows, BROKEN_BLOCK)
            observed = observed & ~in_broken
        if not observed.any():
            raise DesignError(
                f"No {noun} is left to analyse: every block has missing data. "
                "Check the formula's columns, and use missing='drop'."
            )
        if policy == "drop-block" or stratified:
            remaining = np.bincount(blocks.codes[observed], minlength=len(blocks)) > 0
            planned = respondents = respondents[remaining]
            blocks = blocks.select(observed)
        else:
            lost_cells = np.repeat(
                np.arange(counts.size), (planned - respondents).ravel()
            )
            blocks = Labels(blocks.codes[observed], blocks.levels)
        arm = arm[observed]
    check = composition.check_strata if stratified else composition.check_matched
    check(respondents, blocks, arms, noun)

    of_row = size = None
    if cluster is not None:
        of_row = (np.cumsum(observed) - 1)[cluster[log.kept[roster.present]]]
        sampled = np.bincount(of_row).astype(float)
        size = sampled if roster.size is None else roster.size[observed]
    block, n_observed = blocks.codes, len(arm)
    if len(lost_cells):
        block = np.concatenate([block, lost_cells // len(arms)])
        arm = np.concatenate([arm, lost_cells % len(arms)])
    units = Units(block, arm, planned, n_observed, of_row, size)
    losses = Losses(policy, *log.table(), assigned, lost, n_absent, int(broken.sum()))
    return units, blocks, losses


def _refuse_losses(
    log: RowLog, frame: pd.DataFrame, blocks: Labels, broken: Bools, noun: str
) -> None:
    remedy = "missing='raise' allows no losses: use 'drop' or 'drop-block'."
    for rows, reason, column in log.entries:
        if reason == MISSING_VALUE:
            raise DataError(
                f"Column {show(column)} is missing in {name_rows(frame, rows)}. "
                f"{remedy}"
            )
    if broken.any():
        raise DataError(
            f"Block {blocks.name(broken)} lacks an arm, so a {noun}'s rows are absent. "
            + remedy
        )


def describe_losses(losses: Losses, arms: Arms, noun: str, stratified: bool) -> str:
    """Say what was lost and what was done about it; nothing if nothing was lost."""
    missing = losses.reasons == MISSING_VALUE
    parts = []
    if missing.any():
        columns = first_few(sorted(set(losses.columns[missing]), key=str))
        parts.append(f"Left out {count(missing.sum(), 'row')} with no {columns}.")
    if losses.n_absent:
        parts.append(
            f"Blocks that lack an arm imply {count(losses.n_absent, 'absent ' + noun)}."
        )
    if losses.n_broken:
        shown = np.flatnonzero(losses.lost_by_arm)
        by_arm = ", ".join(
            f"{losses.lost_by_arm[i]:,} of {losses.assigned_by_arm[i]:,} in "
            f"arm {show(arms.labels[i])}"
            for i in shown[:4]
        )
        parts.append(f"Lost {noun}s: {by_arm}{', ...' if len(shown) > 4 else '.'}")
        names = ("stratum", "strata") if stratified else ("broken block",)
        affected = count(losses.n_broken, *names)
        if losses.policy == "drop-block":
            parts.append(f"Dropped {affected} whole (missing='drop-block').")
        else:
            parts.append(f"Kept the rest of {affected} (missing='drop').")
    return " ".join(parts)
