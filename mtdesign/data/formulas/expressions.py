"""An expression's result: a value for each row of the frame, and which are missing.

patsy takes a row to be missing only if the result is. That would analyse a lost unit as
observed whenever the expression gives it a value, so `Expression` also finds the rows
whose value depends on a missing input. `operations` says why patsy does not evaluate.
"""

import ast
import itertools
import re
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property
from types import CodeType, FunctionType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mtdesign._messages import collect_warnings, show
from mtdesign._typing import Bools
from mtdesign.data.formulas.names import Namespace, OutsideData
from mtdesign.data.formulas.operations import (
    Interpreter,
    is_from_library,
    makes_labels,
    refuse_stray_text,
)
from mtdesign.data.tables.frames import empty_rows
from mtdesign.data.tables.values import (
    extreme_places,
    is_missing,
    item_size,
    numpy_column,
)
from mtdesign.errors import DataError, FormulaError, MtdesignError

# Up to this many comparisons with a missing value, every set of answers is tried.
_MOST_COMPARISONS = 4
# The most complete rows from which gaps are filled, to see what depends on them.
_MOST_DONORS = 8
# Calls that show the writer to have thought of gaps.
_FILLS_GAPS = {
    *("fillna", "isna", "isnull", "notna", "notnull", "isnan", "isfinite"),
    *("nan_to_num", "ffill", "bfill", "interpolate", "combine_first", "transform"),
}
# Calls that use whichever of several columns a row has.
_SKIPS_GAPS = {
    *("axis", "fill_value", "fmax", "fmin", "nansum", "nanmean", "nanmax", "nanmin"),
    "nanmedian",
}


@dataclass(frozen=True)
class Categorized:
    """The arguments of a call to C()."""

    data: Any
    contrast: Any = None
    levels: Any = None


def _categorize(data: Any, contrast: Any = None, levels: Any = None) -> Categorized:
    """Stand in for patsy's C(), whose result is private to it."""
    if not isinstance(data, Categorized):
        return Categorized(data, contrast, levels)
    return Categorized(
        data.data,
        data.contrast if contrast is None else contrast,
        data.levels if levels is None else levels,
    )


