"""Data with a row for each block, stacked to a row for each unit."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from mtdesign._messages import first_few, show
from mtdesign.data.tables.frames import get_column
from mtdesign.data.tables.values import as_numbers
from mtdesign.errors import FormulaError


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
