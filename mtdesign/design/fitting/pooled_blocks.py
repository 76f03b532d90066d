"""The blocks as they are analysed, with those that cannot stand alone pooled.

Leftovers were randomized too, and they are the outliers, so dropping them biases the
effect. Units that had the same probabilities can be compared with each other wherever
they came from, so each such set is analysed as one more block.
"""

from dataclasses import dataclass

import numpy as np

from mtdesign._typing import Bools, Ints
from mtdesign.design.assignment import Assignment

# With coins any block may lack an arm; below this chance it counts as safe.
_SLIGHT_CHANCE = 0.01


@dataclass(frozen=True, eq=False)
class Pooling:
    """Where the units outside the sound blocks go.

    Attributes
    ----------
    is_short
        By block: whether it is too small to be sure of every arm, and is dissolved.
    is_loose
        By unit: whether it has an arm, but no block or a short one.
    pool
        By unit: a loose unit's pool, or -1 if that lacks an arm or it needs none.
    counts
        Units by analysed block and arm, the pools last.
    """

    is_short: Bools
    is_loose: Bools
    pool: Ints
    counts: Ints

    @property
    def is_left_out(self) -> Bools:
        return self.is_loose & (self.pool < 0)

    @property
    def n_pools(self) -> int:
        return int(self.pool.max()) + 1


def pool_blocks(assignment: Assignment, dissolve: bool = True) -> Pooling:
    """Pool the leftovers and, with `dissolve`, the blocks that are too small."""
    counts, block, arm = assignment.counts, assignment.block, assignment.arm
    divisors = np.maximum(np.gcd.reduce(assignment.ratios, axis=1, keepdims=True), 1)
    ratios, kind = np.unique(assignment.ratios // divisors, axis=0, return_inverse=True)
    kind = kind.ravel()[assignment.ratio_of]
    is_short = _short_blocks(assignment, ratios, kind) & dissolve
    is_loose = (arm >= 0) & np.append(is_short, True)[block]

    pooled = np.zeros_like(ratios)
    np.add.at(pooled, (kind[is_loose], arm[is_loose]), 1)
    # A row of zeros stands for probabilities that a record did not keep.
    holds = np.minimum(pooled, ratios).min(axis=1) > 0
    pool = np.where(is_loose & holds[kind], np.cumsum(holds)[kind] - 1, -1)
    sound = counts[(counts.sum(axis=1) > 0) & ~is_short]
    return Pooling(is_short, is_loose, pool, np.vstack([sound, pooled[holds]]))


def _short_blocks(assignment: Assignment, ratios: Ints, kind: Ints) -> Bools:
    """Find the blocks that lack an arm, and those like them that might have.

    Taking only the former would select on the draw: pairs that miss the rarer of two
    arms hold nothing but the commoner one.
    """
    counts = assignment.counts
    sizes = counts.sum(axis=1, keepdims=True)
    lacks = (sizes[:, 0] > 0) & (counts.min(axis=1) == 0)
    if not lacks.any():
        return lacks
    block_kind = assignment.by_block(kind)
    planned = ratios[block_kind]
    whole = planned.sum(axis=1, keepdims=True)
    if assignment.plan.method == "bernoulli":
        might = ((1 - planned / whole) ** sizes).sum(axis=1) > _SLIGHT_CHANCE
    else:
        might = (sizes * planned < whole).any(axis=1)
    return lacks | (might & counts.any(axis=1) & np.isin(block_kind, block_kind[lacks]))
