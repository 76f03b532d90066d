"""Sampling weights that correct again for what the estimator already allows for.

The ratio of weighted totals divides each unit's weight by its arm's share of the block.
It is right only if the arms then give every block the same weight, but for chance.
"""

import numpy as np
from scipy import special

from mtdesign._messages import show
from mtdesign._typing import Floats
from mtdesign.data.weighting import Weighting
from mtdesign.errors import DataError
from mtdesign.estimation.cells import Cells
from mtdesign.estimation.estimator import Estimator
from mtdesign.estimation.projection import Projection

_LEVEL = 0.001


def _rises_with(cells: Cells, weights: Floats, factors: Floats, least: float) -> bool:
    """Whether log weights rise with log factors, by a slope of over `least`.

    The regression has block and arm effects, and only the units that have weight.
    """
    counted = 1.0 * (weights > 0)
    logs = np.log(np.where(counted, [weights, factors], 1))
    projection = Projection(cells.cell_sums(counted))
    y, x = (logs - cells.per_cell(projection.fit(cells.cell_sums(logs))[1])) * counted
    df = counted.sum() - projection.rank - 1
    if df < 1 or x @ x < 1e-12:
        return False
    slope = x @ y / (x @ x)
    error = np.sqrt(((y - slope * x) ** 2).sum() / df / (x @ x))
    return bool(slope > max(least, -special.stdtrit(df, _LEVEL) * error))


def refuse_inverse_shares(cells: Cells, sample: Weighting, where: str) -> None:
    """Refuse weights that vary within blocks inversely with the arms' shares."""
    if cells.is_uniform or sample.experiment.sampling_weights is None:
        return
    inverse_shares = cells.per_cell(cells.block_sizes / cells.composition)
    # Nonresponse weights may rise too, but not once the cell's losses are taken off.
    weights = sample.sampling_weights
    net = weights * cells.per_cell(cells.cell_means(sample.response_rates))
    if all(_rises_with(cells, w, inverse_shares, 0.25) for w in (weights, net)):
        raise DataError(
            f"The weights {show(sample.experiment.options.weights)} are higher{where} "
            "in the arms that have a smaller share of their block, as weights of "
            "1 / P(own arm) are. The model already allows for those shares, so they "
            "would count twice. Leave that factor out of the weights. If they are for "
            "nonresponse, keep a row with a missing outcome for each lost unit."
        )


def counts_response_twice(cells: Cells, sample: Weighting) -> bool:
    """Whether the weights make up for lost members of clusters that have a set size."""
    if sample.experiment.sampling_weights is None or not sample.rescales_rows:
        return False
    rates = sample.response_rates
    inverse = 1 / np.where(rates > 0, rates, 1)
    return _rises_with(cells, sample.sampling_weights, inverse, 0.1)


def arms_weigh_strata_differently(estimator: Estimator) -> bool:
    """Test that each arm's mean weights in the strata are in the same proportions."""
    cells = estimator.cells
    df = (cells.n_arms - 1) * (cells.n_blocks - 1)
    weight = estimator.weight[0] / cells.per_arm(estimator.mass[0])
    within = weight - cells.per_block(cells.block_means(weight))
    variances = cells.block_means(within**2) * cells.block_sizes
    variances = variances / (cells.block_sizes - 1)
    squares = (cells.cell_means(within) ** 2 * cells.composition).sum(axis=0)
    varies = variances > 1e-18
    statistic = (squares[varies] / variances[varies]).sum()
    return bool(df and special.chdtrc(df, statistic) < _LEVEL)
