"""Block, cluster and unit labels as integer codes in their natural order."""

import re
import unicodedata
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mtdesign._messages import first_few, show, suggestion
from mtdesign._typing import Floats, Ints
from mtdesign.data.tables.values import (
    dense_ranks,
    distinct_values,
    is_categorical,
    is_text,
    item_size,
    one_row_each,
    parse_number,
)
from mtdesign.errors import DataError, OptionError

# A row for each place in the text and a column for each label, with 0 past its end.
_Letters: TypeAlias = NDArray[np.uint8]

_DIGITS = re.compile(r"(\d+)")
# Labels with more characters than this are not sorted by their bytes.
_LONGEST = 64
# So many labels are read at a time, so that their bytes stay in the processor's cache.
_BATCH = 2**15
_ZERO = ord("0")
# Text is sorted by its bytes if a sample of the rows has this many distinct labels.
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
    return Labels(
        ranks, pd.Index(column.array.take(rows), dtype=column.dtype, copy=False)
    )


def label_text(value: object) -> str:
    """Write a label so that 7, 7.0 and "7" agree."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return str(value)


def as_text(labels: Labels) -> Labels:
    """Merge labels that a spreadsheet stored partly as numbers and partly as text."""
    if labels.levels.inferred_type == "string":
        return labels
    texts = np.array([label_text(value) for value in labels.levels], dtype=object)
    recode, levels = pd.factorize(texts)
    return Labels(np.append(recode, -1)[labels.codes], pd.Index(levels, dtype=object))


def _check_spaces(levels: list[Hashable], name: Hashable) -> None:
    def tidy(level: Hashable) -> str:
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
    values = levels.to_numpy(dtype=f"f{item_size(column)}")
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


# Options that refer to arms, terms or strata by their labels.


def find_level(label: object, levels: list[Any], what: str) -> int:
    """Find a label among the levels, where 1, 1.0 and "1" are the same."""

    def text(value: object) -> object:
        return (
            tuple(map(text, value)) if isinstance(value, tuple) else label_text(value)
        )

    if isinstance(label, np.ndarray | pd.Series | pd.DataFrame):
        raise OptionError(
            f"Give one label as {what}, not an array: one of {first_few(levels, 8)}."
        )
    for candidates, wanted in ((levels, label), (list(map(text, levels)), text(label))):
        if wanted in candidates:
            return candidates.index(wanted)
    raise OptionError(
        f"{show(label)} is not {what}.{suggestion(label, levels)} "
        f"The choices are {first_few(levels, 8)}."
    )


def numbers_by_name(
    given: Any, names: list[str], option: str, default: float = np.nan
) -> Floats:
    """Read one number, a list or a mapping as a finite number for each name."""
    if isinstance(given, Mapping | pd.Series):
        found = {
            find_level(k, names, f"known to {option}"): v for k, v in given.items()
        }
        given = [found.get(place, default) for place in range(len(names))]
    try:
        values = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if values.shape not in ((), (len(names),)) or not np.isfinite(values).all():
        raise OptionError(
            f"{option} needs a finite number for each of {first_few(names, 8)}."
        )
    return np.full(len(names), values)


# The natural order of text, in which "B9" precedes "B10".
#
# `natural_order` defines it for any text. `natural_ranks` gets the same order for plain
# ASCII from the bytes, without making a Python object of each of a million labels.


def natural_order(texts: list[str]) -> list[int]:
    """Sort distinct labels by their runs of digits, or as numbers if they all are."""
    places = range(len(texts))
    prefix = min(texts, default="").rstrip("0123456789")
    tails = [text[len(prefix) :] if text.startswith(prefix) else "" for text in texts]
    is_counted = all(map(str.isdecimal, tails)) and not prefix.endswith(".")
    if is_counted and prefix != "-" and max(map(len, tails), default=0) < 19:
        return np.lexsort((list(map(len, tails)), list(map(int, tails)))).tolist()
    if all(parse_number(text) is not None for text in texts):
        numbers = [Decimal(text.replace("\N{MINUS SIGN}", "-")) for text in texts]
        return sorted(places, key=lambda place: (numbers[place], texts[place]))

    def key(place: int) -> tuple[list[Any], str]:
        pieces: list[Any] = _DIGITS.split(texts[place])
        pieces[1::2] = map(int, pieces[1::2])
        return pieces, texts[place]

    return sorted(places, key=key)


def natural_ranks(texts: pd.Series) -> tuple[Ints, Ints] | None:
    """Return each label's rank, and a row of each rank; or None if it is not so plain.

    Plain labels are short ASCII with no space at either end. None is missing, they are
    not signed or decimal numbers, and no two differ only in leading zeros.
    """
    letters = _letters(texts)
    if letters is None:
        return None
    is_counted = all(((row - _ZERO < 10) | (row == 0)).all() for row in letters)
    if not is_counted and all(parse_number(text) is not None for text in texts[:64]):
        return None
    # Labels with their digits in the same places, as padding gives, sort as they are.
    is_aligned = all(_is_constant(row - _ZERO < 10) for row in letters)
    zeros = None if is_aligned else _drop_leading_zeros(letters)
    ranks, rows = _rank(iter(letters) if is_aligned else _symbols(letters), len(texts))
    if zeros is not None and (zeros[rows][ranks] != zeros).any():
        return None
    return ranks, rows


def _is_constant(values: np.ndarray) -> bool:
    return bool(values.min() == values.max())


def _letters(texts: pd.Series) -> _Letters | None:
    batches = []
    for start in range(0, len(texts), _BATCH):
        found = _bytes(texts.array[start : start + _BATCH])
        batch = None if found is None else _by_place(*found)
        if batch is None:
            return None
        batches.append(batch)
    letters = np.zeros((max(map(len, batches)), len(texts)), dtype=np.uint8)
    for start, batch in zip(range(0, len(texts), _BATCH), batches, strict=True):
        letters[: len(batch), start : start + _BATCH] = batch
    return letters


def _bytes(texts: Any) -> tuple[NDArray[np.uint8], Ints] | None:
    """Return some labels' bytes end to end with their bounds, if all are text."""
    if not isinstance(texts, pd.arrays.ArrowExtensionArray):
        try:
            joined = "\0".join(np.asarray(texts).tolist()).encode() + b"\0"
        except (TypeError, UnicodeError):
            return None
        flat = np.frombuffer(joined, dtype=np.uint8)
        ends = np.flatnonzero(flat == 0)
        if len(ends) != len(texts):
            return None
        return flat, np.array([np.append(0, ends[:-1] + 1), ends])
    array = texts.__arrow_array__().combine_chunks()
    offset_type = {"string": np.int32, "large_string": np.int64}.get(str(array.type))
    if offset_type is None or array.null_count:
        return None
    _, offsets, data = array.buffers()
    edges = np.frombuffer(offsets, offset_type)[array.offset :][: len(array) + 1]
    flat = np.frombuffer(data or b"", dtype=np.uint8)[edges[0] : edges[-1]]
    return flat, np.array([edges[:-1], edges[1:]]) - edges[0]


