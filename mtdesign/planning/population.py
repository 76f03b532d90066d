"""The potential outcomes that a simulation draws, and their true effects."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from mtdesign._messages import Caution, check_count, first_few, show
from mtdesign._typing import Bools, Floats, Ints
from mtdesign.blocking.baseline import read_ids
from mtdesign.data.formulas.evaluator import Evaluator
from mtdesign.data.tables.frames import as_frame, get_column
from mtdesign.data.tables.values import as_numbers
from mtdesign.design.draw_options import Allocation, read_allocation
from mtdesign.errors import (
    AttritionWarning,
    DesignError,
    InferenceWarning,
    OptionError,
)
from mtdesign.estimation.cells import sums_to_zero
from mtdesign.inference.hypotheses import two_sided_pvalues

# Outcomes that differ by less than this share of their size differ by rounding.
_ROUNDING = 1e-9
# Below this p-value, the outcomes are taken to break the exclusion restriction.
_EXCLUSION_LEVEL = 1e-5
# These are the quantities that `Census.sums` adds up.
_WEIGHT, _OUTCOME, _TAKEUP, _HAS_TAKEUP, _COMPLIER_OUTCOME, _COMPLIERS = range(6)


@dataclass(frozen=True, eq=False)
class Population:
    """A generator or a fixed frame, with each arm's outcome column and added effect.

    `sampled_cluster` is the column whose clusters `n_units` counts; None for rows.
    """

    source: Callable[[np.random.Generator], Any] | pd.DataFrame
    allocation: Allocation
    columns: list[str]
    effects: Floats
    takeup: list[str | int] | None
    cluster: str | None
    cluster_size: str | None
    n_units: int | None
    sampled_cluster: str | None

    @property
    def assignment_options(self) -> dict[str, Any]:
        """The arms and clusters, as keywords of `randomize`."""
        levels = self.allocation.levels
        arms = (
            {"factors": levels}
            if self.allocation.is_factorial
            else {"arms": levels["arm"]}
        )
        return {**arms, "cluster": self.cluster, "cluster_size": self.cluster_size}

    def draw(self, rng: np.random.Generator) -> pd.DataFrame:
        if callable(self.source):
            return as_frame(self.source(rng), "What the generator returns")
        frame = self.source
        if self.n_units is None:
            return frame
        unit = (
            np.arange(len(frame))
            if self.sampled_cluster is None
            else read_ids(frame, self.sampled_cluster, False).codes
        )
        # Drawn with replacement, copies of a unit would match each other perfectly.
        if self.n_units > unit.max() + 1:
            raise DesignError(
                f"n_units={self.n_units:,} exceeds the baseline's {unit.max() + 1:,}. "
                "For a larger experiment, pass a function that generates units."
            )
        return frame[
            np.isin(unit, rng.choice(unit.max() + 1, self.n_units, replace=False))
        ]

    def given_outcomes(self, frame: pd.DataFrame) -> Floats:
        """Return (rows, arms), before `effects`; NaN is an outcome that is lost."""
        columns = [
            as_numbers(get_column(frame, n), f"The outcome {show(n)}")
            for n in self.columns
        ]
        return np.column_stack(columns)

    def potential_takeup(self, frame: pd.DataFrame) -> Floats:
        """Return (rows, arms): the treatment received, or 0 if that is not given."""
        if self.takeup is None:
            return np.zeros((len(frame), len(self.columns)))
        return np.column_stack(
            [
                as_numbers(get_column(frame, n), f"The take-up {show(n)}")
                if isinstance(n, str)
                else np.full(len(frame), float(n))
                for n in self.takeup
            ]
        )


def _numbers_by_arm(
    allocation: Allocation,
    given: Any,
    option: str,
    what: str,
    default: float | None = None,
) -> Floats:
    """Read a finite number for each arm. One number for all would cancel in effects."""
    if isinstance(given, pd.Series):
        given = given.to_dict()
    values = np.array(np.nan)
    if isinstance(given, Mapping) or (np.isscalar(given) and given == 0):
        found = allocation.by_arm(given, option, default)
        with suppress(TypeError, ValueError, OverflowError):
            values = np.array(found, dtype=float)
    if values.ndim != 1 or not np.isfinite(values).all():
        first, second = map(show, allocation.labels[:2])
        raise OptionError(
            f"{option} maps each arm to {what}, a finite number, as in "
            f"{{{first}: 0, {second}: 0.3}}."
        )
    return values


def read_population(
    source: Any,
    outcomes: Mapping[Any, str] | str,
    effects: Mapping[Any, float] | None,
    takeup: Mapping[Any, Any] | None,
    factors: Any,
    cluster: str | None,
    cluster_size: str | None,
    n_units: int | None,
    schemes_clusters: list[str | None],
) -> Population:
    """Check the options of `simulate` that describe the units and their outcomes."""
    if isinstance(outcomes, str) and isinstance(effects, Mapping):
        outcomes = dict.fromkeys(effects, outcomes)
    if not isinstance(outcomes, Mapping):
        raise OptionError(
            "outcomes maps each arm to its column of potential outcomes, as in "
            "{'control': 'y0', 'treated': 'y1'}. For one column, also give "
            "effects={'control': 0, 'treated': 0.2}."
        )
    if n_units is not None:
        check_count("n_units", n_units, 2)
        if callable(source):
            raise OptionError(
                "n_units= subsamples a DataFrame; a generator sets its own size."
            )
    allocation = read_allocation(list(outcomes) if factors is None else None, factors)
    if takeup is not None and not (
        isinstance(takeup, Mapping)
        and all(isinstance(v, str) or v in (0, 1) for v in takeup.values())
    ):
        raise OptionError(
            "takeup maps arms to the column of treatment that each unit would receive "
            "there, as in {'treated': 'complies'}. In an arm left out, nobody is "
            "treated."
        )
    if takeup is not None and len(allocation.counts) != 2:
        raise DesignError(
            f"takeup= needs two arms, and there are {len(allocation.counts):,}. "
            "Simulate each comparison by itself."
        )
    sampled_cluster = cluster
    if cluster is None and all(c == schemes_clusters[0] for c in schemes_clusters):
        sampled_cluster = schemes_clusters[0]
    effects = {} if effects is None else effects
    return Population(
        source if callable(source) else as_frame(source, "population"),
        allocation,
        allocation.by_arm(outcomes, "outcomes"),
        _numbers_by_arm(allocation, effects, "effects", "what it adds", 0.0),
        None if takeup is None else allocation.by_arm(takeup, "takeup", 0),
        cluster,
        cluster_size,
        n_units,
        sampled_cluster,
    )


# The true effects of a simulation: those of all the units, whether lost or not.


class RowWeights(NamedTuple):
    """The options of a design and a procedure that say how much each row counts."""

    cluster: str | None
    cluster_size: str | None
    sampling: str | None

    def units(self, frame: pd.DataFrame) -> Ints:
        if self.cluster is None:
            return np.arange(len(frame))
        return read_ids(frame, self.cluster, unique=False).codes

    def of(self, frame: pd.DataFrame) -> Floats:
        """Return (size- or equal-weighted, rows)."""
        units = self.units(frame)
        equal, sized = 1 / np.bincount(units)[units], np.ones(len(frame))
        if self.cluster is not None and self.cluster_size is not None:
            sized = equal * as_numbers(get_column(frame, self.cluster_size), "The size")
        weights = np.array([sized, equal])
        if self.sampling is not None:
            weights *= Evaluator(frame).numbers(self.sampling, None, "weight")
        return np.nan_to_num(weights)


@dataclass(frozen=True, eq=False)
class Census:
    """What some draws of the population hold, before `effects` are added.

    Attributes
    ----------
    sums
        (weighting, size- or equal-weighted, quantity, arm), over the values there are.
    n_missing
        (outcome or take-up, arm).
    gaps
        (least or greatest, arm, arm): a unit's outcome in the second arm less that in
        the first. With take-up, that of compliers for each unit of take-up.
    non_compliers
        Of units whose take-up is the same in both arms: their count, and the sum of
        their gaps and of those squared.
    """

    sums: Floats
    n_rows: int
    n_missing: Ints
    gaps: Floats
    non_compliers: Floats

    @classmethod
    def of(
        cls, source: Population, frame: pd.DataFrame, weightings: Sequence[RowWeights]
    ) -> Self:
        outcomes, takeup = source.given_outcomes(frame), source.potential_takeup(frame)
        moved = takeup[:, -1:] - takeup[:, :1]
        values = np.broadcast_arrays(
            1.0, outcomes, takeup, ~np.isnan(takeup), outcomes * moved, moved**2
        )
        known = np.nan_to_num(values)
        sums = [np.einsum("er,qrd->eqd", w.of(frame), known) for w in weightings]
        non_compliers: Floats = np.zeros(3)
        if source.takeup is None:
            gaps = _gap_ranges(outcomes, source.columns)
        else:
            complies = moved[:, 0] != 0
            gaps = _gap_ranges(outcomes[complies] / moved[complies], source.columns)
            clustered = max(weightings, key=lambda w: w.cluster is not None)
            non_compliers = _moments(
                outcomes[~complies], clustered.units(frame)[~complies]
            )
        n_missing = np.isnan([outcomes, takeup]).sum(axis=1)
        return cls(np.array(sums), len(frame), n_missing, gaps, non_compliers)

    def __add__(self, other: "Census") -> "Census":
        (low, high), (other_low, other_high) = self.gaps, other.gaps
        return Census(
            self.sums + other.sums,
            self.n_rows + other.n_rows,
            self.n_missing + other.n_missing,
            np.array([np.fmin(low, other_low), np.fmax(high, other_high)]),
            self.non_compliers + other.non_compliers,
        )


def _differences(first: Floats, second: Floats) -> Floats:
    gaps = second - first
    return np.where(abs(gaps) <= _ROUNDING * abs(first), 0.0, gaps)


def _gap_ranges(outcomes: Floats, columns: list[str]) -> Floats:
    """Return the least and the greatest gap between every two arms; NaN for none."""
    first, place = np.unique(
        pd.factorize(pd.Series(columns))[0], return_index=True, return_inverse=True
    )[1:]
    distinct = outcomes[:, first]
    ranges = np.zeros((2, len(first), len(first)))
    for column, values in enumerate(distinct.T):
        gaps = _differences(values[:, None], distinct)
        ranges[0, column] = np.fmin.reduce(gaps, initial=np.nan)
        ranges[1, column] = np.fmax.reduce(gaps, initial=np.nan)
        ranges[:, column, column] = 0
    return ranges[:, place[:, None], place]


def _moments(outcomes: Floats, units: Ints) -> Floats:
    """Return `Census.non_compliers`, with the gaps added up by unit."""
    gaps = _differences(*outcomes.T)
    seen = ~np.isnan(gaps)
    totals = np.bincount(units[seen], gaps[seen])[np.unique(units[seen])]
    return np.array([len(totals), totals.sum(), totals @ totals])


@dataclass(frozen=True, eq=False)
class Truth:
    """The effects, from the means that the user `stated` or else from a census."""

    source: Population
    census: Census | None
    stated: Floats | None

    def effects(self, contrasts: Floats, weighting: int, is_equal: bool) -> Floats:
        """Return each row of weights' true value, or NaN if it cannot be known."""
        means, added = self._means(weighting, is_equal), self.source.effects
        if self.source.takeup is not None:
            on_compliers = self._on_compliers(means, weighting, is_equal)
            return np.array([on_compliers + np.diff(added)[0] * self._direction])
        return np.array([self._contrast(row, means) for row in contrasts]) + (
            contrasts @ added
        )

    def outcomes(self, frame: pd.DataFrame) -> Floats:
        """Return (rows, arms), with `effects`; NaN is an outcome that would be lost."""
        source = self.source
        given, added = source.given_outcomes(frame), source.effects
        if source.takeup is None or not np.ptp(added):
            return given + added
        # Compliers get each arm's effect. The others keep that of the treatment which
        # they take in both arms.
        untreated, treated = added[:: self._direction]
        return (
            given + untreated + (treated - untreated) * source.potential_takeup(frame)
        )

    def cautions(self) -> list[Caution]:
        """Say where the truth is unknown, or rests on more than the columns hold."""
        census, source, found = self.census, self.source, []
        if census is None:
            return []
        if self._breaks_exclusion:
            found.append(
                Caution(
                    f"The outcomes {first_few(source.columns)} differ on average for "
                    "units whose take-up is the same in both arms, which biases an "
                    "effect on compliers. Each column is the outcome if assigned to "
                    "that arm. If they are outcomes with and without treatment, use "
                    "np.where(takes_it, y1, y0) for each arm.",
                    InferenceWarning,
                )
            )
        if not self.has_losses or len(set(source.columns)) == 1:
            return found
        if np.isnan(self._constant_gaps).any():
            return [*found, self.unknown()]
        text = (
            f"{self._losses} The effect is the same for all the units that show it, so "
            f"that is taken as the truth for the lost ones too. If not, {self._remedy}"
        )
        return [*found, Caution(text, AttritionWarning)]

    def unknown(self) -> Caution:
        """Ask for what would make the truth known."""
        return Caution(
            f"{self._losses} The truth is about all units, and those who stay may "
            "differ, so truth, bias, mse, size and coverage are NaN where they depend "
            f"on the lost ones. To get them, {self._remedy}",
            AttritionWarning,
        )

    @property
    def has_losses(self) -> bool:
        return self.census is not None and bool(self._is_lost.any())

    @property
    def _losses(self) -> str:
        assert self.census is not None
        labels, lost = self.source.allocation.labels, np.flatnonzero(self._is_lost)
        share = self.census.n_missing.max() / self.census.n_rows
        return (
            f"Up to {100 * share:.2g}% of the units would be lost in arm "
            f"{first_few([labels[place] for place in lost])}."
        )

    @property
    def _remedy(self) -> str:
        assert self.census is not None
        labels = self.source.allocation.labels
        example = ", ".join(f"{show(label)}: ..." for label in labels[:3])
        remedy = f"pass each arm's mean over all units as truth={{{example}}}"
        if self.census.n_missing[1].any():
            remedy += ", and give the lost units their take-up"
        return f"{remedy}."

    @cached_property
    def _is_lost(self) -> Bools:
        """By arm: whether something that the truth needs is missing."""
        assert self.census is not None
        outcome, takeup = self.census.n_missing > 0
        return takeup | (outcome & (self.stated is None))

    @cached_property
    def _direction(self) -> int:
        """1 if the second arm has more take-up, and -1 if the first has."""
        assert self.census is not None
        takeup, known = self.census.sums[0, 0, [_TAKEUP, _HAS_TAKEUP]]
        return 1 if takeup[1] * known[0] >= takeup[0] * known[1] else -1

    @cached_property
    def _constant_gaps(self) -> Floats:
        """The gaps between arms, if all units that show them have the same.

        Otherwise only those between arms that share a column are known, to be zero.
        """
        assert self.census is not None
        low, high = self.census.gaps
        if (high - low <= 1e-6 * abs(high)).all():
            return (low + high) / 2
        column = pd.factorize(pd.Series(self.source.columns))[0]
        return np.where(column[:, None] == column, 0.0, np.nan)

    @cached_property
    def _breaks_exclusion(self) -> bool:
        """Whether assignment changes the mean outcome of those who do not comply."""
        assert self.census is not None
        n, total, square = self.census.non_compliers
        if n < 3 or square == 0:
            return False
        variance = max(square - total**2 / n, _ROUNDING * square) * n / (n - 1)
        return bool(two_sided_pvalues(total / variance**0.5, n - 1) < _EXCLUSION_LEVEL)

    def _means(self, weighting: int, is_equal: bool) -> Floats:
        if self.stated is not None:
            return self.stated
        assert self.census is not None
        sums = self.census.sums[weighting, int(is_equal)]
        return np.where(self._is_lost, np.nan, sums[_OUTCOME] / sums[_WEIGHT])

    def _contrast(self, weights: Floats, means: Floats) -> float:
        arms = np.flatnonzero(weights)
        if np.isnan(means[arms]).any() and sums_to_zero(weights):
            means = self._constant_gaps[arms[0]]
        return float(weights[arms] @ means[arms])

    def _on_compliers(self, means: Floats, weighting: int, is_equal: bool) -> float:
        assert self.census is not None
        if self.has_losses:
            return float(self._constant_gaps[0, 1])
        sums = self.census.sums[weighting, int(is_equal)]
        moved, first_stage = np.diff(means), np.diff(sums[_TAKEUP] / sums[_WEIGHT])
        if self._breaks_exclusion and self.stated is None:
            moved, first_stage = np.diff(sums[_COMPLIER_OUTCOME]), sums[_COMPLIERS]
        return float(moved[0] / first_stage[0]) if first_stage[0] else np.nan


def read_truth(given: Any, source: Population) -> Floats | None:
    """Read the means that the user states for the arms' columns."""
    if given is None:
        return None
    if np.isscalar(given) and len(set(source.columns)) == 1:
        given = dict.fromkeys(source.allocation.labels, given)
    means = _numbers_by_arm(source.allocation, given, "truth", "its column's mean")
    for column, values in pd.Series(means).groupby(pd.Series(source.columns)):
        if values.nunique() > 1:
            raise OptionError(
                f"truth= gives the column {show(column)} several means. It is each "
                "arm's mean before effects= are added, so arms that share a column "
                "share it."
            )
    return means
