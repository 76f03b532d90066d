"""Blocks of similar units: `match`, its result, and the loss of any blocking."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from mtdesign._messages import check_choice, check_count, count, first_few
from mtdesign._typing import Floats, Ints
from mtdesign.blocking.baseline import (
    Columns,
    matching_features,
    matching_points,
    read_groups,
)
from mtdesign.data.frames import as_frame
from mtdesign.data.labels import Labels, ordered_labels
from mtdesign.data.values import as_numbers
from mtdesign.errors import DataError, DesignError
from mtdesign.matching.metrics import total_distance
from mtdesign.matching.neighbours import neighbour_order
from mtdesign.matching.tuples import form_blocks

# A gap between a solution and its bound below this share of it is rounding.
PROOF_TOLERANCE = 1e-9
_METHODS = ("sorting", "exact", "approximate", "recursive pairing", "local search")


@dataclass(frozen=True, eq=False, repr=False)
class Blocking:
    """Units grouped in blocks. Pass it to `randomize` as ``blocks=``.

    Attributes
    ----------
    labels : Series
        Each row's block, numbered from 1, on the data's index; missing for a unit left
        out. Blocks 2j - 1 and 2j are neighbours.
    total_distance : float
        The sum of the distances between all two members of a block.
    lower_bound : float
        No blocks of these sizes can have a smaller total.
    is_optimal : bool
        True only if the bound proves these blocks optimal.
    method : str
        The algorithm that formed them.
    on : str or list of str
        The covariates.
    treated_fraction : Series or None
        From `match_from_pilot`: each row's probability of treatment.
    """

    labels: pd.Series
    total_distance: float
    lower_bound: float
    is_optimal: bool
    method: str
    on: Any
    treated_fraction: pd.Series | None = None
    _source: pd.DataFrame | None = field(default=None, repr=False)

    @property
    def n_blocks(self) -> int:
        """The number of blocks."""
        return int(self.labels.max())

    def _quality(self) -> str:
        proof = (
            "proved optimal"
            if self.is_optimal
            else f"not proved optimal, lower bound {self.lower_bound:.6g}"
        )
        return f"{self.method}; total distance {self.total_distance:.6g}, {proof}"

    def __repr__(self) -> str:
        sizes = " or ".join(map(str, sorted(set(self.labels.value_counts()))))
        left_out = int(self.labels.isna().sum())
        rest = f", {count(left_out, 'unit')} left out" if left_out else ""
        blocks = f"{count(self.n_blocks, 'block')} of {sizes}{rest}"
        return f"<{type(self).__name__}: {blocks}; {self._quality()}>"


def match(
    data: Any,
    on: Columns,
    *,
    size: int = 2,
    within: Columns | None = None,
    metric: str = "mahalanobis",
    weights: Any = None,
    missing: str = "raise",
    method: str = "auto",
    progress: bool = True,
) -> Blocking:
    """Group similar units in blocks.

    Where `size` does not divide the count, the units that fit worst are left out.

    Parameters
    ----------
    data : DataFrame
        One row for each unit.
    on : str or list of str
        Formula terms, as in ``"np.log(income) + age + sector"``, or column names.
    size : int, default 2
    within : str or list of str, optional
        Columns on which a block's members must agree exactly.
    metric : {"mahalanobis", "euclidean", "standardized", "rank"}
    weights : mapping or list, optional
        By term: the factor on differences in it. The default is 1.
    missing : {"raise", "indicator"}
        ``"indicator"`` fills a gap with the mean and matches on the gap as well.
    method : {"auto", "exact", "approximate"}
        How pairs are found. ``"auto"`` is exact up to 25,000 distinct units in a
        stratum. The result's `method` says what was used.
    progress : bool, default True
        Show a bar for a long run, on a terminal or in a notebook.

    Returns
    -------
    Blocking
    """
    check_count("size", size, 2)
    check_choice("method", method, ("auto", "exact", "approximate"))
    frame = as_frame(data)
    points = matching_points(matching_features(frame, on, missing), metric, weights)
    if method == "exact" and size > 2 and points.shape[1] > 1:
        raise DesignError(
            "With several covariates only pairs can be solved exactly. Leave out "
            "method= to get good blocks of this size."
        )
    strata = read_groups(frame, within, "stratum")
    return block_points(
        points, strata, [size] * len(strata), frame, on, method, progress
    )


def block_points(
    points: Floats,
    strata: Labels,
    sizes: Sequence[int],
    frame: pd.DataFrame,
    on: Any,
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
    members = np.split(np.argsort(strata.codes, kind="stable"), np.cumsum(n_units)[:-1])
    parts, total, bound, proved, used = [], 0.0, 0.0, True, set()
    for rows, size in zip(members, sizes, strict=True):
        if len(rows) < size:
            continue
        found = form_blocks(points[rows], size, method, progress)
        blocks = rows[found.blocks]
        parts.append(
            blocks[neighbour_order(points[blocks].mean(axis=1), method, progress)]
        )
        distance = total_distance(points, blocks)
        total, bound = (
            total + distance,
            bound + min(max(found.lower_bound, 0), distance),
        )
        proved &= distance - found.lower_bound <= PROOF_TOLERANCE * distance
        used.add(found.method)

    # An odd block would shift the pairing of every later stratum, so all go last.
    parts.sort(key=lambda blocks: len(blocks) % 2)
    odd = [blocks[-1:] for blocks in parts if len(blocks) % 2]
    if odd:
        centres = np.array([points[block[0]].mean(axis=0) for block in odd])
        odd = [odd[place] for place in neighbour_order(centres, method, progress)]
    labels = number_blocks(
        [blocks[: len(blocks) // 2 * 2] for blocks in parts] + odd, frame.index
    )
    return Blocking(
        labels,
        total,
        bound,
        bool(proved),
        max(used, key=_METHODS.index),
        on,
        None,
        frame,
    )


def number_blocks(parts: Sequence[Ints], index: pd.Index) -> pd.Series:
    """Label the rows of each array of blocks 1, 2, ... in the order given."""
    numbers = np.zeros(len(index), dtype=np.int64)
    used = 0
    for blocks in parts:
        numbers[blocks] = used + 1 + np.arange(len(blocks))[:, None]
        used += len(blocks)
    return pd.Series(pd.arrays.IntegerArray(numbers, numbers == 0), index, name="block")


def aligned(blocking: Blocking, labels: pd.Series, frame: pd.DataFrame) -> pd.Series:
    """Put a blocking's `labels` in the frame's row order, if the rows are its own."""
    rows: Any = slice(None)
    if not labels.index.equals(frame.index):
        rows = labels.index.get_indexer(frame.index) if labels.index.is_unique else [-1]
        if len(frame) != len(labels) or min(rows) < 0 or not frame.index.is_unique:
            raise DataError(
                "The blocking was made for other rows: its index is not the data's. "
                "Match again on these data."
            )
    # A few edited columns are harmless, but rows that moved change nearly all.
    same = (
        []
        if blocking._source is None
        else unchanged_columns(blocking._source.iloc[rows], frame)
    )
    if 2 * sum(same) < len(same):
        raise DataError(
            "The data's rows are not those that the blocking was made for, although "
            "the index is: were they sorted and renumbered? Match again on these data."
        )
    return labels.iloc[rows]


def unchanged_columns(before: pd.DataFrame, after: pd.DataFrame) -> list[bool]:
    """Tell, for each shared column that varies, whether it is the same row by row."""
    unique = [
        set(f.columns[~f.columns.duplicated(keep=False)]) for f in (before, after)
    ]
    return [
        before[name].array.equals(after[name].array)
        or bool(
            (
                before[name].astype(str).to_numpy()
                == after[name].astype(str).to_numpy()
            ).all()
        )
        for name in unique[0] & unique[1]
        if not before[name].array[1:].equals(before[name].array[:-1])
    ]


def blocking_loss(blocks: Any, index: Any) -> float:
    """Return the part of the estimator's variance that the blocks control.

    Over blocks of size n, this is the sum of (g_i - g_j)^2 / (n - 1) over all two
    members. With half of each block treated it is N^2 times the variance that
    assignment adds, for N units.

    Parameters
    ----------
    blocks : Blocking or array_like
        Each unit's block. Units without one are skipped.
    index : array_like
        Each unit's expected outcome if treated plus that if untreated, g.

    Returns
    -------
    float

    References
    ----------
    Bai (2020), equation (2.47).
    """
    labels = blocks.labels if isinstance(blocks, Blocking) else pd.Series(blocks)
    has_index = isinstance(blocks, Blocking | pd.Series) and isinstance(
        index, pd.Series
    )
    if has_index and not labels.index.equals(index.index):
        if not index.index.is_unique:
            raise DataError("index has other rows than the blocks. Align the two.")
        index = index.reindex(labels.index)
    if np.shape(index) != (len(labels),):
        raise DataError(
            f"index must give one number for each of {len(labels):,} units."
        )
    codes = ordered_labels(labels).codes
    values = as_numbers(pd.Series(index), "index")[codes >= 0]
    if np.isnan(values).any():
        rows = labels.index[codes >= 0][np.isnan(values)]
        raise DataError(f"index is missing in rows {first_few(rows)}. Fill it in.")
    codes = codes[codes >= 0]
    sizes = np.bincount(codes)
    if len(sizes) == 0 or sizes.min() < 2:
        raise DesignError(
            "The loss needs blocks of at least two units. Merge the single ones."
        )
    deviations = values - (np.bincount(codes, values) / sizes)[codes]
    return float(np.bincount(codes, deviations**2) @ (sizes / (sizes - 1)))
