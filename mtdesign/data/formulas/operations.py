"""The interpreter of one expression, which evaluates it an operation at a time.

The operations are Python's own. patsy parses the formula, codes its categories and
interactions, and supplies transforms such as ``center()``. It cannot replace this
module, because it evaluates an expression whole, and these rules act inside one:

- A column of numbers held as text may hold amounts, as "1.5" does, or codes, as "01"
  does, so each operation decides. ``code == "01"`` compares text, while ``2 * amount``
  uses the numbers. patsy would repeat the digits, and converting the column beforehand
  would spoil the codes.
- A function that one missing value spoils is applied to the complete rows. In patsy,
  ``center(x)`` is then missing in every row.
- A comparison with a missing value is recorded, so that ``I(y > 0)`` does not count a
  lost unit as a failure. patsy sees only the resulting False.
- Booleans add up as counts. NumPy, and so patsy, adds them as "or".

patsy also refuses a lambda or a comprehension that reads a variable.
"""

import ast
import operator
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from mtdesign._messages import show, warn
from mtdesign._typing import Bools
from mtdesign.data.formulas.names import has_own_scope, is_call
from mtdesign.data.tables.values import (
    as_numbers,
    distinct_values,
    is_missing,
    is_text,
    looks_numeric,
    numpy_column,
    parse_number,
)
from mtdesign.errors import FormulaError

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

_ARITHMETIC = {
    ast.Add: "add",
    ast.Sub: "sub",
    ast.Mult: "mul",
    ast.Div: "truediv",
    ast.FloorDiv: "floordiv",
    ast.Mod: "mod",
    ast.Pow: "pow",
    ast.MatMult: "matmul",
    ast.BitAnd: "and_",
    ast.BitOr: "or_",
    ast.BitXor: "xor",
    ast.LShift: "lshift",
    ast.RShift: "rshift",
}
_UNARY = {ast.USub: "neg", ast.UAdd: "pos", ast.Invert: "invert", ast.Not: "not_"}
_COMPARISONS = {
    ast.Eq: "eq",
    ast.NotEq: "ne",
    ast.Lt: "lt",
    ast.LtE: "le",
    ast.Gt: "gt",
    ast.GtE: "ge",
}
# Calls that may answer yes or no even where a value is missing.
_VALUE_TESTS = {
    *_COMPARISONS.values(),
    *("between", "isin", "equal", "not_equal", "greater", "greater_equal", "less"),
    *("less_equal", "isclose", "digitize", "astype"),
}
# On True and False these are what they are on 1 and 0, and keep the type.
_LOGICAL = {"and_", "or_", "xor", "mul"}
_ARITHMETIC_CALLS = {
    *("add", "radd", "sub", "rsub", "subtract", "negative", "diff", "dot"),
    *("exp", "log1p", "sqrt"),
}
_TEXT_TESTS = {"contains", "startswith", "endswith", "match", "fullmatch"}
# Calls that find or fill gaps, for which blank text must count as one.
_GAP_CALLS = {"fillna", "isna", "isnull", "notna", "notnull", "ffill", "bfill"}


