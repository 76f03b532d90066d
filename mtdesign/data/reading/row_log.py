"""The record of why each row left the analysis."""

import numpy as np

from mtdesign._typing import Bools, Ints

EMPTY_ROW = "empty row"
MISSING_VALUE = "missing value"
BROKEN_BLOCK = "broken block"
INCOMPLETE_BLOCK = "incomplete block"


class RowLog:
    """Records the first reason for which each row leaves."""

    def __init__(self, n_rows: int) -> None:
        self.kept = np.ones(n_rows, dtype=bool)
        self.entries: list[tuple[Ints, str, str | None]] = []

    def copy(self) -> "RowLog":
        other = RowLog(0)
        other.kept, other.entries = self.kept.copy(), list(self.entries)
        return other

    def drop(self, rows: Bools, reason: str, column: str | None = None) -> None:
        if rows.any():
            leaving = np.flatnonzero(rows & self.kept)
            self.kept[leaving] = False
            self.entries += [(leaving, reason, column)] if len(leaving) else []

    def drop_at(self, positions: Ints, reason: str) -> None:
        rows = np.zeros(len(self.kept), dtype=bool)
        rows[positions] = True
        self.drop(rows, reason)

    def table(self) -> tuple[Ints, np.ndarray, np.ndarray]:
        """Return the rows in order, with their reasons and columns."""
        rows = np.concatenate([np.zeros(0, int), *(e[0] for e in self.entries)])
        order = np.argsort(rows)
        entry = np.repeat(
            np.arange(len(self.entries)), [len(e[0]) for e in self.entries]
        )
        reasons, columns = (
            np.array([e[part] for e in self.entries], dtype=object)[entry[order]]
            for part in (1, 2)
        )
        return rows[order], reasons, columns
