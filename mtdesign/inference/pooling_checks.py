"""Whether a pilot's fit estimates what the main fit does, and how many units it has."""

import re
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from mtdesign._messages import count, first_few, show, warn
from mtdesign._typing import Bools, Floats, Ints
from mtdesign.data.experiment import Experiment
from mtdesign.data.tables.frames import find_column, get_column
from mtdesign.data.tables.labels import label_text
from mtdesign.errors import DataDesignError, DesignError, InferenceWarning
from mtdesign.estimation.cells import safe_divide
from mtdesign.inference.specification import Specification

_SAME_DATA = "Both fits are to the same data; pool() needs the pilot's own."
_LINEAR_MODELS = {"OLS", "WLS", "GLS", "GLSAR", "MixedLM", "RLM"}
# A column that is constant in an arm with less chance than this was made from the arm.
_SLIGHT_CHANCE = 1e-4
_ROUNDING = 1e-6


def check_terms(names: list[str], pilot_names: pd.Index) -> None:
    lacking = [name for name in names if name not in pilot_names]
    if lacking:
        raise DesignError(
            f"The pilot's results have no term {first_few(lacking)}; they have "
            f"{first_few(pilot_names)}. Give both fits the same treatment column and "
            "control arm. In a statsmodels formula, write the column without C(), and "
            "make text a pd.Categorical whose first category is the control."
        )


def check_pilot(main: Specification, pilot: Specification) -> None:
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


def check_regression(main: Specification, pilot: Any) -> None:
    """Refuse a statsmodels fit whose coefficients are not the main fit's effects."""
    experiment, model = main.analysis.experiment, getattr(pilot, "model", None)
    if experiment.arms.factors or not main.estimand.is_mean_difference:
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
    if pilot.model.exog is None:
        raise DesignError(
            "pool() cannot check a regression whose data were removed. Fit it again."
        )
    _check_outcome(experiment, pilot.model.endog_names)
    _check_reference(experiment, pilot)
    outcome = np.asarray(pilot.model.endog, dtype=float)
    names, dummies = _effect_columns(main, pilot)
    if not np.isin(dummies, (0, 1)).all():
        raise DataDesignError(
            f"In the pilot {first_few(names)} is not coded 0 and 1, so its coefficient "
            "is on another scale. Recode it."
        )
    arm = experiment.units.per_row(experiment.units.arm)
    ours = [experiment.outcome, arm != experiment.arms.reference]
    same = _same_values(np.array(ours), np.array([outcome, dummies.any(axis=1)]))
    if same or _is_drawn_from(outcome, experiment.outcome):
        raise DesignError(_SAME_DATA)
    _check_contrasts(main)
    others = pd.DataFrame(pilot.model.exog)
    others = others.set_axis(pilot.params.index[: others.shape[1]], axis=1)
    others = others.drop(columns=names)
    _check_intercept(main, names, others)
    _check_interactions(experiment.arms.name, names, dummies == 1, others)
    if _is_spanned(dummies, others).any():
        raise DesignError(
            f"In the pilot's regression {first_few(names)} is collinear with other "
            "terms, so its coefficient is arbitrary. If those are dummies for the "
            "clusters that were randomized, leave them out and cluster the errors."
        )
    _check_weighting(experiment, pilot)


def _check_weighting(experiment: Experiment, pilot: Any) -> None:
    """Warn of a regression that counts each row once, where the main fit does not."""
    weights = getattr(pilot.model, "weights", None)
    if weights is not None and np.ptp(weights) > 0:
        return
    groups = _error_groups(pilot, len(pilot.model.endog))
    size, units = experiment.units.size, experiment.units
    if experiment.cluster_name and experiment.estimand == "equal-weighted":
        differs = any(np.ptp(np.bincount(codes)) > 0 for codes in groups)
        weighted = "counts each cluster once"
    else:
        seen = units.n_rows > 0
        differs = size is not None and bool(np.ptp(size[seen] / units.n_rows[seen]))
        weighted = "weights clusters by size="
    if experiment.sampling_weights is not None and not experiment.weights_undo_shares:
        differs, weighted = True, "has weights="
    if differs:
        warn(
            f"The main fit {weighted}, and the pilot's regression counts each row "
            "once, so they estimate different averages if the effect varies. Fit the "
            "pilot with an mtdesign model and the same options.",
            InferenceWarning,
        )


