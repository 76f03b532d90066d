"""The rows that `Design.model` analyses: the endline joined to the assignment.

`outcome_frame` finds the columns in use, links each endline row to its unit by id, by
position or by block and arm, checks the link, and puts the two frames side by side.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from mtdesign._messages import first_few, show, warn
from mtdesign._typing import Bools, Ints
from mtdesign.blocking.allow_list import named_columns
from mtdesign.blocking.baseline import Columns, read_terms
from mtdesign.data.formulas.evaluator import Evaluator
from mtdesign.data.formulas.features import group_means
from mtdesign.data.formulas.parsing import split_ratio
from mtdesign.data.tables.frames import (
    as_frame,
    empty_rows,
    find_column,
    get_column,
    name_rows,
)
from mtdesign.data.tables.values import as_numbers, distinct_values, one_row_each
from mtdesign.design.assignment import Assignment
from mtdesign.design.column_types import (
    AMBIGUOUS,
    MISSING,
    UNKNOWN,
    common_codes,
    measurement_codes,
)
from mtdesign.design.draw_options import Plan
from mtdesign.errors import DataError, FormulaError, OptionError

# What follows the name of a baseline column that the endline measured again.
_SUFFIX = "_baseline"
# Codes for the assignment's rows followed by the endline's, equal where rows agree.
_Key: TypeAlias = Ints


class _Link(NamedTuple):
    """Where each endline row belongs in the assignment.

    Attributes
    ----------
    before
        The columns of the assignment that the join makes certain.
    source
        Each endline row's place in `before`.
    absent
        The rows of `before` that are lost, having no endline row.
    """

    before: pd.DataFrame
    source: Ints
    absent: Bools


@dataclass(frozen=True)
class _ColumnsInUse:
    """The columns that a call to `Design.model` reads.

    Attributes
    ----------
    design
        What the draw fixed or relied on: block, arms, cluster and strata.
    outcome, measured
        The endline's columns in the outcome; and in the outcome or take-up.
    weights
        The columns in the weights, from either frame.
    covariates
        The columns in covariates, each with whether C() wraps it.
    earlier
        Each name that the baseline must supply, with the baseline's own name for it.
    """

    design: list[Hashable]
    outcome: list[Hashable]
    measured: list[Hashable]
    weights: list[Hashable]
    covariates: dict[Hashable, bool]
    earlier: dict[Hashable, Hashable]


def outcome_frame(
    assignment: Assignment,
    own_frame: pd.DataFrame,
    data: object,
    outcome: str,
    covariates: Columns | None,
    options: dict[str, Any],
) -> pd.DataFrame:
    """Return a row for each endline row, and one for each assigned unit that has none.

    The outcome and take-up come from the endline, and their baseline values get the
    suffix "_baseline". Any other column that both have comes from the baseline, since
    a covariate or a subgroup must predate the treatment.
    """
    if not isinstance(outcome, str) or isinstance(data, str):
        raise OptionError("Call design.model('outcome', endline), the column first.")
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
    used = _columns_in_use(
        assignment.plan, assigned, endline, outcome, covariates, options
    )
    link = _link(assignment, assigned, endline, used)
    _check_design(link, endline, used)
    _check_shared(link, assigned, endline, used)
    if data is None and all(_is_unchanged(link, endline, n) for n in used.outcome):
        warn(
            f"No endline was given, so the outcome {show(outcome)} is the baseline's, "
            "measured before the treatment. Pass the endline, or for a placebo test "
            f"design.model({show(outcome)}, design.frame)."
        )
    return _side_by_side(link, endline, used)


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
    used: _ColumnsInUse,
) -> _Link:
    """Join in the most exact way that the endline's columns allow."""
    plan = assignment.plan

    def has(name: Hashable) -> bool:
        return name is not None and find_column(endline, name) is not None

    if plan.id is not None and has(plan.id):
        return _link_by_id(assigned, endline, plan.id, plan.id != plan.cluster)
    if plan.id is not None and not has(plan.cluster):
        raise DataError(_cannot_join(f"they have no column {show(plan.id)}."))
    keys = _shared_keys(assigned, endline, used)
    if link := _link_by_position(assigned, endline, keys, used):
        return link
    if plan.cluster is not None:
        if not has(plan.cluster):
            raise DataError(_cannot_join(f"they have no column {show(plan.cluster)}."))
        clusters = _cluster_baseline(assigned, assignment.unit, used)
        return _link_by_id(clusters, endline, plan.cluster, once=False)
    drawn = ["block", *plan.allocation.levels]
    if not all(name in keys for name in drawn):
        raise DataError(
            _cannot_join(
                "randomize() was given no id=, they lack the columns "
                f"{first_few(drawn)}, and the others do not prove that the rows are "
                "the baseline's, in its order. Merge them into design.frame."
            )
        )
    return _link_by_cell(assigned, endline, keys, used)


