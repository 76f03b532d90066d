"""The joint covariance of the members' effects (docs/paper-methods.md)."""

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np
from scipy.linalg import block_diag

from mtdesign._typing import Floats
from mtdesign.estimation.arm_means import ScoredMeans
from mtdesign.estimation.cells import Cells
from mtdesign.estimation.scores import TermScores, stack
from mtdesign.estimation.sums import ratio
from mtdesign.estimation.variance import Form, covariance
from mtdesign.inference.families.layout import Placement
from mtdesign.inference.target import Estimate

# An eigenvalue of a correlation matrix this small is rounding.
_EIGENVALUE_FLOOR = 1e-11


def joint_covariance(
    estimates: Sequence[Estimate], placements: Sequence[Placement]
) -> Floats:
    """Return a covariance whose diagonal blocks are the members' own."""
    if len(estimates) == 1:
        return estimates[0].covariance
    cells, parts, forms = placements[0].cells, [], []
    for estimate, placement in zip(estimates, placements, strict=True):
        means = cast(ScoredMeans, estimate.means)
        terms = means.term_scores(estimate.loadings).one_a_term(means.cells)
        parts.append(_embedded(terms, means.cells, placement))
        forms.append(means.form)
    common = covariance(cells, stack(cells, parts), _common_form(forms))
    return _with_blocks(common, [estimate.covariance for estimate in estimates])


def _common_form(forms: list[Form]) -> Form:
    """Where the members' forms differ, take the one that assumes least."""
    kinds = {form.within for form in forms}
    form = replace(forms[0], coins=min(form.coins for form in forms))
    if len(kinds) == 1:
        return form
    if "unordered" in kinds:
        return replace(form, within="unordered")
    borrows = any(form.borrows for form in forms)
    return replace(form, within="contrast" if borrows else "unbiased")


def _embedded(terms: TermScores, own: Cells, placement: Placement) -> TermScores:
    """Restate scores on the common cells, so that each keeps its part in the error."""
    if placement.is_identity:
        return terms
    cells = placement.cells

    def scaled(deviations: Floats) -> Floats:
        return placement.units(deviations * own.unit_shares) / cells.unit_shares

    weighted_means = own.cell_means(terms.scores) * own.block_weights
    means = placement.by_cell(weighted_means) / cells.block_weights
    deviations = scaled(own.deviations(terms.scores))
    # The deviations of units without a row go to the slots that no row took.
    free = 1 - placement.units(np.ones(own.n_units))
    unplaced = ratio(cells.cell_sums(deviations), cells.cell_sums(free))
    scores = cells.per_cell(means) + deviations - free * cells.per_cell(unplaced)
    predictions = terms.predictions
    if predictions is not None:
        predictions = placement.units(predictions) * cells.n_units / own.n_units
    residuals = None if terms.residuals is None else scaled(terms.residuals)
    return TermScores(scores, terms.contrasts, terms.inflation, residuals, predictions)


def matrix_power(matrix: Floats, power: float) -> Floats:
    """Raise a correlation matrix to a power, leaving its null space at zero."""
    values, vectors = np.linalg.eigh(matrix)
    real = values > _EIGENVALUE_FLOOR
    return vectors * (real * np.where(real, values, 1) ** power) @ vectors.T


def _with_blocks(common: Floats, own: list[Floats]) -> Floats:
    """Give each member its own covariance V, and keep the canonical correlations.

    With C the member's block of `common`, its terms are mapped by V^1/2 C^-1/2. Where C
    is singular that falls short of V by a square, so the whole stays semi-definite.
    """
    ends = np.cumsum([len(block) for block in own])
    spans = [slice(end - len(block), end) for block, end in zip(own, ends, strict=True)]
    maps = []
    for block, span in zip(own, spans, strict=True):
        errors = np.sqrt(np.diag(block))
        inverse = ratio(1.0 * (errors > 0), errors)
        scales = np.outer(inverse, inverse)
        standard = matrix_power(block * scales, 0.5)
        standard = standard @ matrix_power(common[span, span] * scales, -0.5)
        maps.append(errors[:, None] * standard * inverse)
    transform = block_diag(*maps)
    joint = transform @ common @ transform.T
    joint = (joint + joint.T) / 2
    for block, span in zip(own, spans, strict=True):
        joint[span, span] = block
    return joint
