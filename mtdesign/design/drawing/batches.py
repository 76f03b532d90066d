"""A later batch of units, drawn by itself and added to the earlier ones."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mtdesign._messages import first_few, show
from mtdesign._typing import Ints, Seed
from mtdesign.blocking.blocking_result import Blocking, snapshot
from mtdesign.data.tables.frames import get_column
from mtdesign.data.tables.labels import label_text, natural_order
from mtdesign.data.tables.values import (
    distinct_values,
    is_categorical,
    is_numeric,
)
from mtdesign.design.assignment import Assignment
from mtdesign.design.draw_options import Plan, describe, installed_versions, read_seed
from mtdesign.errors import DataError, FormulaError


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


def check_new(earlier: Assignment, frame: pd.DataFrame) -> None:
    """Refuse units, clusters or blocks that an earlier batch already has."""
    plan = earlier.plan
    remedies = {
        plan.id: "Pass only the new rows.",
        plan.cluster: "A cluster keeps its arm: give model() its new members instead.",
        "block" if plan.keeps_block_column else None: "Give the new blocks new labels.",
    }
    for name, remedy in remedies.items():
        if name is None:
            continue
        old, new = (
            distinct_values(get_column(f, name))[1] for f in (earlier.baseline, frame)
        )
        as_numbers = is_numeric(old.to_series()) != is_numeric(new.to_series())
        known = {_key(label, as_numbers) for label in old}
        if again := [label for label in new if _key(label, as_numbers) in known]:
            raise DataError(
                f"The design already has {first_few(again)} in {show(name)}, and "
                f"earlier assignments never change. {remedy}"
            )


def _key(label: Any, as_number: bool) -> str:
    """Write an id for comparison. Beside numbers, "007" has lost its zeros."""
    is_padded = as_number and isinstance(label, str) and label.strip().isdecimal()
    return str(int(label)) if is_padded else label_text(label).strip()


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
        codes = old.cat.categories.get_indexer(new.astype(object))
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
