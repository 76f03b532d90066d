"""Which formulas from a saved design may be evaluated without being trusted.

A formula is Python. One that came from a file is read here first, against the frame
that it is about to be evaluated on, and passes only if every part of it is a column, a
literal, an operator or a pure function from the tables below. It then runs in a scope
that holds those functions alone. The rules also bound its time and memory: Python's
integers and text grow without limit, and so do patsy's interactions.
"""

import ast
import datetime
import math
import operator
from collections import Counter
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy.builtins
import patsy.parse_formula

from mtdesign._messages import show
from mtdesign.data.formulas.evaluator import Evaluator
from mtdesign.data.formulas.parsing import Term, parse_expression, parse_terms
from mtdesign.data.tables.frames import find_column, get_column
from mtdesign.data.tables.values import distinct_values, is_categorical, looks_numeric
from mtdesign.errors import FormulaError

_LONGEST_FORMULA, _LONGEST_TERM, _LONGEST_TEXT, _DEEPEST = 10_000, 500, 60, 40
# The most terms, and the most columns that their categories may expand to.
_WIDEST = 1000
# Those columns may hold this many values, and so many more for each of the frame's.
_FREE_CELLS, _CELLS_A_VALUE = 2**23, 20
# The most operations on a column. patsy standardizes row by row, so that counts more.
_MOST_STEPS, _STEPS_TO_STANDARDIZE = 3000, 12
# The most bins, knots or decimals, and the most bits in one of Python's integers.
_LARGEST_COUNT, _MOST_BITS = 100, 400
# The most texts that one term may join, and that all terms may make; how often they may
# read one column of text; and the most characters in the names of their columns.
_MOST_JOINED, _MOST_TEXTS, _MOST_READS, _LONGEST_NAMES = 8, 24, 32, 2**22


class UntrustedFormulaError(FormulaError):
    """A formula from a file is outside the allow-list."""


class _Signature(NamedTuple):
    """What a function may be given, and whether it returns numbers.

    The first `n_values` arguments, a method's owner among them, and any keyword in
    `values`, may be expressions. Those after them, named by `options`, must be
    literals. `gives` is "numbers", "labels", "same" for what it was given, or "one"
    for a single number.
    """

    n_values: int = 1
    gives: str = "same"
    options: tuple[str, ...] = ()
    values: tuple[str, ...] = ()


def _each(names: str, signature: _Signature, prefix: str = "") -> dict[str, _Signature]:
    return {prefix + name: signature for name in names.split()}


