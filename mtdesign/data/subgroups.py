"""Subgroups of the analysed rows."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mtdesign._messages import show
from mtdesign._typing import Bools, Floats
from mtdesign.data.experiment import Experiment
from mtdesign.data.formulas.evaluator import Evaluator
from mtdesign.data.reading.attrition import blocks_to_drop
from mtdesign.data.reading.composition import check_arm_sizes
from mtdesign.data.reading.row_log import BROKEN_BLOCK, INCOMPLETE_BLOCK
from mtdesign.data.tables.frames import name_rows
from mtdesign.data.tables.labels import Labels, ordered_labels
from mtdesign.data.weighting import Weighting
from mtdesign.errors import DataError, DesignError

_MAX_SUBGROUPS = 100


@dataclass(frozen=True, eq=False)
class Subgroups:
    """A subgroup for each row of the frame; -1 only on rows that are not analysed.

    `dropped` holds, if the model drops blocks, the labels of each subgroup's.
    """

    name: str
    labels: Labels
    dropped: tuple[pd.Index, ...] = ()

    def where(self, place: int) -> str:
        """Say which subgroup a message is about."""
        return f" where {self.name} is {show(self.labels.levels[place])}"

    def membership(self, place: int) -> Floats:
        """Give each row 1 if it is in one subgroup, 0 if not, and NaN if unknown."""
        return np.where(self.labels.codes < 0, np.nan, self.labels.codes == place)

    def weightings(self, experiment: Experiment) -> list[Weighting]:
        return [
            Weighting(
                experiment,
                self.membership(place),
                self.dropped[place] if self.dropped else None,
            )
            for place in range(len(self.labels))
        ]


def read_subgroups(experiment: Experiment, code: str) -> tuple[Experiment, Subgroups]:
    """Read the subgroups that have data, and return the experiment that they use.

    It differs from the model's where blocks are dropped. A subgroup loses a block only
    for what its own members lack, as it would in a fit of its own.
    """
    options = experiment.options
    drops = options.missing == "drop-block" or (
        options.stratified and options.incomplete == "drop"
    )
    subgroups = _read_labels(experiment, code)
    if not drops:
        return experiment, subgroups
    whole = experiment.before_drops or experiment
    design, codes = whole.design, subgroups.labels.codes
    responded = np.zeros(len(whole.frame), dtype=bool)
    responded[whole.units.rows] = True
    analysed = design.block_labels.isin(whole.units.block_labels)
    leaving: dict[str, Bools] = {
        INCOMPLETE_BLOCK: np.zeros(len(codes), dtype=bool),
        BROKEN_BLOCK: responded & ((codes < 0) | (codes >= len(subgroups.labels))),
    }
    dropped, block = [], design.per_row(design.block)
    for place in range(len(subgroups.labels)):
        belongs = Weighting(whole, subgroups.membership(place)).belongs
        assert belongs is not None
        found = blocks_to_drop(
            design, belongs != 0, responded & (belongs == 1), options
        )
        for rows, blocks in zip(leaving.values(), found, strict=True):
            rows[design.rows] |= blocks[block] & (codes[design.rows] == place)
        dropped.append(design.block_labels[np.any(found, axis=0) & analysed])
    n_broken = experiment.losses.n_broken
    kept = whole.without_rows(leaving)
    kept = replace(kept, losses=replace(kept.losses, n_broken=n_broken))
    return kept, replace(subgroups, dropped=tuple(dropped))


def _read_labels(experiment: Experiment, code: str) -> Subgroups:
    column = Evaluator(experiment.frame).labels(code)[0]
    labels, rows = ordered_labels(column), experiment.units.rows
    if labels.codes[rows].min() < 0:
        unlabelled = np.sort(rows[labels.codes[rows] < 0])
        raise DataError(
            f"The subgroup {show(code)} is missing in "
            f"{name_rows(experiment.frame, unlabelled)}. Give these rows a label of "
            "their own, for example with .fillna('unknown')."
        )
    used = np.bincount(labels.codes[rows], minlength=len(labels)) > 0
    if not 2 <= used.sum() <= _MAX_SUBGROUPS:
        raise DesignError(
            f"by() needs 2 to {_MAX_SUBGROUPS} subgroups, and {show(code)} has "
            f"{used.sum():,}. Cut a continuous column first, as in by('age > 40')."
        )
    # A subgroup without data keeps a code, past the end, which no analysis asks for.
    labels = labels.reorder(np.argsort(~used, kind="stable"))
    return Subgroups(
        str(column.name), Labels(labels.codes, labels.levels[: used.sum()])
    )


def check_enough_data(weighting: Weighting, where: str) -> None:
    """Refuse a sample without two units in every arm, or without two matched blocks."""
    experiment = weighting.experiment
    units = experiment.units
    respondents = units.count(weighting.weight > 0)
    noun = experiment.unit_noun
    check_arm_sizes(respondents.sum(axis=1), experiment.arms, noun, where)
    is_thin = units.counts.min() == 1 and not experiment.options.stratified
    if respondents.any(axis=0).sum() == 1 and is_thin:
        raise DesignError(
            f"A single block has data{where}, so the variance cannot be estimated. "
            + ("Merge small subgroups." if where else "Check the weights.")
        )
