"""A paper's balance table: a row for each covariate, and the omnibus test below."""

import numpy as np
import pandas as pd

from mtdesign._messages import arm_text, count
from mtdesign.inference.analysis import Analysis
from mtdesign.inference.balance import Balance
from mtdesign.reporting.family_table import design_sentence
from mtdesign.reporting.render import PaperTable, Table, alike, small_probability

# More arms than this go on in another panel, to keep within a page's width.
_ARMS_A_PANEL = 4


def balance_table(found: Balance, analysis: Analysis, among: str) -> PaperTable:
    arms, design = analysis.experiment.arms, design_sentence(analysis)
    labels = [arm_text(label) for label in arms.labels]
    others = [arm for arm in range(len(arms)) if arm != arms.reference]
    columns = {
        **{("mean", labels[a]): found.means[:, a] for a in [arms.reference, *others]},
        **{("std_diff", labels[a]): found.std_diff[:, a] for a in others},
        ("sd", ""): found.sd,
        ("pvalue", ""): found.pvalues,
    }
    frame = pd.DataFrame(columns, pd.Index(found.names, name="covariate"))
    step = _ARMS_A_PANEL - 1
    panels = [
        _panel(found, labels, [arms.reference, *others[start : start + step]])
        for start in range(0, len(others), step)
    ]
    return PaperTable(
        panels, _notes(found, labels[arms.reference], among, design), frame
    )


def _panel(found: Balance, labels: list[str], arms: list[int]) -> Table:
    """Lay out some arms, of which the first is the reference."""
    rows = [
        [
            name,
            *alike(found.means[place, arms].tolist(), found.sd[place] or 0.1),
            *alike(found.std_diff[place, arms[1:]].tolist(), 0.1),
            small_probability(found.pvalues[place]),
        ]
        for place, name in enumerate(found.names)
    ]
    rows.append(["N", *(str(n) for n in found.sizes[arms]), *[""] * len(arms)])
    names = [labels[arm] for arm in arms]
    spans = ("Mean", 1, len(arms)), ("Std. difference", 1 + len(arms), len(arms) - 1)
    return Table(["", *names, *names[1:], "p"], rows, spans=spans)


def _notes(found: Balance, reference: str, among: str, design: str) -> list[str]:
    who = "everyone assigned" if among == "assigned" else "respondents"
    draws = (
        f"all {found.n_draws:,}" if found.exact else f"{found.n_draws - 1:,} redrawn"
    )
    notes = [
        design,
        f"The table is of {who}"
        + (f" in {found.n_blocks:,} of them." if found.lacks_blocks else "."),
        "Means count each block by its size. Differences are from arm "
        f"{reference}, in standard deviations of the whole sample.",
        "Each p tests that no arm differs, by the randomization's variance.",
    ]
    if np.isnan(found.pvalues).any():
        notes.append("It is n/a for a covariate that varies within no block.")
    return [
        *notes,
        "Omnibus test (Hansen and Bowers 2008): chi-squared "
        f"{found.statistic:.2f} on {count(found.df, 'degree')} of freedom, "
        f"{_p_equals(found.chi2_pvalue)}; over {draws} assignments, "
        f"{_p_equals(found.pvalue)}.",
    ]


def _p_equals(value: float) -> str:
    return "p < 0.001" if value < 0.001 else f"p = {value:.3f}"