def _by_place(flat: NDArray[np.uint8], bounds: Ints) -> _Letters | None:
    starts, ends = bounds
    lengths = ends - starts
    width = int(lengths.max())
    if lengths.min() == 0 or width > _LONGEST or flat.max() > 127:
        return None
    if np.count_nonzero(flat >= ord(" ")) != lengths.sum():
        return None
    if min(flat[starts].min(), flat[ends - 1].min()) == ord(" "):
        return None
    # Overlapping windows, one at each byte, so that a label is fetched in one piece.
    padded = np.append(flat, np.zeros(width, dtype=np.uint8))
    windows = np.ndarray(len(flat), f"V{width}", padded, strides=(1,))
    letters = windows[starts].view(np.uint8).reshape(-1, width).T.copy()
    letters *= np.arange(width, dtype=np.uint8)[:, None] < lengths.astype(np.uint8)
    return letters


def _drop_leading_zeros(letters: _Letters) -> NDArray[np.uint64] | None:
    """Turn "B007" into "B7" in place, and return the places dropped as bits, if any."""
    dropped = None
    for start in range(0, letters.shape[1], _BATCH):
        batch = letters[:, start : start + _BATCH]
        is_digit = batch - _ZERO < 10
        is_padding = batch == _ZERO
        is_padding[:-1] &= is_digit[1:]
        is_padding[-1] = False
        for place in range(1, len(batch)):
            is_padding[place] &= is_padding[place - 1] | ~is_digit[place - 1]
        if not is_padding.any():
            continue
        if dropped is None:
            dropped = np.zeros(letters.shape[1], dtype=np.uint64)
        for place in np.flatnonzero(is_padding.any(axis=1))[::-1]:
            labels = np.flatnonzero(is_padding[place])
            dropped[start + labels] |= np.uint64(1 << int(place))
            batch[place:-1, labels] = batch[place + 1 :, labels]
            batch[-1, labels] = 0
    return dropped


def _symbols(letters: _Letters) -> Iterator[np.ndarray]:
    """Yield a number for each place, such that labels sort by the first that differs.

    The end comes first, then numbers by their length and digits, then other characters.
    """
    run = np.zeros_like(letters)
    ahead = np.zeros(letters.shape[1], dtype=np.uint8)
    for place in reversed(range(len(letters))):
        ahead = run[place] = (ahead + 1) * (letters[place] - _ZERO < 10)
    beyond_numbers = np.uint16(10 * (int(run.max()) + 1))
    for place, row in enumerate(letters):
        if _is_constant(row) and not run[place, 0]:
            continue
        is_digit = run[place] > 0
        length = run[place] * (run[place - 1] == 0) if place else run[place]
        symbol = np.multiply(length, 10, dtype=np.uint16)
        symbol += (row - _ZERO) * is_digit
        is_other = (row > 0) & ~is_digit
        if is_other.any():
            symbol += np.add(row, beyond_numbers, dtype=np.uint16) * is_other
        yield symbol


def _rank(symbols: Iterator[np.ndarray], n: int) -> tuple[Ints, Ints]:
    """Rank labels by their symbols, read as the digits of one large number."""
    key: Ints = np.zeros(n, dtype=np.int64)
    span, twin = 1, None
    for symbol in symbols:
        low = symbol.min()
        base = int(symbol.max() - low) + 1
        if span * base >= 2**63:
            key, distinct = dense_ranks(key)
            span, twin = len(distinct), one_row_each(key, len(distinct))[key]
        # Once long labels are told apart, their later places add nothing.
        if base > 1 and (twin is None or (symbol[twin] != symbol).any()):
            key *= base
            key += symbol - low
            span *= base
    ranks, distinct = dense_ranks(key)
    return ranks, one_row_each(ranks, len(distinct))
