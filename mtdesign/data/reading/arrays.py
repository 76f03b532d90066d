"""Arrays and wide data, turned into the long frame and the formula of an experiment."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mtdesign._messages import first_few, show
from mtdesign.data.experiment import Experiment, Options
from mtdesign.data.formulas.names import EvalEnv
from mtdesign.data.formulas.parsing import Formula, all_effects
from mtdesign.data.reading.build import build_experiment
from mtdesign.data.reading.subsets import take_subset
from mtdesign.data.tables.frames import as_frame, get_column
from mtdesign.data.tables.values import as_numbers
from mtdesign.errors import DataError, OptionError


def experiment_from_arrays(
    endog: object,
    treatment: object,
    blocks: object,
    covariates: object,
    clusters: object,
    sizes: object,
    options: Options,
) -> Experiment:
    """Read a model's array arguments. In a factorial, `treatment` has the factors.

    The options `takeup`, `weights` and `match_on` arrive as arrays too.
    """
    table = _ArrayTable()
    if options.factorial:
        factors = table.add(treatment, "f")
        options, terms = replace(options, factors=factors), all_effects(factors)
    else:
        # There is one column of arms, or a dummy for each. Having none is an error.
        arms = table.add(treatment, "arm") or (table.add_one(None, "arm"),)
        options, terms = replace(options, treatment=arms), tuple(zip(arms))
    is_clustered = clusters is not None or sizes is not None
    formula = Formula(
        outcome=table.add_one(endog, "y"),
        terms=terms + tuple((name,) for name in table.add(covariates, "x")),
        block=table.add(blocks, "block"),
        cluster=table.add(clusters, "cluster") if is_clustered else None,
        size=table.add_optional(sizes, "size"),
    )
    options = replace(
        options,
        takeup=table.add_optional(options.takeup, "takeup"),
        weights=table.add_optional(options.weights, "weights"),
        match_on=table.add(options.match_on, "match_on") or None,
    )
    experiment = build_experiment(formula, table.frame(), options)
    return replace(experiment, has_row_labels=table.has_row_labels)


def experiment_from_wide(
    data: object,
    columns: Sequence[Hashable],
    options: Options,
    subset: object,
    eval_env: EvalEnv,
) -> Experiment:
    """Read data that have a row for each block and a column for each arm."""
    frame = take_subset(as_frame(data), subset, eval_env)
    long, outcome, arm, block = stack_wide(frame, columns)
    formula = Formula(outcome, ((arm,),), (block,))
    return build_experiment(formula, long, options, eval_env=eval_env)


class _ArrayTable:
    """Collects arrays as the uniquely named columns of one frame.

    `has_row_labels` says whether any came with a pandas index of the user's own.
    """

    def __init__(self) -> None:
        self._columns: dict[str, Any] = {}
        self._index: pd.Index | None = None
        self.has_row_labels = False

    def add(self, values: Any, role: str) -> tuple[str, ...]:
        """Add a vector, or each column of a table, and return the names given."""
        if values is None:
            return ()
        parts = values.values() if isinstance(values, Mapping) else [values]
        if any(isinstance(part, pd.Series | pd.DataFrame) for part in parts):
            self.has_row_labels = True
        if isinstance(values, Mapping) or hasattr(values, "columns"):
            columns = [column for _, column in as_frame(values, role).items()]
        elif isinstance(values, pd.Series) or _ndim(values) == 1:
            columns = [values]
        elif _ndim(values) == 2:
            columns = list((values if np.ma.isMA(values) else np.asarray(values)).T)
        else:
            raise DataError(f"{role} must have one entry, or one row, for each unit.")
        return tuple(
            self._add_column(column, role if len(columns) == 1 else f"{role}{place}")
            for place, column in enumerate(columns, start=1)
        )

    def add_one(self, values: object, role: str) -> str:
        names = self.add(values, role)
        if len(names) != 1:
            raise DataError(f"{role} must be a single column, not {len(names)}.")
        return names[0]

    def add_optional(self, values: object, role: str) -> str | None:
        return None if values is None else self.add_one(values, role)

    def _add_column(self, values: Any, default: str) -> str:
        name = getattr(values, "name", None)
        name = name if isinstance(name, str) and name else default
        while name in self._columns:
            name += "_"
        for other, column in self._columns.items():
            if len(column) != len(values):
                raise DataError(
                    f"The arrays differ in length: {other!r} has {len(column):,} "
                    f"entries and {name!r} has {len(values):,}."
                )
        if isinstance(values, pd.Series):
            if self._index is not None and not self._index.equals(values.index):
                raise DataError(
                    f"The index of {name!r} differs from the other arguments'. Align "
                    "them, or pass NumPy arrays to match them by position."
                )
            self._index, values = values.index, values.array
        self._columns[name] = values
        return name

    def frame(self) -> pd.DataFrame:
        return as_frame(pd.DataFrame(self._columns, index=self._index))


def _ndim(values: Any) -> int | None:
    try:
        return np.ndim(values)
    except ValueError:  # The rows have unequal lengths.
        return None


def stack_wide(
    frame: pd.DataFrame, columns: Sequence[Hashable]
) -> tuple[pd.DataFrame, str, str, str]:
    """Stack one outcome column an arm, the control's first.

    Returns the long frame and the names of its outcome, arm and block, which are valid
    in a formula. Blocks keep the order of the rows. Each unit keeps its row's index
    label and other columns.
    """
    if (
        not isinstance(columns, list | tuple | pd.Index | np.ndarray)
        or len(columns) < 2
    ):
        raise OptionError(
            "List the outcome column of each arm, the control's first, as in "
            "from_wide(data, ['left', 'right'])."
        )
    chosen = [get_column(frame, name) for name in columns]
    arms = pd.Index([column.name for column in chosen])
    if isinstance(arms, pd.MultiIndex):
        arms = pd.Index([", ".join(map(str, name)) for name in arms])
    if arms.has_duplicates:
        raise OptionError(
            f"The column {first_few(arms[arms.duplicated()])} is listed twice. Give "
            "each arm its own."
        )
    outcomes = np.column_stack(
        [as_numbers(column, f"The outcome {show(column.name)}") for column in chosen]
    )
    row, place = np.divmod(np.arange(outcomes.size), len(arms))
    is_carried = [name not in [c.name for c in chosen] for name in frame.columns]
    long = frame.iloc[row, is_carried].copy(deep=False)
    long.columns = long.columns.to_flat_index()
    outcome, arm, block = (_unused(name, long) for name in ("outcome", "arm", "block"))
    long[outcome] = outcomes.ravel()
    long[arm] = pd.Categorical.from_codes(place, arms)
    long[block] = row + 1
    return long, outcome, arm, block


def _unused(name: str, frame: pd.DataFrame) -> str:
    while name in frame.columns or name in frame.index.names:
        name += "_"
    return name
