"""An expression's result: a value for each row of the frame, and which are missing."""

import ast
import itertools
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mtdesign._messages import collect_warnings, show
from mtdesign._typing import Bools
from mtdesign.data.formulas.names import Namespace
from mtdesign.data.formulas.numerals import makes_labels, refuse_stray_text
from mtdesign.data.formulas.operations import Run
from mtdesign.data.tables.frames import empty_rows
from mtdesign.data.tables.values import is_missing, numpy_column
from mtdesign.errors import DataError, FormulaError, MtdesignError

# Every combination of answers to this many doubtful comparisons is tried.
_MOST_DOUBTS = 4
_ASKS_FOR_GAPS = re.compile(r"\b(fillna|isna|isnull|notna|notnull|isnan|isfinite)\b")


@dataclass(frozen=True)
class Categorized:
    """The arguments of a call to C()."""

    data: Any
    contrast: Any = None
    levels: Any = None


def categorize(data: Any, contrast: Any = None, levels: Any = None) -> Categorized:
    """Stand in for patsy's C(), whose result is private to it."""
    if not isinstance(data, Categorized):
        return Categorized(data, contrast, levels)
    return Categorized(
        data.data,
        data.contrast if contrast is None else contrast,
        data.levels if levels is None else levels,
    )


class Expression:
    """Code evaluated once, on every row.

    Attributes
    ----------
    values
        A Series, or a DataFrame for a transform such as bs(), with the frame's index.
    call
        The arguments of C(), if the result is wrapped in it.
    """

    def __init__(
        self,
        code: str,
        node: ast.expr,
        frame: pd.DataFrame,
        columns: dict[str, pd.Series],
        namespace: Namespace,
        as_labels: bool,
    ) -> None:
        self.code, self.node, self.columns = code, node, columns
        self._frame, self._namespace, self._as_labels = frame, namespace, as_labels
        with explained(code):
            result, self._doubts = self._run()
            self.call = result if isinstance(result, Categorized) else None
            self.values = self._by_row(result)

    def _run(self, answers: tuple[bool, ...] = ()) -> tuple[Any, list[Bools]]:
        """Try the caller's own dtypes, then NumPy's, on which more is implemented."""
        failure = None
        for convert in (_widened, numpy_column):
            run = self._start(convert, answers)
            try:
                return run.value(self.node), run.doubts
            except DataError:
                raise
            except Exception as error:
                failure = failure or error
        try:
            return self._start(pd.Series.copy, ()).python_value(self.node), []
        except Exception as error:
            if not makes_labels(self.node):
                for column in self.columns.values():
                    refuse_stray_text(column)
            raise failure or error from None

    def _start(self, convert: Callable[[Any], Any], answers: tuple[bool, ...]) -> Run:
        variables, spellings = self._namespace
        values = {name: convert(self.columns[c]) for name, c in spellings.items()}
        own = {"Q": values.__getitem__, "C": categorize}
        index = self._frame.index
        return Run(values, variables | own, index, self._as_labels, answers)

    def _by_row(self, result: Any) -> Any:
        index = self._frame.index
        data = result.data if isinstance(result, Categorized) else result
        if self._as_labels and not self.columns and np.isscalar(data):
            data = np.full(len(index), data)  # block(1) is a single stratum.
        if not isinstance(data, pd.Series | pd.DataFrame):
            data = _as_pandas(self.code, data, len(index))
        elif not data.index.equals(index) and not _is_unlabelled(data, len(index)):
            if not (data.index.is_unique and data.index.isin(index).all()):
                raise FormulaError(
                    f"{show(self.code)} does not give a value for each row: its index "
                    "is not the data's. For a group's value, use .transform()."
                )
            data = data.reindex(index)
        if data.ndim == 2 and data.shape[1] == 1:
            data = data.iloc[:, 0]
        data = data.set_axis(index)
        if data.ndim == 2:
            return data.astype(float)
        if data.dtype.kind == "c":
            raise DataError(f"{show(self.code)} gives complex numbers. Use np.real().")
        # No expression makes a unit of a blank line.
        empty = empty_rows(self._frame, self._all_inputs_missing())
        if empty.any():
            data = (data.astype("boolean") if data.dtype == bool else data).mask(empty)
        return data.rename(self.code)

    @cached_property
    def input_gaps(self) -> dict[str, Bools]:
        """The rows where each column that is read has no value."""
        gaps = {name: _gaps(column) for name, column in self.columns.items()}
        return {name: rows for name, rows in gaps.items() if rows.any()}

    def _all_inputs_missing(self) -> Bools:
        if not self.columns or len(self.input_gaps) < len(self.columns):
            return np.zeros(len(self._frame), dtype=bool)
        return np.all(list(self.input_gaps.values()), axis=0)

    @cached_property
    def gaps(self) -> Bools:
        """The rows where the result is missing."""
        return _gaps(self.values)

    @cached_property
    def guesses(self) -> Bools:
        """The rows whose value hangs on a comparison with something missing."""
        changes = np.zeros(len(self._frame), dtype=bool)
        if len(self._doubts) > _MOST_DOUBTS:
            changes[:] = True
        elif self._doubts:
            for answers in itertools.product((False, True), repeat=len(self._doubts)):
                with explained(self.code), collect_warnings():
                    other = self._by_row(self._run(answers)[0])
                same = _objects(other) == _objects(self.values)
                changes |= ~same.reshape(len(changes), -1).all(axis=1)
        return changes & np.any(self._doubts, axis=0) & ~self.gaps

    def unexplained_answers(self) -> Bools:
        """Find the rows where a function says yes or no with nothing to go on."""
        rows = self._all_inputs_missing() & ~self.gaps & ~self.guesses
        if not rows.any() or _ASKS_FOR_GAPS.search(self.code):
            return np.zeros_like(rows)
        return rows & bool(np.isin(_objects(self.values)[~self.gaps], (0, 1)).all())