def _effect_columns(main: Specification, pilot: Any) -> tuple[list[str], Floats]:
    """Return the main fit's terms, and their columns in the pilot's regression."""
    names = list(main.analysis.term_names(main.contrasts.names))
    return names, pilot.model.exog[:, pilot.params.index.get_indexer(names)]


def _check_contrasts(main: Specification) -> None:
    arms = main.analysis.experiment.arms
    plain = dict(zip(arms.effect_names, arms.effects, strict=True))
    for name, weights in zip(main.contrasts.names, main.contrasts.weights, strict=True):
        if name not in plain or not np.allclose(plain[name], weights):
            raise DesignError(
                f"The contrast {show(name)} is not the regression's coefficient of "
                "that name. Fit the pilot with an mtdesign model, and give it the same "
                "contrasts."
            )


def _is_spanned(columns: Floats, others: pd.DataFrame) -> Bools:
    """Tell which of the columns, of zeros and ones, the other regressors can fit."""
    values = others.to_numpy(dtype=float)
    values = safe_divide(values, abs(values).max(axis=0))
    fitted = values @ np.linalg.lstsq(values, columns, rcond=None)[0]
    return abs(fitted - columns).max(axis=0) < _ROUNDING


def _check_intercept(
    main: Specification, names: list[str], others: pd.DataFrame
) -> None:
    """Refuse a regression in which nothing but the effects can fit a group's level."""
    subgroups = main.analysis.subgroups
    # A dummy for every block, say, does an intercept's work.
    if not _is_spanned(np.ones((len(others), 1)), others).all():
        raise DesignError(
            f"The pilot's regression has no intercept, so its coefficient on "
            f"{first_few(names)} is a level, and not a difference from the control. "
            "Fit it with an intercept."
        )
    if subgroups is not None:
        terms = map(str, others.columns)
        own = [n for n in terms if _mentions(n, subgroups.name) and ":" not in n]
        if len(own) < len(subgroups.labels) - 1:
            raise DesignError(
                "The pilot's regression has no intercept for each level of "
                f"{show(subgroups.name)}, so its coefficients are not the subgroups' "
                "effects. Add that term, or fit it with an mtdesign model and by()."
            )


def _check_interactions(
    treatment: str, names: list[str], dummies: Bools, others: pd.DataFrame
) -> None:
    """Refuse a term that makes the coefficients the effects at some other value.

    One with a centred covariate leaves them the average effects (Lin 2013).
    """
    values = others.to_numpy(dtype=float)
    stems = [str(name).partition("[")[0] for name in others.columns]
    for place, name in enumerate(map(str, others.columns)):
        column = values[:, place]
        is_product = ":" in name or "*" in name
        if is_product and _mentions(name, treatment):
            is_suspect = True
        else:
            # A product may also be stored, as numbers or as no and yes.
            stem = name.partition("[")[0]
            is_category = name.endswith("]") and not is_product
            is_category &= stems.count(stem) > 1 or _mentions(stem, treatment)
            is_suspect = not is_category and _depends_on_arm(column, dummies, values)
        if is_suspect and not _is_centred_product(column, dummies, values):
            raise DesignError(
                f"In the pilot's regression {show(name)} is an interaction with the "
                f"treatment, or depends on it, so the coefficient on "
                f"{first_few(names)} is not the average effect. Leave that term out, "
                "or fit the pilot with an mtdesign model."
            )


def _mentions(term: Hashable, column: Hashable) -> bool:
    without_levels = re.sub(r"\[[^\]]*\]", "", str(term))
    pattern = rf"(?<![\w.]){re.escape(str(column))}(?![\w.])"
    return re.search(pattern, without_levels) is not None


def _depends_on_arm(column: Floats, dummies: Bools, covariates: Floats) -> bool:
    """Whether a column is a dummy's product, or constant in an arm beyond chance."""
    if np.ptp(column) == 0:
        return False
    is_treated = dummies.any(axis=1)
    sides = [~is_treated]
    # The dummy of an arm that only the pilot has is constant among the treated too.
    if len(np.unique(column)) > 2:
        sides.append(is_treated)
    for side in sides:
        if not side.any() or np.ptp(column[side]) > 0:
            continue
        n_alike, n_side = (column == column[side][0]).sum(), side.sum()
        chance = _log_choose(n_alike, n_side) - _log_choose(len(column), n_side)
        if chance < np.log(_SLIGHT_CHANCE):
            return True
    for rows in (*dummies.T, ~is_treated):
        if np.count_nonzero(column) > 1 and not column[~rows].any():
            agrees = covariates == column[:, None]
            return bool((agrees[rows].all(axis=0) & ~agrees.all(axis=0)).any())
    return False


