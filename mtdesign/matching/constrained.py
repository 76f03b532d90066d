"""Blocks under limits on gaps, and with units that must be kept apart."""

import numpy as np

from mtdesign._progress import progress_bar
from mtdesign._typing import Floats, Ints
from mtdesign.matching import compiled
from mtdesign.matching.allowed_pairs import allowed_pairs
from mtdesign.matching.allowed_tuples import allowed_tuples
from mtdesign.matching.metrics import total_distance
from mtdesign.matching.partition import Partition, isolation
from mtdesign.matching.rules import Rules


@compiled.or_interpreted
def constrained_blocks(
    points: Floats,
    size: int,
    values: Floats,
    limits: Floats,
    groups: Ints,
    progress: bool = True,
) -> Partition:
    """Form as many blocks as the constraints allow, and among those the closest.

    Within a block no column of `values` may differ by more than its limit, and no
    column of `groups` may repeat a code other than -1. Pairs are optimal; larger blocks
    come from a heuristic. The bound holds for any choice of this many blocks.
    """
    # In random order, units that tie do not all turn to the same few partners.
    order = np.random.default_rng(0).permutation(len(points))
    rules = Rules.of(values, limits, groups).among(order)
    method = "exact" if size == 2 else "local search"
    if len(points) < size:
        return Partition(np.zeros((0, size), dtype=np.intp), 0.0, method)
    if size == 2:
        with progress_bar(None, "Pairing", progress) as bar:
            blocks, bound = allowed_pairs(points[order], rules, bar.update)
    else:
        blocks = allowed_tuples(points[order], size, rules, progress)
        bound = float(np.sort(isolation(points, size))[: blocks.size].sum()) / 2
    blocks = np.sort(order[blocks], axis=1)
    bound = min(max(float(bound), 0.0), total_distance(points, blocks))
    return Partition(blocks, bound, method)
