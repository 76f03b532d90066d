"""Shares as whole counts in a block, and options that differ by stratum."""

import ast
import math
import unicodedata
from collections.abc import Hashable, Iterable, Mapping, Sequence
from contextlib import suppress
from fractions import Fraction
from typing import Any, TypeVar

import numpy as np

from mtdesign._messages import first_few
from mtdesign.data.tables.labels import find_level, label_text
from mtdesign.errors import OptionDesignError

_LARGEST_DENOMINATOR = 1000
# The draw multiplies a block's size by a number of units, within 64 bits.
_LARGEST_BLOCK = 10**10

V = TypeVar("V")


def check_block_size(size: int, what: str) -> None:
    """Refuse counts that no experiment has, before they overflow."""
    if size > _LARGEST_BLOCK:
        raise OptionDesignError(
            f"{what} asks for blocks of over {_LARGEST_BLOCK:,} units. Give smaller "
            "numbers: a block needs only enough units to hold the arms' shares."
        )


def whole_counts(shares: Sequence[float], what: str) -> list[int]:
    """Return the smallest whole counts that have the given positive shares."""
    counts = _whole_counts(shares, what)
    check_block_size(sum(counts), what)
    return counts


def _whole_counts(shares: Sequence[float], what: str) -> list[int]:
    if all(isinstance(share, int | np.integer) and share > 0 for share in shares):
        return [int(share) for share in shares]
    try:
        values = np.array(shares, dtype=float)
    except (OverflowError, TypeError, ValueError):
        values = np.array([np.nan])
    if values.ndim != 1 or not np.isfinite(values).all():
        values = np.array([np.nan])
    if (values > 0).all() and (values % 1 == 0).all():
        return [int(value) for value in values]
    if not ((values > 0).all() and abs(values.sum() - 1) < 1e-9):
        raise OptionDesignError(
            f"{what} needs positive whole counts, or positive shares that sum to 1, "
            f"not {first_few(shares)}."
        )
    fractions = [Fraction(v).limit_denominator(_LARGEST_DENOMINATOR) for v in values]
    if abs(np.array(fractions, dtype=float) - values).max() > 1e-9:
        raise OptionDesignError(
            f"The shares {first_few(shares)} in {what} are not ratios of small whole "
            "numbers. Write a third as 1 / 3, or give counts."
        )
    denominator = math.lcm(*(fraction.denominator for fraction in fractions))
    return [int(fraction * denominator) for fraction in fractions]


def fraction_counts(fraction: float) -> list[int]:
    """Return the untreated and the treated in the smallest block with this fraction."""
    return whole_counts([1 - fraction, fraction], "treated_fraction")


def by_label(given: Mapping[Any, V], labels: list[Any], what: str) -> dict[int, V]:
    """Key a mapping by each label's place."""
    keys = list(given.keys())
    places = places_of(keys, labels)
    if -1 in places:
        # This raises the error, with the nearest label as a suggestion.
        find_level(keys[places.index(-1)], labels, what)
    return dict(zip(places, (value for _, value in given.items()), strict=True))


def places_of(keys: Iterable[Hashable], labels: list[Any]) -> list[int]:
    """Find each key among the labels, or give -1.

    Keys match as in `find_level`, and also if only the encoding of their accents
    differs. A table of the labels spares a search for each key.
    """
    backwards = list(enumerate(labels))[::-1]
    exact = {label: place for place, label in backwards}
    by_text = {_text(label): place for place, label in backwards}

    def place_of(key: Hashable) -> int:
        if key in exact:
            return exact[key]
        # Equal dates of two types need not hash alike.
        if not _is_plain(key) and key in labels:
            return labels.index(key)
        return by_text.get(_text(key), -1)

    return [place_of(_as_meant(key, labels)) for key in keys]


def _text(label: Hashable) -> Hashable:
    if isinstance(label, tuple):
        return tuple(map(_text, label))
    return unicodedata.normalize("NFC", label_text(label))


def _is_plain(label: Hashable) -> bool:
    if isinstance(label, tuple):
        return all(map(_is_plain, label))
    return isinstance(label, str | int | float)


def _as_meant(key: Hashable, labels: list[Any]) -> Hashable:
    """Read a tuple that a record of format 1 wrote as the text of a list."""
    if isinstance(key, str) and key.startswith("[") and isinstance(labels[0], tuple):
        parts = format_1_key(key)
        if isinstance(parts, list | tuple):
            return tuple(parts)
    return key


def format_1_key(text: str) -> object:
    """Read a key that format 1 wrote as text, or give None if it is no literal."""
    with suppress(MemoryError, RecursionError, SyntaxError, TypeError, ValueError):
        return ast.literal_eval(text)
    return None