def _cannot_join(reason: str) -> str:
    return f"The endline data cannot be joined to the assignment: {reason}"


def _differences(link: _Link, endline: pd.DataFrame, name: Hashable) -> Bools:
    """Mark the endline rows that state another value than the baseline's."""
    columns = get_column(link.before, name), get_column(endline, name)
    ours, theirs = measurement_codes(*columns)
    return (theirs != ours[link.source]) & (theirs != MISSING)


def _is_unchanged(link: _Link, endline: pd.DataFrame, name: Hashable) -> bool:
    return name in link.before.columns and not _differences(link, endline, name).any()


def _check_design(link: _Link, endline: pd.DataFrame, used: _ColumnsInUse) -> None:
    for name in used.design:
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
    link: _Link, assigned: pd.DataFrame, endline: pd.DataFrame, used: _ColumnsInUse
) -> None:
    """Refuse a column in use that could be either frame's, or is in doubt."""
    for name in used.measured:
        is_both = name in used.covariates and name in assigned.columns
        if is_both and not _is_unchanged(link, endline, name):
            raise FormulaError(
                f"{show(name)} is the endline's in the outcome or take-up, so it "
                f"cannot also be a covariate. Write {name}{_SUFFIX} for the baseline's."
            )
    for name in used.weights:
        is_both = name in endline.columns and name in link.before.columns
        if is_both and not (
            name in used.measured or _is_unchanged(link, endline, name)
        ):
            raise DataError(
                f"The weights {show(name)} differ between the baseline and the "
                "endline. Drop the endline's column to use the baseline's, or rename "
                "it to use it."
            )
    wanted = used.earlier | {n: n for n in used.weights if n not in endline.columns}
    for name, own in wanted.items():
        if own in assigned.columns and not {name, own} & set(link.before.columns):
            raise DataError(
                f"The baseline's {show(own)} differs among units that the endline's "
                "columns do not tell apart. Merge the endline into design.frame by a "
                "column that identifies the units, or randomize with id=."
            )


def _side_by_side(
    link: _Link, endline: pd.DataFrame, used: _ColumnsInUse
) -> pd.DataFrame:
    absent = np.flatnonzero(link.absent)
    before = link.before.iloc[np.append(link.source, absent)].reset_index(drop=True)
    aliases = {f"{name}{_SUFFIX}": name for name in used.measured} | used.earlier
    for name, own in aliases.items():
        if name not in before.columns and own in before.columns:
            before[name] = get_column(before, own)
    before = before.loc[:, ~before.columns.isin(used.measured)]
    after = endline.loc[:, ~endline.columns.isin(before.columns)].reset_index(drop=True)
    joined = pd.concat([before, after.reindex(before.index)], axis=1)
    # Rows keep the labels they had, so that messages and `dropped` point to them.
    labels = endline.index.to_flat_index()
    if len(absent):
        labels = labels.append(link.before.index[absent].to_flat_index())
    return joined.set_axis(labels)


# Which columns a call to `Design.model` reads, and from which frame.


def _columns_in_use(
    plan: Plan,
    assigned: pd.DataFrame,
    endline: pd.DataFrame,
    outcome: str,
    covariates: Columns | None,
    options: dict[str, Any],
) -> _ColumnsInUse:
    """Sort the columns that the outcome, the covariates and the options name."""
    aliases: dict[Hashable, Hashable] = {
        f"{name}{_SUFFIX}": name for name in assigned.columns
    }
    names = [*dict.fromkeys([*endline.columns, *assigned.columns, *aliases])]
    evaluator = Evaluator(pd.DataFrame(columns=names), options.get("eval_env"))

    parts: tuple[str | None, ...] = (outcome,)
    if find_column(evaluator.frame, outcome) is None:
        parts = split_ratio(outcome, options.get("eval_env"))
    design = _design_columns(plan, assigned)
    own, takeup = _inputs(evaluator, *parts), _inputs(evaluator, options.get("takeup"))
    is_later = set(endline.columns).difference(design, [plan.id]).__contains__
    for role, read in (("outcome", list(own)), ("take-up", set(takeup) - set(design))):
        if read and not any(map(is_later, read)):
            raise DataError(
                f"The {role} reads {first_few(read)}, and so no column of the endline. "
                f"Name one of {first_few(filter(is_later, endline.columns), 12)}."
            )
    measured = list(filter(is_later, own | takeup))
    terms = _codes(evaluator, covariates) + _codes(evaluator, options.get("match_on"))
    adjusted = _inputs(evaluator, *terms)
    sources = {new: old for new, old in aliases.items() if new not in endline.columns}
    sources |= {name: name for name in assigned.columns if name not in measured}
    earlier = {
        name: sources[name] for name in own | takeup | adjusted if name in sources
    }
    weights = list(_inputs(evaluator, options.get("weights")))
    return _ColumnsInUse(
        design, list(filter(is_later, own)), measured, weights, adjusted, earlier
    )


