"""The answer to a power calculation, with its table and its curves."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from mtdesign.reporting import plots
from mtdesign.reporting.fit_summary import FEW_BLOCKS
from mtdesign.reporting.render import Table, TextSummary, number

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def power_of(effect: Any, n_blocks: Any, variance: float, alpha: float) -> Any:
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
    _assumed: dict[str, str] = field(repr=False)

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
            **self._assumed,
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
            curve = power_of(at["effect"], at["n_blocks"], variance, self.alpha)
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
