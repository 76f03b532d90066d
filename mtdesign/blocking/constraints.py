"""Limits on who may share a block: `caliper=` and `apart=`."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from mtdesign._messages import show
from mtdesign._typing import Floats, Ints
from mtdesign.blocking.allow_list import check_together
from mtdesign.blocking.baseline import Columns, covariates, evaluable
from mtdesign.data.formulas.features import group_means
from mtdesign.data.formulas.parsing import term_name
from mtdesign.data.reading.clusters import one_per_cluster
from mtdesign.data.tables.frames import find_column, get_column
from mtdesign.data.tables.labels import Labels, combine, ordered_labels
from mtdesign.errors import FormulaError
from mtdesign.matching.constrained import constrained_blocks
from mtdesign.matching.partition import Partition


@dataclass(frozen=True, eq=False)
class Constraints:
    """Columns with the largest gap allowed in each, and codes that must differ."""

    values: Floats
    limits: Floats
    groups: Ints

    def select(self, rows: Ints) -> "Constraints":
        return Constraints(self.values[rows], self.limits, self.groups[rows])

    def blocks(self, points: Floats, size: int, progress: bool) -> Partition:
        return constrained_blocks(
            points, size, self.values, self.limits, self.groups, progress
        )


def read_constraints(
    frame: pd.DataFrame,
    caliper: Any,
    apart: Columns | None,
    clusters: Labels | None = None,
    trusted: bool = True,
) -> Constraints | None:
    """Read the limits for rows, or for clusters, whose calipers apply to means."""
    if caliper is not None and not isinstance(caliper, Mapping):
        raise FormulaError(
            "caliper= maps covariates to the largest gap allowed, as in {'age': 5}."
        )
    if not caliper and apart is None:
        return None
    values: Floats = np.empty((len(frame), 0))
    limits = []
    if caliper and not trusted:
        check_together(frame, list(map(_as_terms, caliper)))
    for name, limit in (caliper or {}).items():
        column, limit = _read_caliper(frame, name, limit, trusted)
        values = np.column_stack([values, column])
        limits.append(limit)
    groups = [] if apart is None else _read_apart(frame, apart, clusters, trusted)
    if clusters is not None:
        values = group_means(values, clusters.codes, len(clusters))
    apart_codes = np.array(groups, dtype=np.intp).reshape(len(groups), len(values)).T
    return Constraints(values, np.array(limits, dtype=float), apart_codes)


def _read_apart(
    frame: pd.DataFrame, apart: Columns, clusters: Labels | None, trusted: bool
) -> list[Ints]:
    evaluator, terms = evaluable(frame, apart, trusted)
    groups = []
    for term in terms:
        codes = combine([ordered_labels(evaluator.labels(c)[0]) for c in term]).codes
        if clusters is not None:
            problem = f"apart={show(term_name(term))} varies within a cluster"
            codes = one_per_cluster(clusters, codes, problem, "Clusters match whole.")
        groups.append(codes)
    return groups


def _as_terms(name: Any) -> Columns:
    return name if isinstance(name, str) else [name]


def _read_caliper(
    frame: pd.DataFrame, name: Any, limit: Any, trusted: bool
) -> tuple[Floats, float]:
    if isinstance(limit, bool) or not isinstance(limit, Real) or not float(limit) >= 0:
        raise FormulaError(
            f"The caliper on {show(name)} must be a number of at least 0, in days if "
            f"it is a date, not {show(limit)}."
        )
    remedy = "A caliper needs every value: fill it in, or drop the caliper."
    columns = covariates(frame, _as_terms(name), remedy, trusted).values
    dtype: Any = np.dtype(float)
    if find_column(frame, name) is not None:
        dtype = get_column(frame, name).dtype
    if dtype.kind == "b":
        columns = columns[:, -1:]
    if columns.shape[1] != 1:
        raise FormulaError(
            f"A caliper needs one numeric covariate, and {show(name)} is not. To match "
            "exactly on categories use within=; give each covariate its own entry."
        )
    # 1.3 - 1.2 exceeds 0.1 in binary, and a gap equal to the caliper is allowed.
    precision = np.finfo(np.float32 if dtype == np.float32 else float).eps
    slack = 2 * float(precision) * abs(columns).max() if (columns % 1).any() else 0.0
    return columns[:, 0], float(limit) + float(slack)
