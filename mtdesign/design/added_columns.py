"""The columns that a user added to `Design.frame`, which saving and extending keep."""

from typing import Any

import numpy as np
import pandas as pd

from mtdesign._typing import Ints
from mtdesign.blocking.blocking_result import unchanged_columns
from mtdesign.data.tables.frames import find_column, get_column
from mtdesign.design.assignment import Assignment
from mtdesign.design.endline.retyped import common_codes
from mtdesign.errors import MtdesignError


def added_columns(assignment: Assignment, own: Any) -> pd.DataFrame | None:
    """Return the added columns, in the rows of the draw. None if they cannot be found.

    The user may have sorted, merged or filtered the frame since.
    """
    drawn = assignment.frame
    if not isinstance(own, pd.DataFrame):
        return drawn.iloc[:, :0]
    added = own.loc[:, ~own.columns.isin([*drawn.columns, *drawn.index.names])]
    if added.shape[1] == 0:
        return drawn.iloc[:, :0]
    rows = _own_rows(assignment, own)
    return None if rows is None else with_gaps(added, rows).set_axis(drawn.index)


def _own_rows(assignment: Assignment, own: pd.DataFrame) -> Ints | None:
    """Find each drawn row in the user's frame, or -1 if it is no longer there."""
    drawn, id = assignment.frame, assignment.plan.id
    if id is not None and find_column(own, id) is not None:
        try:
            ours, theirs = common_codes(get_column(drawn, id), get_column(own, id))
        except MtdesignError:
            return None
        if (theirs >= 0).all() and pd.Index(theirs).is_unique:
            return pd.Index(theirs).get_indexer(ours)
    if own.index.equals(drawn.index):
        rows = np.arange(len(own))
    elif drawn.index.is_unique and own.index.is_unique:
        rows = own.index.get_indexer(drawn.index)
    else:
        return None
    if (rows >= 0).sum() < len(own):
        return None
    # A few edited columns are harmless, but rows that moved change nearly all.
    same = unchanged_columns(drawn[rows >= 0], own.iloc[rows[rows >= 0]])
    return rows if 2 * sum(same) > len(same) or not same else None


def is_edited(assignment: Assignment, own: Any) -> bool:
    """Whether the user changed the frame otherwise than by adding columns."""
    drawn = assignment.frame
    if not (isinstance(own, pd.DataFrame) and own.index.equals(drawn.index)):
        return True
    kept = own.loc[:, own.columns.isin(drawn.columns)]
    if kept.columns.is_unique and kept.shape == drawn.shape:
        return not all(kept[name].equals(column) for name, column in drawn.items())
    return not kept.equals(drawn)


def with_gaps(frame: pd.DataFrame, rows: Ints) -> pd.DataFrame:
    """Take rows by position, -1 being an empty one. Whole numbers stay whole."""
    frame = frame.reset_index(drop=True)
    for place, dtype in enumerate(frame.dtypes if (rows < 0).any() else ()):
        if dtype.kind in "biu":
            frame.isetitem(place, frame.iloc[:, place].convert_dtypes())
    return frame.reindex(rows).reset_index(drop=True)


def beside(frame: pd.DataFrame, added: pd.DataFrame) -> pd.DataFrame:
    """Put columns after a frame's own, row for row, whatever labels the rows have."""
    if added.shape[1] == 0:
        return frame
    parts = [part.reset_index(drop=True) for part in (frame, added)]
    return pd.concat(parts, axis=1).set_axis(frame.index)