class Interpreter:
    """One evaluation of an expression.

    Attributes
    ----------
    missing_comparisons
        For each comparison that answered despite a missing operand, the rows where it
        did. To see what depends on them, evaluate again with other `answers` for those
        rows, in the same order.
    """

    def __init__(
        self,
        values: dict[str, Any],
        functions: Mapping[str, Any],
        index: pd.Index,
        as_labels: bool = False,
        answers: tuple[bool, ...] = (),
    ) -> None:
        self._values, self._functions, self._index = values, functions, index
        self._as_labels, self._answers = as_labels, answers
        self.missing_comparisons: list[Bools] = []

    def value(self, node: ast.expr) -> Any:
        match node:
            case ast.BinOp(left, op, right):
                return self._arithmetic(_ARITHMETIC[type(op)], left, right)
            case ast.UnaryOp(op, operand):
                number = as_number(self.value(operand))
                return _unary(_UNARY[type(op)], number, operand)
            case ast.Compare(left, [op], [right]) if type(op) in _COMPARISONS:
                return self._compare(_COMPARISONS[type(op)], left, right)
            case ast.Call(args=args, keywords=keywords) if not is_call(node, "Q") and (
                not any(isinstance(arg, ast.Starred) for arg in args)
                and all(keyword.arg for keyword in keywords)
            ):
                return self._call(node)
            case ast.Attribute(inner, name):
                return getattr(self.value(inner), name)
            case ast.Subscript(inner, key) if not has_own_scope(key):
                return self.value(inner)[self.value(key)]
            case ast.List(items) if not any(isinstance(i, ast.Starred) for i in items):
                return list(map(self.value, items))
        return self.python_value(node)

    def python_value(self, node: ast.expr) -> Any:
        """Evaluate a whole node as plain Python, without this module's rules."""
        if isinstance(node, ast.Slice | ast.Tuple):
            node = ast.Subscript(ast.Name("__key", ast.Load()), node, ast.Load())
        code = compile(ast.fix_missing_locations(ast.Expression(node)), "", "eval")
        return eval(code, {"__key": np.s_, **self._functions, **self._values})

    def _arithmetic(self, name: str, *nodes: ast.expr) -> Any:
        left, right = map(self.value, nodes)
        is_join = name == "add" and all(map(holds_text, (left, right)))
        if not (is_join and self._as_labels):
            left, right = _operands(name, left, right)
        if is_join and not holds_text(left):
            warn(
                f"{show(' + '.join(map(ast.unparse, nodes)))} adds numbers held as "
                "text, which patsy would join. Convert them with .astype(float), or "
                "join them inside C()."
            )
        if name == "xor" and isinstance(right, int) and isinstance(left, pd.Series):
            warn("In Python '^' is exclusive or. For a power, write '**'.")
        if name not in _LOGICAL:
            left, right = _as_counts(left), _as_counts(right)
        return getattr(operator, name)(left, right)

    def _compare(self, name: str, *nodes: ast.expr) -> Any:
        sides = _operands(name, *map(self.value, nodes))
        result = getattr(operator, name)(*sides)
        # `x == x` and `x == ""` ask whether a value is there.
        is_about_gaps = ast.dump(nodes[0]) == ast.dump(nodes[1]) or any(
            isinstance(side, str) and not side.strip() for side in sides
        )
        return result if is_about_gaps else self._record_missing(result, list(sides))

    def _record_missing(self, result: Any, inputs: list[Any]) -> Any:
        """Note the rows where a yes or no rests on a missing operand."""
        if not self._is_column(result) or result.dtype.kind != "b":
            return result
        rows = self._gaps(inputs) & ~self._gaps([result])
        if rows.any():
            if len(self.missing_comparisons) < len(self._answers):
                result = result.copy()
                result[rows] = self._answers[len(self.missing_comparisons)]
            self.missing_comparisons.append(rows)
        return result

    def _condition(self, values: Any) -> Any:
        """Read the condition of np.where(), which takes NaN for true."""
        if not isinstance(values.dtype, np.dtype):
            return values
        return self._record_missing(np.asarray(as_number(values), bool), [values])

    def _call(self, node: ast.Call) -> Any:
        n_recorded, was_labels = len(self.missing_comparisons), self._as_labels
        self._as_labels = was_labels or is_call(node, "C")
        function, name, given, is_library = self._callee(node.func)
        if name == "fillna":
            # A comparison that is then filled has been given its answer.
            del self.missing_comparisons[n_recorded:]
        given += map(self.value, node.args)
        options = {str(word.arg): self.value(word.value) for word in node.keywords}
        self._as_labels = was_labels
        n_positional, given = len(given), given + list(options.values())

        def apply(*values: Any) -> Any:
            named = dict(zip(options, values[n_positional:], strict=True))
            return function(*values[:n_positional], **named)

        def attempt(*values: Any) -> Any:
            return _call_on_text_or_numbers(apply, name, list(values), is_library)

        if hasattr(function, "__patsy_stateful_transform__"):
            return self._stateful_transform(attempt, list(map(_for_numpy, given)))
        if function is np.isnan or function is np.isfinite:
            given = list(map(_for_numpy, given))
        if function is np.where and given and self._gaps(given[:1]).any():
            given[0] = self._condition(given[0])
        if is_library and name in _ARITHMETIC_CALLS:
            given = list(map(_as_counts, given))
        if is_library and name in _GAP_CALLS:
            given[:1] = map(_without_blanks, given[:1])
        result = self._call_around_gaps(attempt, given, name in ("C", "I"))
        if is_library:
            return self._expose_gaps(result, node, name, given)
        self._check_sums(attempt, given, result, name)
        return result

    def _check_sums(
        self, function: Callable[..., Any], given: list[Any], result: Any, name: str
    ) -> None:
        """Warn if the user's function adds booleans, which NumPy does as "or"."""
        counts = list(map(_as_counts, given))
        if sum(map(operator.is_not, counts, given)) < 2 or not self._is_column(result):
            return
        differs = False
        with suppress(Exception):
            as_or, as_sum = (
                pd.Series(values).to_numpy(dtype=float, na_value=np.nan)
                for values in (result, function(*counts))
            )
            differs = bool(((as_sum > as_or) & (as_or > 0)).any())
        if differs:
            warn(
                f"{name}() adds columns of True and False, which NumPy does as 'or'. "
                "To count them, pass x.astype(int); for 'or', write '|'."
            )

    def _expose_gaps(
        self, result: Any, node: ast.Call, name: str, given: list[Any]
    ) -> Any:
        """Catch the calls of pandas and NumPy that hide a gap in their result."""
        if name == "astype" and self._as_labels and holds_text(result):
            # pandas 2 writes "nan", which would pass for the label of one more block.
            return result.mask(self._gaps(given)) if self._is_series(result) else result
        if name in _TEXT_TESTS:
            return self._record_missing(result, [self.value(_text_source(node))])
        if name in _VALUE_TESTS:
            return self._record_missing(result, given[:1] if name == "isin" else given)
        return result

    def _stateful_transform(
        self, function: Callable[..., Any], given: list[Any]
    ) -> Any:
        """Fit center() and its kind to the finite values: one NaN would spoil all."""
        first: Any = given[0] if given else None
        if not self._is_column(first) or first.dtype.kind != "f":
            return self._on_complete_rows(function, given)
        infinite = np.isinf(np.asarray(first))
        given[0] = first + np.where(infinite, np.nan, 0).astype(first.dtype)
        result = self._on_complete_rows(function, given)
        if infinite.any():
            result[infinite] = np.inf
        return result

    def _callee(self, node: ast.expr) -> tuple[Any, str, list[Any], bool]:
        """Return a function, its name, its first arguments, and if a library has it."""
        if isinstance(node, ast.Attribute):
            owner, name = self.value(node.value), node.attr
            if self._is_series(owner):
                return _method(name), name, [owner], True
            function = getattr(owner, name)
        elif isinstance(node, ast.Name) and node.id in self._functions:
            # A column called C or center does not hide the function.
            function, name = self._functions[node.id], node.id
        else:
            function, name = self.value(node), getattr(node, "id", "")
        return function, name, [], is_from_library(function)

    def _call_around_gaps(
        self, function: Callable[..., Any], given: list[Any], is_transparent: bool
    ) -> Any:
        """Call on all rows; or on the complete ones, if one gap spoils every value."""
        try:
            result = function(*given)
        except Exception:
            if not self._gaps(given).any():
                raise
            return self._on_complete_rows(function, given)
        if is_transparent or not _is_all_missing(result):
            return result
        gaps = self._gaps(given)
        is_spoilt = gaps.any() and not gaps.all()
        return self._on_complete_rows(function, given) if is_spoilt else result

    def _on_complete_rows(self, function: Callable[..., Any], given: list[Any]) -> Any:
        known = ~self._gaps(given)
        if known.all():
            return function(*given)
        result = function(*(v[known] if self._is_column(v) else v for v in given))
        if np.shape(result)[:1] != (known.sum(),):
            return result
        table = pd.Series(result) if np.ndim(result) == 1 else pd.DataFrame(result)
        if isinstance(table, pd.Series) and table.dtype == bool:
            table = table.astype("boolean")
        table = table.set_axis(np.flatnonzero(known)).reindex(range(len(known)))
        return table.set_axis(self._index)

    def _is_column(self, value: object) -> bool:
        is_array = isinstance(value, np.ndarray) and value.shape == self._index.shape
        return is_array or self._is_series(value)

    def _is_series(self, value: object) -> bool:
        """Whether a value has an entry for each row, as a lookup table has not."""
        return isinstance(value, pd.Series) and value.index.equals(self._index)

    def _gaps(self, values: list[Any]) -> Bools:
        gaps = np.zeros(len(self._index), dtype=bool)
        for value in filter(self._is_column, values):
            gaps |= is_missing(pd.Series(value, copy=False))
        return gaps


