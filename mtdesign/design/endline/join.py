"""The rows that `Design.model` analyses: the endline beside the assignment."""

from typing import Any

import numpy as np
import pandas as pd

from mtdesign._messages import first_few, show, warn
from mtdesign._typing import Bools
from mtdesign.data.tables.frames import (
    as_frame,
    empty_rows,
    find_column,
    get_column,
    name_rows,
)
from mtdesign.design.assignment import Assignment
from mtdesign.design.endline import keyed, keyless
from mtdesign.design.endline.link import Link
from mtdesign.design.endline.request import SUFFIX, Request, read_request
from mtdesign.design.endline.retyped import MISSING, measurement_codes
from mtdesign.errors import DataError, FormulaError


def outcome_frame(
    assignment: Assignment,
    own_frame: pd.DataFrame,
    data: Any,
    outcome: str,
    covariates: Any,
    options: dict[str, Any],
) -> pd.DataFrame:
    """Return a row for each endline row, and one for each assigned unit that has none.

    The outcome and take-up come from the endline, and their baseline values get the
    suffix "_baseline". Any other column that both have comes from the baseline, since
    a covariate or a subgroup must predate the treatment.
    """
    if not isinstance(outcome, str) or isinstance(data, str):
        raise FormulaError("Call design.model('outcome', endline), the column first.")
    endline = as_frame(own_frame if data is None else data)
    if "~" in outcome and not _is_expression(outcome, endline):
        raise FormulaError(
            "Give only the outcome: the design supplies the arms and blocks, and "
            "covariates= the rest."
        )
    assigned, endline = _with_levels(assignment.frame), _with_levels(endline)
    blank = empty_rows(endline)
    if blank.all():
        raise DataError("The endline has only empty rows. Check how it was read.")
    endline = endline[~blank] if blank.any() else endline
    request = read_request(
        assignment.plan, assigned, endline, outcome, covariates, options
    )
    link = _link(assignment, assigned, endline, request)
    _check_design(link, endline, request)
    _check_shared(link, assigned, endline, request)
    if data is None and all(_is_unchanged(link, endline, n) for n in request.outcome):
        warn(
            f"No endline was given, so the outcome {show(outcome)} is the baseline's, "
            "measured before the treatment. Pass the endline, or for a placebo test "
            f"design.model({show(outcome)}, design.frame)."
        )
    return _side_by_side(link, endline, request)


def _is_expression(outcome: str, endline: pd.DataFrame) -> bool:
    """Whether each '~' is in a column's name, or inside brackets as a negation."""
    head = outcome.partition("~")[0]
    return find_column(endline, outcome) is not None or head.count("(") > head.count(
        ")"
    )


def _with_levels(frame: pd.DataFrame) -> pd.DataFrame:
    """Copy named index levels to columns, since the join does not keep the index."""
    frame = frame.copy(deep=False)
    for name in frame.index.names:
        if name not in (None, *frame.columns) and frame.index.names.count(name) == 1:
            frame[name] = get_column(frame, name).array
    return frame.rename_axis([None] * frame.index.nlevels)


def _link(
    assignment: Assignment,
    assigned: pd.DataFrame,
    endline: pd.DataFrame,
    request: Request,
) -> Link:
    """Join in the most exact way that the endline's columns allow."""
    plan = assignment.plan

    def has(name: Any) -> bool:
        return name is not None and find_column(endline, name) is not None

    if plan.id is not None and has(plan.id):
        return keyed.link_by_id(assigned, endline, plan.id, plan.id != plan.cluster)
    if plan.id is not None and not has(plan.cluster):
        raise DataError(_cannot_join(f"they have no column {show(plan.id)}."))
    keys = keyless.shared_keys(assigned, endline, request)
    if link := keyless.link_by_position(assigned, endline, keys, request):
        return link
    if plan.cluster is not None:
        if not has(plan.cluster):
            raise DataError(_cannot_join(f"they have no column {show(plan.cluster)}."))
        clusters = keyed.cluster_baseline(assigned, assignment.unit, request)
        return keyed.link_by_id(clusters, endline, plan.cluster, once=False)
    drawn = ["block", *plan.allocation.levels]
    if not all(name in keys for name in drawn):
        raise DataError(
            _cannot_join(
                "randomize() was given no id=, they lack the columns "
                f"{first_few(drawn)}, and the others do not prove that the rows are "
                "the baseline's, in its order. Merge them into design.frame."
            )
        )
    return keyless.link_by_cell(assigned, endline, keys, request)


