"""Endline rows found by the id of their unit or cluster."""

import numpy as np
import pandas as pd

from mtdesign._messages import first_few, show
from mtdesign._typing import Ints
from mtdesign.data.formulas.features import group_means
from mtdesign.data.tables.frames import get_column, name_rows
from mtdesign.data.tables.values import as_numbers
from mtdesign.design.endline.link import Link, is_constant_in
from mtdesign.design.endline.request import Request
from mtdesign.design.endline.retyped import AMBIGUOUS, MISSING, UNKNOWN, common_codes
from mtdesign.errors import DataError


def link_by_id(
    assigned: pd.DataFrame, endline: pd.DataFrame, key: str, once: bool
) -> Link:
    """Find each row in a frame that has one for each value of `key`."""
    column = get_column(endline, key)
    ours, theirs = common_codes(get_column(assigned, key), column)

    def values(rows: np.ndarray) -> str:
        return first_few(column[rows].unique())

    if (theirs == MISSING).any():
        raise DataError(
            f"The endline has no {show(key)} in {name_rows(endline, theirs == MISSING)}"
            ". Fill it in, or remove those rows."
        )
    if (theirs == AMBIGUOUS).any():
        raise DataError(
            f"The endline's {show(key)} was retyped, so that "
            f"{values(theirs == AMBIGUOUS)} could each be several of the ids that were "
            f"randomized. Read it as text, with dtype={{{show(key)}: str}}."
        )
    if (theirs == UNKNOWN).any():
        raise DataError(
            f"The endline has values of {show(key)} that were never randomized: "
            f"{values(theirs == UNKNOWN)}. Correct them, or remove those rows."
        )
    repeated = pd.Index(theirs).duplicated()
    if once and repeated.any():
        raise DataError(
            f"The endline has duplicate ids: {values(repeated)}. Keep one row for each "
            "unit."
        )
    source = np.argsort(ours)[theirs]
    return Link(assigned, source, np.bincount(source, minlength=len(assigned)) == 0)


def cluster_baseline(
    assigned: pd.DataFrame, unit: Ints, request: Request
) -> pd.DataFrame:
    """Reduce the baseline to its clusters: what is constant, and the means in use."""
    first = np.unique(unit, return_index=True)[1]
    clusters = assigned.iloc[first, is_constant_in(assigned, unit)].copy(deep=False)
    for name, own in request.earlier.items():
        if own not in clusters.columns:
            values = _numbers(get_column(assigned, own), request.covariates.get(name))
            clusters[name] = group_means(values[:, None], unit, unit.max() + 1)[
                unit[first], 0
            ]
    return clusters


def _numbers(column: pd.Series, is_wrapped: bool | None) -> np.ndarray:
    problem = DataError(
        "The endline is joined by cluster, so the baseline's "
        f"{show(column.name)} enters as its cluster mean, and categories have none. "
        "Put each cluster's shares in the endline, or rename the endline's own column "
        "if the treatment cannot have changed it."
    )
    if is_wrapped:
        raise problem
    try:
        return as_numbers(column, "")
    except DataError:
        raise problem from None
