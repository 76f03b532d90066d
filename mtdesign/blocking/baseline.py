"""What matching and assignment read from a baseline frame."""

import hashlib
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from mtdesign._messages import check_choice, first_few, show, warn
from mtdesign._typing import Floats
from mtdesign.blocking.allow_list import allowed_terms, check_expansion
from mtdesign.data.formulas.evaluator import Evaluator
from mtdesign.data.formulas.features import MISSING_POLICIES, Features, read_features
from mtdesign.data.formulas.parsing import Term, parse_terms
from mtdesign.data.tables.frames import find_column, get_column, name_rows
from mtdesign.data.tables.labels import Labels, combine, numbers_by_name, ordered_labels
from mtdesign.errors import DataError, OptionError
from mtdesign.matching.metrics import METRICS, embed

Columns: TypeAlias = str | Sequence[str]


def as_terms(name: Any) -> Columns:
    """Take a caliper's key as terms. One that is not text can only name a column."""
    return name if isinstance(name, str) else [name]


def read_terms(frame: pd.DataFrame, on: Columns) -> tuple[Term, ...]:
    """Read formula terms, a list of columns, or one column however it is spelt."""
    is_name = isinstance(on, str) and find_column(frame, on) is not None
    return ((str(on),),) if is_name else parse_terms(on)


def evaluable(
    frame: pd.DataFrame, on: Columns, trusted: bool
) -> tuple[Evaluator, tuple[Term, ...]]:
    """Read terms and make their evaluator. A file's formulas are not `trusted`."""
    if trusted:
        return Evaluator(frame), read_terms(frame, on)
    return allowed_terms(frame, on)


def covariates(
    frame: pd.DataFrame, on: Columns, remedy: str | None, trusted: bool
) -> Features:
    """Evaluate terms as columns of numbers. With a `remedy`, gaps are refused."""
    evaluator, terms = evaluable(frame, on, trusted)
    if not trusted:
        check_expansion(evaluator, terms, on)
    return read_features(evaluator, terms, remedy)


def read_groups(
    frame: pd.DataFrame, columns: Columns | None, role: str, trusted: bool
) -> Labels:
    """Code the strata or clusters that some columns define. None is one group."""
    if columns is None:
        return Labels(np.zeros(len(frame), dtype=np.intp), pd.Index([1]))
    evaluator, terms = evaluable(frame, columns, trusted)
    codes = [code for term in terms for code in term]
    labels = combine([ordered_labels(evaluator.labels(code)[0]) for code in codes])
    if labels.codes.min() < 0:
        raise DataError(
            f"The {role} {first_few(codes)} is missing in "
            f"{name_rows(frame, labels.codes < 0)}. Fill it in, or remove these rows. "
            "If a label such as 'None' or 'NA' was taken for a gap, read the file with "
            "keep_default_na=False."
        )
    return labels


def read_ids(frame: pd.DataFrame, name: str, unique: bool = True) -> Labels:
    """Code a column of ids in an order that depends on their values alone."""
    column = get_column(frame, name)
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object).infer_objects()
    # The name is a column of this frame, so nothing is evaluated as Python.
    labels = read_groups(column.to_frame(name), [name], "id", trusted=True)
    if unique and len(labels) < len(frame):
        raise DataError(
            f"The id {show(name)} has duplicates: "
            f"{labels.name(np.bincount(labels.codes) > 1)}. Give each unit one row, or "
            "use cluster= if the rows that share an id are assigned together."
        )
    return labels


def matching_features(
    frame: pd.DataFrame, on: Columns, missing: str, trusted: bool
) -> Features:
    check_choice("missing", missing, MISSING_POLICIES)
    remedy = (
        "Fill it in, or pass missing='indicator' to match on whether it is missing."
    )
    return covariates(frame, on, remedy if missing == "raise" else None, trusted)


def matching_points(features: Features, metric: str, weights: object) -> Floats:
    """Place the units so that Euclidean distance between them is the metric."""
    check_choice("metric", metric, METRICS)
    terms = list(dict.fromkeys(features.terms))
    by_term = numbers_by_name(1 if weights is None else weights, terms, "weights", 1)
    if by_term.min() < 0 or not by_term.any():
        raise OptionError("weights must have none negative, and not all be zero.")
    features = features.with_indicators()
    term = np.array([terms.index(name) for name in features.terms])
    points = embed(
        features.values, metric, by_term[term], np.where(features.is_level, term, -1)
    )
    if not points.any() and len(points) > 1:
        warn(f"No covariate of {first_few(terms)} varies, so the blocks are arbitrary.")
    return points


def csv_digest(frame: pd.DataFrame) -> str:
    """Hash the frame as CSV text, which anyone can reproduce without this library."""
    text = frame.to_csv(index=False, lineterminator="\n")
    return hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()
