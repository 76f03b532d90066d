"""Endline rows without an id: the baseline's own, or rows that name block and arm."""

from functools import reduce
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from mtdesign._messages import first_few, show
from mtdesign._typing import Bools, Ints
from mtdesign.data.tables.frames import name_rows
from mtdesign.design.endline.link import Link, is_constant_in
from mtdesign.design.endline.request import Request
from mtdesign.design.endline.retyped import measurement_codes
from mtdesign.errors import DataError

# Codes for the assignment's rows followed by the endline's, equal where rows agree.
Key: TypeAlias = Ints


def shared_keys(
    assigned: pd.DataFrame, endline: pd.DataFrame, request: Request
) -> dict[Any, Key]:
    """Code each column that both frames have, but for those measured anew."""
    unique = [f.columns[~f.columns.duplicated(keep=False)] for f in (assigned, endline)]
    keys = {}
    for name in unique[0]:
        if name in unique[1] and name not in request.measured:
            try:
                codes = measurement_codes(assigned[name], endline[name])
            except DataError:  # lists, which cannot be compared
                continue
            keys[name] = pd.factorize(np.concatenate(codes))[0]
    return keys


def link_by_position(
    assigned: pd.DataFrame,
    endline: pd.DataFrame,
    keys: dict[Any, Key],
    request: Request,
) -> Link | None:
    """Join row to row, if the shared columns prove that the order is the baseline's."""
    n = len(assigned)
    varying = [key for key in keys.values() if key[:n].any()]
    if not varying or not assigned.index.equals(endline.index):
        return None
    if any((key[:n] != key[n:]).any() for key in varying):
        return None
    tie = _joint(varying)[:n]
    if not _has_own_order(tie, assigned, keys, request):
        # Rows that tie may have changed places, which must then make no difference.
        needed = [*request.design, *request.earlier.values()]
        assigned = assigned.loc[:, is_constant_in(assigned, tie)]
        if not all(name in assigned.columns for name in needed):
            return None
    return Link(assigned, np.arange(n), np.zeros(n, dtype=bool))


def _has_own_order(
    tie: Ints, assigned: pd.DataFrame, keys: dict[Any, Key], request: Request
) -> bool:
    """Whether a sequence with repeats is one that no sorting would give again."""
    n_values = tie.max() + 1
    if n_values > 0.9 * len(tie):
        return bool(_count_steps(tie) >= n_values)
    known = [*keys, *request.design, *request.measured]
    is_whole = assigned.columns.isin(known).all()
    by_chance = min(len(tie), n_values**2)
    return bool(is_whole and _count_steps(tie) > max(n_values, by_chance / 2))


def link_by_cell(
    assigned: pd.DataFrame,
    endline: pd.DataFrame,
    keys: dict[Any, Key],
    request: Request,
) -> Link:
    """Give each row a unit that was drawn into its block and arm, and looks like it."""
    n = len(assigned)
    design = [name for name in request.design if name in keys]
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
    return Link(assigned.loc[:, is_constant_in(assigned, cell[:n])], source, absent)


def _check_column(name: str, key: Key, cell: Key, block: Key, n: int) -> None:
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


def _is_scattered(block: Key, n: int) -> bool:
    """Whether both frames have the same blocks, in an order that no sorting gives."""
    is_same = (block[:n] == block[n:]).all()
    return bool(is_same and _count_steps(block[:n]) > 1.5 * (block.max() + 1))


def _count_steps(codes: Ints) -> int:
    """Count the kinds of step between neighbours: one a value, if sorted or cyclic."""
    steps = codes[1:] * (codes.max() + 1) + codes[:-1]
    return len(pd.unique(steps[codes[1:] != codes[:-1]]))


def _joint(keys: list[Key]) -> Key:
    return reduce(lambda a, b: pd.factorize(a * (b.max() + 1) + b)[0], keys)


def _ranks(codes: Ints) -> Ints:
    return pd.Series(codes).groupby(codes).cumcount().to_numpy()


def _surplus(key: Key, n: int) -> Bools:
    """Mark the endline rows for which the assignment has no like row left."""
    return _ranks(key[n:]) >= np.bincount(key[:n], minlength=key.max() + 1)[key[n:]]
