"""The answer to a power calculation, with its table and its curves."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mtdesign.inference.estimands.compliers import WEAK_FIRST_STAGE
from mtdesign.planning.power_curves import Curve, TCurve
from mtdesign.reporting import plots
from mtdesign.reporting.fit_summary import FEW_BLOCKS
from mtdesign.reporting.render import Table, TextSummary, number

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# From this many blocks up, benchmarks/power_check.py checks use_t=True.
_FEWEST_CHECKED = 8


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
    _assumed: dict[str, str] = field(repr=False)
    _curves: dict[str, Curve] = field(repr=False)

    def summary(self) -> TextSummary:
        """Return a printable report."""
        rows = [
            [design, number(effect), f"{n:,}", f"{units:,}", f"{power:.3f}", number(se)]
            for design, effect, n, units, power, se in self.table.itertuples()
        ]
        table = Table(
            ["design", "effect", "blocks", f"{self._noun}s", "power", "std err"], rows
        )
        curve = self._curves["matched"]
        test = f"two-sided at level {self.alpha:g}"
        if isinstance(curve, TCurve):
            test += f"; exact-small, about {curve.moments(self.n_blocks).df:,.1f} df"
        facts = {"Solved for": self.solved_for, "Test": test, **self._assumed}
        return TextSummary("Power", facts, [table], self._notes())

    def _notes(self) -> list[str]:
        curve = self._curves["matched"]
        is_few = self.n_blocks < FEW_BLOCKS
        if not isinstance(curve, TCurve):
            return [
                f"With under {FEW_BLOCKS} blocks this large-sample figure is "
                "optimistic. Pass use_t=True for the power of fit('exact-small'), the "
                "procedure to use with so few."
            ] * is_few
        notes = [
            "Matching is taken to be on as few normal covariates as the options allow. "
            "On more, or on skewed ones, few units match less closely: check with "
            "simulate() and procedures=['exact-small']."
        ] * is_few
        if self.n_blocks < _FEWEST_CHECKED:
            notes.append(f"With under {_FEWEST_CHECKED} blocks this figure is rough.")
        if curve.first_stage_noise(self.n_blocks) > 1 / WEAK_FIRST_STAGE:
            notes.append(
                "So few compliers make a weak first stage, and then neither this "
                "figure nor the fit's interval is reliable."
            )
        return notes

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw both power curves on `ax`, or on a new figure, and return the Axes.

        Power is drawn against the effect if that was solved for, and otherwise against
        the number of blocks.
        """
        ax = plots.axes(ax)
        across = "effect" if self.solved_for == "effect" else "n_blocks"
        reach = self.table[across].to_numpy()
        grid = np.linspace(0, 2 * reach[abs(reach).argmax()], 200)
        if across == "n_blocks" and isinstance(self._curves["matched"], TCurve):
            # A t test needs whole blocks, and at least two.
            grid = np.unique(grid.round().clip(2))
        for place, (design, row) in enumerate(self.table.iterrows()):
            at = {"effect": row["effect"], "n_blocks": row["n_blocks"], across: grid}
            curve = np.vectorize(self._curves[design].power)(**at)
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
