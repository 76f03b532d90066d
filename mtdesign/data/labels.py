"""Block, cluster and unit labels as integer codes in their natural order."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from mtdesign._messages import first_few, show
from mtdesign._typing import Ints
from mtdesign.data.values import distinct_values, is_categorical, parse_number
from mtdesign.errors import DataError

_DIGITS = re.compile(r"(\d+)")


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
        rank = np.full(len(self) + 1, -1)
        rank[order] = np.arange(len(self))
        return Labels(rank[self.codes], self.levels.take(order))


def ordered_labels(column: pd.Series) -> Labels:
    """Code a column of ids: in numeric order, natural order, or a categorical's own."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind == "i":
        dense = _dense_integers(column.to_numpy())
        if dense is not None:
            return dense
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
    texts = labels.levels.tolist()
    _check_spaces(texts, column.name)
    return labels.reorder(natural_order(texts))


def combine(parts: list[Labels]) -> Labels:
    """Code the combinations of several columns' labels, the first sorting slowest."""
    if len(parts) == 1:
        return parts[0]
    present = np.all([part.codes >= 0 for part in parts], axis=0)
    joint = np.zeros(present.sum(), dtype=np.int64)
    for part in parts:
        _, first, joint = np.unique(
            joint * len(part) + part.codes[present],
            return_index=True,
            return_inverse=True,
        )
    codes = np.full(len(present), -1)
    codes[present] = joint
    levels = [part.levels.take(part.codes[present][first]) for part in parts]
    return Labels(codes, pd.MultiIndex.from_arrays(levels))


def _dense_integers(values: Ints) -> Labels | None:
    """Code integers of a narrow range by table, which beats hashing and sorting."""
    low, high = int(values.min()), int(values.max())
    if high - low > 4 * len(values):
        return None
    offsets = np.subtract(values, low, dtype=np.intp)
    used = np.zeros(high - low + 1, dtype=bool)
    used[offsets] = True
    if used.all():
        return Labels(offsets, pd.RangeIndex(low, high + 1))
    return Labels((np.cumsum(used) - 1)[offsets], pd.Index(np.flatnonzero(used) + low))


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


def natural_order(texts: list[str]) -> Sequence[int] | Ints:
    """Sort text so that "B9" precedes "B10", and numbers held as text by value."""
    first, last = min(texts, default=""), max(texts, default="")
    prefix = first.rstrip("0123456789")
    prefix = prefix if last.startswith(prefix) else ""
    tails = [text[len(prefix) :] for text in texts]
    places = range(len(texts))
    is_counted = (
        all(map(str.isdecimal, tails)) and not prefix.endswith(".") and prefix != "-"
    )
    if is_counted and max(map(len, tails), default=0) < 19:
        return np.lexsort((list(map(len, tails)), list(map(int, tails))))
    if all(parse_number(text) is not None for text in texts):
        numbers = [Decimal(text.replace("\N{MINUS SIGN}", "-")) for text in texts]
        return sorted(places, key=lambda place: (numbers[place], texts[place]))

    def key(place: int) -> tuple[list[Any], str]:
        pieces: list[Any] = _DIGITS.split(texts[place])
        pieces[1::2] = map(int, pieces[1::2])
        return pieces, texts[place]

    return sorted(places, key=key)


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
