"""Block, cluster and unit labels as integer codes in their natural order."""

import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mtdesign._messages import first_few, show
from mtdesign._typing import Ints
from mtdesign.data.tables.natural_order import natural_order, natural_ranks
from mtdesign.data.tables.ranks import dense_ranks, one_row_each
from mtdesign.data.tables.values import distinct_values, is_categorical, is_text
from mtdesign.errors import DataError

_MANY = 1000


@dataclass(frozen=True, eq=False)
class Labels:
    """A code for each row, -1 where its label is missing, and the labels in order."""

    codes: Ints
    levels: pd.Index

    def __len__(self) -> int:
        return len(self.levels)

    def name(self, codes: np.ndarray) -> str:
        """List some labels, given by code or by mask, for a message."""
        return first_few(self.levels[codes])

    def select(self, rows: np.ndarray) -> "Labels":
        """Keep some rows, and only the labels that they use."""
        codes = self.codes[rows]
        used = np.bincount(codes[codes >= 0], minlength=len(self)) > 0
        return Labels(np.append(np.cumsum(used) - 1, -1)[codes], self.levels[used])

    def reorder(self, order: Sequence[int] | Ints) -> "Labels":
        if np.array_equal(order, np.arange(len(self))):
            return self
        rank = np.full(len(self) + 1, -1)
        rank[order] = np.arange(len(self))
        return Labels(rank[self.codes], self.levels.take(order))


def ordered_labels(column: pd.Series) -> Labels:
    """Code a column of ids: in numeric order, natural order, or a categorical's own."""
    if column.dtype.kind == "i" and len(column) and not column.hasnans:
        codes, levels = dense_ranks(column.to_numpy(dtype=np.int64))
        return Labels(codes, pd.Index(levels, copy=False))
    plain = _plain_text(column)
    if plain is not None:
        return plain
    labels = Labels(*distinct_values(column))
    if is_categorical(column):
        _check_spaces(labels.levels.tolist(), column.name)
        return labels
    if labels.levels.dtype.kind not in "OU" or labels.levels.inferred_type in (
        "date",
        "datetime",
        "time",
    ):
        labels = labels.reorder(labels.levels.argsort())
        _check_float_precision(labels.levels, column)
        return labels
    labels = as_text(labels)
    plain = _plain_text(pd.Series(labels.levels))
    if plain is not None:
        return Labels(np.append(plain.codes, -1)[labels.codes], plain.levels)
    texts = labels.levels.tolist()
    _check_spaces(texts, column.name)
    return labels.reorder(natural_order(texts))


def combine(parts: list[Labels]) -> Labels:
    """Code the combinations of several columns' labels, the first sorting slowest."""
    if len(parts) == 1:
        return parts[0]
    present = np.all([part.codes >= 0 for part in parts], axis=0)
    joint: Ints = np.zeros(present.sum(), dtype=np.int64)
    for part in parts if present.any() else []:
        joint = dense_ranks(joint * len(part) + part.codes[present])[0]
    first = one_row_each(joint, joint.max(initial=-1) + 1)
    codes = np.full(len(present), -1)
    codes[present] = joint
    levels = [part.levels.take(part.codes[present][first]) for part in parts]
    return Labels(codes, pd.MultiIndex.from_arrays(levels))


def _plain_text(column: pd.Series) -> Labels | None:
    """Code text ids by their bytes. Hashing is quicker where labels are few."""
    step = max(len(column) // (2 * _MANY), 1)
    if not is_text(column) or len(distinct_values(column.iloc[::step])[1]) < _MANY:
        return None
    found = natural_ranks(column)
    if found is None:
        return None
    ranks, rows = found
    return Labels(ranks, pd.Index(column.array.take(rows), column.dtype, copy=False))


def label_text(value: Any) -> str:
    """Write a label so that 7, 7.0 and "7" agree."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return str(value)


def as_text(labels: Labels) -> Labels:
    """Merge labels that a spreadsheet stored now as numbers and now as text."""
    if labels.levels.inferred_type == "string":
        return labels
    texts = np.array([label_text(value) for value in labels.levels], dtype=object)
    recode, levels = pd.factorize(texts)
    return Labels(np.append(recode, -1)[labels.codes], pd.Index(levels, dtype=object))


def _check_spaces(levels: list[Any], name: Any) -> None:
    def tidy(level: Any) -> str:
        return unicodedata.normalize("NFC", str(level).strip())

    if all(level == tidy(level) for level in levels if isinstance(level, str)):
        return
    stripped = pd.Index(list(map(tidy, levels)))
    clashes = [levels[i] for i in np.flatnonzero(stripped.duplicated(keep=False))]
    if clashes:
        raise DataError(
            f"Column {show(name)} has labels that differ only in spaces or in how "
            f"accents are encoded: {first_few(sorted(clashes, key=tidy))}. "
            "Tidy them, for example with .str.strip().str.normalize('NFC')."
        )


def _check_float_precision(levels: pd.Index, column: pd.Series) -> None:
    if column.dtype.kind != "f" or len(levels) < 2:
        return
    values = levels.to_numpy(dtype=f"f{column.dtype.itemsize}")
    if np.isinf(values).any():
        raise DataError(
            f"Column {show(column.name)} has infinite labels. Correct them."
        )
    step = abs(np.spacing(values[1:]))
    if ((step > 1) & (np.diff(values) <= step)).any():
        raise DataError(
            f"Column {show(column.name)} holds ids too large for its float type, so "
            "different ids may have been rounded to one. Read it as text or integers."
        )
