"""A later batch of units: brought to the design's types, and added to the design.

Batches arrive in files of their own, so "01" may come back as 1, "North" as "north",
and a date as text. Left like that, they would be new strata, subgroups or units.
"""

import datetime as dt
from collections.abc import Hashable, Iterable, Mapping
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
from mtdesign.data.tables.labels import label_text, natural_order, ordered_labels
from mtdesign.data.tables.values import (
    distinct_values,
    is_categorical,
    is_numeric,
    is_text,
    parse_number,
)
from mtdesign.design.assignment import (
    AssignedUnits,
    Assignment,
    Probabilities,
    added_columns,
    is_edited,
    with_gaps,
)
from mtdesign.design.column_types import (
    AMBIGUOUS,
    Dtype,
    as_code,
    common_codes,
    exact_number,
    find_labels,
    folded_text,
    item_size,
    kind_of,
    padded_width,
    plain_text,
    read_as_missing,
    relabelled,
    single_names,
    to_codes,
    to_kind,
    to_numbers,
    with_column,
)
from mtdesign.design.draw_options import (
    Plan,
    describe_blocking,
    formulas_in,
    installed_versions,
    read_seed,
)
from mtdesign.errors import (
    DataError,
    DesignWarning,
    MtdesignError,
    OptionError,
)


def conformed(earlier: pd.DataFrame, batch: pd.DataFrame, plan: Plan) -> pd.DataFrame:
    """Return the batch with each shared column spelt as in the earlier rows."""
    _check_names(earlier, batch)
    keys = _key_columns(plan)
    plain: set[Hashable] = {plan.blocks} if isinstance(plan.blocks, str) else set()
    computed: set[Hashable] = set()
    for formula in plan.formulas:
        names, read = named_columns(earlier, formula)
        plain, computed = plain | set(names), computed | read
    present = single_names(batch)
    for name in filter(present.__contains__, single_names(earlier)):
        old, new = get_column(earlier, name), get_column(batch, name)
        try:
            known = distinct_values(old)[1]
            distinct_values(new)
        except DataError:  # The column holds lists, which have no spelling.
            continue
        if len(known) == 0:
            continue
        if name in keys:
            column = _as_keys(old, new)
        else:
            is_drawn_on = name in plain or name in computed
            _check_lost_labels(old, new, is_drawn_on)
            column = _as_values(old, new, is_drawn_on or 2 * len(known) <= len(old))
            column = _with_same_categories(old, column, name in computed)
        if column is not new:
            batch = with_column(batch, name, column)
    return batch


def check_new(earlier: pd.DataFrame, batch: pd.DataFrame, plan: Plan) -> None:
    """Refuse units, clusters or blocks that an earlier batch already has."""
    for name, remedy in _key_columns(plan).items():
        old, new = get_column(earlier, name), get_column(batch, name)
        places = common_codes(old, new)[1]
        if (places >= 0).any():
            raise DataError(
                f"The design already has {first_few(new[places >= 0].unique())} in "
                f"{show(name)}, and earlier assignments never change. {remedy}"
            )
        if (places == AMBIGUOUS).any():
            raise _ambiguous(new, new[places == AMBIGUOUS].unique())
        if is_numeric(old) or is_numeric(new):
            continue
        folded = {folded_text(label) for label in distinct_values(old)[1]}
        if alike := [v for v in distinct_values(new)[1] if folded_text(v) in folded]:
            warn(
                f"In {show(name)}, the new rows' {first_few(alike)} differs only in "
                "case from what the design already has, and was taken as new. If it is "
                "not, discard this design and extend the earlier one without it.",
                DesignWarning,
            )


def _key_columns(plan: Plan) -> dict[Hashable, str]:
    """Map the columns whose values must be new, to what to do if they are not."""
    remedies = {
        plan.id: "Pass only the new rows.",
        plan.cluster: "A cluster keeps its arm: give model() its new members instead.",
        "block" if plan.keeps_block_column else None: "Give the new blocks new labels.",
    }
    return {name: remedy for name, remedy in remedies.items() if name is not None}