def _gaps(values: Any) -> Bools:
    if values.ndim == 2:
        return values.isna().any(axis=1).to_numpy()
    return is_missing(values)


def _objects(values: Any) -> np.ndarray:
    return values.astype(object).to_numpy(na_value=None)


def _widened(column: pd.Series) -> pd.Series:
    """Widen narrow integers, as Stata files have, which overflow in I(x**2)."""
    dtype = column.dtype
    is_narrow = dtype.kind in "iu" and (dtype.itemsize < 8 or dtype.kind == "u")
    if not is_narrow or (column >= 2**63 if dtype.itemsize == 8 else column[:0]).any():
        # A copy, so that a function that fills gaps in place changes nothing else.
        return column.copy()
    if isinstance(dtype, pd.ArrowDtype):
        return column.astype("int64[pyarrow]")
    return column.astype("int64" if isinstance(dtype, np.dtype) else "Int64")


def _is_unlabelled(data: Any, n_rows: int) -> bool:
    """Whether pandas numbered the rows itself, as it does in pd.Series(array)."""
    return isinstance(data.index, pd.RangeIndex) and data.index.equals(
        pd.RangeIndex(n_rows)
    )


def _as_pandas(code: str, data: Any, n_rows: int) -> Any:
    shape = (len(data),) if isinstance(data, list | tuple) else np.shape(data)
    if shape[:1] != (n_rows,) or len(shape) > 2:
        found = f"{shape[0]:,}" if shape else "a single one"
        raise FormulaError(
            f"{show(code)} must give a value for each of the {n_rows:,} rows, and "
            f"gives {found}. Make it an expression in the data's columns."
        )
    is_table = len(shape) == 2 or (isinstance(data, list) and isinstance(data[0], list))
    return pd.DataFrame(data, copy=True) if is_table else pd.Series(data, copy=True)


@contextmanager
def explained(code: str) -> Iterator[None]:
    """Report any failure of the user's code as a fault in that term."""
    try:
        with np.errstate(all="ignore"):
            yield
    except MtdesignError:
        raise
    except Exception as error:
        reason = getattr(error, "message", error)
        if getattr(error, "name", None) == "ratio":
            reason = "ratio(a, b) must be the whole outcome, as in 'ratio(a, b) ~ arm'."
        raise FormulaError(f"{show(code)} cannot be evaluated: {reason}") from error
