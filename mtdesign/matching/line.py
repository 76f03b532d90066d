"""Optimal blocks of points on a line: consecutive runs of the sorted values."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from mtdesign._typing import Floats, Ints


def sorted_blocks(values: Floats, size: int) -> Ints:
    """Return the blocks of least total distance, from low to high.

    Where the count does not divide, a dynamic program picks the points to skip.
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
