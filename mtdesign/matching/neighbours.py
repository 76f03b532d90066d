"""An order of blocks in which 2j - 1 and 2j are close (Bai 2020, Theorem 1.4.3)."""

import numpy as np

from mtdesign._typing import Bools, Floats, Ints
from mtdesign.matching.pairs import pair


def neighbour_order(
    centres: Floats, method: str = "auto", progress: bool = True
) -> Ints:
    """Pair the blocks' centres, and list the blocks pair by pair.

    An odd block comes last, straight after the block nearest to it, from which it
    borrows its variance. On a line the order is that of the centres.
    """
    if len(centres) <= 2 or centres.shape[1] == 1:
        return np.argsort(centres[:, 0], kind="stable")
    pairs = pair(centres, method, progress).blocks
    order = pairs[np.argsort(centres[pairs, 0].sum(axis=1), kind="stable")].ravel()
    if len(centres) % 2 == 0:
        return order
    odd = np.setdiff1d(np.arange(len(centres)), order)
    nearest = int(np.linalg.norm(centres[order] - centres[odd], axis=1).argmin())
    ending = [nearest ^ 1, nearest]
    return np.concatenate([np.delete(order, ending), order[ending], odd])


def thin_block_order(centres: Floats, is_thin: Bools) -> Ints:
    """Order the blocks that need a neighbour, after those that do not."""
    thin, others = np.flatnonzero(is_thin), np.flatnonzero(~is_thin)
    if len(thin) == 1:
        distances = np.linalg.norm(centres[others] - centres[thin], axis=1)
        others = others[np.argsort(-distances, kind="stable")]
    return np.append(others, thin[neighbour_order(centres[thin])])