_NUMERIC, _STATISTIC = _Signature(gives="numbers"), _Signature(gives="one")
_FUNCTIONS = {
    **_each("I abs", _Signature()),
    **_each("abs absolute floor ceil trunc sign", _Signature(), "np."),
    **_each("log log1p log2 log10 exp expm1 sqrt cbrt isnan isfinite", _NUMERIC, "np."),
    **_each("sin cos tan tanh arctan arcsinh", _NUMERIC, "np."),
    **_each("mean median std", _STATISTIC, "np."),
    **_each("minimum maximum fmin fmax", _Signature(2), "np."),
    **_each("clip where", _Signature(3), "np."),
    **_each(
        "standardize scale", _Signature(1, "numbers", ("center", "rescale", "ddof"))
    ),
    "center": _NUMERIC,
    "np.round": _Signature(options=("decimals",)),
    "np.digitize": _Signature(1, "numbers", ("bins", "right")),
    "pd.cut": _Signature(1, "labels", ("bins", "right", "labels", "include_lowest")),
    "pd.qcut": _Signature(1, "labels", ("q", "labels", "duplicates")),
}
# These give categories or several columns, which nothing else may be applied to.
_OUTERMOST = {
    "C": _Signature(1, "same", ("contrast", "levels")),
    "bs": _Signature(1, "numbers", ("df", "knots", "degree", "include_intercept")),
    **_each("cr cc", _Signature(1, "numbers", ("df", "knots"))),
}
_CONTRASTS = ("Treatment", "Sum")
_METHODS = {
    "abs": _Signature(),
    **_each("isna notna isnull notnull", _NUMERIC),
    **_each("min max mean median", _STATISTIC),
    **_each("lower upper strip", _Signature(gives="labels"), "str."),
    "std": _Signature(1, "one", ("ddof",)),
    "quantile": _Signature(1, "one", ("q",)),
    "round": _Signature(options=("decimals",)),
    "rank": _Signature(1, "numbers", ("method", "ascending", "pct")),
    "isin": _Signature(1, "numbers", ("values",)),
    "between": _Signature(3, "numbers", ("inclusive",)),
    "fillna": _Signature(2),
    "where": _Signature(3),
    "clip": _Signature(3, values=("lower", "upper")),
}
_DATE_PARTS = {"year", "quarter", "month", "day", "dayofweek", "hour", "days"}
_TYPES: dict[str, type] = {"float": float, "int": int, "bool": bool, "str": str}
_SCOPE = {
    "np": np,
    "pd": pd,
    "abs": abs,
    **_TYPES,
    **{
        name: getattr(patsy.builtins, name)
        for name in [*_FUNCTIONS, *_OUTERMOST, *_CONTRASTS]
        if name in patsy.builtins.__all__
    },
}
_NUMBER_KINDS = "biufMm"
_ON_NUMBERS = (ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.BitAnd, ast.BitOr)
_COMPARISONS = (ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE)
_FOLDED = {ast.Add: operator.add, ast.Sub: operator.sub, ast.Div: operator.truediv}


def allowed_terms(frame: pd.DataFrame, on: Any) -> tuple[Evaluator, tuple[Term, ...]]:
    """Read a file's formula or list of columns, or refuse it, evaluating nothing."""
    terms = _bounded_terms(frame, on)
    _check_terms(frame, terms, on)
    return Evaluator(frame, _SCOPE), terms


def check_together(frame: pd.DataFrame, formulas: list[Any]) -> None:
    """Refuse a file's formulas if they cost more together than one may."""
    check_total_length(formulas)
    terms = tuple(term for on in formulas for term in _bounded_terms(frame, on))
    _check_terms(frame, terms, formulas)


def check_total_length(formulas: Sequence[object]) -> None:
    """Refuse a file's formulas if reading them all would take long."""
    if sum(len(str(on)) for on in formulas) > 5 * _LONGEST_FORMULA:
        raise refusal(formulas[0], "with the others like it, it is too long")


def check_expansion(evaluator: Evaluator, terms: tuple[Term, ...], on: object) -> None:
    """Refuse allowed terms whose categories would give too many columns."""
    codes = {code for term in terms for code in term}
    widths = {code: _width(evaluator, code) for code in codes}
    sizes = [math.prod(widths[code] for code in term) for term in terms]
    _check_width(evaluator.frame, on, sum(sizes))
    # Each column is named after its categories.
    longest = {code: _longest_label(evaluator.column(code)) for code in codes}
    names = (sum(len(str(code)) + longest[code] for code in term) for term in terms)
    if sum(map(operator.mul, sizes, names)) > _LONGEST_NAMES:
        raise refusal(on, "its labels are too long")


def named_columns(frame: pd.DataFrame, on: Any) -> tuple[list[Any], set[Any]]:
    """Find the columns that are terms as they stand, and those that terms compute on.

    Nothing is evaluated, so this is safe with any formula. In the first list, a term
    that is not a column, bare or inside C(), has None.
    """
    try:
        terms = () if on is None else _bounded_terms(frame, on)
    except FormulaError:
        return [None], set()
    plain, computed = [], set()
    for code in (code for term in terms for code in term):
        name, names = (
            (code, []) if find_column(frame, code) is not None else _spelt_in(code)
        )
        plain.append(None if name is None else find_column(frame, name))
        computed |= {find_column(frame, name) for name in names} - {None}
    return plain, computed


