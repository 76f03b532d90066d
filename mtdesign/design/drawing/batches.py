"""A later batch of units, drawn by itself and added to the earlier ones."""

from contextlib import suppress
from dataclasses import replace
from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd

from mtdesign._messages import collect_warnings, first_few, show, warn
from mtdesign._typing import Ints, Seed
from mtdesign.blocking.allow_list import named_columns
from mtdesign.blocking.baseline import read_groups
from mtdesign.blocking.blocking_result import Blocking, rows_of, snapshot, true_origin
from mtdesign.blocking.shares import places_of
from mtdesign.data.tables.frames import get_column
from mtdesign.data.tables.labels import label_text, natural_order
from mtdesign.data.tables.values import (
    distinct_values,
    is_categorical,
)
from mtdesign.design.added_columns import added_columns, is_edited, with_gaps
from mtdesign.design.assignment import Assignment
from mtdesign.design.draw_options import (
    Plan,
    describe,
    formulas_in,
    installed_versions,
    read_seed,
)
from mtdesign.errors import DataError, DesignWarning, FormulaError, MtdesignError


def batch_plan(earlier: Assignment, totals: Any, blocks: Any, rng: Seed) -> Plan:
    """Return the first batch's options, but for what belongs to one batch alone."""
    plan = earlier.plan
    if plan.totals is not None and totals is None:
        raise FormulaError(
            "This design has fixed totals, so give the new batch its own, as in "
            f"extend(new_rows, totals={plan.totals})."
        )
    described = plan.blocks
    if blocks is not None:
        if not (isinstance(described, dict) and isinstance(blocks, Blocking)):
            raise FormulaError(
                "blocks= takes the new rows' Blocking, and only if the design was "
                "given one. Otherwise they are blocked as the first batch was: leave "
                "it out."
            )
        described = describe(blocks)
    elif isinstance(described, dict) and described.get("function") != "match":
        raise FormulaError(
            "This design's blocks cannot be formed from the new rows alone. Form "
            "theirs in the same way, and pass the result as blocks=."
        )
    return replace(
        plan,
        has_counts=bool(np.ptp(plan.allocation.counts)),
        seed=read_seed(rng),
        batch=int(earlier.batch.max()) + 1,
        versions=installed_versions(),
        totals=snapshot(totals),
        blocks=described,
        categories=None,
    )


def totals_to_even(assignment: Assignment, batch: int) -> Ints | None:
    """Return the arms' totals before a batch, if its spare units should even them."""
    before = assignment.batch < batch
    if assignment.plan.leftovers != "balanced" or not before.any():
        return None
    if np.ptp(assignment.ratios, axis=1)[assignment.ratio_of[before]].any():
        return None
    return np.bincount(assignment.arm[before], minlength=assignment.ratios.shape[1])


