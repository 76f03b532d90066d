"""The arms to assign, their shares, and the random draw itself."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from mtdesign._messages import check_count, first_few, show
from mtdesign._typing import Ints
from mtdesign.blocking.shares import by_stratum, whole_counts
from mtdesign.data.arms import MAX_ARMS
from mtdesign.data.lookup import find_level
from mtdesign.errors import DesignError, FormulaError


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
        found = {
            find_level(k, labels, f"an arm for {option}"): v for k, v in given.items()
        }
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
            names = [factors] if isinstance(factors, str) else factors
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
        return Allocation(levels, np.full(2 ** len(levels), replicates), True)
    labels = _distinct(arms, "arms")
    counts = list(arms.values()) if isinstance(arms, Mapping) else [1] * len(labels)
    if any(isinstance(value, float) for value in counts):
        counts = whole_counts(counts, "arms")
    for label, value in zip(labels, counts, strict=True):
        check_count(f"The count of arm {show(label)}", value)
    return Allocation({"arm": labels}, np.array(counts) * replicates, False)


def _distinct(labels: Any, what: str) -> list[Any]:
    if isinstance(labels, str | set) or not hasattr(labels, "__iter__"):
        raise FormulaError(f"{what} must be a list of labels, the control first.")
    found = list(labels)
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
    for place, given in by_stratum(shares, strata, "shares=").items():
        what = f"shares[{show(strata[place])}]"
        if isinstance(given, Mapping):
            given = allocation.by_arm(given, what)
        if np.shape(given) != (len(labels),):
            raise DesignError(f"{what} needs a share for each of {first_few(labels)}.")
        counts[place] = np.array(whole_counts(list(given), what)) * replicates
    return counts


def draw_within(group: Ints, counts: Ints, rng: np.random.Generator) -> Ints:
    """Assign each group's units in the proportions of its row of `counts`.

    Units are shuffled and then laid at even steps, from a random start, along a line
    that the arms divide by their shares. Each unit gets each arm with exactly its
    share, and each arm's count is within one of its expected value.
    """
    sizes = np.bincount(group, minlength=len(counts))
    totals = counts.sum(axis=1)
    rank = random_ranks(group, rng)
    start = (rng.random(len(counts)) * totals).astype(np.int64)
    position = (rank * totals[group] + start[group]) // sizes[group]
    return _arm_at(position, group, counts)


def draw_independently(group: Ints, counts: Ints, rng: np.random.Generator) -> Ints:
    """Assign each unit by its own coin, in the proportions of its group's counts."""
    position = (rng.random(len(group)) * counts.sum(axis=1)[group]).astype(np.int64)
    return _arm_at(position, group, counts)


def random_ranks(group: Ints, rng: np.random.Generator) -> Ints:
    """Number each group's units from 0 in a uniformly random order."""
    order = np.lexsort((rng.random(len(group)), group))
    sizes = np.bincount(group)
    rank = np.empty(len(group), dtype=np.int64)
    rank[order] = np.arange(len(group)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    return rank


def _arm_at(position: Ints, group: Ints, counts: Ints) -> Ints:
    totals = counts.sum(axis=1)
    along = (np.cumsum(totals) - totals)[group] + position
    return np.searchsorted(np.cumsum(counts), along, side="right") % counts.shape[1]
