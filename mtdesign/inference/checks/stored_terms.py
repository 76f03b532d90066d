"""Checks for a regression's habits: stored products, arms' dummies and rounds."""

import re
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from mtdesign._messages import count, first_few, show
from mtdesign._typing import Bools, Floats, Ints
from mtdesign.data.formulas.guards import PANEL_ADVICE
from mtdesign.data.tables.values import parse_number
from mtdesign.inference.checks.evidence import Evidence, as_term, less_means

_SCREENED_ROWS, _FEWEST_ROWS = 1024, 4
_AFTER = re.compile(
    r"(is_?|d_?)?(post|after|endline|follow_?up)(_?(treat(ment)?|period|dummy))?", re.I
)
_ROUND = re.compile(
    r"(survey_?)?(wave|round|time(_?point)?|period|visit|week|month|phase|survey|t)",
    re.I,
)
_BASELINE = re.compile(r"base(line)?|bl|pre([-_ ]?(test|treatment))?|before", re.I)


def _rows(evidence: Evidence) -> tuple[Ints, Ints]:
    """Return all the analysed rows, and their arms."""
    units = evidence.experiment.units
    return np.arange(len(units.rows)), units.per_row(units.arm)


def _some_rows(evidence: Evidence) -> tuple[Ints, Ints]:
    """Return a few analysed rows, which rule most things out, and their arms."""
    n_drawn = min(len(evidence), _SCREENED_ROWS)
    units = np.arange(n_drawn) * len(evidence) // n_drawn
    start, stop = evidence.start[units], evidence.stop[units]
    if evidence.has_single_rows:
        return start, evidence.arm[units]
    return np.append(start, stop - 1), np.tile(evidence.arm[units], 2)


def _term(evidence: Evidence, place: int) -> str:
    """Name a covariate by its column, where it has just one."""
    name = evidence.experiment.covariate_names[place]
    columns = evidence.columns.read_by([name])
    return str(evidence.columns.names[columns[0]]) if len(columns) == 1 else name


def _treatment(evidence: Evidence, arm: int) -> str:
    arms = evidence.experiment.arms
    return str(arms.labels[arm]) if arms.dummies else arms.name


def stored_product(evidence: Evidence) -> str | None:
    """Find a covariate that is the treatment times another, or the reverse."""
    experiment = evidence.experiment
    if len(experiment.covariate_names) < 2 or experiment.arms.factors:
        return None
    if not _products(evidence, *_some_rows(evidence)):
        return None
    found = _products(evidence, *_rows(evidence))
    if not found:
        return None
    product, first, second = found
    start = f"{show(product)} is the product of {show(first)} and {show(second)}, so "
    if product == _treatment(evidence, 1):
        start += "it was not assigned by itself, and its standard error is wrong. "
    else:
        start += (
            f"the effect of {show(first)} is only that where {show(second)} is 0, and "
            "its standard error is wrong. "
        )
    if any(
        _AFTER.fullmatch(name) or _ROUND.fullmatch(name) for name in (first, second)
    ):
        return (
            f"The term {start}In a difference in differences, the assigned arm's own "
            f"term is just the gap at baseline. Instead, {PANEL_ADVICE}."
        )
    return (
        f"The term {start}If both were randomized, use FactorialBlocked with "
        f"'{as_term(first)} * {as_term(second)}'. For effects in subgroups, leave the "
        f"product out and use results.by({show(second)}). If {show(second)} marks the "
        f"rounds of a panel, {PANEL_ADVICE}."
    )


def _products(evidence: Evidence, rows: Ints, arm: Ints) -> tuple[str, ...]:
    """Return the names of a product and of its two parts, if there is one."""
    experiment = evidence.experiment
    values, arms = experiment.covariates[:, rows], experiment.arms
    is_set = values != 0
    sides = [(arm == d, _treatment(evidence, d)) for d in range(min(len(arms), 16))]
    for inside, treatment in sides[::-1]:
        is_confined = ~is_set[:, ~inside].any(axis=1)
        for product in np.flatnonzero(
            is_confined & (is_set.sum(axis=1) >= _FEWEST_ROWS)
        ):
            own = values[product, inside]
            agree = np.isclose(values[:, inside], own, rtol=1e-6, atol=0).all(axis=1)
            for other in np.flatnonzero(agree & ~is_confined) if np.ptp(own) else []:
                return _term(evidence, product), treatment, _term(evidence, other)
    treated = arm == 1
    if len(arms) == 2 and treated.sum() >= _FEWEST_ROWS:
        covers = (values[:, treated] == 1).all(axis=1) & is_set[:, ~treated].any(axis=1)
        for one, other in combinations(np.flatnonzero(covers), 2):
            if not (is_set[one] & is_set[other] & ~treated).any():
                return arms.name, _term(evidence, one), _term(evidence, other)
    return ()


def arm_as_covariate(evidence: Evidence) -> str | None:
    """Find 0/1 covariates that exclude a 0/1 treatment, but were not read as arms."""
    experiment = evidence.experiment
    arms = experiment.arms
    is_dummy = [parse_number(label) for label in arms.labels[:3]] == [0, 1]
    if not (experiment.covariate_names and (is_dummy or arms.dummies)):
        return None
    found = np.arange(len(experiment.covariates))
    for rows_of in (_some_rows, _rows):
        rows, arm = rows_of(evidence)
        values = experiment.covariates[found[:, None], rows]
        is_on = values == 1
        fits = (is_on | (values == 0)).all(axis=1) & ~is_on[:, arm > 0].any(axis=1)
        found = found[fits & is_on.any(axis=1) & ~is_on[:, arm == 0].all(axis=1)]
        if not len(found):
            return None
    # A rare trait can miss the treated units by chance.
    stay = (evidence.counts[:, 0] / evidence.counts.sum(axis=1))[evidence.block]
    names = [
        _term(evidence, place)
        for place in found
        if stay[evidence.means(experiment.covariates[place]) > 0].prod() < 1e-4
    ]
    if not names:
        return None
    own = list(arms.dummies or [arms.name])
    return (
        f"The covariate {first_few(names)} is never 1 where {first_few(own)} is, so it "
        "cannot be a baseline trait. If it marks another arm, the standard errors are "
        f"wrong: pass treatment={own + names}. If it is something that units did after "
        "the assignment, remove it from the formula."
    )


