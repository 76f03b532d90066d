"""Labels and options as strict JSON that keeps their types.

What JSON has no form for is an object with one key that starts with "$", such as
{"$tuple": ["north", 1]}. Reading builds plain values only, and never runs anything.
"""

import datetime as dt
import math
import re
from collections.abc import Callable, Mapping
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

_ZONE = re.compile(r"(?!dateutil/)[\w+:-]{1,40}(/[\w+-]{1,40}){0,3}")
_MOST_DIGITS = 10_000


def _zoned(kind: Callable[[pd.Timestamp], Any]) -> Callable[[list[Any]], Any]:
    def read(parts: list[Any]) -> Any:
        text, zone = parts
        stamp = pd.Timestamp(text)
        return kind(stamp if zone is None else stamp.tz_convert(read_zone(zone)))

    return read


def _stamp(value: dt.datetime) -> list[str | None]:
    return [value.isoformat(), zone_name(value.tzinfo)]


def zone_name(zone: dt.tzinfo | None) -> str | None:
    """Name a time zone so that pandas reads it back."""
    if zone is None:
        return None
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)
    if name is None and (offset := zone.utcoffset(None)) is not None:
        name = str(dt.timezone(offset))
    return name or "UTC"


def read_zone(name: str) -> str:
    """Check a zone's name: given "dateutil/" and a path, pandas would open any file."""
    if not _ZONE.fullmatch(name):
        raise ValueError(f"{name!r} is not a time zone")
    return name


def _decimal(text: str) -> Decimal:
    number = Decimal(text)
    if number.is_finite() and abs(number.adjusted()) > _MOST_DIGITS:
        # As a whole number, 1e999999999 would fill the memory.
        raise ValueError("a decimal number is out of range")
    return number


# By tag: the type, how to write it and how to read it. Subclasses come first.
_TAGS: dict[str, tuple[Any, Callable[[Any], Any], Callable[[Any], Any]]] = {
    "$na": (type(pd.NA), lambda _: None, lambda _: pd.NA),
    "$nat": (type(pd.NaT), lambda _: None, lambda _: pd.NaT),
    "$float": (float, repr, float),
    "$tuple": (tuple, list, tuple),
    "$items": (Mapping, lambda m: list(map(list, m.items())), dict),
    "$timestamp": (pd.Timestamp, _stamp, _zoned(pd.Timestamp)),
    "$datetime": (dt.datetime, _stamp, _zoned(pd.Timestamp.to_pydatetime)),
    "$date": (dt.date, dt.date.isoformat, dt.date.fromisoformat),
    "$time": (dt.time, dt.time.isoformat, dt.time.fromisoformat),
    "$duration": (pd.Timedelta, str, pd.Timedelta),
    "$timedelta": (
        dt.timedelta,
        lambda d: [d.days, d.seconds, d.microseconds],
        lambda parts: dt.timedelta(*parts),
    ),
    "$period": (pd.Period, lambda p: [str(p), p.freqstr], lambda p: pd.Period(*p)),
    "$interval": (
        pd.Interval,
        lambda i: [i.left, i.right, i.closed],
        lambda parts: pd.Interval(*parts),
    ),
    "$decimal": (Decimal, str, _decimal),
    "$complex": (complex, repr, complex),
    "$bytes": (bytes, bytes.hex, bytes.fromhex),
}


def encode(value: Any) -> Any:
    """Write a value for JSON. One of a type that is not known here becomes text."""
    if isinstance(value, np.datetime64 | np.timedelta64):
        value = pd.array([value])[0]
    elif isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, str | int | None):
        return value
    if isinstance(value, float) and math.isfinite(value):
        return value
    if isinstance(value, list | np.ndarray):
        return [encode(item) for item in value]
    if isinstance(value, Mapping) and all(
        isinstance(key, str) and not key.startswith("$") for key in value
    ):
        return {str(key): encode(item) for key, item in value.items()}
    for tag, (kind, write, _) in _TAGS.items():
        if isinstance(value, kind):
            return {tag: encode(write(value))}
    return str(value)


def decode(value: Any) -> Any:
    """Undo `encode`, passing anything else through."""
    if type(value) is list:
        return [decode(item) for item in value]
    if type(value) is not dict:
        return value
    if len(value) == 1 and (tag := next(iter(value))) in _TAGS:
        return _TAGS[tag][2](decode(value[tag]))
    return {key: decode(item) for key, item in value.items()}
