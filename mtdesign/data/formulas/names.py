"""What the names in an expression refer to: columns, or the user's own variables."""

import ast
import builtins
from collections.abc import Hashable, Iterator, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from mtdesign._messages import caller_depth, show
from mtdesign._typing import Bools
from mtdesign.data.tables.frames import find_column, get_column
from mtdesign.data.tables.values import extreme_places
from mtdesign.errors import FormulaError, OptionError

# What `eval_env=` takes: see `capture_scope`.
EvalEnv: TypeAlias = int | Mapping[str, Any] | patsy.EvalEnvironment | None

_PATSY_NAMES = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}
_OWN_SCOPE = (ast.Lambda, ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)
# Methods that search or summarize a variable, so that its rows need not be the data's.
_LOOKUPS = {
    *("digitize", "get", "iloc", "index", "interp", "isin", "loc", "map", "max"),
    *("mean", "median", "min", "quantile", "reindex", "replace", "searchsorted"),
    *("std", "take", "to_dict"),
}


def capture_scope(eval_env: EvalEnv = None) -> Mapping[str, Any]:
    """Return the names in reach of a formula, as a mapping that cannot be pickled.

    `eval_env` is a depth counted from the user's call, where -1 is no scope at all; a
    `patsy.EvalEnvironment`; or a mapping.
    """
    depth = 0 if eval_env is None else eval_env
    if isinstance(eval_env, patsy.EvalEnvironment):
        found = eval_env
    elif isinstance(eval_env, Mapping):
        found = patsy.EvalEnvironment([dict(eval_env)])
    elif not isinstance(depth, int | np.integer) or depth < -1:
        raise OptionError(
            "eval_env must be a depth such as 0 or 1, a patsy.EvalEnvironment or a "
            f"mapping of names to values, not {show(eval_env)}."
        )
    elif depth == -1:
        found = patsy.EvalEnvironment([])
    else:
        try:
            found = patsy.EvalEnvironment.capture(caller_depth() + int(depth))
        except (ValueError, AttributeError):
            raise OptionError(
                f"eval_env={depth} is deeper than the calls that led here. _Use a "
                "smaller depth, or a mapping of names to values."
            ) from None
    return found.with_outer_namespace({"np": np, **_PATSY_NAMES}).namespace


class _Use(NamedTuple):
    """One reading of a value: a bare name or a call to Q(), and the node around it."""

    node: ast.Name | ast.Call
    parent: ast.AST | None


class Namespace(NamedTuple):
    """The user's variables that an expression names, and each name's column."""

    variables: dict[str, Any]
    columns: dict[Any, Hashable]


class Names:
    """Finds a name among the frame's columns first, and then in the user's scope."""

    def __init__(self, frame: pd.DataFrame, eval_env: EvalEnv) -> None:
        self._frame, self._scope = frame, capture_scope(eval_env)

    def spelt(self, node: ast.AST) -> Any | None:
        """Return the name in a bare `name`, `Q("name")` or `Q(variable)`."""
        match node:
            case ast.Name(id=name) | ast.Call(
                ast.Name(id="Q"), [ast.Constant(value=name)]
            ):
                return name
            case ast.Call(ast.Name(id="Q"), [inner]):
                code = ast.unparse(inner)
                try:
                    return eval(code, self._variables(inner))
                except Exception as error:
                    raise FormulaError(
                        f"Q({code}) cannot be evaluated: {error}. Put a column's name "
                        'in quotes, as in Q("my column").'
                    ) from None
        return None

    def columns(self, node: ast.expr) -> dict[Hashable, bool]:
        """Map the columns that are read to whether only C() reads them."""
        found: dict[Hashable, bool] = {}
        for use in _uses(node):
            if not self._is_variable(use.node):
                name = get_column(self._frame, self.spelt(use.node)).name
                found[name] = found.get(name, True) and is_call(use.parent, "C")
        return found

    def namespace(self, node: ast.expr) -> Namespace:
        read = [
            self.spelt(u.node) for u in _uses(node) if not self._is_variable(u.node)
        ]
        columns = {name: find_column(self._frame, name) for name in read}
        return Namespace(self._variables(node), columns)

    def _variables(self, node: ast.AST) -> dict[str, Any]:
        names = {part.id for part in ast.walk(node) if isinstance(part, ast.Name)}
        return {name: self._scope[name] for name in names if name in self._scope}

    def _is_variable(self, node: ast.AST) -> bool:
        return (
            isinstance(node, ast.Name)
            and find_column(self._frame, node.id) is None
            and (node.id in self._scope or hasattr(builtins, node.id))
        )

    def check_outside_data(self, code: str, node: ast.expr) -> None:
        """Refuse a variable with an entry a row, unless its rows are surely the data's.

        Sorting by id, a subset or a join moves the frame's rows and not the variable's.
        """
        index = self._frame.index
        is_in_place = isinstance(index, pd.RangeIndex) and index.equals(
            pd.RangeIndex(len(index))
        )
        for use in _uses(node):
            if not self._is_variable(use.node) or _is_lookup(use):
                continue
            name = str(self.spelt(use.node))
            value: Any = self._scope.get(name)
            if isinstance(value, pd.Series | pd.DataFrame):
                is_safe = value.index.equals(index)
            else:
                is_safe = is_in_place and bool(self.columns(node))
            has_rows = isinstance(value, np.ndarray | pd.Series | pd.DataFrame)
            if has_rows and value.shape[:1] == index.shape and not is_safe:
                raise FormulaError(
                    f"The data have no column {show(name)}, and the rows of the "
                    f"variable of that name in {show(code)} cannot be matched to "
                    "theirs. Add it to the data as a column."
                )

    def is_arithmetic(self, node: ast.expr) -> bool:
        """Whether only operators and NumPy's elementwise functions are applied."""
        match node:
            case ast.BinOp(left, _, right):
                return self.is_arithmetic(left) and self.is_arithmetic(right)
            case ast.UnaryOp(_, inner) | ast.Call(
                ast.Name(id="I" | "center" | "standardize" | "scale"), [inner]
            ):
                return self.is_arithmetic(inner)
            case ast.Call(ast.Name(id=name) | ast.Attribute(attr=name), args) if (
                isinstance(getattr(np, name, None), np.ufunc) and args
            ):
                return all(map(self.is_arithmetic, args))
        return isinstance(node, ast.Name | ast.Constant) or is_call(node, "Q")