def refusal(formula: object, reason: str) -> UntrustedFormulaError:
    text = show(formula)
    text = text if len(text) <= 200 else f"{text[:200]}..."
    return UntrustedFormulaError(
        f"The saved design's formula {text} was not evaluated: {reason}. A formula is "
        "Python, and can do anything that a program can. If you wrote this one, or "
        "have read it in design.record and trust it, pass trust=True to load_design() "
        "or Design.from_record()."
    )


def _spelt_in(code: Any) -> tuple[Any, list[Any]]:
    """Return the one name that the code is, or else the names that it holds."""
    try:
        node = parse_expression(code)
    except (ValueError, MemoryError, RecursionError):
        return None, []
    match node:
        case ast.Call(ast.Name(id="C"), [inner], []):
            node = inner
    if (name := _name_of(node)) is not None:
        return name, []
    return None, [n for n in map(_name_of, ast.walk(node)) if n is not None]


def _name_of(node: ast.AST) -> str | int | None:
    match node:
        case ast.Name(id=name) | ast.Call(
            ast.Name(id="Q"), [ast.Constant(value=str() | int() as name)], []
        ):
            return name
    return None


def _bounded_terms(frame: pd.DataFrame, on: Any) -> tuple[Term, ...]:
    if not isinstance(on, str):
        if isinstance(on, list | tuple) and len(on) > max(_WIDEST, frame.shape[1]):
            raise refusal(on, "it has too many terms")
        return parse_terms(on)
    if find_column(frame, on) is not None:
        return ((on,),)
    if len(on) > _LONGEST_FORMULA:
        raise refusal(on, "it is too long")
    try:
        n_terms = _most_terms(patsy.parse_formula.parse_formula(on))
    except Exception:  # patsy lets the tokenizer's own errors through.
        raise refusal(on, "it is not a column, and cannot be read as terms") from None
    if n_terms > _WIDEST:
        raise refusal(on, "it may expand to too many terms")
    return parse_terms(on)


def _most_terms(node: Any) -> int:
    """Bound the terms in a parsed formula before patsy multiplies them out."""
    sizes = [_most_terms(part) for part in node.args]
    if node.type == "**":
        power = min(int(node.args[1].token.extra), sizes[0])
        size = sum(math.comb(sizes[0], k + 1) for k in range(min(power, 12)))
    elif node.type in ("*", ":", "/"):
        size = math.prod(sizes) + sum(sizes) * (node.type != ":")
    else:
        size = sum(sizes)
    return min(max(size, 1), _WIDEST + 1)


def _check_terms(frame: pd.DataFrame, terms: tuple[Term, ...], on: object) -> None:
    uses = Counter(code for term in terms for code in term)
    _check_width(frame, on, max(len(terms), len(uses)))
    costs = {code: _ExpressionCheck(frame, code).check() for code in uses}
    _check_width(frame, on, sum(cost.columns for cost in costs.values()))
    steps = uses.total() + sum(cost.steps for cost in costs.values())
    if steps > _MOST_STEPS + frame.shape[1] or not _has_room(frame, steps):
        raise refusal(on, "it would take too many steps")
    reads = Counter(name for code in uses.elements() for name in costs[code].reads)
    texts = sum(cost.texts for cost in costs.values())
    if texts > _MOST_TEXTS or max(reads.values(), default=0) > _MOST_READS:
        raise refusal(on, "it would make too much text")


def _has_room(frame: pd.DataFrame, n_columns: int) -> bool:
    return n_columns * len(frame) <= _FREE_CELLS + _CELLS_A_VALUE * frame.size


def _check_width(frame: pd.DataFrame, on: object, width: int) -> None:
    if width > max(_WIDEST, frame.shape[1]) or not _has_room(frame, width):
        raise refusal(on, "it would make too many columns")


def _longest_label(column: pd.Series | None) -> int:
    if column is None or column.dtype.kind in _NUMBER_KINDS:
        return 0
    return max(map(len, map(str, distinct_values(column)[1])), default=0)


