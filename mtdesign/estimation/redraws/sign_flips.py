"""Redraws that only swap two units in each block, as a few matrix products.

Every sum that a refit needs is then linear in the blocks' signs, or in the products of
two neighbours' signs.
"""

import numpy as np

from mtdesign._typing import Floats, Ints
from mtdesign.estimation.estimator import Estimator
from mtdesign.estimation.matched import (
    EIGENVALUE_FLOOR,
    ResidualAdjustment,
    TotalsAdjustment,
)
from mtdesign.estimation.redraws.refit import Problem, as_moments
from mtdesign.estimation.sums import cross_products, ratio, symmetric_inverse
from mtdesign.estimation.variance import within_weights


class EvenFlips:
    """Complete units of equal weight, without covariates; other arms may be present.

    With block differences x = ±d the variance is a constant, less the estimate squared
    over M, less a sum over neighbours of ±d d'.
    """

    @staticmethod
    def applies(problem: Problem, arms: Ints) -> bool:
        estimator = problem.estimator
        return (
            problem.form.borrows
            and problem.denominators is None
            and len(arms) == 2
            and len(estimator.covariates) == 0
            and estimator.has_equal_weights
            and bool((estimator.cells.composition[arms] == 1).all())
        )

    def __init__(self, problem: Problem) -> None:
        cells = self._cells = problem.estimator.cells
        assert cells.neighbours is not None
        links = self._links = cells.neighbours
        means = cells.cell_means(problem.columns) / problem.estimator.mean_weight
        differences = problem.contrasts[0] @ means
        left, right = differences[[0, 0, 1]], differences[[0, 1, 1]]
        halves = links.link_weights(within_weights(cells, problem.form)) / 2
        (left_1, left_2), (right_1, right_2) = links.ends(left), links.ends(right)
        self._cross = halves * (left_1 * right_2 + left_2 * right_1)
        self._linear = cells.block_weights * differences
        within = halves * links.gaps(left) * links.gaps(right)
        between = cells.block_weights * left * right / cells.n_units
        self._variance = within.sum(axis=1) + between.sum(axis=1)

    def moments(self, flips: np.ndarray) -> Floats:
        """Return `as_moments` for 0/1 (blocks, draws) flips."""
        opposed = flips[self._links.first] ^ flips[self._links.second]
        estimates = -2 * self._linear @ flips.astype(float)
        estimates += self._linear.sum(axis=1)[:, None]
        variance = self._variance[:, None] + 2 * self._cross @ opposed.astype(float)
        variance -= estimates[[0, 0, 1]] * estimates[[0, 1, 1]] / self._cells.n_units
        return np.vstack([estimates, variance])


