"""Matched blocks for `totals=`, whose shares no small block holds exactly."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from mtdesign._typing import Bools, Floats, Ints
from mtdesign.blocking.blocking_result import Blocking
from mtdesign.blocking.forming import (
    block_labels,
    members_of,
    renumbered,
    stratum_order,
)
from mtdesign.data.formulas.features import group_means

# The most that unequal counts across blocks may multiply the variance by.
_TOLERATED = 1.1


def block_size(ratio: Ints, replicates: int) -> int:
    """Find a small block that is sure of every arm and loses little to rounding."""
    whole = int(ratio.sum())
    size = -(-replicates * whole // int(ratio.min()))
    exact = whole * -(-size // whole)
    if exact < 2 * size:
        return exact
    while True:
        expected = size * ratio / whole
        low = size * ratio // whole
        inverse = (low + 1 - expected) / low + (expected - low) / (low + 1)
        if inverse.sum() <= _TOLERATED * (1 / expected).sum():
            return size
        size += 1


def absorb_leftovers(blocking: Blocking, points: Floats, stratum: Ints) -> Blocking:
    """Add each leftover to the nearest block of its stratum, since any size will do."""
    block = blocking.labels.to_numpy(dtype=np.intp, na_value=0) - 1
    centres = group_means(points, block, blocking.n_blocks)
    added = 0.0
    for rows in members_of(stratum):
        spare, own = rows[block[rows] < 0], np.unique(block[rows][block[rows] >= 0])
        if len(spare) == 0 or len(own) == 0:
            continue
        nearest = own[KDTree(centres[own]).query(points[spare])[1]]
        for row, chosen in zip(spare, nearest, strict=True):
            members = rows[block[rows] == chosen]
            added += float(np.linalg.norm(points[members] - points[row], axis=1).sum())
            block[row] = chosen
    return replace(
        blocking,
        labels=block_labels(block, blocking.labels.index),
        total_distance=blocking.total_distance + added,
        is_optimal=blocking.is_optimal and added == 0,
    )


def with_thin_neighbours(
    block: Ints, is_thin: Bools, points: Floats, stratum: Ints, progress: bool
) -> Ints:
    """Number first, as neighbours, the blocks in which the draw left an arm one unit.

    Only they borrow a variance, and another block between two would shift the pairing.
    """
    if is_thin.all() or not is_thin.any():
        return block
    centres = group_means(points, block, len(is_thin))
    block_stratum = np.zeros(len(is_thin), dtype=np.intp)
    block_stratum[block[block >= 0]] = stratum[block >= 0]
    thin = np.flatnonzero(is_thin)
    parts = [thin[rows] for rows in members_of(block_stratum[thin]) if len(rows)]
    order = stratum_order([centres[part] for part in parts], "auto", progress)
    return renumbered(
        block, np.append(np.concatenate(parts)[order], np.flatnonzero(~is_thin))
    )