def baseline_rows(evidence: Evidence) -> str | None:
    """Find a column that marks some of the analysed rows as the baseline round.

    Rounds look like any other trait in the data, so this goes by names and labels.
    """
    experiment, columns = evidence.experiment, evidence.columns
    arms = experiment.arms
    has_repeats = evidence.counts.max() > 1 or not evidence.has_single_rows
    if not (has_repeats or isinstance(experiment.units.block_labels, pd.MultiIndex)):
        return None
    for place, name in enumerate(map(str, columns.names)):
        if not (_AFTER.fullmatch(name) or _ROUND.fullmatch(name)):
            continue
        if place in columns.read_by([experiment.outcome_name, arms.name]) and (
            name not in arms.factors
        ):
            continue
        # A wide frame's pre and post are measurements.
        if name.lower() == "post" and {"pre", "Pre"} & set(map(str, columns.names)):
            continue
        if _baseline(evidence, place, _some_rows(evidence)[0]) is None:
            continue
        rows, arm = _rows(evidence)
        found = _baseline(evidence, place, rows)
        if found is not None and (harm := _harm(evidence, name, *found, arm)):
            label, is_before = found
            return (
                f"The rows where {show(name)} is {show(label)} look like a baseline "
                f"round ({count(is_before.sum(), 'row')}), {harm}. If so, "
                f"{PANEL_ADVICE}."
            )
    return None


def _baseline(evidence: Evidence, place: int, rows: Ints) -> tuple[Any, Bools] | None:
    """Return the label that a column of rounds gives the baseline, and its rows."""
    columns = evidence.columns
    rows = evidence.experiment.units.rows[rows]
    codes = columns.codes(place, rows)
    is_flag = bool(_AFTER.fullmatch(str(columns.names[place])))
    if not 1 <= codes.max() < (2 if is_flag else 100):
        return None
    present, first = np.unique(codes, return_index=True)
    for code, label in zip(
        present, columns.array(place).take(rows[first]), strict=True
    ):
        is_word = isinstance(label, str) and (
            _BASELINE.fullmatch(label.strip()) or (is_flag and label.lower() == "no")
        )
        if code >= 0 and (is_word or parse_number(label) == 0):
            is_before = codes == code
            return (label, is_before) if 0.02 < is_before.mean() < 0.8 else None
    return None


def _harm(
    evidence: Evidence, name: str, label: Any, is_before: Bools, arm: Ints
) -> str:
    """Say what baseline rows do to the fit; nothing if these may well be none."""
    arms, units = evidence.experiment.arms, evidence.experiment.units
    shares = np.bincount(arm, is_before) / np.bincount(arm)
    is_plain = bool(_AFTER.fullmatch(name)) or parse_number(label) is None
    if name in arms.factors:
        return "which was not randomized as a factor is" * is_plain
    if np.count_nonzero(shares) == 1:
        # A treatment's dose may be named time or week, and be 0 for all controls.
        is_product = (
            shares[arms.reference] > 0.5 * (not is_plain) and shares.max() < 0.95
        )
        is_product &= is_plain or _is_in_most(units.per_row(units.block), is_before)
        return (
            f"and none of them is treated, so {show(arms.name)} is not the assigned "
            "arm and its standard error is wrong"
        ) * bool(is_product)
    if shares.min() < 0.5 * shares.max():
        return ""
    if evidence.experiment.cluster_name and not _is_in_most(
        units.per_row(np.arange(len(units))), is_before
    ):
        return ""
    if not (is_plain or _effect_starts_later(evidence, is_before, arm)):
        return ""
    return "which the treatment cannot have changed, so they dilute the effect"


def _is_in_most(group: Ints, is_before: Bools) -> bool:
    """Whether most groups have rows both in the baseline and after it."""
    sizes, before = np.bincount(group), np.bincount(group, is_before)
    return bool(((before > 0) & (before < sizes))[sizes > 0].mean() > 0.5)


def _effect_starts_later(evidence: Evidence, is_before: Bools, arm: Ints) -> bool:
    """Whether the arms agree in round 0, which may be a follow-up, and part after."""
    units = evidence.experiment.units
    block = units.per_row(units.block)
    values = less_means(evidence.analysis.outcome, 2 * block + is_before)
    treated = less_means(
        1.0 * (arm != evidence.experiment.arms.reference), 2 * block + is_before
    )
    # Rows of a cluster are dependent, so their scores are added up first.
    group = units.per_row(np.arange(len(units)))
    effects, scores = [], []
    for rows in (is_before, ~is_before):
        own: Floats = treated * rows / max(treated[rows] @ treated[rows], 1e-9)
        effects.append(own @ values)
        scores.append(np.bincount(group, own * (values - effects[-1] * treated)))
    # The blocks' means took up to half of the residuals' variance.
    errors = np.sqrt(2) * np.linalg.norm([scores[0], scores[1] - scores[0]], axis=1)
    is_level = abs(effects[0]) < min(2 * errors[0], abs(effects[1]) / 2)
    return bool(is_level and abs(effects[1] - effects[0]) > 3 * errors[1])
