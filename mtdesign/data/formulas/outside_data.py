"""Gaps in the tables that an expression reads from the user's scope, as in ``df.y``."""

from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from mtdesign._typing import Bools
from mtdesign.data.tables.values import is_numeric


class OutsideData:
    """The Series and frames among some `variables` that have the rows of `index`.

    Of a frame, only the columns among `words` count, or all if it has none of them.

    Attributes
    ----------
    gaps
        For each of their columns that has gaps, the rows of `index` where it does.
    """

    def __init__(
        self, variables: Mapping[str, Any], index: pd.Index, words: set[str]
    ) -> None:
        self._variables = variables
        self._columns: dict[str, list[Any]] = {}
        self.gaps: dict[str, Bools] = {}
        for name, table in variables.items():
            if not _has_rows(table, index):
                continue
            lacking = pd.DataFrame(table).isna()
            named = lacking.columns.isin(words)
            lacking = lacking.loc[:, named] if named.any() else lacking
            if not table.index.equals(index):
                lacking = lacking.reindex(index)
            for column, rows in lacking.loc[:, lacking.any()].items():
                self._columns.setdefault(name, []).append(column)
                label = name if table.ndim == 1 else f"{name}.{column}"
                self.gaps[label] = rows.to_numpy(dtype=bool)

    def filled(self) -> Iterator[dict[str, Any]]:
        """Yield the variables with their gaps filled by a low value, then a high."""
        for is_high in (False, True):
            variables = dict(self._variables)
            for name, columns in self._columns.items():
                table = variables[name].copy()
                if table.ndim == 1:
                    table = _filled(table, is_high)
                else:
                    for place in table.columns.get_indexer_for(columns):
                        table.isetitem(place, _filled(table.iloc[:, place], is_high))
                variables[name] = table
            yield variables


def _has_rows(table: Any, index: pd.Index) -> bool:
    return isinstance(table, pd.Series | pd.DataFrame) and (
        table.index.equals(index)
        or (table.index.is_unique and bool(index.isin(table.index).all()))
    )


def _filled(column: pd.Series, is_high: bool) -> pd.Series:
    known = column.dropna()
    if known.empty:
        return column
    ranks = known.to_numpy(dtype=float) if is_numeric(known) else known.astype(str)
    donor = known.iloc[[ranks.argmax() if is_high else ranks.argmin()]]
    return column.where(column.notna(), donor.repeat(len(column)).array)
