"""Checks for rows that are not the randomized units: copies, and parts of one unit."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from mtdesign._messages import count, show
from mtdesign._typing import Floats, Ints
from mtdesign.inference.checks.evidence import (
    Evidence,
    as_term,
    first_members,
    is_named_as_label,
    joint_codes,
    less_means,
)

# A column with fewer values than this may just name the versions of a treatment.
_MANY_VALUES = 8
_WIDENING = 1.1


def _upper_tail(hits: int, tries: int, chance: float) -> float:
    """Return the binomial chance of at least so many hits."""
    return float(special.bdtrc(hits - 1, tries, min(chance, 1.0))) if hits else 1.0


def copied_rows(evidence: Evidence) -> str | None:
    """Find rows that repeat in every column, where chance does not explain it."""
    if not evidence.has_single_rows or evidence.counts.max() < 2:
        return None
    outcome = pd.factorize(evidence.outcome)[0]
    pattern, keys = joint_codes(evidence.cell, outcome), []
    if pattern.max() + 1 == len(evidence):
        return None
    if evidence.experiment.cluster_name:
        return None  # These clusters have ids of their own.
    # The columns that are likeliest to tell rows apart go first.
    for place in dict.fromkeys([*evidence.suspects[0], *evidence.columns.spare]):
        keys.append(evidence.labels(place))
        pattern = joint_codes(pattern, keys[-1])
        if pattern.max() + 1 == len(evidence):
            return None
    keys += [outcome] * _is_finely_measured(evidence.outcome)
    copies, first = np.bincount(pattern), first_members(pattern)
    if not (
        any(_repeats_its_own(evidence, key[first], copies, first) for key in keys)
        or _are_multiples(evidence, outcome, copies, first)
    ):
        return None
    n_copies = len(evidence) - len(copies)
    return (
        f"{n_copies:,} of the {count(len(evidence), 'row')} repeat another row "
        "exactly, as duplicates from a merge do. Each is counted as a randomized "
        "unit, so the standard errors are too small. Remove them with "
        "data.drop_duplicates(); if they are different units, add a column of ids."
    )


def _is_finely_measured(values: Floats) -> bool:
    """Whether the values lie so far apart, for their rounding, that ties are rare."""
    gaps = np.diff(np.sort(values))
    gaps = gaps[gaps > 0]
    return len(gaps) > 4 and bool(np.median(gaps) > 4 * gaps.min())


def _repeats_its_own(evidence: Evidence, key: Ints, copies: Ints, first: Ints) -> bool:
    """Whether a column tells the distinct rows apart, and ties only in the copies.

    Ties by chance would fall in a block's other arms too.
    """
    holders = np.bincount(key + 1)
    is_own = (holders[key + 1] == 1) & (key >= 0)
    if is_own.mean() < 0.8:
        return False
    cells = np.bincount(evidence.cell[first], minlength=evidence.counts.size)
    sizes = cells.reshape(evidence.counts.shape).sum(axis=1)
    same_arm = (cells * (cells - 1)).sum() / max((sizes * (sizes - 1)).sum(), 1)
    n_copied = int((is_own & (copies > 1)).sum())
    n_tied = int((holders[1:] > 1).sum())
    chance = _upper_tail(n_copied, n_copied + n_tied, max(same_arm, 0.05))
    return chance < evidence.level(1e-4)


def _are_multiples(
    evidence: Evidence, outcome: Ints, copies: Ints, first: Ints
) -> bool:
    """Whether each distinct row comes a multiple of k times, which needs no ids."""
    factor = int(np.gcd.reduce(copies))
    if factor < 2:
        return False
    # Two units of a cell agree by chance as often as two of an arm or of a block do.
    agree = 0.0
    for group in (evidence.arm[first], evidence.block[first]):
        sizes = np.bincount(group, copies / factor)
        alike = np.bincount(joint_codes(group, outcome[first]), copies / factor)
        agree = max(agree, (alike @ (alike - 1) + 1) / (sizes @ (sizes - 1) + 1))
    kinds = np.bincount(evidence.cell[first])
    log_chance = (kinds == 1).sum() * np.log(agree)
    log_chance -= (kinds[kinds > 0] - 1).sum() * np.log(factor)
    return bool(log_chance < np.log(evidence.level(1e-6)))


@dataclass(frozen=True)
class _Grouping:
    """A column whose groups lie in one arm, and how to cluster by it."""

    name: Any
    n_groups: int
    widening: float
    spans_blocks: bool
    restarts: bool
    is_label: bool
    is_clean: bool


def larger_units(evidence: Evidence) -> str | None:
    """Find a column whose groups each lie in one arm, and whose rows are alike."""
    found = [_grouping(evidence, place) for place in evidence.suspects[0]]
    groupings = [grouping for grouping in found if grouping is not None]
    if not groupings:
        return None
    # The coarsest was randomized. Its traits group the rows too, so prefer its id.
    fewest = min(grouping.n_groups for grouping in groupings)
    best = max(
        (grouping for grouping in groupings if grouping.n_groups <= 1.25 * fewest),
        key=lambda g: (
            g.is_label,
            is_named_as_label(g.name),
            g.is_clean,
            not g.restarts,
        ),
    )
    experiment, term = evidence.experiment, as_term(best.name)
    noun = "row" if experiment.cluster_name is None else "cluster"
    call = f"cluster({f'{experiment.block_name}, ' * best.restarts}{term})"
    if not best.is_label:
        call = "cluster() with the id of the unit that these rows belong to"
    remedy = f"add {call} to the formula" if noun == "row" else f"write {call} instead"
    if best.spans_blocks:
        remedy += ", and keep in block() only what is constant for a unit"
    where = " within a block" * best.restarts
    return (
        f"The {noun}s that share a value of {show(best.name)}{where} lie in one arm: "
        f"{len(evidence):,} {noun}s "
        f"form {count(best.n_groups, 'group')}. If these groups are what was "
        "randomized, as with villages, or people seen in several rounds, the standard "
        f"errors should be about {best.widening:.1f} times as large: {remedy}."
    )


def _grouping(evidence: Evidence, place: int) -> _Grouping | None:
    """Group the units by a column, or failing that by the column within blocks."""
    codes = evidence.labels(place)
    is_known, n_values = codes >= 0, int(codes.max()) + 1
    if is_known.sum() <= n_values or n_values < 2:
        return None
    # A unit without a label is a group by itself.
    codes = np.where(is_known, codes, n_values + np.cumsum(~is_known) - 1)
    group, restarts = pd.factorize(codes)[0], False
    n_strays = _strays(evidence, group) if n_values >= _MANY_VALUES else None
    if n_strays is None:
        if evidence.counts.max() < 2 or len(evidence.counts) < 2:
            return None
        group, restarts = joint_codes(evidence.block, codes), True
        n_strays = _strays(evidence, group)
        if n_strays is None or _predicts_arm(evidence, codes, n_values):
            return None
    first, sizes = first_members(group), np.bincount(group)
    largest = np.zeros(evidence.n_arms)
    np.maximum.at(largest, evidence.arm[first], sizes)
    # A dose or a session is one value for the whole control arm.
    if (largest > 0.75 * evidence.counts.sum(axis=0)).any():
        return None
    numbers = evidence.columns.numbers(place, evidence.rows)
    widening = _widening(evidence, group, first)
    if not evidence.is_sample and (
        widening < _WIDENING or _follows_outcome(evidence, numbers)
    ):
        return None
    return _Grouping(
        evidence.columns.names[place],
        len(sizes),
        widening,
        bool((evidence.block[first][group] != evidence.block).mean() > 0.05),
        restarts,
        numbers is None or bool((numbers == np.floor(numbers))[is_known].all()),
        n_strays == 0,
    )


def _strays(evidence: Evidence, group: Ints) -> int | None:
    """Count the units outside their group's arm, if they are too few for chance."""
    sizes = np.bincount(group)
    n_later = len(group) - len(sizes)
    own = np.round(np.bincount(group, evidence.arm) / sizes).astype(np.intp)
    n_strays = int((own[group] != evidence.arm).sum())
    if n_later == 0 or n_strays > 0.02 * n_later:
        return None
    shares = evidence.counts / evidence.counts.sum(axis=1, keepdims=True)
    agree = (shares**2).sum(axis=1)[evidence.block][sizes[group] > 1].mean()
    chance = _upper_tail(n_later - n_strays, n_later, agree)
    return n_strays if chance < evidence.level(1e-6) else None


