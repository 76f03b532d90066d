"""Coordinates in which each metric is the Euclidean distance."""

import numpy as np

from mtdesign._typing import Bools, Floats, Ints
from mtdesign.matching.collinearity import is_rounding

METRICS = ("mahalanobis", "euclidean", "standardized", "rank")


def embed(
    values: Floats,
    metric: str,
    weights: Floats | None = None,
    category: Ints | None = None,
) -> Floats:
    """Transform covariates. A weight multiplies the differences in its column.

    `category` numbers the categorical term that a 0/1 column belongs to, and is -1 for
    other columns. Constant columns drop out, and collinear ones count once in the two
    Mahalanobis metrics, even if they were rounded when stored.
    """
    weights = np.ones(values.shape[1]) if weights is None else weights
    category = np.full(values.shape[1], -1) if category is None else category
    largest = np.maximum(values.max(axis=0), -values.min(axis=0))
    keep: Bools = (np.ptp(values, axis=0) > 1e-14 * largest) & (weights > 0)
    if not keep.any():
        return np.zeros((len(values), 1))
    values, weights, category = values[:, keep], weights[keep], category[keep]
    if metric == "euclidean":
        # Different categories lie one unit apart.
        return values * np.where(category < 0, weights, weights / np.sqrt(2))

    stored = values
    if metric == "rank":
        from scipy.stats import rankdata

        values = rankdata(values, axis=0)
    values = values - values.mean(axis=0)
    spread = values.std(axis=0, ddof=1)
    if metric == "standardized":
        for term in np.unique(category[category >= 0]):
            spread[category == term] = np.linalg.norm(spread[category == term])
        return values * (weights / spread)

    root = _whitening(stored, values / spread, weights, metric == "rank")
    if metric == "rank":
        # Rosenbaum's rank distance: ties must not raise a covariate's influence.
        spread[:] = np.sqrt(len(values) * (len(values) + 1) / 12)
    # Unlike a BLAS product, einsum gives equal rows exactly equal coordinates.
    return np.einsum("np,pq->nq", values, root / spread[:, None])


def _whitening(
    stored: Floats, scores: Floats, weights: Floats, is_ranked: bool
) -> Floats:
    """Return the matrix that whitens standardized scores, a column a real dimension."""
    triangle = np.linalg.qr(scores, mode="r") / np.sqrt(len(scores) - 1)
    _, singular, axes = np.linalg.svd(triangle, full_matrices=False)
    kept = singular > 1e-10 * singular[0]
    kept[kept] = ~is_rounding(stored, scores, axes[kept], singular[kept], is_ranked)
    # The symmetric root keeps each coordinate close to its covariate, for the weights.
    root = (axes[kept].T / singular[kept]) @ axes[kept] * weights
    if kept.sum() < len(root):
        root = root @ np.linalg.svd(root)[2][: kept.sum()].T
    return root


def total_distance(points: Floats, blocks: Ints) -> float:
    """Sum the distances between all two members of each row of `blocks`."""
    members = points[blocks]
    return float(
        sum(
            np.linalg.norm(members[:, place + 1 :] - members[:, [place]], axis=2).sum()
            for place in range(blocks.shape[1] - 1)
        )
    )
