"""Subgroups of the analysed rows."""

from dataclasses import dataclass

import numpy as np

from mtdesign._messages import show
from mtdesign.data.experiment import Experiment
from mtdesign.data.formulas.evaluator import Evaluator
from mtdesign.data.reading.composition import check_arm_sizes
from mtdesign.data.tables.frames import name_rows
from mtdesign.data.tables.labels import Labels, ordered_labels
from mtdesign.data.weighting import Weighting
from mtdesign.errors import DataError, DesignError

_MAX_SUBGROUPS = 100


@dataclass(frozen=True, eq=False)
class Subgroups:
    """A subgroup for each row of the frame; -1 only on rows that are not analysed."""

    name: str
    labels: Labels

    def where(self, place: int) -> str:
        """Say which subgroup a message is about."""
        return f" where {self.name} is {show(self.labels.levels[place])}"

    def weightings(self, experiment: Experiment) -> list[Weighting]:
        codes = self.labels.codes[experiment.units.rows]
        return [Weighting(experiment, codes == i) for i in range(len(self.labels))]


def read_subgroups(experiment: Experiment, code: str) -> Subgroups:
    """Read the subgroups that have data."""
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
    if respondents.any(axis=0).sum() == 1 and units.counts.min() == 1:
        raise DesignError(
            f"A single block has data{where}, so the variance cannot be estimated. "
            + ("Merge small subgroups." if where else "Check the weights.")
        )
