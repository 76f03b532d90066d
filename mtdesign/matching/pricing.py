"""Checking a sparse graph's duals against all pairs of points."""

from dataclasses import replace

import numpy as np

from mtdesign._typing import Ints
from mtdesign.matching.blossom.solver import Duals
from mtdesign.matching.partners.question import Found, Question, merged
from mtdesign.matching.partners.search import Search

# Vertices are taken in batches. One that violates more edges than this for each vertex
# at fault is far from done, and gives only the worst edge of each.
_FEW = 4


def price(duals: Duals, search: Search, n_points: int) -> tuple[Ints, float]:
    """Return edges of negative reduced cost, the worst first, and a lower bound.

    The bound holds whether or not there are any: lowering each potential by its worst
    violation makes the duals feasible.
    """
    n = len(duals.order)
    tolerance = 1e-10 * abs(duals.objective) / n
    found = _violations(duals, search, n_points, np.arange(n), _FEW + 1)
    bound = duals.objective + float(found.cost[found.ranks() == 0].sum())
    found = found.where(found.cost < -tolerance)
    batch = np.arange(n) // max((1 << 16) // n, 16)
    counts, allowance = _counts(found, batch)
    # These rows may have more than was asked for, which could tip their batch over.
    is_cut = (np.bincount(found.row, minlength=n) > _FEW) & (counts <= allowance)
    if is_cut.any():
        k = int(allowance[is_cut].max()) + 1
        more = _violations(duals, search, n_points, np.flatnonzero(is_cut), k)
        found = merged(
            found.where(~is_cut[found.row]), more.where(more.cost < -tolerance)
        )
        counts, allowance = _counts(found, batch)
    found = found.where((counts <= allowance)[found.row] | (found.ranks() == 0))
    found = found.where(np.argsort(found.cost, kind="stable"))
    return duals.order[np.column_stack([found.row, found.partner])], bound


def _counts(found: Found, batch: Ints) -> tuple[Ints, Ints]:
    """Return, by vertex, its batch's violations and how many would be few."""
    total, at_fault = (
        np.bincount(batch[rows], minlength=len(batch))[batch]
        for rows in (found.row, found.row[found.ranks() == 0])
    )
    return total, _FEW * at_fault


def _violations(
    duals: Duals, search: Search, n_points: int, rows: Ints, k: int
) -> Found:
    """Find at least the k worst violations in these rows, as far as there are any."""
    asked = np.zeros(len(duals.order), dtype=bool)
    asked[rows] = True
    if len(asked) == n_points:
        return search(Question(duals, asked, k, True))
    # The vertex that an odd count adds is nowhere, so the search goes without it.
    spare, real = int(duals.order.argmax()), np.flatnonzero(duals.order < n_points)
    shared = np.minimum.reduceat(
        duals.shared[: real[-1] + 1], np.append(0, real[:-1] + 1)
    )
    without = replace(
        duals, order=duals.order[real], potentials=duals.potentials[real], shared=shared
    )
    parts = [_spare_violations(duals, spare, real)]
    if asked[real].any():
        found = search(Question(without, asked[real], k, True))
        parts.append(Found(real[found.row], real[found.partner], found.cost))
    found = merged(*parts)
    return found.where(asked[found.row])


def _spare_violations(duals: Duals, spare: int, real: Ints) -> Found:
    before = np.minimum.accumulate(duals.shared[spare:0:-1])[::-1]
    after = np.minimum.accumulate(duals.shared[spare + 1 :])
    row, partner = np.minimum(real, spare), np.maximum(real, spare)
    cost = -duals.potentials[row] - duals.potentials[partner]
    cost += 2 * np.append(before, after)
    return Found(row, partner, cost).where(cost < 0)