def _as_counts(value: Any) -> Any:
    """Turn a column of True and False into 1 and 0. NumPy would add them as "or"."""
    if not isinstance(value, pd.Series | np.ndarray) or value.dtype.kind != "b":
        return value
    return (
        value.astype(int)
        if isinstance(value.dtype, np.dtype)
        else value.astype("Int64")
    )


def _unary(name: str, value: Any, operand: ast.expr) -> Any:
    """Apply a unary operator, for which 1 and 0 are the same as True and False."""
    if name != "invert":
        return getattr(operator, name)(value if name == "not_" else _as_counts(value))
    if not isinstance(value, pd.Series | np.ndarray) or value.dtype.kind not in "iuf":
        return ~value
    if not pd.Series(value).dropna().isin((0, 1)).all():
        raise FormulaError(
            f"'~' negates True and False, and {show(ast.unparse(operand))} has other "
            "values. Put a comparison in parentheses, as in '~(age > 40)'."
        )
    return 1 - value


def _method(name: str) -> Callable[..., Any]:
    return lambda owner, *args, **options: getattr(owner, name)(*args, **options)


def _text_source(node: ast.Call) -> ast.expr:
    """Return `x` in x.str.contains(...)."""
    match node.func:
        case ast.Attribute(ast.Attribute(source, "str")):
            return source
    return ast.Constant(None)