def _width(evaluator: Evaluator, code: str) -> int:
    """Bound the columns of one factor, which has one for each category."""
    column = evaluator.column(code)
    if column is None:
        return _most_basis_columns(parse_expression(code))
    is_wrapped = find_column(evaluator.frame, code) is None and (
        _callee(parse_expression(code)) == "C"
    )
    if column.dtype.kind in "iufMm" and not is_wrapped:
        return 1
    values = distinct_values(column)[1]
    if is_wrapped:
        return max(len(values) + code.count(","), 2)
    is_measure = evaluator.plain_name(code) is not None and all(
        looks_numeric(value) or isinstance(value, datetime.date) for value in values
    )
    if is_measure and not (is_categorical(column) or values.inferred_type == "boolean"):
        return 1
    return max(len(values), 2)


def _most_basis_columns(node: ast.expr) -> int:
    """Bound a spline's columns by its degrees of freedom, its degree and its knots."""
    assert isinstance(node, ast.Call)
    options = [*node.args[1:], *(word.value for word in node.keywords)]
    sizes = (
        len(option.elts)
        if isinstance(option, ast.List | ast.Tuple)
        else _constant(option)
        for option in options
    )
    return 4 + int(sum(abs(size) for size in sizes if size < math.inf))


def _callee(node: ast.expr) -> str | None:
    """Name the function that a node calls, as "center" or "np.log"."""
    match node:
        case ast.Call(ast.Name(id=name)):
            return name
        case ast.Call(ast.Attribute(ast.Name(id="np" | "pd" as module), name)):
            return f"{module}.{name}"
    return None


class _Value(NamedTuple):
    """What is known of a result: if it is numbers, and how far it can have grown.

    `bits` bounds any of Python's integers in it. A column counts as one bit, since its
    numbers have a fixed width.
    """

    is_number: bool
    bits: float = 1
    n_joined: int = 1


class _Cost(NamedTuple):
    """A factor's columns and operations, the texts it makes, and those it reads."""

    columns: int
    steps: int
    texts: int
    reads: list[Hashable]


def _merged(values: list[_Value]) -> _Value:
    kinds, bits, joins = zip(*values, strict=True)
    return _Value(all(kinds), max(bits), max(joins))