def _inputs(evaluator: Evaluator, *codes: object) -> dict[Hashable, bool]:
    found = [evaluator.inputs(code) for code in codes if isinstance(code, str)]
    return {name: wrapped for part in found for name, wrapped in part.items()}


def _codes(evaluator: Evaluator, terms: Columns | None) -> list[str]:
    found = () if terms is None else read_terms(evaluator.frame, terms)
    return [code for term in found for code in term]


def _design_columns(plan: Plan, assigned: pd.DataFrame) -> list[Hashable]:
    """List the columns that cannot change. Age can, even if it was cut into strata."""
    names = ["block", *plan.allocation.levels, plan.cluster]
    if isinstance(plan.blocks, str):
        names.append(plan.blocks)
    names += named_columns(assigned, plan.within)[0]
    found = (find_column(assigned, name) for name in names if name is not None)
    return list(dict.fromkeys(name for name in found if name is not None))


# Endline rows found by the id of their unit or cluster.


def _link_by_id(
    assigned: pd.DataFrame, endline: pd.DataFrame, key: str, once: bool
) -> _Link:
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
    return _Link(assigned, source, np.bincount(source, minlength=len(assigned)) == 0)


def _cluster_baseline(
    assigned: pd.DataFrame, unit: Ints, used: _ColumnsInUse
) -> pd.DataFrame:
    """Reduce the baseline to its clusters: what is constant, and the means in use."""
    first = np.unique(unit, return_index=True)[1]
    clusters = assigned.iloc[first, _is_constant_in(assigned, unit)].copy(deep=False)
    for name, own in used.earlier.items():
        if own not in clusters.columns:
            values = _numbers(get_column(assigned, own), used.covariates.get(name))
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


# Endline rows without an id: the baseline's own, or rows that name block and arm.


def _shared_keys(
    assigned: pd.DataFrame, endline: pd.DataFrame, used: _ColumnsInUse
) -> dict[Hashable, _Key]:
    """Code each column that both frames have, but for those measured anew."""
    unique = [f.columns[~f.columns.duplicated(keep=False)] for f in (assigned, endline)]
    keys: dict[Hashable, _Key] = {}
    for name in unique[0]:
        if name in unique[1] and name not in used.measured:
            try:
                codes = measurement_codes(assigned[name], endline[name])
            except DataError:  # The column holds lists, which cannot be compared.
                continue
            keys[name] = pd.factorize(np.concatenate(codes))[0]
    return keys


def _link_by_position(
    assigned: pd.DataFrame,
    endline: pd.DataFrame,
    keys: dict[Hashable, _Key],
    used: _ColumnsInUse,
) -> _Link | None:
    """Join row to row, if the shared columns prove that the order is the baseline's."""
    n = len(assigned)
    varying = [key for key in keys.values() if key[:n].any()]
    if not varying or not assigned.index.equals(endline.index):
        return None
    if any((key[:n] != key[n:]).any() for key in varying):
        return None
    tie = _joint(varying)[:n]
    if not _has_own_order(tie, assigned, keys, used):
        # Rows that tie may have changed places, which must then make no difference.
        needed = [*used.design, *used.earlier.values()]
        assigned = assigned.loc[:, _is_constant_in(assigned, tie)]
        if not all(name in assigned.columns for name in needed):
            return None
    return _Link(assigned, np.arange(n), np.zeros(n, dtype=bool))


def _has_own_order(
    tie: Ints, assigned: pd.DataFrame, keys: dict[Hashable, _Key], used: _ColumnsInUse
) -> bool:
    """Whether a sequence with repeats is one that no sorting would give again."""
    n_values = tie.max() + 1
    if n_values > 0.9 * len(tie):
        return bool(_count_steps(tie) >= n_values)
    known = [*keys, *used.design, *used.measured]
    is_whole = assigned.columns.isin(known).all()
    by_chance = min(len(tie), n_values**2)
    return bool(is_whole and _count_steps(tie) > max(n_values, by_chance / 2))