def _check_names(earlier: pd.DataFrame, batch: pd.DataFrame) -> None:
    absent = {folded_text(name): name for name in earlier if name not in batch.columns}
    for name in batch.columns:
        if name not in earlier.columns and folded_text(name) in absent:
            raise DataError(
                f"The new rows have a column {show(name)} where the design has "
                f"{show(absent[folded_text(name)])}. Rename it, so that they are not "
                "taken for two columns."
            )


def _as_keys(old: pd.Series, new: pd.Series) -> pd.Series:
    """Write new ids as the earlier ones are, so that each has one spelling."""
    known, values = distinct_values(old)[1], distinct_values(new)[1]
    if kind_of(known) == "number":
        numbers = (
            _as_numbers(old, new, has_labels=False)
            if is_numeric(new)
            else to_numbers(new)
        )
        # Text among numbered ids is an id like any other.
        return new if numbers is None else numbers
    if kind_of(known) != "text":
        return _as_values(old, new, has_labels=False)
    if values.inferred_type == "string":
        return new
    return to_codes(new, padded_width(known.tolist()), _text_dtype(old))


def _as_values(old: pd.Series, new: pd.Series, has_labels: bool) -> pd.Series:
    """Convert a column. One that `has_labels` repeats its values, or defines blocks."""
    known, values = distinct_values(old)[1], distinct_values(new)[1]
    kind = kind_of(known)
    if len(values) == 0 or (old.dtype == new.dtype and not is_text(old)):
        return new
    converted: pd.Series | None = new
    if kind == "number":
        converted = _as_numbers(old, new, has_labels)
    elif kind == "decimal":
        converted = None if to_numbers(new) is None else new
    elif kind == "datetime":
        converted = to_kind(new, kind, known[0].tzinfo)
    elif kind in ("boolean", "timedelta") or (
        kind == "date" and kind_of(values) != kind
    ):
        converted = to_kind(new, kind)
    elif kind == "text" or kind != kind_of(values):
        converted = _as_labels(old, new, has_labels)
    if converted is None:
        raise _other_type(old, new)
    return converted


def _as_numbers(old: pd.Series, new: pd.Series, has_labels: bool) -> pd.Series | None:
    """Read a column as numbers, stored so that they equal the earlier ones."""
    known = distinct_values(old)[1]
    if (
        is_categorical(new)
        and is_categorical(old)
        and is_numeric(new.cat.categories.to_series())
    ):
        return new
    numbers = new if new.dtype.kind in "iuf" else to_numbers(new)
    if numbers is None or numbers.dtype.kind != "f":
        return numbers
    floats = numbers.to_numpy(dtype=float, na_value=np.nan, copy=True)
    if known.dtype.kind in "iu":
        is_whole = (abs(floats) < 2**53).all() and (floats % 1 == 0).all()
        return numbers.astype(np.int64) if is_whole else numbers
    is_narrow = 4 in (item_size(known.dtype), item_size(numbers.dtype))
    if not (has_labels and is_narrow and known.dtype != numbers.dtype):
        return numbers
    # Stata's 0.1 and a CSV file's differ in the eighth digit, but are one dose.
    levels = known.to_numpy(dtype=float)
    with np.errstate(over="ignore"):
        narrow, wanted = pd.Index(levels.astype("f4")), floats.astype("f4")
    if not narrow.is_unique or 2 * len(known) > len(old):
        return numbers
    places = narrow.get_indexer(wanted)
    is_same = (places >= 0) & (floats % 1 != 0)
    return pd.Series(
        np.where(is_same, levels[places], floats), new.index, name=new.name
    )