class _ExpressionCheck:
    """A walk through one expression, which refuses the first part not allowed."""

    def __init__(self, frame: pd.DataFrame, code: Any) -> None:
        self._frame, self._code = frame, code
        self._columns: set[Hashable] = set()
        self._functions: set[str] = set()
        self._text_reads: list[Hashable] = []
        self._steps = 0

    def check(self) -> _Cost:
        if find_column(self._frame, self._code) is not None:
            self._column(self._code)
            return _Cost(1, 0, 0, self._text_reads)
        if len(str(self._code)) > _LONGEST_TERM:
            raise self._refusal("it is too long")
        try:
            node = parse_expression(self._code)
        except (ValueError, MemoryError, RecursionError):
            raise self._refusal("it is neither a column nor an expression") from None
        if (name := _name_of(node)) is not None:
            # Trust would not supply a lacking column, so it is not advised.
            get_column(self._frame, name)
        if _depth(node) > _DEEPEST:
            raise self._refusal("it is nested too deeply")
        if isinstance(node, ast.Call) and (name := _callee(node)) in _OUTERMOST:
            self._functions.add(name)
            value = self._arguments(node, node.args, _OUTERMOST[name])
            more_columns = 0 if name == "C" else _most_basis_columns(node)
            is_made = _name_of(node.args[0]) is None
        else:
            value, more_columns = self._value(node), 0
            is_made = _name_of(node) is None
        # A column hides a module or a type of its name, and a function only if read.
        for name in self._functions:
            is_called = name not in ("np", "pd", *_TYPES, *_CONTRASTS)
            if find_column(self._frame, name) is not None and (
                name in self._columns or not is_called
            ):
                raise self._refusal(f"{show(name)} is also the name of a column")
        texts = value.n_joined * (is_made and not value.is_number)
        return _Cost(1 + more_columns, self._steps, texts, self._text_reads)

    def _refusal(self, reason: str) -> UntrustedFormulaError:
        return refusal(self._code, reason)

    def _unlisted(self, node: ast.AST) -> UntrustedFormulaError:
        return self._refusal(f"{show(ast.unparse(node))} is not on the allow-list")

    def _value(self, node: ast.expr) -> _Value:
        self._steps += isinstance(node, ast.Call | ast.BinOp | ast.Compare)
        if _callee(node) in ("standardize", "scale"):
            self._steps += _STEPS_TO_STANDARDIZE
        value = self._read(node)
        if value.bits > _MOST_BITS:
            raise self._refusal("it may make too large a number")
        return value

    def _read(self, node: ast.expr) -> _Value:
        if (name := _name_of(node)) is not None:
            self._functions |= {"Q"} if isinstance(node, ast.Call) else set()
            return self._column(name)
        match node:
            case ast.Constant(value=int(number)):
                return _Value(True, max(number.bit_length(), 1))
            case ast.Constant(value=float()):
                return _Value(True)
            case ast.Constant(value=str(text)) if len(text) <= _LONGEST_TEXT:
                return _Value(False)
            case ast.Attribute(ast.Name(id="np"), "nan" | "inf" | "pi" | "e"):
                self._functions.add("np")
                return _Value(True)
            case ast.Attribute(ast.Attribute(dates, "dt"), part) if part in _DATE_PARTS:
                return self._value(dates)._replace(is_number=True)
            case ast.UnaryOp(ast.UAdd() | ast.USub() | ast.Invert(), inner):
                return self._value(inner)
            case ast.Compare(left, [op], [right]) if isinstance(op, _COMPARISONS):
                self._value(left), self._value(right)
                return _Value(True)
            case ast.BinOp():
                return self._arithmetic(node)
            case ast.Call():
                return self._call(node)
        raise self._unlisted(node)

    def _column(self, name: Hashable) -> _Value:
        if find_column(self._frame, name) is None:
            raise self._refusal(f"the data have no column {show(name)}")
        self._columns.add(name)
        column = get_column(self._frame, name)
        is_number = column.dtype.kind in _NUMBER_KINDS
        self._text_reads += [] if is_number else [column.name]
        return _Value(is_number)

    def _arithmetic(self, node: ast.BinOp) -> _Value:
        if isinstance(node.op, ast.Pow):
            return self._power(node.left, node.right)
        sides = [self._value(node.left), self._value(node.right)]
        result = _merged(sides)
        if isinstance(node.op, ast.Mult):
            result = result._replace(bits=sum(side.bits for side in sides))
        if isinstance(node.op, _ON_NUMBERS):
            return self._numbers(result)
        if not isinstance(node.op, ast.Add | ast.Sub):
            raise self._unlisted(node)
        if result.is_number:
            return result._replace(bits=result.bits + 1)
        n_joined = sum(side.n_joined for side in sides)
        if n_joined > _MOST_JOINED:
            raise self._refusal("it joins too many texts")
        return result._replace(n_joined=n_joined)

    def _numbers(self, value: _Value) -> _Value:
        # Text times a number repeats the text, and text % a number can pad it. The
        # largest of some texts may be a long one, which every row would then repeat.
        if not value.is_number:
            raise self._refusal("it does arithmetic on values not stored as numbers")
        return value

    def _power(self, base: ast.expr, exponent: ast.expr) -> _Value:
        """Allow small fixed powers, and those that NumPy takes in a fixed width."""
        sides = [self._value(base), self._value(exponent)]
        result = self._numbers(_merged(sides))
        if (power := abs(_constant(exponent))) < math.inf:
            return result._replace(bits=sides[0].bits * max(power, 1))
        is_narrow = _name_of(base) is not None or abs(_constant(base)) < 2**31
        if _name_of(exponent) is None or not is_narrow:
            raise self._refusal("it may raise a number to too high a power")
        return result

    def _call(self, node: ast.Call) -> _Value:
        name = _callee(node)
        if name is not None:
            self._functions.add(name.partition(".")[0])
        if name in _FUNCTIONS:
            return self._arguments(node, node.args, _FUNCTIONS[name])
        match name, node.func, node.args, node.keywords:
            case "np.power", _, [base, exponent], []:
                return self._power(base, exponent)
            case "np.square", _, [base], []:
                return self._power(base, ast.Constant(2))
            case None, ast.Attribute(owner, "astype"), [ast.Name(id=kind)], [] if (
                kind in _TYPES
            ):
                self._functions.add(kind)
                value = self._value(owner)
                if kind == "str" and not (value.is_number or _name_of(owner)):
                    # NumPy would make each text as wide as the longest.
                    raise self._unlisted(node)
                return value._replace(is_number=kind != "str")
            case None, ast.Attribute(ast.Attribute(owner, "str"), method), given, _ if (
                f"str.{method}" in _METHODS
            ):
                return self._arguments(node, [owner, *given], _METHODS[f"str.{method}"])
            case None, ast.Attribute(owner, method), given, _ if method in _METHODS:
                return self._arguments(node, [owner, *given], _METHODS[method])
        raise self._unlisted(node.func)

    def _contrast_options(self, option: ast.expr) -> list[ast.expr]:
        """Return a contrast's own options, as in Treatment('low'), or else this one."""
        match option:
            case ast.Name(id=name) if name in _CONTRASTS:
                self._functions.add(name)
                return []
            case ast.Call(ast.Name(id=name), given, words) if name in _CONTRASTS:
                self._functions.add(name)
                return [*given, *(word.value for word in words)]
        return [option]

    def _arguments(
        self, node: ast.Call, given: list[ast.expr], signature: _Signature
    ) -> _Value:
        values, options = given[: signature.n_values], given[signature.n_values :]
        is_known = bool(values) and len(options) <= len(signature.options)
        for word in node.keywords:
            (values if word.arg in signature.values else options).append(word.value)
            is_known &= word.arg in (*signature.values, *signature.options)
        if _callee(node) == "C":
            options = [
                part for option in options for part in self._contrast_options(option)
            ]
        if not (is_known and all(map(_is_option, options))):
            raise self._unlisted(node)
        if any("np." in ast.unparse(option) for option in options):
            self._functions.add("np")
        result = _merged(list(map(self._value, values)))
        if signature.gives == "same":
            return result
        if signature.gives == "one":
            return self._numbers(result)._replace(bits=max(result.bits, 64))
        return result._replace(is_number=signature.gives == "numbers")


