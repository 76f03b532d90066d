"""Whether a pilot's fit estimates what the main fit does, from other units."""

import re
from typing import Any

import numpy as np
import pandas as pd

from mtdesign._messages import first_few, show
from mtdesign._typing import Floats
from mtdesign.data.experiment import Experiment
from mtdesign.data.tables.frames import find_column
from mtdesign.data.tables.labels import label_text
from mtdesign.errors import DesignError
from mtdesign.inference.estimands.differences import Differences
from mtdesign.inference.target import Target

_SAME_DATA = "Both fits are to the same data; pool() needs the pilot's own."
_LINEAR_MODELS = {"OLS", "WLS", "GLS", "GLSAR", "MixedLM", "RLM"}


def check_terms(names: list[str], pilot_names: pd.Index) -> None:
    lacking = [name for name in names if name not in pilot_names]
    if lacking:
        raise DesignError(
            f"The pilot's results have no term {first_few(lacking)}; they have "
            f"{first_few(pilot_names)}. Give both fits the same treatment column and "
            "control arm."
        )


def check_pilot(main: Target, pilot: Target) -> None:
    """Refuse a fit of another outcome, scale or contrast, or of the same units."""
    ours, theirs = main.analysis.experiment, pilot.analysis.experiment
    _check_outcome(ours, theirs.outcome_name)
    same = _same_values(_keyed(ours), _keyed(theirs))
    if same or _is_drawn_from(theirs.outcome, ours.outcome):
        raise DesignError(_SAME_DATA)
    own, other = _weights_by_arm(main), _weights_by_arm(pilot)
    if (
        type(main.estimand) is not type(pilot.estimand)
        or ours.estimand != theirs.estimand
        or any(other.get(name, weights) != weights for name, weights in own.items())
    ):
        raise DesignError(
            "The two fits estimate different things. Give them the same control arm, "
            "contrasts, scale, estimand and takeup=."
        )


def check_regression(main: Target, pilot: Any) -> None:
    """Refuse a statsmodels fit whose coefficients are not the main fit's effects."""
    experiment, model = main.analysis.experiment, getattr(pilot, "model", None)
    if experiment.arms.factors or not isinstance(main.estimand, Differences):
        raise DesignError(
            "A regression's coefficient of the same name is not a factorial effect, an "
            "effect on compliers, a relative one or a quantile's. Fit the pilot with "
            "an mtdesign model."
        )
    link = type(getattr(getattr(model, "family", None), "link", None)).__name__
    kinds = {base.__name__ for base in type(model).__mro__}
    if not kinds & _LINEAR_MODELS and link.lower() != "identity":
        raise DesignError(
            f"The coefficients of the pilot's {type(model).__name__} are on another "
            "scale than a difference in means. Fit it by least squares."
        )
    _check_outcome(experiment, pilot.model.endog_names)
    _check_reference(experiment, pilot)
    outcome = np.asarray(pilot.model.endog, dtype=float)
    names = [n for n in experiment.arms.effect_names if n in pilot.params.index]
    dummies = pilot.model.exog[:, pilot.params.index.get_indexer(names)]
    if not np.isin(dummies, (0, 1)).all():
        raise DesignError(
            f"In the pilot {first_few(names)} is not coded 0 and 1, so its coefficient "
            "is on another scale. Recode it."
        )
    arm = experiment.units.per_row(experiment.units.arm)
    ours = [experiment.outcome, arm != experiment.arms.reference]
    same = _same_values(np.array(ours), np.array([outcome, dummies.any(axis=1)]))
    if same or _is_drawn_from(outcome, experiment.outcome):
        raise DesignError(_SAME_DATA)


def _check_outcome(experiment: Experiment, name: Any) -> None:
    def plain(text: Any) -> str:
        return re.sub(r"""^Q\((['"])(.*)\1\)$""", r"\2", str(text).replace(" ", ""))

    if plain(name) != plain(experiment.outcome_name):
        raise DesignError(
            f"The pilot's outcome is {show(name)}, and the main experiment's "
            f"{show(experiment.outcome_name)}. If they are one outcome on one scale, "
            "give them the same name."
        )


def _check_reference(experiment: Experiment, pilot: Any) -> None:
    """Find the arm that has no dummy in the pilot, which must be our reference."""
    arms, names = experiment.arms, list(pilot.params.index)
    reference = label_text(arms.labels[arms.reference])
    prefix = arms.effect_names[0].partition("[T.")[0] + "[T."
    dummies = {n[len(prefix) : -1] for n in names if n.startswith(prefix)}
    levels = {reference}
    frame = getattr(pilot.model.data, "frame", None)
    if (
        isinstance(frame, pd.DataFrame)
        and find_column(frame, arms.name) in frame.columns
    ):
        levels = set(map(label_text, frame[arms.name].dropna().unique()))
    if dummies and (reference in dummies or reference not in levels):
        raise DesignError(
            f"The pilot's reference arm is not {show(arms.labels[arms.reference])}, so "
            "the two fits estimate different things. Give them the same one."
        )


def _weights_by_arm(target: Target) -> dict[str, dict[Any, float]]:
    labels = target.analysis.experiment.arms.labels
    return {
        name: {labels[arm]: round(row[arm], 12) for arm in np.flatnonzero(row)}
        for name, row in zip(
            target.contrasts.names, target.contrasts.weights, strict=True
        )
    }


def _keyed(experiment: Experiment) -> Floats:
    units = experiment.units
    return np.array(
        [experiment.outcome, units.per_row(units.arm), units.per_row(units.block)]
    )


def _same_values(first: Floats, second: Floats) -> bool:
    """Whether two (columns, rows) tables hold the same rows, in any order."""
    return first.shape == second.shape and np.array_equal(
        first[:, np.lexsort(first)], second[:, np.lexsort(second)]
    )


def _is_drawn_from(pilot: Floats, main: Floats) -> bool:
    """Whether a continuous outcome's values recur, as new units' would not."""
    small, large = sorted((pilot, main), key=len)
    is_continuous = len(np.unique(large)) > 0.95 * len(large) and len(small) >= 6
    return is_continuous and bool(np.isin(small, large).mean() > 0.9)
