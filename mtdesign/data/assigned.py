"""An experiment on everyone who was assigned, whether or not they responded."""

from dataclasses import replace

import numpy as np

from mtdesign._messages import first_few, show
from mtdesign._typing import Bools
from mtdesign.data.experiment import Experiment
from mtdesign.data.subgroups import Subgroups
from mtdesign.data.tables.frames import name_rows
from mtdesign.data.units import Units
from mtdesign.errors import DataError


def assigned_units(experiment: Experiment) -> tuple[Units, Bools]:
    """Return the design without its incomplete blocks, and which units that keeps."""
    design = experiment.design
    whole = design.counts.all(axis=0)
    whole &= ~design.block_labels.isin(experiment.losses.incomplete)
    stays = whole[design.block]
    return design if whole.all() else design.select(stays, design.per_row(stays)), stays


def as_assigned(
    experiment: Experiment, subgroups: Subgroups | None = None
) -> tuple[Experiment, Bools]:
    """Return the unadjusted experiment on all assigned rows, and which responded.

    The outcome is 0 for the others. A unit that has no row gets one, at position -1.
    """
    units, stays = assigned_units(experiment)
    _check_lost_rows(experiment, units, subgroups)
    absent = np.flatnonzero(units.absent)
    if len(absent) and units.of_row is not None:
        places = np.searchsorted(units.of_row, absent)
        of_row = np.insert(units.of_row, places, absent)
        units = replace(units, rows=np.insert(units.rows, places, -1), of_row=of_row)
    outcome = np.full(len(experiment.frame) + 1, np.nan)
    outcome[experiment.units.rows] = experiment.outcome
    responded = ~np.isnan(outcome[units.rows])
    same_blocks = units.block_labels.equals(experiment.units.block_labels)
    everyone = replace(
        experiment.with_outcome(
            experiment.outcome_name, np.nan_to_num(outcome[units.rows])
        ),
        options=replace(experiment.options, estimator="saturated"),
        units=units,
        in_analysis=None if stays.all() else stays,
        covariate_names=(),
        covariates=np.empty((0, len(units.rows))),
        match_points=experiment.match_points if same_blocks else None,
    )
    return everyone, responded


def _check_lost_rows(
    experiment: Experiment, units: Units, subgroups: Subgroups | None
) -> None:
    """Refuse lost units whose weight or subgroup is unknown."""
    needs = {}
    if experiment.sampling_weights is not None:
        needs[str(experiment.options.weights)] = np.isnan(experiment.sampling_weights)
    if subgroups is not None:
        needs[subgroups.name] = subgroups.labels.codes < 0
    by_size = units.clusters is not None and experiment.estimand == "size-weighted"
    if units.absent.any() and (needs or by_size or units.outside is not None):
        raise DataError(
            f"Some lost {experiment.unit_noun}s have no row, so their "
            f"{first_few(needs) or ('size' if by_size else 'subgroup')} is unknown. "
            "Give each its rows, with a missing outcome."
        )
    for name, unknown in needs.items():
        if unknown[units.rows].any():
            rows = np.sort(units.rows[unknown[units.rows]])
            raise DataError(
                f"{show(name)} is missing in {name_rows(experiment.frame, rows)}, "
                "which were assigned. Fill it in from the baseline."
            )
    if units.size is not None and not (units.size > 0)[units.n_rows > 0].all():
        raise DataError(
            "The size of a lost cluster is missing or not positive. Fill it in from "
            "the baseline."
        )
