"""Least squares on block and arm effects, without a dummy column for each block."""

import numpy as np

from mtdesign._typing import Floats, Ints
from mtdesign.estimation.sums import (
    cross_products,
    group_sums,
    ratio,
    symmetric_inverse,
)


class FixedEffects:
    """The weighted projection on block effects and arm effects.

    Block means are swept out. That leaves a small system in the arm effects, whose
    matrix follows from the cells' total weights.
    """

    def __init__(
        self, block: Ints, arm: Ints, shape: tuple[int, int], weight: Floats
    ) -> None:
        self.block, self.arm, self.weight = block, arm, weight
        self.n_blocks, self.n_arms = shape
        cell = block * self.n_arms + arm
        mass = group_sums(cell, self.n_blocks * self.n_arms, weight)
        mass = mass.reshape(*shape, -1)
        self.block_mass = mass.sum(axis=1, keepdims=True)
        self.arm_shares = ratio(mass, self.block_mass)
        arm_mass = mass.sum(axis=0).T
        overlap = cross_products(self.arm_shares, mass).transpose(2, 0, 1)
        self.gram = arm_mass[:, :, None] * np.eye(self.n_arms) - overlap
        floor = 1e-10 * arm_mass.max(axis=1, keepdims=True)
        self.inverse = symmetric_inverse(self.gram, floor)

    @property
    def rank(self) -> int:
        """The number of effects fitted, in the first draw."""
        arms = round(float(np.trace(self.inverse[0] @ self.gram[0])))
        return int(np.count_nonzero(self.block_mass[:, 0, 0])) + arms

    def block_means(self, values: Floats) -> Floats:
        sums = group_sums(self.block, self.n_blocks, self.weight * values)
        return ratio(sums, self.block_mass)

    def split(self, values: Floats) -> tuple[Floats, Floats]:
        """Return the arm effects, up to a constant, and the residuals."""
        within = values - self.block_means(values)[self.block]
        sums = group_sums(self.arm, self.n_arms, self.weight * within)
        effects = (self.inverse @ sums.transpose(2, 0, 1)).transpose(1, 2, 0)
        within -= effects[self.arm]
        within += np.einsum("jdb,dqb->jqb", self.arm_shares, effects)[self.block]
        return effects, within

    def predict_from(self, covariates: Floats, response: Floats) -> Floats:
        """Return covariates times their slopes in the regression with both effects."""
        residuals = self.split(covariates)[1]
        weighted = residuals * self.weight
        gram = cross_products(weighted, residuals).transpose(2, 0, 1)
        moments = cross_products(weighted, response).transpose(2, 0, 1)
        # Covariates arrive orthonormal, so only a redrawn assignment that happens to
        # explain one of them brings an eigenvalue near zero.
        floor = 1e-12 * float(self.weight.max())
        slopes = symmetric_inverse(gram, floor) @ moments
        return np.einsum("npb,bpq->nqb", covariates, slopes)
