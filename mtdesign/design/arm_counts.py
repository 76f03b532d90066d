"""The arms to assign, and how many of each go to a block."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import islice, product
from typing import Any

import numpy as np
import pandas as pd

from mtdesign._messages import check_count, count, first_few, show
from mtdesign._typing import Ints
from mtdesign.blocking.shares import by_label, check_block_size, whole_counts
from mtdesign.data.arms import MAX_ARMS
from mtdesign.errors import DataError, DesignError, FormulaError

_MOST_LABELS = 100_000


@dataclass(frozen=True, eq=False)
class Allocation:
    """The arms, and how many of each make one block.

    `levels` has the one entry "arm", or each factor's levels. A factorial's arms are
    their combinations, the first factor varying slowest.
    """

    levels: dict[str, list[Any]]
    counts: Ints
    is_factorial: bool

    @property
    def labels(self) -> list[Any]:
        if not self.is_factorial:
            return self.levels["arm"]
        return list(product(*self.levels.values()))

    def by_arm(self, given: Any, option: str, default: Any = None) -> list[Any]:
        """Put a mapping's values in the order of the arms, or repeat a single value."""
        labels = self.labels
        if not isinstance(given, Mapping):
            return [given] * len(labels)
        found = by_label(given, labels, f"an arm for {option}")
        lacking = [label for place, label in enumerate(labels) if place not in found]
        if lacking and default is None:
            raise FormulaError(f"{option} has no entry for arm {first_few(lacking)}.")
        return [found.get(place, default) for place in range(len(labels))]

    def columns(self, arm: Ints) -> dict[str, Any]:
        """Spell out arm codes, -1 being unassigned, as a column for each factor."""
        shape = tuple(map(len, self.levels.values()))
        columns = {}
        places = np.unravel_index(np.maximum(arm, 0), shape)
        for (name, levels), place in zip(self.levels.items(), places, strict=True):
            codes = np.where(arm < 0, -1, place)
            if pd.Index(levels).dtype.kind not in "biuf":
                columns[name] = pd.Categorical.from_codes(codes, levels)
            elif arm.min() < 0:
                columns[name] = pd.array(levels).take(codes, allow_fill=True)
            else:
                columns[name] = np.array(levels)[codes]
        return columns


def read_allocation(arms: Any, factors: Any, replicates: int = 1) -> Allocation:
    check_count("replicates", replicates)
    if (arms is None) == (factors is None):
        raise FormulaError(
            "Give either arms, as in ['control', 'treated'], or factors=, as in "
            "{'cash': [0, 1], 'training': [0, 1]}."
        )
    if factors is not None:
        if not isinstance(factors, Mapping):
            names = factors if pd.api.types.is_list_like(factors) else [factors]
            factors = {name: [0, 1] for name in names}
        levels = {
            name: _distinct(v, f"The factor {show(name)}")
            for name, v in factors.items()
        }
        if (
            not levels
            or any(len(v) != 2 for v in levels.values())
            or 2 ** len(levels) > MAX_ARMS
        ):
            raise DesignError(
                "factors= takes 1 to 11 factors with two levels each, the low one "
                "first. For more levels, list the combinations as arms."
            )
        check_block_size(2 ** len(levels) * int(replicates), "replicates=")
        return Allocation(levels, np.full(2 ** len(levels), replicates), True)
    labels = _distinct(arms, "arms")
    counts = list(arms.values()) if isinstance(arms, Mapping) else [1] * len(labels)
    if any(isinstance(value, float) for value in counts):
        counts = whole_counts(counts, "arms")
    for label, value in zip(labels, counts, strict=True):
        check_count(f"The count of arm {show(label)}", value)
    return Allocation({"arm": labels}, _replicated(counts, replicates, "arms="), False)


def _replicated(counts: list[int], replicates: int, what: str) -> Ints:
    size = sum(map(int, counts))
    check_block_size(size, what)
    check_block_size(size * int(replicates), "replicates=")
    return np.array(counts, dtype=np.int64) * int(replicates)


def _distinct(labels: Any, what: str) -> list[Any]:
    if isinstance(labels, str | set) or not hasattr(labels, "__iter__"):
        raise FormulaError(f"{what} must be a list of labels, the control first.")
    found = list(islice(labels, _MOST_LABELS + 1))
    if len(found) > _MOST_LABELS:
        raise DesignError(
            f"{what} has over {_MOST_LABELS:,} labels. List the arms, not the units."
        )
    if (
        len(found) < 2
        or len(set(found)) < len(found)
        or any(pd.isna(v) is True for v in found)
    ):
        raise DesignError(
            f"{what} needs at least two distinct labels, none missing, not "
            f"{first_few(found)}. For unequal counts write {{'none': 2, 'cash': 1}}."
        )
    return found


def check_table_size(n_groups: int, n_arms: int, n_rows: int) -> None:
    """Refuse a record whose table of blocks or strata by arms dwarfs its frame."""
    if n_groups * n_arms > 2**22 + 16 * n_rows:
        raise DataError(
            f"The record states {n_arms:,} arms in each of {n_groups:,} blocks or "
            f"strata, far more than {count(n_rows, 'row')} can fill. Use an untouched "
            "copy."
        )


def stratum_counts(
    allocation: Allocation, shares: Any, strata: pd.Index, replicates: int
) -> Ints:
    """Return the counts of one block in each stratum, as (strata, arms)."""
    counts = np.tile(allocation.counts, (len(strata), 1))
    if shares is None:
        return counts
    if not isinstance(shares, Mapping):
        raise FormulaError(
            "shares= maps strata to shares, as in {'north': [0.7, 0.3]}."
        )
    labels = allocation.labels
    for place, given in by_label(
        shares, strata.tolist(), "a stratum for shares="
    ).items():
        what = f"shares[{show(strata[place])}]"
        if isinstance(given, Mapping):
            given = allocation.by_arm(given, what)
        if np.shape(np.array(given, dtype=object)) != (len(labels),):
            raise DesignError(f"{what} needs a share for each of {first_few(labels)}.")
        counts[place] = _replicated(whole_counts(list(given), what), replicates, what)
    return counts


def total_ratios(allocation: Allocation, totals: Any, n_units: int, noun: str) -> Ints:
    """Return the arms' ratio under `totals=`. Arms not named share the rest equally."""
    if not isinstance(totals, Mapping) or not totals:
        raise FormulaError(
            "totals= maps arms to the number that each gets, as in {'cash': 60}."
        )
    labels = allocation.labels
    fixed = by_label(totals, labels, "an arm for totals=")
    for place, total in fixed.items():
        check_count(f"The total of arm {show(labels[place])}", total)
    n_free, rest = len(labels) - len(fixed), n_units - sum(map(int, fixed.values()))
    if rest < n_free or (rest and not n_free):
        raise DesignError(
            f"totals= gives out {n_units - rest:,} of {count(n_units, noun)}. "
            + (
                "Lower it, to leave some for the other arms."
                if n_free
                else "Make them agree, or leave out the arm that takes the rest."
            )
        )
    ratios = np.full(len(labels), rest)
    ratios[list(fixed)] = np.array(list(fixed.values()), dtype=int) * max(n_free, 1)
    return ratios // np.gcd.reduce(ratios)
