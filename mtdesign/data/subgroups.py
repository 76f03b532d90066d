"""Subgroups of the analysed rows, and rows collapsed to the units randomized."""

from dataclasses import dataclass

import numpy as np

from mtdesign._messages import show
from mtdesign._typing import Bools, Floats
from mtdesign.data.blocks import check_arm_sizes
from mtdesign.data.experiment import Experiment, Units
from mtdesign.data.frames import name_rows
from mtdesign.data.labels import Labels, ordered_labels
from mtdesign.data.terms import Evaluator
from mtdesign.errors import DataError, DesignError

_MAX_SUBGROUPS = 100


@dataclass(frozen=True, eq=False)
class Subgroups:
    """A partition of the analysed rows."""

    name: str
    labels: Labels


def read_subgroups(experiment: Experiment, code: str) -> Subgroups:
    """Read the subgroups, each of which needs two units with data in every arm."""
    column = Evaluator(experiment.frame).labels(code)[0]
    labels = ordered_labels(column).select(experiment.analysed)
    if labels.codes.min() < 0:
        rows = np.flatnonzero(experiment.analysed)[labels.codes < 0]
        raise DataError(
            f"The subgroup {show(code)} is missing in "
            f"{name_rows(experiment.frame, rows)}. Give these rows a label of their "
            "own, for example with .fillna('unknown'), and fit again."
        )
    if not 2 <= len(labels) <= _MAX_SUBGROUPS:
        raise DesignError(
            f"by() needs 2 to {_MAX_SUBGROUPS} subgroups, and {show(code)} has "
            f"{len(labels):,}. Cut a continuous column first, as in by('age > 40')."
        )
    units = experiment.units
    for place, level in enumerate(labels.levels):
        inside = unit_weights(units, labels.codes == place) > 0
        sizes = np.bincount(units.arm[inside], minlength=len(experiment.arms))
        where = f" where {code} is {show(level)}"
        check_arm_sizes(sizes, experiment.arms, experiment.unit_noun, where)
        if len(np.unique(units.block[inside])) == 1 and units.counts.min() == 1:
            raise DesignError(
                f"A single block has data{where}, so the variance there cannot be "
                "estimated. Merge small subgroups."
            )
    return Subgroups(str(column.name), labels)


def unit_weights(units: Units, members: Bools | None) -> Floats:
    """Weigh each unit: by its size times the share of its rows that are `members`."""
    weight = np.zeros(len(units))
    inside = 1.0 if members is None else unit_means(units, members.astype(float), None)
    weight[: units.n_observed] = 1.0 if units.size is None else units.size
    return weight * (inside if units.size is not None else np.ceil(inside))


def unit_means(units: Units, values: Floats, members: Bools | None) -> Floats:
    """Average a value of the rows over each unit's `members`; 0 if it has none."""
    if units.of_row is None:
        values = values if members is None else values * members
        lost = len(units) - units.n_observed
        return np.append(values, np.zeros(lost)) if lost else values
    unit = units.of_row if members is None else units.of_row[members]
    sums = np.bincount(unit, values if members is None else values[members], len(units))
    return sums / np.maximum(np.bincount(unit, minlength=len(units)), 1)
