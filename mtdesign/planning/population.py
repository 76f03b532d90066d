"""The potential outcomes that a simulation draws."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mtdesign._messages import check_count, show
from mtdesign._typing import Floats
from mtdesign.blocking.baseline import read_ids
from mtdesign.data.tables.frames import as_frame, get_column
from mtdesign.data.tables.values import as_numbers
from mtdesign.design.arm_counts import Allocation, read_allocation
from mtdesign.errors import DesignError, FormulaError


@dataclass(frozen=True, eq=False)
class Population:
    """A generator or a fixed frame, with each arm's outcome column and added effect.

    `sampled_cluster` is the column whose clusters `n_units` counts; None for rows.
    """

    source: Callable[[np.random.Generator], Any] | pd.DataFrame
    allocation: Allocation
    columns: list[str]
    effects: Floats
    takeup: list[Any] | None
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


def numbers_by_arm(
    allocation: Allocation, given: Any, option: str, what: str, default: Any = None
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
        raise FormulaError(
            f"{option} maps each arm to {what}, a finite number, as in "
            f"{{{first}: 0, {second}: 0.3}}."
        )
    return values


def read_population(
    source: Any,
    outcomes: Any,
    effects: Any,
    takeup: Any,
    factors: Any,
    cluster: str | None,
    cluster_size: str | None,
    n_units: int | None,
    schemes_clusters: list[str | None],
) -> Population:
    if isinstance(outcomes, str) and isinstance(effects, Mapping):
        outcomes = dict.fromkeys(effects, outcomes)
    if not isinstance(outcomes, Mapping):
        raise FormulaError(
            "outcomes maps each arm to its column of potential outcomes, as in "
            "{'control': 'y0', 'treated': 'y1'}. For one column, also give "
            "effects={'control': 0, 'treated': 0.2}."
        )
    if n_units is not None:
        check_count("n_units", n_units, 2)
        if callable(source):
            raise FormulaError(
                "n_units= subsamples a DataFrame; a generator sets its own size."
            )
    allocation = read_allocation(list(outcomes) if factors is None else None, factors)
    if takeup is not None and not (
        isinstance(takeup, Mapping)
        and all(isinstance(v, str) or v in (0, 1) for v in takeup.values())
    ):
        raise FormulaError(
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
        numbers_by_arm(allocation, effects, "effects", "what it adds", 0.0),
        None if takeup is None else allocation.by_arm(takeup, "takeup", 0),
        cluster,
        cluster_size,
        n_units,
        sampled_cluster,
    )