def _as_labels(old: pd.Series, new: pd.Series, has_labels: bool) -> pd.Series | None:
    """Give each value the label that it stands for, and write the rest as text."""
    levels = old.cat.categories if is_categorical(old) else distinct_values(old)[1]
    known, (codes, values) = levels.tolist(), distinct_values(new)
    places = find_labels(levels, values, has_labels)
    if has_labels and (places == AMBIGUOUS).any():
        raise _ambiguous(new, values[places == AMBIGUOUS])
    unknown = [v for v, place in zip(values, places, strict=True) if place < 0]
    are_codes = any(parse_number(label) is not None for label in known)
    has_numbers = any(parse_number(value) is not None for value in unknown)
    are_numbers = all(parse_number(value) is not None for value in values)
    if has_labels and has_numbers and are_numbers and not are_codes:
        # These are codes for the labels, such as those behind Stata's value labels.
        return None
    if kind_of(levels) != "text" and unknown:
        return None
    width = padded_width(known)
    labels = [
        known[place] if place >= 0 else _as_text(value, width)
        for value, place in zip(values, places, strict=True)
    ]
    if all(
        type(a) is type(b) and a == b
        for a, b in zip(labels, values.tolist(), strict=True)
    ):
        return new
    if is_categorical(new) and len(set(labels)) == len(labels):
        # The batch's own order of categories numbers its blocks.
        return pd.Series(
            pd.Categorical.from_codes(codes, dtype=pd.CategoricalDtype(labels)),
            new.index,
            name=new.name,
        )
    return relabelled(new, codes, labels, _text_dtype(old))


def _as_text(value: Hashable, width: int | None) -> str:
    if isinstance(value, str):
        return value
    if isinstance(value, dt.datetime):
        return plain_text(value)
    return as_code(value, width)


def _text_dtype(old: pd.Series) -> Dtype | None:
    return None if is_categorical(old) else old.dtype


def _with_same_categories(
    old: pd.Series, new: pd.Series, is_computed: bool
) -> pd.Series:
    """Let a formula read the batch's column as it read the design's.

    Plain words are categories however they are stored, and are left as they came.
    """
    values = distinct_values(new)[1]
    are_words = all(isinstance(v, str) and parse_number(v) is None for v in values)
    if are_words and not is_computed:
        return new
    if not is_categorical(old):
        return new.astype(object).infer_objects() if is_categorical(new) else new
    if is_categorical(new) and not is_computed:
        return new
    levels = values.tolist()
    texts = pd.Series([label_text(level) for level in levels], dtype=object)
    sortable = texts if kind_of(values) == "text" else pd.Series(levels)
    if levels:
        levels = [levels[i] for i in np.argsort(ordered_labels(sortable).codes)]
    if is_computed:
        levels = list(dict.fromkeys([*old.cat.categories, *levels]))
    dtype = pd.CategoricalDtype(pd.Index(levels, tupleize_cols=False), old.cat.ordered)
    codes = dtype.categories.get_indexer(pd.Index(new.astype(object), dtype=object))
    return pd.Series(
        pd.Categorical.from_codes(codes, dtype=dtype), new.index, name=new.name
    )


def _check_lost_labels(old: pd.Series, new: pd.Series, is_drawn_on: bool) -> None:
    """Notice gaps that may be a label such as "None", which a reader lost."""
    codes, values = distinct_values(new)
    if is_numeric(old) or codes.min() >= 0:
        return
    labels = read_as_missing(distinct_values(old)[1].tolist())
    if not labels or set(labels).intersection(values.tolist()):
        return
    text = (
        f"The new rows have gaps in {show(new.name)}, where the design has the label "
        f"{first_few(labels)}, which pandas reads as missing. Read the file "
        "with keep_default_na=False and na_values=[''], or fill the gaps in."
    )
    if is_drawn_on and not (distinct_values(old)[0] < 0).any():
        raise DataError(text)
    warn(text)


def _ambiguous(new: pd.Series, values: Iterable[Hashable]) -> DataError:
    return DataError(
        f"The new rows' {show(new.name)} was retyped, so that {first_few(values)} "
        "could each be several of the design's values. Spell them as the design does, "
        f"and read the column as text, with dtype={{{show(new.name)}: str}}."
    )


