"""Arrays and wide data, as the long frame and the formula that a model reads."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mtdesign._messages import first_few, show
from mtdesign.data.formulas.parsing import Formula
from mtdesign.data.tables.frames import as_frame, get_column
from mtdesign.data.tables.values import as_numbers
from mtdesign.errors import DataError, FormulaError

# The models' array arguments as a frame and a formula.


class ArrayTable:
    """Collects arrays as the uniquely named columns of one frame."""

    def __init__(self) -> None:
        self._columns: dict[str, Any] = {}
        self._index: pd.Index | None = None

    def add(self, values: Any, role: str) -> tuple[str, ...]:
        """Add a vector, or each column of a table, and return the names given."""
        if values is None:
            return ()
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

    def add_one(self, values: Any, role: str) -> str:
        names = self.add(values, role)
        if len(names) != 1:
            raise DataError(f"{role} must be a single column, not {len(names)}.")
        return names[0]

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
    except ValueError:  # rows of unequal lengths
        return None


def array_formula(
    table: ArrayTable,
    endog: Any,
    terms: tuple[tuple[str, ...], ...],
    blocks: Any,
    covariates: Any,
    clusters: Any,
    sizes: Any,
) -> Formula:
    """Add the arrays that all models take, after the treatment's `terms`."""
    clustered = clusters is not None or sizes is not None
    return Formula(
        outcome=table.add_one(endog, "y"),
        terms=terms + tuple((name,) for name in table.add(covariates, "x")),
        block=table.add(blocks, "block"),
        cluster=table.add(clusters, "cluster") if clustered else None,
        size=None if sizes is None else table.add_one(sizes, "size"),
    )


# Data with a row for each block, stacked to a row for each unit.


def stack_wide(
    frame: pd.DataFrame, columns: Sequence[Any]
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
        raise FormulaError(
            "List the outcome column of each arm, the control's first, as in "
            "from_wide(data, ['left', 'right'])."
        )
    chosen = [get_column(frame, name) for name in columns]
    arms = pd.Index([column.name for column in chosen])
    if isinstance(arms, pd.MultiIndex):
        arms = pd.Index([", ".join(map(str, name)) for name in arms])
    if arms.has_duplicates:
        raise FormulaError(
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
    added = {
        outcome: outcomes.ravel(),
        arm: pd.Categorical.from_codes(place, arms),
        block: row + 1,
    }
    return long.assign(**added), outcome, arm, block


def _unused(name: str, frame: pd.DataFrame) -> str:
    while name in frame.columns or name in frame.index.names:
        name += "_"
    return name
