"""One procedure's arm means with their covariance, ready for any contrast."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from mtdesign._typing import Bools, Floats
from mtdesign.estimation.cells import Cells
from mtdesign.estimation.estimator import Estimator, Sample
from mtdesign.estimation.means import Linearization


def difference_basis(n_arms: int) -> Floats:
    """Return the contrasts: the first arm's level, then each other arm less it."""
    basis = np.eye(n_arms)
    basis[1:, 0] = -1
    return basis


def sums_to_zero(contrasts: Floats) -> Bools:
    """Tell, along the last axis, which contrasts compare arms and ignore the level."""
    return abs(contrasts.sum(axis=-1)) <= 1e-10 * abs(contrasts).sum(axis=-1)


@dataclass(frozen=True, eq=False)
class Estimate:
    """Arm means of one or more subgroups, stored in `difference_basis`.

    Effects then never come from subtracting two large variances.

    Attributes
    ----------
    values
        (subgroups, arms).
    covariance
        Of the flattened `values`.
    df
        Gives a contrast's degrees of freedom; None for normal inference.
    unidentified
        Rows span the combinations of arm means on which the procedure is silent.
    """

    values: Floats
    covariance: Floats
    df: Callable[[Floats], float] | float | None = None
    unidentified: Floats | None = None

    @property
    def arm_means(self) -> Floats:
        means = self.values.copy()
        means[:, 1:] += means[:, :1]
        return means

    def combine(self, contrasts: Floats) -> tuple[Floats, Floats]:
        """Return the estimates and covariance of (terms, subgroups * arms) weights."""
        weights = contrasts.reshape(len(contrasts), *self.values.shape).copy()
        weights[:, :, 0] = np.where(sums_to_zero(weights), 0, weights.sum(axis=2))
        flat = weights.reshape(len(contrasts), -1)
        covariance = flat @ self.covariance @ flat.T
        # What is left of a variance after near-total cancellation is rounding.
        largest = abs(flat) @ np.sqrt(abs(np.diag(self.covariance)))
        real = np.diag(covariance) > 1e-14 * largest**2
        covariance = (covariance + covariance.T) / 2 * np.outer(real, real)
        return flat @ self.values.ravel(), covariance

    def identifies(self, contrasts: Floats) -> Bools:
        """Tell which contrasts the procedure can estimate."""
        if self.unidentified is None:
            return np.ones(len(contrasts), dtype=bool)
        leak = abs(contrasts @ self.unidentified.T).max(axis=1, initial=0)
        return leak <= 1e-6 * abs(contrasts).max(axis=1)

    def df_for(self, contrasts: Floats) -> float | None:
        """Return the fewest degrees of freedom that any of the contrasts has."""
        if not callable(self.df):
            return self.df
        return min(self.df(row) for row in np.unique(abs(contrasts), axis=0))


def design_based_estimate(
    estimator: Estimator,
    cells: Cells,
    samples: list[Sample],
    outcomes: list[Floats],
    form: str,
) -> Estimate:
    """Estimate the arm means of each sample's outcome, with their joint covariance."""
    fits, levels = [], []
    for sample, outcome in zip(samples, outcomes, strict=True):
        # Sums of a centred outcome keep their precision whatever its level.
        level = sample.weight @ outcome / sample.weight.sum() * estimator.ignores_level
        levels.append(level)
        fits.append(
            estimator.linearize(
                cells,
                sample.weight[:, None, None],
                (outcome - level)[:, None, None],
                sample.covariates[:, :, None],
            )
        )
    basis = difference_basis(cells.n_arms)
    values = np.array([basis @ fit.means[:, 0, 0] for fit in fits])
    values[:, 0] += levels

    joint, copies = _side_by_side(fits)
    df = None
    if form == "small":
        covariance = estimator.small_covariance(cells, joint, basis, samples * copies)
        df = partial(_small_df, estimator, cells, samples)
    else:
        covariance = estimator.covariance(cells, joint, basis, form)
    covariance = covariance[:, :, 0]
    if copies == 2:
        # The shared error, summed over arms, enters only the first arm's level.
        over_arms = np.zeros_like(basis)
        over_arms[0] = np.ones(cells.n_arms) @ np.linalg.inv(basis)
        fold = np.hstack([np.eye(values.size), np.kron(np.eye(len(fits)), over_arms)])
        covariance = fold @ covariance @ fold.T
    return Estimate(values, covariance, df)


def _side_by_side(fits: list[Linearization]) -> tuple[Linearization, int]:
    """Put all scores in one array of columns, the shared ones, if any, last."""
    columns = [fit.scores for fit in fits]
    if any(fit.shared_scores is not None for fit in fits):
        columns += [
            0 * fit.scores if fit.shared_scores is None else fit.shared_scores
            for fit in fits
        ]
    predictions = None
    for fit in fits:
        if fit.predictions is not None:
            none = np.zeros_like(fit.predictions)
            predictions = np.concatenate(
                [none if f.predictions is None else f.predictions for f in fits], axis=2
            )
            break
    scores = columns[0] if len(columns) == 1 else np.concatenate(columns, axis=1)
    joint = Linearization(fits[0].means, scores, predictions=predictions)
    return joint, len(columns) // len(fits)


def _small_df(
    estimator: Estimator, cells: Cells, samples: list[Sample], contrast: Floats
) -> float:
    parts = zip(samples, contrast.reshape(len(samples), -1), strict=True)
    return min(estimator.small_df(cells, s, part) for s, part in parts if part.any())


def complier_estimate(effects: Floats, first_stage: Floats, net: Estimate) -> Estimate:
    """Return each subgroup's effect on compliers.

    `net` is the estimate for the outcome less `effects` times take-up. The variance of
    its contrast, over the first stage squared, is the ratio's.
    """
    scale = np.column_stack([np.zeros_like(first_stage), 1 / first_stage]).ravel()
    silent = np.kron(np.eye(len(effects)), np.ones((1, 2)))
    if net.unidentified is not None:
        silent = np.vstack([silent, net.unidentified])
    return Estimate(
        np.column_stack([np.zeros_like(effects), effects]),
        net.covariance * np.outer(scale, scale),
        net.df,
        silent,
    )
