"""From points in strata to numbered blocks, with close blocks as neighbours."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from mtdesign._messages import count, first_few, warn
from mtdesign._typing import Floats, Ints
from mtdesign.blocking.blocking_result import Blocking
from mtdesign.blocking.constraints import Constraints
from mtdesign.data.tables.labels import Labels
from mtdesign.errors import AttritionWarning, DesignError
from mtdesign.matching.larger_blocks import form_blocks
from mtdesign.matching.metrics import total_distance
from mtdesign.matching.neighbours import neighbour_order

# A gap between a solution and its bound below this share of it is rounding.
PROOF_TOLERANCE = 1e-9
# Where strata used several methods, the one latest here is reported.
_METHODS = ("sorting", "exact", "approximate", "recursive pairing", "local search")


def block_points(
    points: Floats,
    strata: Labels,
    sizes: Sequence[int],
    index: pd.Index,
    on: Any,
    *,
    constraints: Constraints | None = None,
    may_be_empty: bool = False,
    method: str = "auto",
    progress: bool = True,
) -> Blocking:
    """Form each stratum's blocks, and number them so that neighbours are close."""
    n_units = np.bincount(strata.codes)
    if (n_units < sizes).all():
        where = "the largest stratum has" if len(strata) > 1 else "there are"
        raise DesignError(
            f"Too few units: a block needs {min(sizes)}, and {where} {n_units.max()}. "
            "Use smaller blocks or fewer strata."
        )
    parts, total, bound, proved, used = [], 0.0, 0.0, True, set()
    for rows, size in zip(members_of(strata.codes), sizes, strict=True):
        if len(rows) < size:
            continue
        if constraints is None:
            found = form_blocks(points[rows], size, method, progress)
        else:
            found = constraints.select(rows).blocks(points[rows], size, progress)
        parts.append(rows[found.blocks])
        distance = total_distance(points, parts[-1])
        total += distance
        bound += min(max(found.lower_bound, 0), distance)
        proved &= distance - found.lower_bound <= PROOF_TOLERANCE * distance
        used.add(found.method)

    block = block_codes(parts, len(points))
    if block.max() < 0 and not may_be_empty:
        raise DesignError(
            "No block can be formed within the limits of caliper= and apart=. Widen "
            "the caliper, which is in each covariate's own units, or drop a limit."
        )
    if constraints is not None:
        _report_unmatched(index[block < 0], len(index), int((n_units % sizes).sum()))
    centres = [points[blocks].mean(axis=1) for blocks in parts if len(blocks)]
    block = renumbered(block, stratum_order(centres, method, progress))
    name = max(sorted(used), key=lambda name: (*_METHODS, name).index(name))
    return Blocking(block_labels(block, index), total, bound, bool(proved), name, on)


def members_of(group: Ints) -> list[Ints]:
    """List each group's rows."""
    ends = np.cumsum(np.bincount(group))
    return np.split(np.argsort(group, kind="stable"), ends[:-1])


def stratum_order(centres: list[Floats], method: str, progress: bool) -> Ints:
    """Order blocks, counted stratum by stratum, so that neighbours share a stratum."""
    starts = np.cumsum([0, *map(len, centres)])
    orders = [
        start + neighbour_order(part, method, progress)
        for start, part in zip(starts, centres, strict=False)
    ]
    # An odd block would shift the pairing of every later stratum, so all go last.
    orders.sort(key=lambda order: len(order) % 2)
    odd = np.array([order[-1] for order in orders if len(order) % 2], dtype=np.intp)
    if len(odd):
        odd = odd[neighbour_order(np.vstack(centres)[odd], method, progress)]
    return np.concatenate([*(order[: len(order) // 2 * 2] for order in orders), odd])


def block_codes(parts: Sequence[Ints], n_rows: int) -> Ints:
    """Code the rows of each array of blocks 0, 1, ... as given, and the rest -1."""
    codes, used = np.full(n_rows, -1), 0
    for blocks in parts:
        codes[blocks] = used + np.arange(len(blocks))[:, None]
        used += len(blocks)
    return codes


def renumbered(block: Ints, order: Ints) -> Ints:
    """Recode blocks by their places in `order`."""
    return np.append(np.argsort(order), -1)[block]


def block_labels(block: Ints, index: pd.Index) -> pd.Series:
    """Turn codes into the numbers that users see: from 1, and missing for none."""
    numbers = block.astype(np.int64) + 1
    return pd.Series(pd.arrays.IntegerArray(numbers, numbers == 0), index, name="block")


def _report_unmatched(unmatched: pd.Index, n_units: int, n_spare: int) -> None:
    if len(unmatched) > n_spare:
        warn(
            f"{count(len(unmatched), 'unit')} of {n_units:,} could not be matched "
            f"within the limits of caliper= and apart=: {first_few(unmatched)}. The "
            "blocking's `unmatched` lists all their index labels, and randomize() "
            "treats them as leftovers.",
            AttritionWarning,
        )