class PairFlips:
    """Pairs with any weights and covariates.

    A unit's features are its totals, its covariates and its weight. A pair's difference
    of residuals is a weighted sum of g = (sign x its features' difference, their sum),
    so slopes and variances are quadratic forms in sums of g g'.
    """

    @staticmethod
    def applies(problem: Problem) -> bool:
        estimator = problem.estimator
        is_on_all_totals = (
            type(estimator) is TotalsAdjustment and estimator.weight.all()
        )
        return (
            bool(type(estimator) in (Estimator, ResidualAdjustment) or is_on_all_totals)
            and problem.form.borrows
            and problem.denominators is None
            and not estimator.counts_slope_noise
            and estimator.cells.n_units == 2 * estimator.cells.n_blocks
        )

    def __init__(self, problem: Problem) -> None:
        estimator = self._estimator = problem.estimator
        cells, columns = estimator.cells, problem.columns
        assert cells.neighbours is not None
        links = self._links = cells.neighbours
        # Taking slopes out changes no draw's result, and keeps squares from cancelling.
        if isinstance(estimator, ResidualAdjustment):
            slopes = estimator.slopes(estimator.centre(columns)[1])
            columns = columns - slopes @ estimator.covariates
        elif isinstance(estimator, TotalsAdjustment):
            columns = columns - estimator.slopes(columns) @ estimator.covariates
        self._n_columns, self._sign = len(columns), problem.contrasts[0, 1]
        features = np.vstack([columns, estimator.covariates, estimator.weight])
        low, high = np.swapaxes(cells.cell_sums(features), 0, 1)
        gap, total = self._gap, self._total = high - low, high + low

        halves = links.link_weights(
            cells.each_block(within_weights(cells, problem.form))
        )
        halves = halves / 2
        own = np.full(cells.n_blocks, cells.block_weights[0] / cells.n_units)
        links.add_to_ends(own, halves, halves)
        # Each block's sums times their weight in the variance, less its neighbours'.
        pulled = own * total
        links.add_to_ends(pulled, *(-halves * end for end in links.ends(total)[::-1]))
        first, second = links.ends(gap)
        opposite = _outer(halves * first, second) + _outer(halves * second, first)
        self._by_sign = np.hstack([gap.T, _outer(gap, total), _outer(gap, pulled)])
        self._by_link = opposite
        self._plain = gap @ gap.T, total @ total.T
        self._weighted = (own * gap) @ gap.T, pulled @ total.T

    def moments(self, flips: np.ndarray) -> Floats:
        """Return `as_moments` for 0/1 (blocks, draws) flips."""
        (size, n_blocks), n_columns = self._gap.shape, self._n_columns
        opposed = flips[self._links.first] ^ flips[self._links.second]
        signed = _signed_sums(flips, self._by_sign)
        linked = _signed_sums(opposed, self._by_link).reshape(-1, size, size)
        plain, weighted = np.swapaxes(signed[:, size:].reshape(-1, 2, size, size), 0, 1)
        gaps, sums = signed[:, :size], self._total.sum(axis=1)
        totals = np.stack([sums - gaps, sums + gaps]) / (2 * n_blocks)
        mass = totals[..., -1:]
        mass *= mass > 1e-12 * self._estimator.mean_weight
        means = ratio(totals[..., :-1], mass)

        # By arm, the weights on a unit's features that give each of its residuals.
        identity = np.broadcast_to(np.eye(size - 1), (*means.shape, size - 1))
        residuals = np.concatenate([identity, -means[..., None]], axis=-1)
        effects = means[1] - means[0]
        if size - 1 > n_columns:
            if isinstance(self._estimator, TotalsAdjustment):
                arm_effect = gaps[:, :, None] * gaps[:, None] / n_blocks
                gram = (self._plain[0] - arm_effect)[:, :-1, :-1]
            else:
                gram = _quadratic(residuals, *self._plain, plain)
            # The regressors' cross products are half those of the pairs' differences.
            inverse = symmetric_inverse(
                gram[:, n_columns:, n_columns:], 2 * EIGENVALUE_FLOOR
            )
            slopes = gram[:, :n_columns, n_columns:] @ inverse
            effects = effects[:, :n_columns] - np.einsum(
                "bcp,bp->bc", slopes, effects[:, n_columns:]
            )
            residuals = (
                residuals[:, :, :n_columns] - slopes @ residuals[:, :, n_columns:]
            )
        pooled = self._estimator.pools_weights or self._estimator.has_equal_weights
        scale = self._estimator.mean_weight if pooled else mass[..., None]
        scores = ratio(residuals, np.asarray(scale)) * self._sign
        variance = _quadratic(
            scores, self._weighted[0] - linked, self._weighted[1], weighted
        )
        return as_moments(self._sign * effects * mass.all(axis=0), variance)


def _outer(left: Floats, right: Floats) -> Floats:
    """Return each block's products of two sets of features, a block a row."""
    return np.einsum("kj,lj->jkl", left, right).reshape(left.shape[1], -1)


def _signed_sums(flips: np.ndarray, by_block: Floats) -> Floats:
    return by_block.sum(axis=0) - flips.T.astype(float) @ (2 * by_block)


def _quadratic(by_arm: Floats, gaps: Floats, totals: Floats, mixed: Floats) -> Floats:
    """Sum the squared differences of what (arms, draws, k, features) weights give."""
    on_gap, on_total = (by_arm[1] + by_arm[0]) / 2, (by_arm[1] - by_arm[0]) / 2
    cross = cross_products(on_gap @ mixed, on_total)
    squares = cross_products(on_gap @ gaps, on_gap)
    squares += cross_products(on_total @ totals, on_total)
    return squares + cross + np.swapaxes(cross, -1, -2)
