"""Evaluated covariates as columns of numbers, coded and named as patsy does it."""

from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from mtdesign._messages import show
from mtdesign._typing import Floats
from mtdesign.data.formulas.expressions import Categorized, explained
from mtdesign.data.formulas.numerals import holds_text
from mtdesign.data.formulas.parsing import Term, term_name
from mtdesign.data.tables.values import (
    check_finite,
    is_categorical,
    is_text,
    plain_column,
)
from mtdesign.errors import DataError

_KEEP_ROWS = patsy.NAAction(NA_types=[])


def column_factor(column: pd.Series) -> Any:
    """Convert a column to an array of numbers or booleans, or to a categorical."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
        check_finite(column.to_numpy(), f"Column {show(column.name)}", column.index)
        return column.to_numpy()
    column = plain_column(column)
    if column.dtype.kind in "Mm":
        column = (column - column.min()) / pd.Timedelta(days=1)
    return _categories(column) if is_categorical(column) else column.to_numpy()


def result_factor(values: pd.Series, call: Categorized | None, as_column: bool) -> Any:
    """Convert an expression's result. Its text is categories, unless `as_column`."""
    if call is not None:
        categories = _categories(plain_column(values, as_category=True))
        if call.levels is not None:
            categories = np.asarray(categories, dtype=object)
        return patsy.builtins.C(categories, call.contrast, call.levels)
    if is_text(values) and holds_text(values) and not as_column:
        return _categories(plain_column(values, as_category=True))
    return column_factor(values)


def _categories(column: pd.Series) -> pd.Categorical:
    n_levels = len(column.cat.categories)
    if n_levels > max(50, min(len(column) / 3, 5000)):
        raise DataError(
            f"The covariate {show(column.name)} has {n_levels:,} categories in "
            f"{len(column):,} rows, too many to give each a column. Group them, make "
            "it numeric, or put it in block() if it identifies the blocks."
        )
    return column.array


def code_terms(
    terms: list[Term], factors: dict[str, Any], n_rows: int, all_levels: bool
) -> tuple[Floats, list[tuple[str, str]]]:
    """Return the terms' columns, without an intercept, each with (term, name)."""
    if all(len(term) == 1 and _is_own_column(factors[term[0]]) for term in terms):
        # Filled a covariate at a time, which is also how estimators read it.
        values = np.empty((len(terms), n_rows))
        for place, (code,) in enumerate(terms):
            values[place] = factors[code]
        return values.T, [(term_name(term),) * 2 for term in terms]
    parsed = {
        patsy.Term([patsy.LookupFactor(str(code)) for code in term]): term
        for term in terms
    }
    description = patsy.ModelDesc([], [patsy.INTERCEPT] * (not all_levels) + [*parsed])
    data = {str(code): factor for code, factor in factors.items()}
    with explained(" + ".join(map(term_name, terms))):
        built = patsy.dmatrix(description, data, 0, _KEEP_ROWS)
    info = built.design_info
    places, names = [], []
    for term, codes in parsed.items():
        for place in range(built.shape[1])[info.term_slices[term]]:
            places.append(place)
            names.append((term_name(codes), info.column_names[place]))
    return np.asarray(built)[:, places], names


def _is_own_column(factor: Any) -> bool:
    return isinstance(factor, np.ndarray) and factor.ndim == 1 and factor.dtype != bool
