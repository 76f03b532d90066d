"""The usual regressions and their standard errors, in time linear in the rows."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
from scipy import sparse

from mtdesign._typing import Floats, Ints
from mtdesign.estimation.estimate import Estimate, difference_basis
from mtdesign.estimation.fixed_effects import FixedEffects
from mtdesign.estimation.sums import centred, group_sums, independent_columns, ratio

Effects: TypeAlias = Literal["pooled", "fixed", "saturated"]
Errors: TypeAlias = Literal["nonrobust", "HC0", "HC1", "cluster", "block"]

_CHUNK_VALUES = 1 << 20


@dataclass(frozen=True, eq=False)
class Rows:
    """The regressors of a naive procedure, one entry a row.

    `arm` counts through the arms of the first subgroup, then the next one's. `shape` is
    (blocks, subgroups, arms). `cluster` is None where rows were randomized one by one.
    """

    block: Ints
    arm: Ints
    cluster: Ints | None
    weight: Floats
    covariates: Floats
    shape: tuple[int, int, int]


@dataclass(frozen=True, eq=False)
class _Partialled:
    """Columns regressed on the arm dummies, and on the blocks' where there are any.

    A row with weighted residual r moves the arm means by
    ``transform @ (loading * r * dummies - r * block_shares[block])``.
    """

    means: Floats
    residuals: Floats
    rank: int
    bread: Floats
    transform: Floats
    loading: Floats | float
    block_shares: Floats | None
    unidentified: Floats


def regression_estimate(
    rows: Rows, outcome: Floats, effects: Effects, errors: Errors
) -> Estimate | None:
    """Fit by weighted least squares. Returns None if no residual freedom is left."""
    weight = rows.weight
    columns = centred(np.column_stack([outcome, rows.covariates]), weight)
    partial = (
        _with_block_effects(rows, columns)
        if effects == "fixed"
        else _with_cell_effects(rows, columns, by_block=effects == "saturated")
    )

    # Frisch-Waugh: orthonormal covariates, net of the dummies.
    root = np.sqrt(weight)[:, None]
    used, whitening = independent_columns(
        partial.residuals[:, 1:] * root, np.linalg.norm(columns[:, 1:] * root, axis=0)
    )
    covariates = partial.residuals[:, 1:][:, used] @ whitening
    imbalance = partial.means[:, 1:][:, used] @ whitening
    slopes = covariates.T @ (weight * partial.residuals[:, 0])
    residuals = partial.residuals[:, 0] - covariates @ slopes
    means = partial.means[:, 0] - imbalance @ slopes
    df = len(outcome) - partial.rank - len(used)
    if df < 1:
        return None

    _, n_groups, n_arms = rows.shape
    basis = np.kron(np.eye(n_groups), difference_basis(n_arms))
    if errors == "nonrobust":
        bread = partial.bread + imbalance @ imbalance.T
        covariance = basis @ bread @ basis.T * (weight @ residuals**2 / df)
    else:
        group = {"block": rows.block, "cluster": rows.cluster}.get(errors)
        influence = basis @ np.hstack([partial.transform, -imbalance])
        covariance = _sandwich(
            rows, partial, covariates, weight * residuals, group, influence
        )
        if errors == "HC1":
            covariance *= len(outcome) / df
    values = (basis @ means).reshape(n_groups, n_arms)
    values[:, 0] += weight @ outcome / weight.sum()
    inference_df = float(df) if errors == "nonrobust" else None
    return Estimate(values, covariance, inference_df, partial.unidentified)


def _with_block_effects(rows: Rows, columns: Floats) -> _Partialled:
    n_blocks, n_groups, n_arms = rows.shape
    n_means = n_groups * n_arms
    effects = FixedEffects(
        rows.block, rows.arm, (n_blocks, n_means), rows.weight[:, None, None]
    )
    means, residuals = (part[:, :, 0] for part in effects.split(columns[:, :, None]))
    inverse = effects.inverse[0]
    return _Partialled(
        means=means - rows.weight @ means[rows.arm] / rows.weight.sum(),
        residuals=residuals,
        rank=effects.rank,
        bread=inverse,
        transform=inverse,
        loading=1.0,
        block_shares=effects.arm_shares[:, :, 0],
        unidentified=np.eye(n_means) - inverse @ effects.gram[0],
    )


def _with_cell_effects(rows: Rows, columns: Floats, by_block: bool) -> _Partialled:
    """Fit a mean in each arm or, `by_block`, in each cell and average over blocks."""
    n_blocks, n_groups, n_arms = rows.shape
    n_means = n_groups * n_arms
    n_strata = n_blocks if by_block else 1
    cell = rows.block * n_means + rows.arm if by_block else rows.arm
    mass = group_sums(cell, n_strata * n_means, rows.weight)
    sums = group_sums(cell, len(mass), rows.weight[:, None] * columns)
    cell_means = ratio(sums, mass[:, None])

    stratum_mass = mass.reshape(n_strata, n_groups, n_arms).sum(axis=2)
    shares = np.repeat(stratum_mass / stratum_mass.sum(axis=0), n_arms, axis=1).ravel()
    arm = np.arange(len(mass)) % n_means
    lacking = np.unique(arm[(mass == 0) & (shares > 0)])
    return _Partialled(
        means=group_sums(arm, n_means, shares[:, None] * cell_means),
        residuals=columns - cell_means[cell],
        rank=int(np.count_nonzero(mass)),
        bread=np.diag(group_sums(arm, n_means, ratio(shares**2, mass))),
        transform=np.eye(n_means),
        loading=ratio(shares, mass)[cell],
        block_shares=None,
        unidentified=np.eye(n_means)[lacking],
    )


def _sandwich(
    rows: Rows,
    partial: _Partialled,
    covariates: Floats,
    weighted: Floats,
    group: Ints | None,
    influence: Floats,
) -> Floats:
    """Sum the squared influence of each group of rows, a chunk of groups at a time."""
    if group is None:
        group = np.arange(len(weighted))
    n_groups, n_means = int(group.max()) + 1, len(partial.bread)
    on_arms = sparse.csr_array(
        (partial.loading * weighted, (group, rows.arm)), shape=(n_groups, n_means)
    )
    on_covariates = group_sums(group, n_groups, covariates * weighted[:, None])
    totals = group_sums(group, n_groups, weighted)
    block = np.zeros(n_groups, dtype=np.intp)
    block[group] = rows.block

    covariance = np.zeros((n_means, n_means))
    step = max(_CHUNK_VALUES // influence.shape[1], 1)
    for start in range(0, n_groups, step):
        chunk = slice(start, start + step)
        dummies = on_arms[chunk].toarray()
        if partial.block_shares is not None:
            dummies -= totals[chunk, None] * partial.block_shares[block[chunk]]
        moves = np.hstack([dummies, on_covariates[chunk]]) @ influence.T
        covariance += moves.T @ moves
    return covariance