def _cannot_join(reason: str) -> str:
    return f"The endline data cannot be joined to the assignment: {reason}"


def _differences(link: Link, endline: pd.DataFrame, name: Any) -> Bools:
    """Mark the endline rows that state another value than the baseline's."""
    columns = get_column(link.before, name), get_column(endline, name)
    ours, theirs = measurement_codes(*columns)
    return (theirs != ours[link.source]) & (theirs != MISSING)


def _is_unchanged(link: Link, endline: pd.DataFrame, name: Any) -> bool:
    return name in link.before.columns and not _differences(link, endline, name).any()


def _check_design(link: Link, endline: pd.DataFrame, request: Request) -> None:
    for name in request.design:
        if find_column(endline, name) is None or name not in link.before.columns:
            continue
        differs = _differences(link, endline, name)
        if differs.any():
            raise DataError(
                f"The endline's {show(name)} differs from the assignment in "
                f"{name_rows(endline, differs)}. If the endline's ids were given "
                "afresh, they cannot be joined. If the ids are right, drop the column; "
                "or rename it, and pass the treatment received as takeup=."
            )


def _check_shared(
    link: Link, assigned: pd.DataFrame, endline: pd.DataFrame, request: Request
) -> None:
    """Refuse a column in use that could be either frame's, or is in doubt."""
    for name in request.measured:
        is_both = name in request.covariates and name in assigned.columns
        if is_both and not _is_unchanged(link, endline, name):
            raise FormulaError(
                f"{show(name)} is the endline's in the outcome or take-up, so it "
                f"cannot also be a covariate. Write {name}{SUFFIX} for the baseline's."
            )
    for name in request.weights:
        is_both = name in endline.columns and name in link.before.columns
        if is_both and not (
            name in request.measured or _is_unchanged(link, endline, name)
        ):
            raise DataError(
                f"The weights {show(name)} differ between the baseline and the "
                "endline. Drop the endline's column to use the baseline's, or rename "
                "it to use it."
            )
    wanted = request.earlier | {
        n: n for n in request.weights if n not in endline.columns
    }
    for name, own in wanted.items():
        if own in assigned.columns and not {name, own} & set(link.before.columns):
            raise DataError(
                f"The baseline's {show(own)} differs among units that the endline's "
                "columns do not tell apart. Merge the endline into design.frame by a "
                "column that identifies the units, or randomize with id=."
            )


def _side_by_side(link: Link, endline: pd.DataFrame, request: Request) -> pd.DataFrame:
    absent = np.flatnonzero(link.absent)
    before = link.before.iloc[np.append(link.source, absent)].reset_index(drop=True)
    aliases = {f"{name}{SUFFIX}": name for name in request.measured} | request.earlier
    for name, own in aliases.items():
        if name not in before.columns and own in before.columns:
            before[name] = get_column(before, own)
    before = before.loc[:, ~before.columns.isin(request.measured)]
    after = endline.loc[:, ~endline.columns.isin(before.columns)].reset_index(drop=True)
    joined = pd.concat([before, after.reindex(before.index)], axis=1)
    # Rows keep the labels they had, so that messages and `dropped` point to them.
    labels = endline.index.to_flat_index()
    if len(absent):
        labels = labels.append(link.before.index[absent].to_flat_index())
    return joined.set_axis(labels)
