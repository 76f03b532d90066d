"""Evaluation of a formula's terms on a frame.

Columns are converted and the rows settled before patsy sees them: it rejects nullable
dtypes, lets infinities through, and loses every row to one NaN inside center().
"""

import ast
import builtins
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy

from mtdesign._messages import show
from mtdesign._typing import Bools, Floats
from mtdesign.data.formula import Term, parse_expression, term_name
from mtdesign.data.frames import find_column, get_column, name_rows
from mtdesign.data.scope import capture_scope
from mtdesign.data.values import as_numbers, is_categorical, is_missing, plain_column
from mtdesign.errors import DataError, FormulaError, MtdesignError

_HANDLES_MISSING = re.compile(
    r"\b(fillna|isna|isnull|notna|notnull|isnan|nan_to_num)\b"
)
_KEEP_ROWS = patsy.NAAction(NA_types=[])


@dataclass(frozen=True)
class Categorized:
    """The arguments of a call to C()."""

    data: Any
    contrast: Any = None
    levels: Any = None


class Evaluator:
    """Evaluates formula code on a frame, with the calling user's functions in scope."""

    def __init__(self, frame: pd.DataFrame, eval_env: Any = None) -> None:
        self.frame = frame
        self._scope = patsy.EvalEnvironment([capture_scope(eval_env)])

    def column(self, code: str) -> pd.Series | None:
        """Return the column that `code` names, with or without C()."""
        names = self.inputs(code)
        is_bare = self.plain_name(code) is not None or list(names.values()) == [True]
        return get_column(self.frame, next(iter(names))) if is_bare else None

    def plain_name(self, code: str) -> Any | None:
        """Return the column that `code` names, or None if it computes something."""
        found = find_column(self.frame, code)
        if found is not None:
            return found
        name = _named(parse_expression(code)) if isinstance(code, str) else code
        return None if name is None else get_column(self.frame, name).name

    def inputs(self, code: str) -> dict[str, bool]:
        """Map the columns that `code` reads to whether C() wraps them directly."""
        plain = self.plain_name(code)
        if plain is not None:
            return {plain: False}
        calls = [n for n in ast.walk(parse_expression(code)) if isinstance(n, ast.Call)]
        wrapped = {_named(c.args[0]) for c in calls if c.args and _named(c.func) == "C"}
        found = {}
        for name, quoted in _variables(parse_expression(code)):
            if quoted or not self._is_from_caller(name):
                get_column(self.frame, name)
                found[name] = name in wrapped
        return found

    def _is_from_caller(self, name: str) -> bool:
        if find_column(self.frame, name) is not None:
            return False
        if name not in self._scope.namespace:
            return hasattr(builtins, name)
        # Data outside the frame could not follow its rows when some are dropped.
        shape = getattr(self._scope.namespace[name], "shape", None)
        return not isinstance(shape, tuple) or shape[:1] != (len(self.frame),)

    def missing(self, code: str) -> Iterator[tuple[str, Bools]]:
        """Yield each column whose missing values leave `code` without a value."""
        if self.plain_name(code) is not None or not _HANDLES_MISSING.search(code):
            for name in self.inputs(code):
                yield name, is_missing(get_column(self.frame, name))

    def labels(self, code: str) -> tuple[pd.Series, Categorized | None]:
        """Evaluate a term that labels rows, and return C()'s arguments if it has it."""
        plain = self.plain_name(code)
        if plain is not None:
            return get_column(self.frame, plain), None
        node = parse_expression(code)
        if isinstance(node, ast.Call) and _named(node.func) == "C" and node.args:
            column = self.labels(ast.unparse(node.args[0]))[0]
            node.args[0] = ast.Constant(None)
            with _explained(code):
                return column, self._scope.eval(
                    ast.unparse(node), "", {"C": Categorized}
                )
        present = np.ones(len(self.frame), dtype=bool)
        for _, lost in self.missing(code):
            present &= ~lost
        with _explained(code):
            value = self._scope.eval(code, "", self._namespace([code], present))
            value = [value] * int(present.sum()) if np.isscalar(value) else value
            column = pd.Series(value).set_axis(np.flatnonzero(present))
        if column.dtype == bool:
            column = column.astype("boolean")
        column = column.reindex(range(len(present))).set_axis(self.frame.index)
        return column.rename(code), None

    def numbers(self, code: str, rows: Bools | None, role: str) -> Floats:
        """Evaluate a numeric term on some rows, or on all if `rows` is None."""
        what = f"The {role} {show(code)}"
        plain = self.plain_name(code)
        if plain is not None:
            column = get_column(self.frame, plain)
            return as_numbers(column if rows is None else column[rows], what)
        values, _ = self._build([(f"_as_floats({code})",)], rows, True, code)
        if values.shape[1] != 1:
            raise FormulaError(f"{what} must give one number a row.")
        return values[:, 0]

    def matrix(
        self, terms: Iterable[Term], rows: Bools | None, all_levels: bool = False
    ) -> tuple[Floats, list[tuple[str, str]]]:
        """Return the terms' columns, without an intercept, each with (term, name).

        With `all_levels`, the first categorical term has no reference level.
        """
        terms = list(terms)
        if all(len(t) == 1 and self.plain_name(t[0]) is not None for t in terms):
            space = self._namespace([term[0] for term in terms], rows)
            if len(space) == len(terms) and not any(
                map(is_categorical, space.values())
            ):
                n_rows = len(self.frame) if rows is None else int(rows.sum())
                values = np.empty((n_rows, len(terms)))
                for place, column in enumerate(space.values()):
                    values[:, place] = column
                return values, [(term_name(term),) * 2 for term in terms]
        return self._build(terms, rows, all_levels, " + ".join(map(term_name, terms)))

    def _build(
        self, terms: list[Term], rows: Bools | None, all_levels: bool, text: str
    ) -> tuple[Floats, list[tuple[str, str]]]:
        def factor(code: str) -> Any:
            is_name = find_column(self.frame, code) is not None
            return patsy.LookupFactor(code) if is_name else patsy.EvalFactor(code)

        namespace = self._namespace([code for term in terms for code in term], rows)
        namespace["_as_floats"] = lambda values: np.asarray(values, dtype=float)
        parsed = {patsy.Term(list(map(factor, term))): term for term in terms}
        description = patsy.ModelDesc(
            [], [patsy.INTERCEPT] * (not all_levels) + [*parsed]
        )
        with _explained(text), np.errstate(all="ignore"):
            built = patsy.dmatrix(description, namespace, self._scope, _KEEP_ROWS)
        info = built.design_info
        places, names = [], []
        for term, codes in parsed.items():
            for place in range(built.shape[1])[info.term_slices[term]]:
                places.append(place)
                names.append((term_name(codes), info.column_names[place]))
        values = np.asarray(built)[:, places]
        for (term, _), bad in zip(names, ~np.isfinite(values).T, strict=True):
            if bad.any():
                where = bad if rows is None else np.flatnonzero(rows)[bad]
                raise DataError(
                    f"{show(text if len(terms) == 1 else term)} is infinite or "
                    f"undefined in {name_rows(self.frame, where)}. Change the "
                    "transform, or set its input to NaN there."
                )
        return values, names

    def _namespace(self, codes: list[str], rows: Bools | None) -> dict[str, Any]:
        """Convert the columns that `codes` read, on the chosen rows."""
        wanted: dict[str, bool] = {}
        for code in codes:
            is_name = find_column(self.frame, code) is not None
            for name, wrapped in (
                {code: False} if is_name else self.inputs(code)
            ).items():
                wanted[name] = wanted.get(name, True) and wrapped
        bare = {self.plain_name(code) for code in codes}
        namespace = {}
        for name, wrapped in wanted.items():
            column = get_column(self.frame, name)
            column = plain_column(column if rows is None else column[rows], wrapped)
            if column.dtype.kind in "Mm" and column.name in bare:
                column = (column - column.min()) / pd.Timedelta(days=1)
            if is_categorical(column) and (wrapped or column.name in bare):
                _check_level_count(column)
            namespace[name] = column.reset_index(drop=True)
        return namespace


