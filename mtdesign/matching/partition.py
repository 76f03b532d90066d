"""The result of grouping points, shared bounds, and optimal blocks on a line."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.spatial import KDTree

from mtdesign._typing import Floats, Ints

# Above this dimension a tree search of many points degenerates to comparing all pairs.
_TREE_DIMENSIONS = 8


@dataclass(frozen=True, eq=False)
class Partition:
    """Equal blocks, one row of point numbers each. Leftover points appear nowhere.

    `lower_bound` is a proved bound on the total distance of any such partition.
    """

    blocks: Ints
    lower_bound: float
    method: str


def isolation(points: Floats, size: int) -> Floats:
    """Return the least that each point's distances within a block can sum to."""
    if points.shape[1] > _TREE_DIMENSIONS and len(points) > 20_000:
        # A projection only shortens distances, so the bound still holds.
        axes = np.linalg.eigh(np.cov(points.T))[1]
        points = points @ axes[:, -_TREE_DIMENSIONS // 2 :]
    # A tree cannot split equal points, and searches among them take quadratic time.
    distinct, place, copies = np.unique(
        points, axis=0, return_inverse=True, return_counts=True
    )
    tree = KDTree(np.repeat(distinct, np.minimum(copies, size), axis=0))
    nearest = np.zeros(len(distinct))
    step = max((1 << 18) // size, 1)
    for start in range(0, len(distinct), step):
        chunk = slice(start, start + step)
        nearest[chunk] = tree.query(distinct[chunk], k=size)[0].sum(axis=1)
    return nearest[place.ravel()]


def best_fitting(sums: Floats, size: int) -> tuple[Ints, float]:
    """Set aside the points of greatest `isolation` until `size` divides the rest.

    Returns those that remain, and a lower bound on the total distance of any blocks.
    """
    kept = np.sort(np.argsort(sums, kind="stable")[: len(sums) // size * size])
    return kept, float(sums[kept].sum() / 2)


def windows(
    points: Floats, largest: int, multiple: int, rng: np.random.Generator | None = None
) -> list[Ints]:
    """Cut the points into compact sets of at most `largest`, in spatial order.

    Each cut leaves a multiple of `multiple` points on its first side. With `rng` the
    cuts are oblique and off centre, so that each call draws different borders.
    """
    done: list[Ints] = []
    stack: list[Ints] = [np.arange(len(points))]
    while stack:
        members = stack.pop()
        if len(members) <= largest or len(members) < 2 * multiple:
            done.append(members)
            continue
        local = points[members]
        direction = local.std(axis=0)
        if rng is None:
            direction, share = np.arange(len(direction)) == direction.argmax(), 0.5
        else:
            direction, share = (
                direction * rng.normal(size=len(direction)),
                rng.uniform(0.4, 0.6),
            )
        cut = max(int(share * len(members)) // multiple, 1) * multiple
        order = np.argsort(local @ direction, kind="stable")
        stack += [members[order[cut:]], members[order[:cut]]]
    return done


def sorted_blocks(values: Floats, size: int) -> Ints:
    """Return the blocks of least total distance, from low to high.

    On a line these are consecutive runs of the sorted values. Where the count does not
    divide, a dynamic program picks the points to skip.
    """
    order = np.argsort(values, kind="stable")
    n_blocks, n_left = divmod(len(values), size)
    if n_left == 0:
        return order.reshape(n_blocks, size)
    # The gap after a block's i-th member lies between i (size - i) of its pairs.
    crossings = np.arange(1, size) * np.arange(size - 1, 0, -1)
    costs = sliding_window_view(np.diff(values[order]), size - 1) @ crossings

    # best[j]: the cost of the first j blocks, with `skipped` points passed over.
    best = np.append(0, np.cumsum(costs[::size][:n_blocks]))
    switches = []
    for skipped in range(1, n_left + 1):
        running = np.append(0, np.cumsum(costs[skipped::size][:n_blocks]))
        switches.append(best - running)
        best = np.minimum.accumulate(switches[-1]) + running
    shift = np.zeros(n_blocks, dtype=int)
    end = n_blocks
    for switch in reversed(switches):
        end = int(switch[: end + 1].argmin())
        shift[end:] += 1
    return order[(size * np.arange(n_blocks) + shift)[:, None] + np.arange(size)]
