"""The few reductions that every estimator is built from."""

import math

import numpy as np
from scipy import sparse

from mtdesign._typing import Floats, Ints

# A column counts as collinear when this share of its length, or less, is its own.
RANK_TOLERANCE = 1e-8


def group_sums(group: Ints, n_groups: int, values: Floats) -> Floats:
    """Sum `values` over their first axis, by group."""
    flat = values.reshape(len(group), math.prod(values.shape[1:]))
    sums: Floats
    if flat.shape[1] == 1:
        sums = np.bincount(group, flat[:, 0], n_groups)  # type: ignore[assignment]
    else:
        membership = sparse.csc_array(
            (np.ones(len(group)), group, np.arange(len(group) + 1)),
            shape=(n_groups, len(group)),
        )
        sums = membership @ flat
    return sums.reshape(n_groups, *values.shape[1:])


def cross_products(left: Floats, right: Floats) -> Floats:
    """Sum the outer products of (rows, k, draws) and (rows, l, draws) over the rows."""
    if left.shape[2] == right.shape[2] == 1:
        return (left[:, :, 0].T @ right[:, :, 0])[:, :, None]
    return np.einsum("nkb,nlb->klb", left, right)


def weighted_squares(values: Floats, weights: Floats) -> Floats:
    """Sum weight times outer product over the rows, as (k, k, draws)."""
    return cross_products(values * weights[:, None, None], values)


def ratio(numerator: Floats, denominator: Floats | Ints) -> Floats:
    """Divide, where an empty denominator goes with an empty numerator and gives 0."""
    return numerator / np.where(denominator > 0, denominator, 1)


def symmetric_inverse(matrices: Floats, floor: Floats | float) -> Floats:
    """Invert stacked symmetric matrices, skipping eigenvalues at or below `floor`."""
    values, vectors = np.linalg.eigh(matrices)
    keep = values > floor
    inverse = keep / np.where(keep, values, 1)
    return (vectors * inverse[..., None, :]) @ np.swapaxes(vectors, -1, -2)


def independent_columns(residuals: Floats, lengths: Floats) -> tuple[list[int], Floats]:
    """Pick, left to right, the columns that add something to the ones before them.

    `lengths` are the columns' norms before anything was partialled out of them. Also
    returns the matrix that turns the picked columns into orthonormal ones.
    """
    triangle = np.asarray(np.linalg.qr(residuals, mode="r"))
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


def centred(columns: Floats, weight: Floats) -> Floats:
    """Subtract weighted column means, leaving exact zeros in a constant column."""
    shifted = columns - columns[np.argmax(weight > 0)]
    return shifted - weight @ shifted / weight.sum()
