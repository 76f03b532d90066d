"""Coordinates in which each metric is the Euclidean distance."""

import numpy as np

from mtdesign._typing import Bools, Floats, Ints

# A combination with more spread than this, in standard deviations, is always real.
_SLIGHT = 0.02
METRICS = ("mahalanobis", "euclidean", "standardized", "rank")


def _is_rounding(
    stored: Floats, scores: Floats, axes: Floats, spreads: Floats, is_ranked: bool
) -> Bools:
    """Tell which principal axes hold no more than the rounding of the stored values.

    `scores` are those values or their ranks, standardized. `spreads` are their standard
    deviations along the `axes`.
    """
    # With few units to spare, some combination is slight by chance.
    spare = max(len(scores) - len(spreads), 1)
    result = spreads < min(_SLIGHT, 1e-6 ** (1 / spare))
    if not result.any():
        return result
    columns = zip(stored.T, scores.T, strict=True)
    errors = np.column_stack([_score_error(*both, is_ranked) for both in columns])
    typical, largest = np.mean(errors**2, axis=0), errors.max(axis=0)
    for place in np.flatnonzero(result):
        axis = axes[place]
        # The second test keeps covariates that truly differ in only a few units.
        result[place] = spreads[place] <= 1.5 * np.sqrt(typical @ axis**2) and (
            abs(scores @ axis).max() <= 2 * largest @ abs(axis)
        )
    return result


def _score_error(column: Floats, scores: Floats, is_ranked: bool) -> Floats:
    error = _storage_error(column)
    if not is_ranked:
        return error / column.std(ddof=1)
    # A rank is uncertain by the number of values that rounding may have reordered.
    order = np.argsort(column)
    low = np.searchsorted(column[order], column - 2 * error)
    high = np.searchsorted(column[order], column + 2 * error, "right") - 1
    return (scores[order[high]] - scores[order[low]]) / 2


def _storage_error(column: Floats) -> Floats:
    """Return how far each value may be from the number that was meant."""
    # Gaps that were filled with the mean say nothing of how the rest were stored.
    is_given = ~np.isclose(column, column.mean(), rtol=1e-12, atol=0)
    given, size = column[is_given], abs(column)
    with np.errstate(over="ignore"):
        is_single = (given.astype(np.float32) == given).all()
    if (given == given.round()).all() and not (is_single and size.max() > 2**24):
        return np.zeros(len(column))
    # Arithmetic in single precision rounds more than once.
    single = size * np.finfo(np.float32).eps
    # Averaging or rescaling hides single precision, so that much is always suspected.
    error = single if is_single else np.minimum(single, 1e-7 * column.std())
    noise = 2e-7 if is_single else 1e-14
    magnitude = 10 ** np.floor(np.log10(np.where(size > 0, size, 1e-200)))
    for unit, digits in ((np.ones(len(size)), range(1, 13)), (magnitude, range(3, 9))):
        for step in (unit / 10**d for d in digits):
            steps = given / step[is_given]
            if (abs(steps - steps.round()) <= noise * abs(steps)).all():
                # Single precision that is written as text takes seven to nine digits.
                error = np.maximum(error, step / 2 + single * (unit is magnitude))
                break
    return error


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
    kept[kept] = ~_is_rounding(stored, scores, axes[kept], singular[kept], is_ranked)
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