def _is_option(node: ast.expr) -> bool:
    """Whether a node is a small literal, or a list of literals."""
    if isinstance(node, ast.List | ast.Tuple):
        return all(
            _is_label(item)
            or _constant(item) < math.inf
            or ast.unparse(item) in ("np.inf", "-np.inf")
            for item in node.elts
        )
    return _is_label(node) or abs(_constant(node)) <= _LARGEST_COUNT


def _is_label(node: ast.expr) -> bool:
    if not isinstance(node, ast.Constant):
        return False
    text = node.value
    return text is None or (isinstance(text, str) and len(text) <= _LONGEST_TEXT)


def _constant(node: ast.expr) -> float:
    """Work out a literal number such as -1 / 3. Anything else counts as infinite."""
    try:
        match node:
            case ast.Constant(value=int() | float() as number):
                return float(number)
            case ast.UnaryOp(ast.USub(), inner):
                size = _constant(inner)
                return -size if size < math.inf else size
            case ast.BinOp(left, op, right) if type(op) in _FOLDED:
                sides = _constant(left), _constant(right)
                # Larger integers would not be added exactly here, as they are later.
                if max(map(abs, sides)) < 2**31:
                    return _FOLDED[type(op)](*sides)
    except ArithmeticError:
        pass
    return math.inf


def _depth(node: ast.AST) -> int:
    level, depth = [node], 0
    while level:
        level = [child for part in level for child in ast.iter_child_nodes(part)]
        depth += 1
    return depth