def _is_lookup(use: _Use) -> bool:
    """Whether a variable is searched, as in id.map(table), or left to a function."""
    match use.parent:
        case ast.Subscript(value=table, slice=key) if table is use.node:
            return not isinstance(key, ast.Constant)
        case ast.Attribute(attr=name) | ast.Call(func=ast.Attribute(attr=name)):
            return name in _LOOKUPS
        case ast.Call(func=ast.Name(id=name)):
            return name not in ("I", "C", "center", "standardize", "scale")
    return isinstance(use.parent, ast.keyword)


def is_call(node: ast.AST | None, name: str) -> bool:
    """Whether `node` calls the function `name` with an argument."""
    match node:
        case ast.Call(func=ast.Name(id=called), args=[_, *_]):
            return called == name
    return False


def has_own_scope(node: ast.AST) -> bool:
    return isinstance(node, _OWN_SCOPE)


def _uses(node: ast.AST, parent: ast.AST | None = None) -> Iterator[_Use]:
    """Yield the values read, leaving out functions called and names bound inside."""
    if isinstance(node, ast.Name) or (
        isinstance(node, ast.Call) and is_call(node, "Q")
    ):
        yield _Use(node, parent)
        return
    bound = _bound_names(node) if has_own_scope(node) else set()
    for child in ast.iter_child_nodes(node):
        if isinstance(child, ast.Name) and child is getattr(node, "func", None):
            continue
        for use in _uses(child, node):
            if getattr(use.node, "id", None) not in bound:
                yield use


def _bound_names(node: ast.AST) -> set[str]:
    inside = list(ast.walk(node))
    return {n.arg for n in inside if isinstance(n, ast.arg)} | {
        n.id for n in inside if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)
    }


class OutsideData:
    """The gaps in tables that an expression reads from the user's scope, as in df.y.

    These are the Series and frames among `variables` that have the rows of `index`.
    Of a frame, only the columns among `words` count, or all if it has none of them.

    Attributes
    ----------
    gaps
        For each of their columns that has gaps, the rows of `index` where it does.
    """

    def __init__(
        self, variables: Mapping[str, Any], index: pd.Index, words: set[str]
    ) -> None:
        self._variables = variables
        self._columns: dict[str, list[Hashable]] = {}
        self.gaps: dict[Hashable, Bools] = {}
        for name, table in variables.items():
            if not _has_rows(table, index):
                continue
            lacking = pd.DataFrame(table).isna()
            named = lacking.columns.isin(words)
            lacking = lacking.loc[:, named] if named.any() else lacking
            if not table.index.equals(index):
                lacking = lacking.reindex(index)
            for column, rows in lacking.loc[:, lacking.any()].items():
                self._columns.setdefault(name, []).append(column)
                label = name if table.ndim == 1 else f"{name}.{column}"
                self.gaps[label] = rows.to_numpy(dtype=bool)

    def filled(self) -> Iterator[dict[str, Any]]:
        """Yield the variables with their gaps filled by a low value, then a high."""
        for is_high in (False, True):
            variables = dict(self._variables)
            for name, columns in self._columns.items():
                table = variables[name].copy()
                if table.ndim == 1:
                    table = _filled(table, is_high)
                else:
                    for place in table.columns.get_indexer_for(columns):
                        table.isetitem(place, _filled(table.iloc[:, place], is_high))
                variables[name] = table
            yield variables


def _has_rows(table: object, index: pd.Index) -> bool:
    return isinstance(table, pd.Series | pd.DataFrame) and (
        table.index.equals(index)
        or (table.index.is_unique and bool(index.isin(table.index).all()))
    )


def _filled(column: pd.Series, is_high: bool) -> pd.Series:
    known = column.dropna()
    if known.empty:
        return column
    lowest, highest = extreme_places(known)
    donor = known.iloc[[highest if is_high else lowest]]
    return column.where(column.notna(), donor.repeat(len(column)).array)