def _other_type(old: pd.Series, new: pd.Series) -> DataError:
    known, values = distinct_values(old)[1], list(distinct_values(new)[1])
    remedy = {
        "number": "Recode them as numbers, or as missing.",
        "boolean": "Recode them as True and False.",
        "text": "If they are codes, replace them by their labels.",
        "datetime": "Convert them with pd.to_datetime(), stating the format and zone.",
    }.get(kind_of(known), "Convert them to the design's type.")
    if kind_of(known) == "number":
        values = [value for value in values if exact_number(value) is None]
    return DataError(
        f"In {show(new.name)} the design has values such as {first_few(known[:3])}, "
        f"and the new rows have {first_few(values, 3)}, which cannot be read as "
        f"such. {remedy}"
    )


# The batch's options, and its place after the earlier batches.


def batch_plan(
    earlier: Assignment,
    totals: Mapping[Any, int] | None,
    blocks: Blocking | None,
    rng: Seed,
) -> Plan:
    """Return the first batch's plan, with the new batch's seed, totals and blocks."""
    plan = earlier.plan
    if plan.totals is not None and totals is None:
        raise OptionError(
            "This design has fixed totals, so give the new batch its own, as in "
            f"extend(new_rows, totals={plan.totals})."
        )
    described = plan.blocks
    if blocks is not None:
        if not (isinstance(described, dict) and isinstance(blocks, Blocking)):
            raise OptionError(
                "blocks= takes the new rows' Blocking, and only if the design was "
                "given one. Otherwise they are blocked as the first batch was: leave "
                "it out."
            )
        described = describe_blocking(blocks)
    elif isinstance(described, dict) and described.get("function") != "match":
        raise OptionError(
            "This design's blocks cannot be formed from the new rows alone. Form "
            "theirs in the same way, and pass the result as blocks=."
        )
    return replace(
        plan,
        has_counts=plan.allocation.is_unequal,
        seed=read_seed(rng),
        batch=int(earlier.batch.max()) + 1,
        versions=installed_versions(),
        totals=snapshot(totals),
        blocks=described,
        categories=None,
    )


def totals_to_even(assignment: Assignment, batch: int) -> Ints | None:
    """Return the arms' totals before a batch, if its leftovers should balance them."""
    before = assignment.batch < batch
    if assignment.plan.leftovers != "balanced" or not before.any():
        return None
    if np.ptp(assignment.ratios, axis=1)[assignment.ratio_of[before]].any():
        return None
    return np.bincount(assignment.arm[before], minlength=assignment.ratios.shape[1])


def split_added(
    earlier: Assignment, own_frame: object, frame: pd.DataFrame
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
    read: set[Hashable] = set()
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

    def labels(rows: pd.DataFrame) -> list[str]:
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


def joined(
    earlier: Assignment, added: Assignment
) -> tuple[AssignedUnits, Probabilities]:
    """Put a batch after the earlier ones, continuing their block numbers."""
    block = np.where(added.block < 0, -1, added.block + len(earlier.counts))
    assigned = AssignedUnits(
        baseline=_stacked(earlier.baseline, added.baseline),
        plan=earlier.plan,
        unit=np.append(earlier.unit, added.unit + len(earlier.arm)),
        block=np.append(earlier.block, block),
        arm=np.append(earlier.arm, added.arm),
        batch=np.append(earlier.batch, added.batch + added.plan.batch),
    )
    return assigned, Probabilities(
        np.vstack([earlier.ratios, added.ratios]),
        np.append(earlier.ratio_of, added.ratio_of + len(earlier.ratios)),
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


def _in_order(column: pd.Series) -> list[Hashable]:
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
        codes = old.cat.categories.astype(object).get_indexer(
            pd.Index(new.astype(object), dtype=object)
        )
        return old, pd.Series(
            pd.Categorical.from_codes(codes, old.cat.categories, old.cat.ordered),
            new.index,
        )
    if is_categorical(new):
        new = new.astype(object).infer_objects()
    is_huge = any(
        c.dtype.kind in "iu" and (c.dropna().abs() > 2**53).any() for c in (old, new)
    )
    if is_huge and old.dtype.kind != new.dtype.kind:
        return old.astype(object), new.astype(object)
    return old, new