def _predicts_arm(evidence: Evidence, codes: Ints, n_values: int) -> bool:
    """Whether a few values mean the same arm in all blocks, as take-up nearly does."""
    if n_values >= _MANY_VALUES:
        return False
    known = codes < n_values
    cells = codes[known] * evidence.n_arms + evidence.arm[known]
    table = np.bincount(cells, minlength=n_values * evidence.n_arms)
    return bool(table.reshape(n_values, -1).max(axis=1).sum() > 0.85 * known.sum())


def _follows_outcome(evidence: Evidence, numbers: Floats | None) -> bool:
    """Whether a column is the outcome over again, such as its logarithm."""
    if numbers is None:
        return False
    ranks = pd.DataFrame({"x": numbers, "y": evidence.outcome}).dropna().rank()
    x, y = (ranks - ranks.mean()).to_numpy().T
    return bool((x @ y) ** 2 > 0.95 * (x @ x) * (y @ y))


def _widening(evidence: Evidence, group: Ints, first: Ints) -> float:
    """Estimate the standard error with these groups as units, over that without.

    Where a group fills a cell, the variation within cells is all that the fit sees.
    """
    residuals, n_arms = evidence.residuals, evidence.n_arms
    n_blocks, n_cells = len(evidence.counts), np.count_nonzero(evidence.counts)
    sums = np.bincount(group, residuals)
    # Blocks that share their groups, as rounds do, cost one degree of freedom.
    n_leading = np.count_nonzero(np.bincount(evidence.block[first]))
    between = sums @ sums * len(sums) / max(len(sums) - n_leading - n_arms + 1, 1)
    if evidence.counts.min() > 1 or n_cells <= 0.6 * len(evidence):
        residuals, spare = less_means(residuals, evidence.cell), len(evidence) - n_cells
    else:
        spare = len(evidence) - n_blocks - n_arms + 1
    within = residuals @ residuals * len(evidence) / max(spare, 1)
    # Where rows are copies, only the variation between blocks is left to the fit.
    within = max(within, between * len(sums) / len(evidence) / 2)
    return float(np.sqrt(between / within)) if within > 0 else 1.0