def _check_level_count(column: pd.Series) -> None:
    n_levels = len(column.cat.categories)
    if n_levels > max(50, min(len(column) / 3, 5000)):
        raise DataError(
            f"The covariate {show(column.name)} has {n_levels:,} categories in "
            f"{len(column):,} rows, too many to give each a column. Group them, make "
            "it numeric, or put it in block() if it identifies the blocks."
        )


def _named(node: ast.expr) -> str | None:
    """Return the name in a bare `name` or `Q("name")`."""
    match node:
        case ast.Name(id=name):
            return name
        case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))]):
            return name
    return None


def _variables(node: ast.AST) -> Iterator[tuple[str, bool]]:
    """Yield the names read as values, each with whether Q() quotes it."""
    name = _named(node) if isinstance(node, ast.expr) else None
    if name is not None:
        yield name, isinstance(node, ast.Call)
        return
    own = {a.arg for a in node.args.args} if isinstance(node, ast.Lambda) else set()
    for child in ast.iter_child_nodes(node):
        if not (isinstance(child, ast.Name) and child is getattr(node, "func", None)):
            yield from (found for found in _variables(child) if found[0] not in own)


@contextmanager
def _explained(code: str) -> Iterator[None]:
    """Report any failure of the user's code as a fault in that term."""
    try:
        yield
    except MtdesignError:
        raise
    except Exception as error:
        reason = getattr(error, "message", error)
        raise FormulaError(f"{show(code)} cannot be evaluated: {reason}") from error
