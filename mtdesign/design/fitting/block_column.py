"""The `block` column that a design's model reads, and what it says of the changes."""

from dataclasses import replace

import numpy as np
import pandas as pd

from mtdesign._messages import count, first_few, warn
from mtdesign._typing import Ints
from mtdesign.blocking.forming import members_of, renumbered
from mtdesign.data.tables.labels import label_text, ordered_labels
from mtdesign.design.assignment import Assignment
from mtdesign.design.fitting.pooled_blocks import Pooling
from mtdesign.errors import AttritionWarning, DataError, DesignWarning

_POOL_COLUMN = "_mtdesign_pool"


def with_pools(assignment: Assignment, pooling: Pooling) -> Assignment:
    """Give the leftovers' pools a column, if they differ, to follow rows in a join."""
    if len(_leftover_pools(assignment, pooling)) < 2:
        return assignment
    baseline = assignment.baseline.copy(deep=False)
    baseline[_POOL_COLUMN] = pooling.pool[assignment.unit]
    return replace(assignment, baseline=baseline)


def analysed_rows(
    assignment: Assignment, pooling: Pooling, frame: pd.DataFrame
) -> pd.DataFrame:
    """Keep the rows that can be analysed, with the pools as the last blocks."""
    arm = next(iter(assignment.plan.allocation.levels))
    is_assigned = frame[arm].notna().to_numpy()
    if not (pooling.is_loose.any() or assignment.batch.any()):
        return frame if is_assigned.all() else frame[is_assigned]
    frame = frame[is_assigned]
    labels = assignment.block_labels
    block = _block_codes(frame["block"], labels)

    # Each block's pool, and after them each pool's own place.
    by_block = np.arange(len(labels) + 1)
    dissolved = pooling.is_loose & (assignment.block >= 0)
    as_code = np.append(len(labels) + np.arange(pooling.n_pools), -1)
    by_block[assignment.block[dissolved]] = as_code[pooling.pool[dissolved]]
    codes = by_block[block]
    codes[block < 0] = as_code[_pools_of(assignment, pooling, frame[block < 0])]

    if caution := describe_short_blocks(assignment, pooling):
        warn(caution, DesignWarning)
    if n_rows := int(((block < 0) & (codes < 0)).sum()):
        warn(
            f"The analysis leaves out {count(n_rows, 'leftover row')}: assigned, but "
            "in no block, and the leftovers that had the same probabilities do not "
            "hold every arm, so there is nothing to compare with.",
            AttritionWarning,
        )
    frame = frame.drop(columns=_POOL_COLUMN, errors="ignore")
    order = _neighbour_order(assignment, pooling)
    frame["block"] = pd.Categorical.from_codes(
        renumbered(codes, order), _named(labels, pooling.n_pools)[order]
    )
    return frame[codes >= 0]


def describe_short_blocks(assignment: Assignment, pooling: Pooling) -> str:
    """Say what the analysis does with blocks that lack an arm; nothing if none does."""
    if not pooling.is_short.any():
        return ""
    labels, noun = assignment.block_labels, assignment.plan.noun
    lacking = labels[pooling.is_short & ~assignment.counts.all(axis=1)]
    dissolved = pooling.is_loose & (assignment.block >= 0)
    parts = [
        f"The draw left {count(len(lacking), 'block')} without some arm "
        f"({first_few(lacking)}), being too small for the arms' shares."
    ]
    if n_pooled := int((dissolved & (pooling.pool >= 0)).sum()):
        parts.append(
            f"The analysis pools the {count(n_pooled, noun)} of all such small blocks, "
            "which keeps the estimate fair but may overstate its error; "
            "incomplete='drop' in model() leaves out those that lack an arm instead."
        )
    if n_out := int((dissolved & (pooling.pool < 0)).sum()):
        parts.append(
            f"The analysis leaves out {count(n_out, noun)} of these blocks, which lack "
            "an arm even when pooled."
        )
    return " ".join(parts)


def _neighbour_order(assignment: Assignment, pooling: Pooling) -> Ints:
    """Order the blocks and then the pools, so that neighbours share a batch.

    Blocks with a lone unit in an arm pair off in order. An odd one would shift the
    pairing of every later batch, so it goes after them all.
    """
    is_odd = np.zeros(len(assignment.counts), dtype=int)
    thin = np.flatnonzero((assignment.counts.min(axis=1) == 1) & ~pooling.is_short)
    if assignment.batch.any():
        for members in members_of(assignment.by_block(assignment.batch)[thin]):
            is_odd[thin[members[len(members) // 2 * 2 :]]] = 1
    return np.argsort(np.append(is_odd, np.full(pooling.n_pools, 2)), kind="stable")


def _leftover_pools(assignment: Assignment, pooling: Pooling) -> Ints:
    return np.unique(pooling.pool[pooling.is_loose & (assignment.block < 0)])


def _block_codes(column: pd.Series, labels: pd.Index) -> Ints:
    """Find each row's block among the design's, where 7, 7.0 and "7" agree."""
    found = ordered_labels(column)
    places = labels.get_indexer(found.levels)
    if (places < 0).any():
        texts = pd.Index(list(map(label_text, labels)))
        places = texts.get_indexer(list(map(label_text, found.levels)))
    if (places < 0).any():
        raise DataError(
            f"The design has no block {found.name(places < 0)}. Restore the column "
            "'block' from design.frame."
        )
    return np.append(places, -1)[found.codes]


def _pools_of(assignment: Assignment, pooling: Pooling, rows: pd.DataFrame) -> Ints:
    """Return the pool of each leftover row."""
    pools = _leftover_pools(assignment, pooling)
    if len(pools) < 2 or len(rows) == 0:
        return np.full(len(rows), pools.max(initial=-1))
    if _POOL_COLUMN in rows.columns:
        return rows[_POOL_COLUMN].to_numpy(dtype=np.intp)
    raise DataError(
        "The leftovers had different probabilities, and these rows do not show which "
        "had which. Add the outcome to design.frame, and pass no other data."
    )


def _named(labels: pd.Index, n_pools: int) -> pd.Index:
    """Add a label for each pool: the next numbers, or a word among other labels."""
    if labels.dtype.kind in "iuf":
        numbers = np.asarray(labels.tolist())
        return pd.Index(np.append(numbers, numbers.max() + 1 + np.arange(n_pools)))
    taken = set(labels)
    names = (f"pooled {n}" for n in range(1, len(labels) + n_pools + 1))
    free = [name for name in names if name not in taken]
    return pd.Index([*labels, *free[:n_pools]], dtype=object, tupleize_cols=False)
