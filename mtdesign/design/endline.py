"""Endline data joined to the assignment."""

from typing import Any

import numpy as np
import pandas as pd

from mtdesign._messages import first_few, show
from mtdesign._typing import Ints
from mtdesign.blocking.blocks import unchanged_columns
from mtdesign.data.frames import as_frame, find_column, get_column, name_rows
from mtdesign.data.labels import label_text
from mtdesign.data.terms import Evaluator
from mtdesign.data.values import distinct_values, is_missing
from mtdesign.design.assignment import Assignment
from mtdesign.errors import DataError, FormulaError


def outcome_frame(
    assignment: Assignment,
    own_frame: pd.DataFrame,
    data: Any,
    outcome: str,
    covariates: Any,
    options: dict[str, Any],
) -> pd.DataFrame:
    """Check the arguments of `Design.model`, and return the rows to analyse."""
    if not isinstance(outcome, str) or isinstance(data, str):
        raise FormulaError("Call design.model('outcome', endline), the column first.")
    endline = as_frame(own_frame if data is None else data)
    if "~" in outcome and find_column(endline, outcome) is None:
        raise FormulaError(
            "Give only the outcome: the design supplies the arms and blocks, and "
            "covariates= the rest."
        )
    codes = [code for code in (outcome, options.get("takeup")) if code is not None]
    measured = [name for code in codes for name in Evaluator(endline).inputs(code)]
    return join_endline(assignment, endline, measured)


def join_endline(
    assignment: Assignment, endline: pd.DataFrame, measured: list[Any]
) -> pd.DataFrame:
    """Return a row for each endline row, and one for each assigned unit that has none.

    The `measured` columns come from the endline, and their baseline values get the
    suffix "_baseline". Any other column that both have comes from the baseline, since
    a covariate or a subgroup must predate the treatment.
    """
    assigned, plan = assignment.frame, assignment.plan
    design_columns = ["block", *plan.allocation.levels]
    if plan.id is not None and find_column(endline, plan.id) is not None:
        source = _locate(assigned, endline, plan.id, once=True)
    elif plan.cluster is not None and find_column(endline, plan.cluster) is not None:
        assigned = _one_row_a_cluster(assigned, assignment.unit)
        source = _locate(assigned, endline, plan.cluster, once=False)
    elif plan.id is None and _same_rows(assigned, endline, measured):
        source = np.arange(len(assigned))
    elif plan.id is None and all(name in endline.columns for name in design_columns):
        return endline
    else:
        key = plan.id or plan.cluster
        raise DataError(
            "The endline data cannot be joined to the assignment: "
            + (
                f"they have no column {show(key)}."
                if key
                else f"they lack the columns {first_few(design_columns)}, and "
                "randomize() was given no id=. Merge them into design.frame."
            )
        )

    found = source >= 0
    endline, source = endline[found], source[found]
    for name in design_columns:
        if name in endline.columns:
            _check_agreement(assigned[name].iloc[source], endline, name)
    absent = np.setdiff1d(np.arange(len(assigned)), source)
    before = assigned.iloc[np.append(source, absent)].reset_index(drop=True)
    before = before.rename(columns={name: f"{name}_baseline" for name in measured})
    after = endline.loc[:, ~endline.columns.isin(before.columns)].reset_index(drop=True)
    joined = pd.concat([before, after.reindex(before.index)], axis=1)
    # Rows keep the labels they had, so that messages and `dropped` point to them.
    return joined.set_axis(
        pd.Index([*endline.index, *assigned.index[absent]], tupleize_cols=False)
    )


def _texts(column: pd.Series) -> np.ndarray:
    """Write labels so that 7, 7.0 and "7" agree, with None for a missing one."""
    codes, values = distinct_values(column)
    return np.array([*map(label_text, values.tolist()), None], dtype=object)[codes]


def _locate(
    assigned: pd.DataFrame, endline: pd.DataFrame, key: str, once: bool
) -> Ints:
    """Find each endline row's place in the assignment; -1 for a wholly empty row."""
    column = get_column(endline, key)
    source = pd.Index(_texts(get_column(assigned, key))).get_indexer(_texts(column))
    unknown = source < 0
    if unknown.any():
        unknown &= ~np.all(
            [is_missing(values) for _, values in endline.items()], axis=0
        )
    if unknown.any():
        raise DataError(
            f"The endline has values of {show(key)} that were never randomized: "
            f"{first_few(column[unknown].unique())}. Correct them, or remove those "
            "rows."
        )
    repeated = pd.Index(source).duplicated() & (source >= 0)
    if once and repeated.any():
        raise DataError(
            f"The endline has duplicate ids: {first_few(column[repeated].unique())}. "
            "Keep one row for each unit."
        )
    return source


def _one_row_a_cluster(assigned: pd.DataFrame, unit: Ints) -> pd.DataFrame:
    """Keep each cluster's first row, and the columns that are constant in clusters."""
    first = np.unique(unit, return_index=True)[1]
    codes = [distinct_values(column)[0] for _, column in assigned.items()]
    return assigned.iloc[first, [bool((c[first][unit] == c).all()) for c in codes]]


def _same_rows(
    assigned: pd.DataFrame, endline: pd.DataFrame, measured: list[Any]
) -> bool:
    """Whether the endline is the baseline itself, with more columns."""
    if not assigned.index.equals(endline.index):
        return False
    same = unchanged_columns(assigned, endline.drop(columns=measured, errors="ignore"))
    return bool(same) and all(same)


def _check_agreement(drawn: pd.Series, endline: pd.DataFrame, name: str) -> None:
    stated = _texts(get_column(endline, name))
    differs = (stated != _texts(drawn)) & pd.notna(stated)
    if differs.any():
        raise DataError(
            f"The endline's {show(name)} differs from the assignment in "
            f"{name_rows(endline, differs)}. Drop the column; if it is the treatment "
            "received, rename it and pass it as takeup=."
        )
