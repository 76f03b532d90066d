"""The few reductions that every estimator is built from."""

import math

import numpy as np
from scipy import sparse

from mtdesign._typing import Bools, Floats, Ints

# A column counts as collinear when this share of its length, or less, is its own.
RANK_TOLERANCE = 1e-8


def sums_to_zero(contrasts: Floats) -> Bools:
    """Tell, along the last axis, which contrasts compare arms and ignore the level."""
    return abs(contrasts.sum(axis=-1)) <= 1e-10 * abs(contrasts).sum(axis=-1)


def group_sums(group: Ints, n_groups: int, values: Floats) -> Floats:
    """Sum `values` over their first axis, by group."""
    flat = values.reshape(len(group), math.prod(values.shape[1:]))
    membership = sparse.csc_array(
        (np.ones(len(group)), group, np.arange(len(group) + 1)),
        shape=(n_groups, len(group)),
    )
    return (membership @ flat).reshape(n_groups, *values.shape[1:])


def cross_products(left: Floats, right: Floats) -> Floats:
    """Sum over the last axis the products of each row of `left` and of `right`."""
    return left @ np.swapaxes(right, -1, -2)


def weighted_squares(values: Floats, weights: Floats | float) -> Floats:
    """Sum weight times outer product over the last axis."""
    if np.size(weights) == 1:
        return cross_products(values, values) * weights
    return cross_products(values * weights, values)


def lengths_of(rows: Floats) -> Floats:
    return np.sqrt(np.einsum("pn,pn->p", rows, rows))


def ratio(numerator: Floats, denominator: Floats | Ints) -> Floats:
    """Divide, where an empty denominator goes with an empty numerator and gives 0."""
    return numerator / np.where(denominator > 0, denominator, 1)


def symmetric_inverse(matrices: Floats, floor: Floats | float) -> Floats:
    """Invert stacked symmetric matrices, skipping eigenvalues at or below `floor`."""
    values, vectors = np.linalg.eigh(matrices)
    keep = values > floor
    inverse = keep / np.where(keep, values, 1)
    return cross_products(vectors * inverse[..., None, :], vectors)


def independent_columns(residuals: Floats, lengths: Floats) -> tuple[list[int], Floats]:
    """Pick, left to right, the columns that add something to the ones before them.

    `lengths` are the columns' norms before anything was partialled out of them. Also
    returns the matrix that turns the picked columns into orthonormal ones.
    """
    triangle = np.asarray(np.linalg.qr(residuals, mode="r"))
    return _independent(triangle, lengths)


def independent_rows(residuals: Floats, lengths: Floats) -> tuple[list[int], Floats]:
    """Do the same for rows, from their cross products if those lose no precision."""
    gram = cross_products(residuals, residuals)
    own = np.sqrt(np.diag(gram))
    if (
        len(own)
        and own.all()
        and np.linalg.eigvalsh(gram / np.outer(own, own))[0] > 1e-3
    ):
        return _independent(np.linalg.cholesky(gram).T, lengths)
    return independent_columns(residuals.T, lengths)


def orthonormalizer(residuals: Floats, lengths: Floats) -> tuple[list[int], Floats]:
    """Pick rows likewise, with the matrix that takes all rows to orthonormal ones."""
    used, whitening = independent_rows(residuals, lengths)
    transform = np.zeros((len(used), len(residuals)))
    transform[:, used] = whitening.T
    return used, transform


def _independent(triangle: Floats, lengths: Floats) -> tuple[list[int], Floats]:
    kept: list[int] = []
    basis = np.empty((len(triangle), 0))
    for index, column in enumerate(triangle.T):
        # One pass of Gram-Schmidt loses orthogonality on nearly collinear columns.
        for _ in range(2):
            column = column - basis @ (basis.T @ column)
        length = np.linalg.norm(column)
        if length > RANK_TOLERANCE * lengths[index]:
            kept.append(index)
            basis = np.column_stack([basis, column / length])
    return kept, np.linalg.inv(basis.T @ triangle[:, kept])
