"""Checks on values: codes for non-response, unbalanced covariates, and skew."""

import re
from collections.abc import Callable, Hashable, Iterator
from functools import partial

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray
from scipy import special

from mtdesign._messages import count, first_few, show
from mtdesign._typing import Floats, Ints
from mtdesign.data.samples import Weighting
from mtdesign.data.tables.values import parse_number
from mtdesign.inference.checks.evidence import Evidence, less_means

# 99, 98, 97, 96, 88, 77 and 66 at every length and with either sign, and a few more.
_LONG_CODES = [
    code
    for nines in (10**digits - 1 for digits in range(2, 11))
    for code in (*range(nines - 3, nines + 1), *(nines // 9 * d for d in (6, 7, 8)))
]
_CODES = np.array([*_LONG_CODES, 9, 99.9, 99.99, 999.9, 999.99, 9999.9, 9999.99])
# Stata stores numbers in single precision by default.
_CODES = np.union1d(_CODES, _CODES[_CODES < 1e7].astype(np.float32))
_CODES = np.sort(np.concatenate([_CODES, -_CODES, [-8, -7, -1]]))
# These are told from real values even where those lie on both sides of them.
_PLAIN_CODES = np.array([s * (10.0**d - 1) for d in range(2, 11) for s in (1, -1)])
_PLAIN_CODES = np.sort(_PLAIN_CODES[_PLAIN_CODES != 99])
# A category of its own, or a recoding, shows that the user knows of the code.
_RECODES = re.compile(r"\[T\.|\b(replace|where|mask)\(|[=!]=")
_SCREENED_ROWS, _MOST_CODES = 2048, 8
SKEW_LIMIT = 0.25


def _is_among(values: Floats, codes: Floats) -> np.ndarray:
    return codes.take(np.searchsorted(codes, values), mode="clip") == values


def response_codes(evidence: Evidence) -> str | None:
    """Find values such as -99 that stand apart from a column's real values."""
    parts = []
    for name, screened, analysed in _measured_columns(evidence):
        if screened is evidence.analysis.outcome:
            ends = evidence.analysis.outcome_range
        else:
            ends = [np.fmin.reduce(screened), np.fmax.reduce(screened)]
        some = screened[:: len(screened) // _SCREENED_ROWS + 1]
        if not (
            _is_among(np.array(ends), _CODES).any()
            or _is_among(some, _PLAIN_CODES).sum() > 1
        ):
            continue
        # A scale that ends at 9 or 99 shows in a few rows that it has no gap there.
        if len(some) < len(screened) and not _find_codes(np.append(some, ends * 3))[0]:
            continue
        values = analysed()
        codes, n_rows, rest = _find_codes(values)
        # A covariate's gaps may hold any number, if a dummy for them is adjusted for.
        is_coded = np.isin(values, codes)
        if codes and (
            name == evidence.experiment.outcome_name
            or not (evidence.experiment.covariates == is_coded).all(axis=1).any()
        ):
            column = f"data[{show(name)}]"
            if evidence.columns.numbers(evidence.columns.names.index(name)) is None:
                column = f"pd.to_numeric({column})"
            parts.append(
                f"{show(name)} is {first_few(codes)} in {count(n_rows, 'row')}, and "
                f"otherwise runs from {rest[0]:.4g} to {rest[-1]:.4g}. If that codes a "
                "missing answer, it is being averaged in: set it to NaN first, with "
                f"{column}.replace({codes}, np.nan)."
            )
    return " ".join(f"The column {part}" for part in parts) or None


def _measured_columns(
    evidence: Evidence,
) -> Iterator[tuple[Hashable, Floats, Callable[[], Floats]]]:
    """Yield the numbers that the model reads: some rows, and the analysed ones."""
    experiment, columns = evidence.experiment, evidence.columns
    terms = {experiment.outcome_name: experiment.outcome}
    terms |= zip(experiment.covariate_names, experiment.covariates, strict=True)
    seen: set[Hashable] = set()
    amounts = filter(None, [experiment.size_name, experiment.options.weights])
    for term in (*terms, *amounts):
        if term in terms and term in columns.names:
            if term not in seen:
                yield term, terms[term], terms[term].view
            seen.add(term)
        elif not _RECODES.search(term):
            for place in columns.read_by([term]):
                name, raw = columns.names[place], columns.numbers(place)
                if raw is None and columns.array(place).dtype.kind in "OU":
                    raw = _text_numbers(columns.array(place))
                if raw is not None and name not in seen:
                    seen.add(name)
                    yield name, raw, partial(_taken, raw, experiment.units.rows)


def _text_numbers(values: np.ndarray | ExtensionArray) -> Floats | None:
    """Read a column of numbers held as text; None if it holds anything else."""
    try:
        return pd.to_numeric(pd.Series(values)).to_numpy(float, na_value=np.nan)
    except (TypeError, ValueError):
        return None


def _taken(values: Floats, rows: Ints) -> Floats:
    return values[rows]


def _find_codes(values: Floats) -> tuple[list[float], int, Floats]:
    """Return the codes among some values, their rows, and the other distinct values."""
    distinct, copies = np.unique(values[np.isfinite(values)], return_counts=True)
    is_code = _is_among(distinct, _CODES)
    found = np.zeros(len(distinct), dtype=bool)
    # Prices end in nines too, but then so do the others.
    others = distinct[~is_code & (distinct > 0)]
    are_prices = (
        len(others) > 0
        and np.mean(np.ceil(others) % 10 == 9) + np.mean(np.isclose(others % 1, 0.99))
        > 0.5
    )
    for side in (1, -1):
        order = slice(None, None, side)
        outermost = _outlying_codes(
            side * distinct[order], copies[order], is_code[order], side
        )
        if outermost and not (are_prices and side == 1):
            found[order][-outermost:] = True
    for place in np.flatnonzero(
        _is_among(distinct, _PLAIN_CODES) & (copies >= 5)
    ).tolist():
        near = np.delete(copies[max(place - 10, 0) : place + 11], min(place, 10))
        is_heap = len(near) >= 10 and copies[place] >= 5 * np.quantile(near, 0.9)
        is_inside = 0 < place < len(distinct) - 1
        found[place] |= (
            is_heap and is_inside and not (are_prices and distinct[place] > 0)
        )
    codes = [int(v) if v.is_integer() else float(v) for v in distinct[found]]
    return codes, int(copies[found].sum()), distinct[~found]


def _outlying_codes(
    values: Floats, copies: np.ndarray, is_code: np.ndarray, side: int
) -> int:
    """Count the last of some sorted values that are codes, and apart from the rest.

    With `side` -1 the values were negated, so that the last are the lowest.
    """
    n_found = 0
    for n_codes in range(1, min(len(values) - 1, _MOST_CODES + 1)):
        # Surveys add codes of their own, such as -555 beside -999.
        n_listed = is_code[-n_codes:].sum()
        if 2 * n_listed < n_codes:
            continue
        rest, code, n_rows = (
            values[:-n_codes],
            values[-n_codes],
            copies[-n_codes:].sum(),
        )
        if n_rows > (0.6 if side == 1 or code <= 9 else 0.9) * copies.sum() or code < 0:
            break
        gap, tail = code - rest[-1], rest[-6:]
        # Codes at the other end would hide the real values' range.
        inner = rest[~(is_code[:-n_codes] & (rest < -9))]
        spread = inner[-1] - inner[0] if len(inner) > 1 else np.inf
        is_far = code > 9 and gap > spread
        is_heaped = n_rows >= 3 and gap >= 4 * np.ptp(tail) / (len(tail) - 1)
        is_heaped &= gap > 0.1 * spread
        is_only_negative = side == -1 and rest[-1] <= 0 and len(rest) > 2
        is_only_negative &= code > 9 or (n_rows >= 3 and gap >= 3)
        if code == 1:
            is_heaped, is_only_negative = is_heaped and is_only_negative, False
        if n_listed < n_codes:
            is_heaped = is_only_negative = False
            is_far &= copies[-n_codes:].min() > 1 and not (values[-n_codes:] % 1).any()
        if is_far or is_heaped or is_only_negative:
            n_found = n_codes
    return n_found


def unbalanced_covariates(evidence: Evidence) -> str | None:
    """Find covariates whose arms differ by far more than the randomization allows."""
    experiment = evidence.experiment
    names, arms = experiment.covariate_names, experiment.arms
    if not names:
        return None
    n_tests = len(names) * (len(arms) if len(arms) > 2 else 1)
    limit = -special.ndtri(evidence.level(2e-5) / n_tests / 2)
    found = {}
    for place, by_row in enumerate(experiment.covariates):
        ratio = _imbalance(evidence.means(by_row), evidence.arm, evidence.block, limit)
        if ratio and (evidence.is_sample or not _losses_explain(evidence, place)):
            found[place] = ratio
    if not found:
        return None
    worst = max(found, key=found.__getitem__)
    name, values = names[worst], evidence.means(experiment.covariates[worst])
    means = np.bincount(evidence.arm, values) / np.maximum(np.bincount(evidence.arm), 1)
    low, high = (
        f"{means[arm]:.3g} in arm {show(arms.labels[int(arm)])}"
        for arm in (means.argmin(), means.argmax())
    )
    remedy = "remove it from the formula"
    if len(arms) == 2 and values.min() >= 0 and values.max() <= 1:
        column = evidence.columns.read_by([name])
        term = evidence.columns.names[column[0]] if len(column) == 1 else name
        remedy += f", and if it is the treatment received, pass takeup={show(term)}"
        if means.min() == 0:
            remedy += ". If it marks one of the arms, give each arm a dummy of its own"
    others = [names[place] for place in found if place != worst]
    return (
        f"The covariate {show(name)} differs by arm far beyond chance: its mean is "
        f"{low} and {high}, {found[worst]:.1f} standard errors from balance. "
        + f"So does {first_few(others)}. "
        * bool(others)
        + "Adjusting for something that the treatment changed biases the effect. "
        f"Unless it was measured before the assignment, {remedy}."
    )


def _imbalance(values: Floats, arm: Ints, block: Ints, limit: float) -> float:
    """Return the largest gap between an arm and its blocks, in standard errors.

    An arm's total, less its blocks' means, has a known variance over all assignments.
    A gap within `limit` gives 0.
    """
    deviations = less_means(values, block)
    largest, rounding = abs(deviations).max(), 1e-9 * abs(values).max()
    if largest <= rounding:
        return 0.0
    n_arms, n_blocks = arm.max() + 1, block.max() + 1
    cell, n_cells = arm * n_blocks + block, n_arms * n_blocks
    counts = np.bincount(cell, minlength=n_cells).reshape(n_arms, n_blocks)
    sizes = np.maximum(counts.sum(axis=0), 1)
    weights = counts * (sizes - counts) / sizes
    totals = np.bincount(arm, deviations)
    variances = weights @ (np.bincount(block, deviations**2) / np.maximum(sizes - 1, 1))
    # Bernstein's term: a few rare values may all fall in a small arm.
    variances += abs(totals * (1 - 2 * counts.sum(axis=1) / len(arm))) * largest / 3
    ratios = abs(totals) / np.sqrt(np.maximum(variances, 1e-300))
    # A copy of the arm is left out of the fit, with a warning of its own.
    if not ratios.max() > limit or abs(less_means(values, arm)).max() <= rounding:
        return 0.0
    if n_blocks > 5:
        # Units may share a value, as pupils do their teacher's experience. Then the
        # gaps are large, but change sign from block to block.
        by_block = np.bincount(cell, deviations, n_cells).reshape(n_arms, n_blocks)
        by_block -= weights * (totals / np.maximum(weights.sum(axis=1), 1e-9))[:, None]
        ratios *= abs(totals) > 3 * np.linalg.norm(by_block, axis=1)
    return float(ratios.max()) if ratios.max() > limit else 0.0


def _losses_explain(evidence: Evidence, place: int) -> bool:
    """Whether a covariate is balanced once the rows without an outcome are counted."""
    experiment, columns = evidence.experiment, evidence.columns
    design, name = experiment.design, experiment.covariate_names[place]
    if len(design.rows) == len(experiment.units.rows):
        return False
    level = re.search(r"\[T\.(.*)\]$", name)
    for column in columns.read_by([name]):
        values = columns.numbers(column, design.rows)
        if level is not None:
            labels = pd.Series(columns.array(column).take(design.rows))
            is_level = labels.astype(str) == level[1]
            if values is not None:
                is_level |= values == parse_number(level[1])
            if is_level.any():
                values = np.where(labels.isna(), np.nan, is_level)
        if values is None:
            return False
        is_known = np.isfinite(values)
        n_known = design.sums(1.0 * is_known)
        means = design.sums(np.where(is_known, values, 0))[n_known > 0]
        arm, block = design.arm[n_known > 0], design.block[n_known > 0]
        if not len(means) or _imbalance(means / n_known[n_known > 0], arm, block, 3):
            return False
    return True


def skewed_estimate(evidence: Evidence) -> str | None:
    """Find an effect whose estimate is too skewed for a symmetric interval.

    For an estimate Σ ω y, the skewness is the residuals' times Σ ω³ / (Σ ω²)^1.5.
    """
    experiment, counts = evidence.experiment, evidence.counts
    sizes = counts.sum(axis=1)
    if sizes.max() < 3:
        return None  # The residuals of pairs are symmetric, whatever the outcome.
    weights = (sizes[:, None] / np.maximum(counts, 1)).ravel()[evidence.cell]
    if experiment.cluster_name is not None or experiment.sampling_weights is not None:
        weights *= Weighting(experiment).weight[evidence.units]
    effects = experiment.arms.effects
    mass, squares, cubes = (
        np.bincount(evidence.arm, power, evidence.n_arms)
        for power in (weights, weights * weights, weights * weights * weights)
    )
    mass = np.maximum(mass, 1e-100)
    variances = effects**2 @ (squares / mass**2)
    factors = effects**3 @ (cubes / mass**3) / np.maximum(variances, 1e-100) ** 1.5
    term = int(abs(factors).argmax())
    if abs(factors[term]) * np.sqrt(len(evidence)) < SKEW_LIMIT / 2:
        return None  # No n values have a skewness above √n.
    if evidence.is_sample:
        factor = factors[term] * np.sqrt(
            len(evidence) / evidence.analysis.cells.n_units
        )
        return "Possibly." if _may_be_skewed(evidence, abs(factor)) else None
    # Taking out the mean of a block of k shrinks the second and third moments.
    residuals = evidence.residuals / max(abs(evidence.outcome).max(), 1e-300)
    variance = residuals @ residuals / max((sizes - 1).sum(), 1)
    n_effective = ((sizes - 1) * (sizes - 2) / sizes).sum()
    if not variance > 1e-18:
        return None
    skewness = residuals**2 @ residuals / n_effective / variance**1.5
    if abs(skewness * factors[term]) <= SKEW_LIMIT or skewness**2 < 9 * 6 / n_effective:
        return None
    return (
        f"The estimate of {show(experiment.arms.effect_names[term])} is skewed: the "
        f"outcome {show(experiment.outcome_name)} has a skewness of {skewness:.1f}, "
        "and the arms differ in size or weight. Intervals and p-values from a standard "
        "error then miss too often on one side. Use randomization_test()."
    )


def _may_be_skewed(evidence: Evidence, factor: float) -> bool:
    """Screen on all the rows, since a sample misses the few that make the skewness."""
    values, centre = evidence.analysis.outcome, evidence.outcome.mean()
    sums = np.zeros(2)
    # Parts that fit in the processor's cache make the two sums cost one pass.
    for start in range(0, len(values), 2**15):
        part = values[start : start + 2**15] - centre
        sums += part @ part, (part * part) @ part
    variance, third = sums / len(values)
    return bool(abs(third) * factor > 0.8 * SKEW_LIMIT * variance**1.5)
