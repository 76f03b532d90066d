"""Helpers that word errors and warnings the same way everywhere."""

import difflib
import functools
import inspect
import warnings
from collections.abc import Collection, Iterable, Iterator, Sized
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mtdesign.errors import MtdesignWarning, OptionError

# A cached property puts a frame of functools between two of the package's.
_OWN_CODE = (str(Path(__file__).with_name("_"))[:-1], functools.__file__)
_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)


class Caution(NamedTuple):
    """Something to tell the user, both as a warning and as a note of the summary."""

    text: str
    category: type[MtdesignWarning]


def caller_depth() -> int:
    """Count the frames from this function's caller up to the user's code."""
    frame, depth = inspect.currentframe(), -1
    while frame is not None and frame.f_code.co_filename.startswith(_OWN_CODE):
        frame = frame.f_back
        depth += 1
    return depth


def warn(message: str, category: type[MtdesignWarning] = MtdesignWarning) -> None:
    """Issue a warning that points at the user's line."""
    collected = _collected.get()
    if collected is None:
        warnings.warn(message, category, stacklevel=caller_depth() + 1)
    else:
        collected.append(message)


@contextmanager
def collect_warnings() -> Iterator[list[str]]:
    """Gather messages instead of warning. Unlike `catch_warnings`, safe in threads."""
    messages: list[str] = []
    token = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(token)


def show(value: object) -> str:
    """Write a label as the user would type it."""
    if isinstance(value, tuple):
        return "(" + ", ".join(map(show, value)) + ")"
    if isinstance(value, str):
        return repr(str(value))
    return str(value)


def arm_text(label: object) -> str:
    """Write an arm for a table; a factorial's is a tuple of levels."""
    return ", ".join(map(str, label)) if isinstance(label, tuple) else str(label)


def first_few(values: Iterable[object], limit: int = 5) -> str:
    """List the first few values and count the rest."""
    items = values if isinstance(values, Sized) else list(values)
    text = ", ".join(show(value) for value in islice(items, limit))
    rest = len(items) - limit
    return f"{text} and {rest:,} more" if rest > 0 else text


def count(number: int | np.integer[Any], noun: str, plural: str | None = None) -> str:
    """Write "1 block" or "2 blocks"."""
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"


def suggestion(name: object, known: Iterable[object]) -> str:
    """Offer the known name nearest to a misspelt one, or nothing."""
    folded = {str(item).casefold().strip(): item for item in known}
    near = difflib.get_close_matches(str(name).casefold().strip(), folded, n=1)
    return f" Did you mean {show(folded[near[0]])}?" if near else ""


def check_choice(option: str, value: object, choices: Collection[str]) -> None:
    """Refuse an option that is not one of its choices."""
    if not isinstance(value, str) or value not in choices:
        raise OptionError(
            f"{option}={show(value)} is not available.{suggestion(value, choices)} "
            f"Choose from {first_few(choices, 20)}."
        )


def check_flag(option: str, value: object) -> None:
    """Refuse an option that is not True or False, as the text "False" is not."""
    if not isinstance(value, bool | np.bool_):
        raise OptionError(f"{option} must be True or False, not {show(value)}.")


def check_count(
    option: str, value: object, minimum: int = 1, maximum: int | None = None
) -> None:
    """Refuse an option that is not a whole number from `minimum` to `maximum`."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise OptionError(f"{option} must be a whole number, not {show(value)}.")
    if value < minimum:
        raise OptionError(f"{option} must be at least {minimum}, not {value}.")
    if maximum is not None and value > maximum:
        raise OptionError(f"{option} must be at most {maximum:,}, not {show(value)}.")


def check_probability(option: str, value: Any) -> None:
    """Refuse an option that is not strictly between 0 and 1."""
    try:
        inside = bool(0 < value < 1)
    except (TypeError, ValueError):
        inside = False
    if not inside:
        raise OptionError(
            f"{option} must lie strictly between 0 and 1, not {show(value)}."
        )