def _log_choose(n: float, k: float) -> float:
    return float(-np.log(n + 1) - special.betaln(n - k + 1, k + 1))


def _is_centred_product(column: Floats, dummies: Bools, covariates: Floats) -> bool:
    """Whether a column is an arm's dummy times some covariate less its mean."""
    centred = covariates - covariates.mean(axis=0)
    for rows in dummies.T:
        if column[~rows].any():
            continue
        own, inside = column[rows, None], centred[rows]
        slopes = safe_divide((own * inside).sum(axis=0), (inside**2).sum(axis=0))
        residuals = abs(own - slopes * inside).max(axis=0, initial=0)
        if (residuals <= _ROUNDING * abs(column).max()).any():
            return True
    return False


def pilot_clusters(main: Specification, pilot: Any) -> int | None:
    """Count the clusters that the pilot randomized; None if it randomized rows.

    `pilot` is a `Specification`, or a regression that `check_regression` has passed.
    """
    name = main.analysis.experiment.cluster_name
    rows: pd.DataFrame | None
    if isinstance(pilot, Specification):
        experiment = pilot.analysis.experiment
        units = experiment.units
        if pilot.analysis.is_clustered:
            return int(np.count_nonzero(units.n_rows))
        arm, groupings = units.per_row(units.arm), []
        rows = experiment.frame.iloc[units.rows]
    else:
        dummies = _effect_columns(main, pilot)[1]
        # Each subgroup repeats the arms' dummies.
        codes = np.arange(dummies.shape[1]) % len(main.contrasts.names) + 1
        arm = (dummies @ codes).astype(np.intp)
        rows, groupings = _fitted_rows(pilot), _error_groups(pilot, len(arm))
    # Groups that hold several arms are blocks or sites, and were not randomized.
    whole = [int(g.max()) + 1 for g in groupings if _n_cells(g, arm) == g.max() + 1]
    if whole:
        return min(whole)
    if name is None:
        return None
    if rows is not None and find_column(rows, name) is not None:
        codes = pd.factorize(get_column(rows, name))[0]
        n_clusters = int(codes.max()) + 1
        if codes.min() >= 0 and _n_cells(codes, arm) == n_clusters:
            if n_clusters < len(codes) and not groupings:
                warn(
                    f"The pilot's {len(codes):,} rows are in "
                    f"{count(n_clusters, 'cluster')} of {show(name)}, each in one arm, "
                    "but its errors are not clustered, so the pooled error may be far "
                    "too small. Fit the pilot with its clusters.",
                    InferenceWarning,
                )
            return n_clusters
    # In a block of clusters, each arm's rows are one cluster.
    return max((_n_cells(g, arm) for g in groupings), default=None)


def _n_cells(groups: Ints, arm: Ints) -> int:
    return len(np.unique(groups * (arm.max() + 1) + arm))


def _error_groups(pilot: Any, n_rows: int) -> list[Ints]:
    """Code the groups of clustered errors, a mixed model or estimating equations."""
    options = getattr(pilot, "cov_kwds", None) or {}
    groups = options.get("groups", getattr(pilot.model, "groups", None))
    if groups is None:
        return []
    table = np.asarray(groups).reshape(np.shape(groups)[0], -1)
    table = table if len(table) == n_rows else table.T
    return [pd.factorize(column, use_na_sentinel=False)[0] for column in table.T]


def _fitted_rows(pilot: Any) -> pd.DataFrame | None:
    data = pilot.model.data
    frame = getattr(data, "frame", None)
    if not isinstance(frame, pd.DataFrame):
        return None
    if len(frame) == len(pilot.model.endog):
        return frame
    return frame.loc[data.row_labels] if frame.index.is_unique else None


def _check_outcome(experiment: Experiment, name: Hashable) -> None:
    def plain(text: Hashable) -> str:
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


def _weights_by_arm(specification: Specification) -> dict[str, dict[Hashable, float]]:
    labels = specification.analysis.experiment.arms.labels
    return {
        name: {labels[arm]: round(row[arm], 12) for arm in np.flatnonzero(row).tolist()}
        for name, row in zip(
            specification.contrasts.names, specification.contrasts.weights, strict=True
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
