"""Power, minimum detectable effect and number of blocks, from asymptotic variances."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import optimize, special

from mtdesign._messages import check_count, check_probability, show
from mtdesign._typing import Floats
from mtdesign.data.arms import factor_signs
from mtdesign.design.allocation import Allocation, read_allocation
from mtdesign.errors import DesignError, FormulaError
from mtdesign.estimation.estimate import sums_to_zero
from mtdesign.reporting import plots
from mtdesign.reporting.render import Table, TextSummary, number
from mtdesign.reporting.summary import FEW_BLOCKS

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _power(effect: Any, n_blocks: Any, variance: float, alpha: float) -> Any:
    shift, critical = effect * np.sqrt(n_blocks / variance), -special.ndtri(alpha / 2)
    return special.ndtr(shift - critical) + special.ndtr(-shift - critical)


@dataclass(frozen=True, eq=False, repr=False)
class PowerResult:
    """The result of `solve_power`.

    Attributes
    ----------
    table : DataFrame
        Rows `matched` and `complete`, with `effect`, `n_blocks`, `n_units` (clusters,
        if those are randomized), `power` and `std_err`. For complete randomization,
        `n_blocks` is the same number of units counted in blocks.
    effect, n_blocks, power, std_err
        The matched design's.
    alpha : float
    solved_for : str
    """

    table: pd.DataFrame
    effect: float
    n_blocks: int
    power: float
    std_err: float
    alpha: float
    solved_for: str
    _noun: str = field(repr=False)

    def summary(self) -> TextSummary:
        """Return a printable report."""
        rows = [
            [design, number(effect), f"{n:,}", f"{units:,}", f"{power:.3f}", number(se)]
            for design, effect, n, units, power, se in self.table.itertuples()
        ]
        table = Table(
            ["design", "effect", "blocks", f"{self._noun}s", "power", "std err"], rows
        )
        facts = {
            "Solved for": self.solved_for,
            "Test": f"two-sided at level {self.alpha:g}",
        }
        notes = [
            f"With under {FEW_BLOCKS} blocks this large-sample figure is optimistic. "
            "Check it with simulate()."
        ] * (self.n_blocks < FEW_BLOCKS)
        return TextSummary("Power", facts, [table], notes)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw both power curves on `ax`, or on a new figure, and return the Axes.

        Power is drawn against the effect if that was solved for, and otherwise against
        the number of blocks.
        """
        ax = plots.axes(ax)
        across = "effect" if self.solved_for == "effect" else "n_blocks"
        reach = self.table[across].to_numpy()
        grid = np.linspace(0, 2 * reach[abs(reach).argmax()], 200)
        for place, (design, row) in enumerate(self.table.iterrows()):
            at = {"effect": row["effect"], "n_blocks": row["n_blocks"], across: grid}
            variance = row["std_err"] ** 2 * row["n_blocks"]
            curve = _power(at["effect"], at["n_blocks"], variance, self.alpha)
            label = "Matched" if design == "matched" else "Complete randomization"
            ax.plot(
                grid,
                curve,
                color=plots.COLOURS[place],
                linestyle=["-", "--"][place],
                label=label,
            )
            ax.plot(row[across], row["power"], **plots.style(place))
        ax.set_xlabel("Effect" if across == "effect" else "Number of blocks")
        ax.set_ylabel("Power")
        ax.set_ylim(0, 1.02)
        ax.legend(loc="lower right", frameon=False)
        return ax

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def solve_power(
    *,
    effect: float | None = None,
    n_blocks: int | None = None,
    power: float | None = None,
    r2: float,
    sd: float | Mapping[Any, float] = 1.0,
    effect_sd: float = 0.0,
    arms: Any = None,
    factors: Any = None,
    replicates: int = 1,
    contrast: Mapping[Any, float] | None = None,
    cluster_size: float | None = None,
    icc: float | None = None,
    size_cv: float = 0.0,
    sampled: float | None = None,
    match_on_size: bool = False,
    alpha: float = 0.05,
) -> PowerResult:
    """Given two of `effect`, `n_blocks` and `power`, find the third.

    Parameters
    ----------
    effect : float, optional
        In the outcome's units.
    n_blocks : int, optional
    power : float, optional
    r2 : float
        The share of the outcome's variance that the matching explains; with clusters,
        the share of the variance between clusters.
    sd : float or mapping, default 1
        The outcome's standard deviation, in all arms or in each.
    effect_sd : float, default 0
        The standard deviation of the effect across values of the matching covariates.
    arms, factors, replicates
        As in `randomize`. The default is pairs.
    contrast : mapping, optional
        Weights on the arms. The default is the second arm less the first, or any
        factorial effect: they all have the same variance.
    cluster_size : float, optional
        The mean number of members, if clusters are randomized. The effect is then the
        size-weighted one.
    icc : float, optional
        With clusters: the share of the outcome's variance that lies between them.
    size_cv : float, default 0
        The standard deviation of cluster size over its mean. Size is taken to be
        unrelated to the outcome.
    sampled : float, optional
        How many members of each cluster are measured; by default all.
    match_on_size : bool, default False
    alpha : float, default 0.05
        The level of the two-sided test.

    Returns
    -------
    PowerResult
        With the same calculation for complete randomization beside it.

    References
    ----------
    Bai, Liu and Tabord-Meehan (2024), Theorem 3.1; Bai, Liu, Shaikh and Tabord-Meehan
    (2023), Theorems 3.1 and 3.2.
    """
    unknown = [
        k
        for k, v in {"effect": effect, "n_blocks": n_blocks, "power": power}.items()
        if v is None
    ]
    if len(unknown) != 1:
        raise FormulaError(
            "Give exactly two of effect, n_blocks and power; the third is solved for."
        )
    check_probability("alpha", alpha)
    if n_blocks is not None:
        check_count("n_blocks", n_blocks, 2)
    if power is not None:
        _check_range("power", power, alpha + 1e-9, 1 - 1e-12)
    if effect is not None and not (np.isfinite(effect) and (effect or n_blocks)):
        raise FormulaError(
            "effect must be finite, and not zero when n_blocks is solved for."
        )
    _check_range("r2", r2, 0, 1)
    _check_range("effect_sd", effect_sd, 0, np.inf)

    allocation = read_allocation(
        [0, 1] if arms is None and factors is None else arms, factors, replicates
    )
    weights = _contrast_weights(allocation, contrast)
    spread = np.array(allocation.by_arm(sd, "sd"), dtype=float)
    _check_range("sd in every arm", spread.min(), 1e-300, np.inf)
    total, between, matched_scale = _cluster_factors(
        cluster_size, icc, size_cv, sampled, match_on_size
    )
    explained = r2 * between * spread**2
    if effect_sd > (1 + 1e-9) * (most := abs(weights) @ np.sqrt(explained)):
        raise DesignError(
            f"effect_sd={effect_sd:g} is more than the matching covariates can carry "
            f"with r2={r2:g}, which allows {most:.3g}. Lower it, or raise r2."
        )
    per_unit = weights**2 / allocation.counts
    block_size = int(allocation.counts.sum())
    variances = {
        "matched": per_unit @ (total * spread**2 - matched_scale * explained)
        + matched_scale * effect_sd**2 / block_size,
        "complete": per_unit @ (total * spread**2),
    }
    if variances["matched"] <= 0:
        raise DesignError(
            "With r2=1 and no other variation nothing is left to estimate. Lower r2."
        )
    rows = {
        k: _solve(effect, n_blocks, power, float(v), alpha)
        for k, v in variances.items()
    }
    table = pd.DataFrame(
        rows.values(), list(rows), ["effect", "n_blocks", "power", "std_err"]
    )
    table.insert(2, "n_units", table["n_blocks"] * block_size)
    noun = "unit" if cluster_size is None else "cluster"
    return PowerResult(table, *rows["matched"], alpha, unknown[0], noun)


