"""Numbers held as text, and when an operation reads them as numbers.

Such a column may hold amounts, as "1.5" does, or codes, as "01" does. It reaches an
expression as text, and each operation decides: ``code == "01"`` compares text, while
``amount * 2`` and ``amount > 1`` use the numbers.
"""

import ast
import operator
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from mtdesign._messages import show
from mtdesign.data.tables.values import (
    as_numbers,
    distinct_values,
    is_text,
    looks_numeric,
    parse_number,
)

# Calls that move or relabel values, and so lose nothing on text.
_KEEP_TEXT = {
    *("array", "asarray", "astype", "bfill", "Categorical", "combine_first", "copy"),
    *("duplicated", "factorize", "ffill", "get_dummies", "len", "shift", "to_datetime"),
    *("to_numeric", "to_numpy", "tolist", "unique", "value_counts", "zip", "C", "I"),
}
# Calls whose other arguments are values to find or to put in.
_TAKE_VALUES = {
    *("between", "eq", "fillna", "ge", "gt", "isin", "le", "lt", "map", "mask", "ne"),
    *("replace", "select", "where", "add"),
}
_LIBRARIES = ("builtins", "numpy", "pandas", "patsy", "scipy")


def as_number(value: Any) -> Any:
    """Convert a column in which every entry is a number; return all else unchanged."""
    if isinstance(value, list) and any(isinstance(v, pd.Series) for v in value):
        parts = list(map(as_number, value))
        return value if all(map(operator.is_, parts, value)) else parts
    if _is_array(value) and value.dtype.kind in "OU":
        column = pd.Series(value)
        converted = as_number(column)
        return value if converted is column else converted.to_numpy()
    if not isinstance(value, pd.Series) or not is_text(value):
        return value
    known = value.iloc[:64].dropna()
    if any(parse_number(v) is None and str(v).strip() for v in known):
        return value
    levels = distinct_values(value)[1]
    if any(parse_number(level) is None for level in levels):
        return value
    numbers = as_numbers(value, f"Column {show(value.name)}")
    is_whole = levels.inferred_type != "floating" and (abs(numbers) < 2**53).all()
    is_whole = is_whole and (numbers % 1 == 0).all() and "." not in str(levels[0])
    return pd.Series(numbers.astype(int) if is_whole else numbers, value.index)


def _is_array(value: Any) -> bool:
    kinds = np.ndarray, pd.api.extensions.ExtensionArray
    return isinstance(value, kinds) and value.ndim == 1


def holds_text(value: Any) -> bool:
    """Whether a value is text, or a container with text among its entries or keys."""
    if isinstance(value, Mapping | set | frozenset | list | tuple):
        return any(map(holds_text, value))
    if isinstance(value, pd.Series | pd.Index) or _is_array(value):
        if value.dtype.kind not in "OU":
            return False
        return any(isinstance(entry, str) for entry in pd.Series(value).dropna()[:64])
    return isinstance(value, str)


def operands(name: str, left: Any, right: Any) -> tuple[Any, Any]:
    """Convert an operator's operands, unless text meets text."""
    if name == "mod" and isinstance(left, str):
        return left, right
    both_text = holds_text(left) and holds_text(right)
    if both_text and name in ("eq", "ne"):
        return left, right
    numbers = as_number(left), as_number(right)
    if both_text and any(map(holds_text, numbers)):
        return left, right
    for value in numbers:
        refuse_stray_text(value)
    return numbers


def refuse_stray_text(value: Any) -> None:
    """Refuse a column of numbers that entries such as "n/a" or "3,5" turned to text."""
    if isinstance(value, pd.Series) and is_text(value) and holds_text(value):
        texts = [v for v in distinct_values(value)[1] if isinstance(v, str)]
        if any(map(looks_numeric, texts)):
            as_numbers(value, f"Column {show(value.name)}")


def call_with_numerals(
    function: Callable[..., Any], name: str, given: list[Any], is_library: bool
) -> Any:
    """Call `function(*given)` on text or on numbers, whichever the call is about."""
    is_lookup = name == "map" and len(given) > 1
    others = given[1:] if is_lookup else given
    numbers = [as_number(v) for v in (given[:1] if is_lookup else given)]
    numbers += given[len(numbers) :]
    if all(map(operator.is_, numbers, given)):
        return function(*given)
    if not is_library or (any(map(callable, others)) and name != "astype"):
        return _text_unless_absurd(function, given, numbers)
    values = numbers[1:] if is_lookup else numbers
    if is_lookup and isinstance(values[0], pd.Series):
        values = [values[0].index]
    on_text = name in _KEEP_TEXT or (name in _TAKE_VALUES and holds_text(values))
    if name == "groupby":
        numbers[1:] = given[1:]
    first, second = (given, numbers) if on_text else (numbers, given)
    try:
        return function(*first)
    except Exception:
        return function(*second)


def _text_unless_absurd(
    function: Callable[..., Any], given: list[Any], numbers: list[Any]
) -> Any:
    """Give the user's function the text, as patsy does, if it can make sense of it."""
    try:
        result = function(*given)
    except Exception:
        return function(*numbers)
    if np.ndim(result) != 1:
        return result
    column = pd.Series(result)
    source = next(
        old for old, new in zip(given, numbers, strict=True) if old is not new
    )
    # On text, `v == 1` is never true and `2 * v` repeats the digits.
    is_repeated = holds_text(column) and _longest(column) > _longest(pd.Series(source))
    if column.nunique() > 1 and not is_repeated:
        return result
    try:
        other = function(*numbers)
    except Exception:
        return result
    return other if not holds_text(other) and pd.Series(other).nunique() > 1 else result


def _longest(column: pd.Series) -> int:
    return max((len(str(value)) for value in column.dropna()), default=0)


def is_from_library(function: Any) -> bool:
    module = getattr(function, "__module__", None) or type(function).__module__
    return module.partition(".")[0] in _LIBRARIES


def makes_labels(node: ast.AST) -> bool:
    """Whether an expression treats its text as text, so that it yields categories."""
    return any(
        (isinstance(part, ast.Constant) and isinstance(part.value, str))
        or getattr(part, "attr", getattr(part, "id", None)) == "str"
        for part in _outside_quotes(node)
    )


def _outside_quotes(node: ast.AST) -> list[ast.AST]:
    match node:
        case ast.Call(func=ast.Name(id="Q")):
            return []
    children = ast.iter_child_nodes(node)
    return [node, *(part for child in children for part in _outside_quotes(child))]