def _link_by_cell(
    assigned: pd.DataFrame,
    endline: pd.DataFrame,
    keys: dict[Hashable, _Key],
    used: _ColumnsInUse,
) -> _Link:
    """Give each row a unit that was drawn into its block and arm, and looks like it."""
    n = len(assigned)
    design = [name for name in used.design if name in keys]
    cell = _joint([keys[name] for name in design])
    if _surplus(cell, n).any():
        raise DataError(
            f"The endline has more rows with some values of {first_few(design)} than "
            f"were drawn: see {name_rows(endline, _surplus(cell, n))}. Remove repeated "
            "rows, and take these columns from design.frame."
        )
    others = {name: key for name, key in keys.items() if name not in design}
    for name, key in others.items():
        _check_column(show(name), key, cell, keys["block"], n)
    is_in_order = assigned.index.equals(endline.index) and _is_scattered(
        keys["block"], n
    )
    if is_in_order and (cell[:n] != cell[n:]).any():
        raise DataError(_contradiction("arms", "the order of the rows"))
    for key in others.values():
        finer = _joint([cell, key])
        cell = cell if _surplus(finer, n).any() else finer
    order = np.argsort(cell[:n], kind="stable")
    start = np.searchsorted(cell[:n][order], cell[n:])
    source = order[start + _ranks(cell[n:])]
    # A block with no row at all was left out of the file, as in an analysis of a part.
    absent = np.isin(keys["block"][:n], keys["block"][n:])
    absent[source] = False
    return _Link(assigned.loc[:, _is_constant_in(assigned, cell[:n])], source, absent)


def _check_column(name: str, key: _Key, cell: _Key, block: _Key, n: int) -> None:
    """Refuse blocks and arms that contradict a column which tells the units apart.

    A column that was measured again fits neither alone nor within blocks.
    """
    if not _surplus(_joint([cell, key]), n).any():
        return
    in_block, n_rows = _joint([block, key]), len(key) - n
    n_kinds, n_blocks = (len(np.unique(codes[n:])) for codes in (in_block, block))
    if n_kinds > max(n_rows / 4, n_blocks, 8) and not _surplus(in_block, n).any():
        raise DataError(_contradiction("arms", name))
    if len(np.unique(key[n:])) > 0.9 * n_rows and not _surplus(key, n).any():
        raise DataError(_contradiction("blocks", name))


def _contradiction(what: str, evidence: str) -> str:
    return (
        f"The endline's record of the {what} differs from the assignment, for the "
        f"units that {evidence} identifies. Take it from design.frame; if it is the "
        "treatment received, rename it and pass it as takeup=."
    )


def _is_scattered(block: _Key, n: int) -> bool:
    """Whether both frames have the same blocks, in an order that no sorting gives."""
    is_same = (block[:n] == block[n:]).all()
    return bool(is_same and _count_steps(block[:n]) > 1.5 * (block.max() + 1))


def _count_steps(codes: Ints) -> int:
    """Count the kinds of step between neighbours: one a value, if sorted or cyclic."""
    steps = codes[1:] * (codes.max() + 1) + codes[:-1]
    return len(pd.unique(steps[codes[1:] != codes[:-1]]))


def _joint(keys: list[_Key]) -> _Key:
    return reduce(lambda a, b: pd.factorize(a * (b.max() + 1) + b)[0], keys)


def _ranks(codes: Ints) -> Ints:
    return pd.Series(codes).groupby(codes).cumcount().to_numpy()


def _surplus(key: _Key, n: int) -> Bools:
    """Mark the endline rows for which the assignment has no like row left."""
    return _ranks(key[n:]) >= np.bincount(key[:n], minlength=key.max() + 1)[key[n:]]


def _is_constant_in(frame: pd.DataFrame, group: Ints) -> list[bool]:
    """Tell, for each column, whether the rows of each group agree on it."""
    leader = one_row_each(group, group.max() + 1)[group]
    if (leader == np.arange(len(group))).all():
        return [True] * frame.shape[1]

    def agrees(column: pd.Series) -> bool:
        try:
            codes = distinct_values(column)[0]
        except DataError:  # The column holds lists, which cannot be compared.
            return False
        return bool((codes[leader] == codes).all())

    return [agrees(column) for _, column in frame.items()]