def _solve(
    effect: float | None,
    n_blocks: int | None,
    power: float | None,
    variance: float,
    alpha: float,
) -> tuple[float, int, float, float]:
    shift = 0.0
    if power is not None:
        shift = optimize.brentq(
            lambda z: _power(z, 1, 1, alpha) - power, 0, 50, xtol=1e-14
        )
    if n_blocks is None:
        n_blocks = max(math.ceil(variance * (shift / (effect or 1)) ** 2 - 1e-9), 2)
    error = math.sqrt(variance / n_blocks)
    effect = shift * error if effect is None else effect
    return (
        float(effect),
        int(n_blocks),
        float(_power(effect, n_blocks, variance, alpha)),
        error,
    )


def _check_range(name: str, value: Any, low: float, high: float) -> None:
    if not isinstance(value, int | float | np.number) or not low <= value <= min(
        high, 1e300
    ):
        reach = (
            f"be at least {round(low, 6):g}"
            if high == np.inf
            else f"lie between {low:.6g} and {high:.6g}"
        )
        raise FormulaError(f"{name} must {reach}, not {show(value)}.")


def _contrast_weights(
    allocation: Allocation, contrast: Mapping[Any, float] | None
) -> Floats:
    n_arms = len(allocation.counts)
    if contrast is None:
        if allocation.is_factorial:
            return factor_signs(len(allocation.levels))[0] * 2 / n_arms
        return np.array([-1.0, 1.0] + [0.0] * (n_arms - 2))
    weights = np.array(allocation.by_arm(contrast, "contrast", 0.0), dtype=float)
    if not weights.any() or not sums_to_zero(weights):
        raise FormulaError("contrast must map arms to weights that sum to zero.")
    return weights


def _cluster_factors(
    size: float | None,
    icc: float | None,
    size_cv: float,
    sampled: float | None,
    match_on_size: bool,
) -> tuple[float, float, float]:
    """Return the shares of sd^2 in a unit's variance and between units, and a scale.

    A cluster's term is its mean's deviation times N / E[N], whose mean square is
    1 + cv^2. What matching removes carries that factor only if sizes are matched too.
    """
    if size is None:
        if icc is not None or size_cv or sampled is not None or match_on_size:
            raise FormulaError(
                "icc, size_cv, sampled and match_on_size need cluster_size=."
            )
        return 1.0, 1.0, 1.0
    if icc is None:
        raise FormulaError(
            "With cluster_size=, give icc=: the share of variance between clusters."
        )
    _check_range("cluster_size", size, 1, np.inf)
    _check_range("icc", icc, 0, 1)
    _check_range("size_cv", size_cv, 0, np.inf)
    square = 1 + size_cv**2
    within = 1 / size
    if sampled is not None:
        _check_range("sampled", sampled, 1, size)
        within = square / sampled
    return square * icc + (1 - icc) * within, icc, square if match_on_size else 1.0