def split_added(
    earlier: Assignment, own_frame: Any, frame: pd.DataFrame
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return a batch's baseline, and the user's added columns for all the rows."""
    added = added_columns(earlier, own_frame)
    if added is None:
        raise DataError(
            "design.frame has columns of your own, and its rows can no longer be "
            "matched to those that were randomized. Restore its rows and its index, "
            "or drop those columns and merge them in after extend()."
        )
    if is_edited(earlier, own_frame):
        warn(
            "design.frame was edited after the draw. The new design keeps the columns "
            "that you added, and has the others as they were drawn."
        )
    is_added = frame.columns.isin(added.columns)
    if is_added.any():
        tables = (
            part.reset_index(drop=True) for part in (added, frame.loc[:, is_added])
        )
        return frame.loc[:, ~is_added], _stacked(*tables)
    rows = np.append(np.arange(len(added)), np.full(len(frame), -1))
    return frame, with_gaps(added, rows)


def blocking_for(
    blocking: Blocking, given: pd.DataFrame, conformed: pd.DataFrame
) -> Blocking:
    """Tie a batch's `Blocking` to its rows as they are after conforming."""
    if conformed is given:
        return blocking
    rows, origin = rows_of(blocking, given), true_origin(blocking)
    read: set[Any] = set()
    for formula in formulas_in(origin.options if origin else {}):
        plain, computed = named_columns(given, formula)
        read |= {*plain, *computed} - {None}
    order = np.argsort(rows)
    index = blocking.labels.index
    if not conformed.index.equals(given.index):
        index = conformed.index[order]
    elif origin and all(
        _is_same(*(get_column(f, n) for f in (given, conformed))) for n in read
    ):
        return replace(blocking, _origin=replace(origin, source=conformed.iloc[order]))
    # The same call on the conformed rows may give other blocks: these count as given.
    fraction = blocking.treated_fraction
    return replace(
        blocking,
        labels=blocking.labels.set_axis(index),
        treated_fraction=None if fraction is None else fraction.set_axis(index),
        _origin=None,
    )


def _is_same(one: pd.Series, other: pd.Series) -> bool:
    if one.dtype.kind in "iuf" and other.dtype.kind in "iuf":
        return one.astype(float).equals(other.astype(float))
    return bool(one.equals(other))


def warn_of_new_strata(earlier: Assignment, frame: pd.DataFrame, plan: Plan) -> None:
    """Warn of a stratum that is new to the design, if it may be one that has shares."""
    if not plan.shares:
        return
    with collect_warnings():
        known, strata = (
            read_groups(rows, plan.within, "stratum", plan.trusted).levels.tolist()
            for rows in (earlier.baseline, frame)
        )
    places = dict(zip(plan.shares, places_of(plan.shares, strata), strict=True))
    is_new = np.array(places_of(strata, known)) < 0
    is_new[[place for place in places.values() if place >= 0]] = False
    new = [strata[place] for place in np.flatnonzero(is_new)]
    unused = [key for key, place in places.items() if place < 0]
    texts = [str(key).casefold() for key in plan.shares]
    if not unused:
        new = [v for v in new if get_close_matches(str(v).casefold(), texts, 1, 0.8)]
    if new:
        warn(
            f"The stratum {first_few(new)} is new to the design, so it got the arms' "
            "own shares, and not those that shares= gives "
            f"{first_few(unused or places)}. If it is one of those under another "
            "name, discard this design, correct the label and extend the earlier one "
            "again.",
            DesignWarning,
        )


def warn_of_moving_strata(whole: Assignment) -> None:
    """Warn if a row's stratum depends on the other rows, as with a median's cut."""
    plan, frame = whole.plan, whole.baseline
    if plan.within is None:
        return
    is_new = whole.batch[whole.unit] == whole.batch.max()

    def labels(rows: pd.DataFrame) -> list[Any]:
        strata = read_groups(rows, plan.within, "stratum", plan.trusted)
        return list(map(label_text, strata.levels.take(strata.codes)))

    with suppress(MtdesignError), collect_warnings():
        if not named_columns(frame, plan.within)[1] or (
            labels(frame[is_new]) == np.array(labels(frame))[is_new].tolist()
        ):
            return
    warn(
        f"within={show(plan.within)} depends on all the rows, and was computed on this "
        "batch alone, so its strata mean something else than before. For the same "
        "cut-offs in every batch, write them as numbers, or store the strata in a "
        "column.",
        DesignWarning,
    )


def joined(earlier: Assignment, added: Assignment) -> Assignment:
    """Put a batch after the earlier ones, continuing their block numbers."""
    block = np.where(added.block < 0, -1, added.block + len(earlier.counts))
    return replace(
        earlier,
        baseline=_stacked(earlier.baseline, added.baseline),
        unit=np.append(earlier.unit, added.unit + len(earlier.arm)),
        block=np.append(earlier.block, block),
        arm=np.append(earlier.arm, added.arm),
        ratios=np.vstack([earlier.ratios, added.ratios]),
        ratio_of=np.append(earlier.ratio_of, added.ratio_of + len(earlier.ratios)),
        batch=np.append(earlier.batch, added.batch + added.plan.batch),
    )


def _stacked(old: pd.DataFrame, new: pd.DataFrame) -> pd.DataFrame:
    """Stack two baselines without losing whole numbers or the order of categories."""
    old, new = old.copy(deep=False), new.copy(deep=False)
    if old.index.names != new.index.names and any(old.index.names + new.index.names):
        raise DataError(
            f"The design's rows are indexed by {first_few(old.index.names)} and the "
            f"new ones by {first_few(new.index.names)}. Give both the same index."
        )
    is_counted = new.index.name is None and new.index.equals(pd.RangeIndex(len(new)))
    if is_counted and old.index.dtype.kind == "i" and new.index.isin(old.index).any():
        new.index = new.index + old.index.max() + 1
    if not (old.columns.is_unique and new.columns.is_unique):
        if not old.columns.equals(new.columns):
            raise DataError(
                "Some column names are duplicated, so the new rows need exactly the "
                "design's columns, in their order."
            )
        return pd.concat([old, new])
    for name in old.columns.union(new.columns, sort=False):
        for having, lacking in ((old, new), (new, old)):
            if name not in lacking.columns:
                if having[name].dtype.kind in "biu":
                    having[name] = having[name].convert_dtypes()
                lacking[name] = having[name].array.take(
                    [-1] * len(lacking), allow_fill=True
                )
        old[name], new[name] = _of_one_type(old[name], new[name])
    return pd.concat([old, new[old.columns]])


def _in_order(column: pd.Series) -> list[Any]:
    """List the values in the order in which they would number blocks."""
    values = distinct_values(column)[1]
    if is_categorical(column):
        return values.tolist()
    return [values[i] for i in natural_order(list(map(label_text, values)))]


def _of_one_type(old: pd.Series, new: pd.Series) -> tuple[pd.Series, pd.Series]:
    if old.dtype == new.dtype:
        return old, new
    if is_categorical(old):
        levels = old.cat.categories
        more = [level for level in _in_order(new) if level not in levels]
        old = old.cat.add_categories(more)
        codes = old.cat.categories.astype(object).get_indexer(new.astype(object))
        return old, pd.Series(
            pd.Categorical.from_codes(codes, dtype=old.dtype), new.index
        )
    if is_categorical(new):
        new = new.astype(object).infer_objects()
    is_huge = any(
        c.dtype.kind in "iu" and (c.dropna().abs() > 2**53).any() for c in (old, new)
    )
    if is_huge and old.dtype.kind != new.dtype.kind:
        return old.astype(object), new.astype(object)
    return old, new