def _for_numpy(value: Any) -> Any:
    is_nullable = isinstance(value, pd.Series) and not isinstance(value.dtype, np.dtype)
    return numpy_column(value) if is_nullable else value


def _without_blanks(value: Any) -> Any:
    if isinstance(value, pd.Series) and is_text(value):
        return value.mask(is_missing(value) & value.notna().to_numpy())
    return value


def _is_all_missing(result: object) -> bool:
    """Whether a result is NaN throughout."""
    if not isinstance(result, float | np.floating | np.ndarray | pd.Series):
        return False
    if isinstance(result, pd.Series) and result.dtype.kind == "f":
        result = result.to_numpy(dtype=float, na_value=np.nan)
    return bool(np.size(result)) and bool(np.all(pd.isna(result)))


# Numbers held as text, and when an operation reads them as numbers.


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
    is_whole = (
        levels.inferred_type != "floating"
        and (abs(numbers) < 2**53).all()
        and (numbers % 1 == 0).all()
        and "." not in str(levels[0])
    )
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


def _operands(name: str, left: Any, right: Any) -> tuple[Any, Any]:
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


def refuse_stray_text(value: object) -> None:
    """Refuse a column of numbers that entries such as "n/a" or "3,5" turned to text."""
    if isinstance(value, pd.Series) and is_text(value) and holds_text(value):
        texts = [v for v in distinct_values(value)[1] if isinstance(v, str)]
        if any(map(looks_numeric, texts)):
            as_numbers(value, f"Column {show(value.name)}")


def _call_on_text_or_numbers(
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
        return _retry_as_numbers(function, given, numbers)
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


def _retry_as_numbers(
    function: Callable[..., Any], given: list[Any], numbers: list[Any]
) -> Any:
    """Give the user's function the text, as patsy does, and then perhaps the numbers.

    The numbers are tried if the text raises an error, gives a constant or is repeated.
    """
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


def is_from_library(function: object) -> bool:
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