class FilledGaps(NamedTuple):
    """The rows that lack an input and yet have a value.

    A value is `deliberate` if the expression looks written to fill or to skip gaps.
    """

    accidental: Bools
    deliberate: Bools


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
        columns: dict[Hashable, pd.Series],
        namespace: Namespace,
        as_labels: bool,
    ) -> None:
        self.code, self.node, self.columns = code, node, columns
        self._frame, self._namespace, self._as_labels = frame, namespace, as_labels
        with explained(code):
            result, self._comparisons = self._evaluate()
            self.call = result if isinstance(result, Categorized) else None
            self.values = self._by_row(result)

    def _evaluate(self, answers: tuple[bool, ...] = ()) -> tuple[Any, list[Bools]]:
        """Try the caller's own dtypes, then NumPy's, on which more is implemented."""
        failure = None
        for convert in (_widened, numpy_column):
            interpreter = self._interpreter(convert, answers)
            try:
                return interpreter.value(self.node), interpreter.missing_comparisons
            except MtdesignError:
                raise
            except Exception as error:
                failure = failure or error
        try:
            return self._interpreter(pd.Series.copy, ()).python_value(self.node), []
        except Exception as error:
            if not makes_labels(self.node):
                for column in self.columns.values():
                    refuse_stray_text(column)
            raise failure or error from None

    def _interpreter(
        self, convert: Callable[[pd.Series], pd.Series], answers: tuple[bool, ...]
    ) -> Interpreter:
        variables, spellings = self._namespace
        values = {name: convert(self.columns[c]) for name, c in spellings.items()}
        own = {"Q": values.__getitem__, "C": _categorize}
        index = self._frame.index
        return Interpreter(values, variables | own, index, self._as_labels, answers)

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
        # An empty row stays empty, whatever the expression gives it.
        empty = empty_rows(self._frame, self._all_inputs_missing())
        if empty.any():
            data = (data.astype("boolean") if data.dtype == bool else data).mask(empty)
        return data.rename(self.code)

    @cached_property
    def input_gaps(self) -> dict[Hashable, Bools]:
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
    def missing_comparisons(self) -> Bools:
        """The rows whose value depends on a comparison with something missing."""
        changes = np.zeros(len(self._frame), dtype=bool)
        if len(self._comparisons) > _MOST_COMPARISONS:
            changes[:] = True
        elif self._comparisons:
            for answers in itertools.product(
                (False, True), repeat=len(self._comparisons)
            ):
                with explained(self.code), collect_warnings():
                    other = self._by_row(self._evaluate(answers)[0])
                changes |= _differ(_objects(other), _objects(self.values))
        return changes & np.any(self._comparisons, axis=0) & ~self.gaps

    @cached_property
    def filled_gaps(self) -> FilledGaps:
        """Find the other rows whose value stands in for one that an input lacks.

        The gaps are filled from several complete rows in turn. A row that keeps its
        value throughout, as in an unused branch of np.where(), never needed the input.
        """
        nowhere = np.zeros(len(self._frame), dtype=bool)
        lacking = np.any([nowhere, *self.input_gaps.values()], axis=0)
        rows = (
            lacking & ~self.gaps & ~self.missing_comparisons
            if lacking.any()
            else nowhere
        )
        if not rows.any():
            return FilledGaps(nowhere, nowhere)
        own, trials = _objects(self.values), self._with_gaps_filled(lacking)
        changed = np.any([nowhere, *(_differ(own, trial) for trial in trials)], axis=0)
        rows = rows & (changed | (not trials))
        names = self._words() - set(map(str, self.columns))
        unknown = self._all_inputs_missing()
        if names & _FILLS_GAPS:
            # An indicator of response is the same for any value that a gap is given.
            varies = [_differ(trials[0], trial) for trial in trials[1:]]
            return FilledGaps(nowhere, rows & np.any([nowhere, *varies], axis=0))
        # Where the complete rows change too, as with a mean of the column, a row that
        # has some of its inputs may not depend on its own gap.
        is_unclear = bool(names & _SKIPS_GAPS) or changed[~lacking].any()
        unclear = rows & ~unknown & is_unclear
        return FilledGaps(rows & ~unclear, unclear)

    def selectively_kept(self, lost: Bools) -> Bools:
        """Find the rows that keep a value, where `lost` rows have the same gaps.

        In I((y > 0) & (x < 0)), x alone settles the value of some units without y.
        """
        if not (self.input_gaps and lost.any()):
            return np.zeros_like(lost)
        gaps = np.transpose(list(self.input_gaps.values()))
        rows = gaps.sum(axis=1) > 0
        pattern = np.unique(gaps[rows], axis=0, return_inverse=True)[1].ravel()
        rows[rows] = np.isin(pattern, pattern[lost[rows]])
        return rows & ~lost

    def outside_gaps(self) -> dict[Hashable, Bools]:
        """Find the rows whose value depends on a gap in the user's own tables."""
        variables, spellings = self._namespace
        outside = OutsideData(variables, self._frame.index, self._words())
        if not outside.gaps:
            return {}
        changed, own = np.zeros(len(self._frame), dtype=bool), _objects(self.values)
        for filled in outside.filled():
            again = self._values_with(self.columns, Namespace(filled, spellings))
            if again is not None:
                changed |= _differ(own, again)
        return {name: rows & changed for name, rows in outside.gaps.items()}

    def _with_gaps_filled(self, lacking: Bools) -> list[np.ndarray]:
        """Evaluate again with each gap copied from a row that has an extreme value."""
        donors: list[int] = []
        for values in (self.values, *self.columns.values()):
            rows = np.flatnonzero(~lacking & ~_gaps(values))
            if len(rows) and values.ndim == 1:
                donors += rows[extreme_places(values.iloc[rows])].tolist()
        trials, places = [], np.arange(len(lacking))
        for donor in list(dict.fromkeys(donors))[:_MOST_DONORS]:
            filled = {
                name: self.columns[name].iloc[np.where(rows, donor, places)]
                for name, rows in self.input_gaps.items()
            }
            columns = self.columns | {
                name: column.set_axis(self._frame.index)
                for name, column in filled.items()
            }
            again = self._values_with(columns, self._namespace)
            if again is not None:
                trials.append(again)
        return trials

    def _values_with(
        self, columns: dict[Hashable, pd.Series], namespace: Namespace
    ) -> np.ndarray | None:
        """Evaluate the code on other inputs, quietly. None if they are refused."""
        with suppress(MtdesignError), collect_warnings():
            again = Expression(
                self.code, self.node, self._frame, columns, namespace, self._as_labels
            )
            return _objects(again.values)
        return None

    def _words(self) -> set[str]:
        """List the words in the code, and in the user's functions that it calls."""
        names = set(re.findall(r"\w+", self.code))
        codes = [
            value.__code__
            for value in self._namespace.variables.values()
            if isinstance(value, FunctionType) and not is_from_library(value)
        ]
        for code in codes:
            names.update(code.co_names)
            names.update(text for text in code.co_consts if isinstance(text, str))
            codes += [inner for inner in code.co_consts if isinstance(inner, CodeType)]
        return names


def _differ(first: np.ndarray, second: np.ndarray) -> Bools:
    return (first != second).reshape(len(first), -1).sum(axis=1) > 0


def _gaps(values: pd.Series | pd.DataFrame) -> Bools:
    if isinstance(values, pd.DataFrame):
        return values.isna().any(axis=1).to_numpy()
    return is_missing(values)


def _objects(values: Any) -> np.ndarray:
    return values.astype(object).to_numpy(na_value=None)


def _widened(column: pd.Series) -> pd.Series:
    """Widen narrow integers, as Stata files have, which overflow in I(x**2)."""
    dtype = column.dtype
    is_narrow = dtype.kind in "iu" and item_size(column) < 8
    if not (is_narrow or (dtype.kind == "u" and not (column >= 2**63).any())):
        # A copy, so that a function that fills gaps in place changes nothing else.
        return column.copy()
    if isinstance(dtype, pd.ArrowDtype):
        return column.astype("int64[pyarrow]")
    return column.astype("int64" if isinstance(dtype, np.dtype) else "Int64")


def _is_unlabelled(data: pd.Series | pd.DataFrame, n_rows: int) -> bool:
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
