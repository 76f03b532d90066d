"""Where each endline row belongs in the assignment."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from mtdesign._typing import Bools, Ints
from mtdesign.data.tables.ranks import one_row_each
from mtdesign.data.tables.values import distinct_values
from mtdesign.errors import DataError


class Link(NamedTuple):
    """A join.

    Attributes
    ----------
    before
        The columns of the assignment that the join makes certain.
    source
        Each endline row's place in `before`.
    absent
        The rows of `before` that are lost, having no endline row.
    """

    before: pd.DataFrame
    source: Ints
    absent: Bools


def is_constant_in(frame: pd.DataFrame, group: Ints) -> list[bool]:
    """Tell, for each column, whether the rows of each group agree on it."""
    leader = one_row_each(group, group.max() + 1)[group]
    if (leader == np.arange(len(group))).all():
        return [True] * frame.shape[1]

    def agrees(column: pd.Series) -> bool:
        try:
            codes = distinct_values(column)[0]
        except DataError:  # lists, which cannot be compared
            return False
        return bool((codes[leader] == codes).all())

    return [agrees(column) for _, column in frame.items()]
