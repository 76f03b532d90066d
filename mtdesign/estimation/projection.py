"""Least squares on block and arm effects, without a dummy column for each block."""

import numpy as np

from mtdesign._typing import Floats
from mtdesign.estimation.sums import cross_products, ratio, symmetric_inverse


class Projection:
    """The weighted projection on block effects and arm effects.

    Block means are swept out. That leaves a small system in the arm effects, whose
    matrix follows from `mass`, the cells' total weights as (..., arms, blocks).
    """

    def __init__(self, mass: Floats) -> None:
        self.mass = mass
        self.block_mass = mass.sum(axis=-2, keepdims=True)
        self._per_block_mass = ratio(np.ones(1), self.block_mass)
        self.arm_shares = mass * self._per_block_mass
        arm_mass = mass.sum(axis=-1)
        overlap = cross_products(self.arm_shares, mass)
        self.gram = arm_mass[..., None] * np.eye(mass.shape[-2]) - overlap
        floor = 1e-10 * arm_mass.max(axis=-1, keepdims=True)
        self.inverse = symmetric_inverse(self.gram, floor)

    @property
    def rank(self) -> int:
        """The number of effects fitted to one assignment."""
        arms = round(float((self.inverse * self.gram).sum()))
        return int(np.count_nonzero(self.block_mass)) + arms

    def fit(self, sums: Floats) -> tuple[Floats, Floats]:
        """Fit the cells' weighted sums, given as (..., arms, blocks).

        Returns the arm effects, up to a constant, and each cell's fitted value.
        """
        block_means = sums.sum(axis=-2, keepdims=True) * self._per_block_mass
        within = (sums - self.mass * block_means).sum(axis=-1, keepdims=True)
        effects = self.inverse @ within
        block_means -= np.swapaxes(effects, -1, -2) @ self.arm_shares
        return effects[..., 0], block_means + effects
