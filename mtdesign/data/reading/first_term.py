"""The check that a formula's first term, not a later one, is what was randomized."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from mtdesign._messages import show, warn
from mtdesign._typing import Ints
from mtdesign.data.arms import Arms
from mtdesign.data.formulas.evaluator import Evaluator
from mtdesign.data.formulas.parsing import Formula
from mtdesign.data.tables.labels import Labels
from mtdesign.data.tables.ranks import one_row_each
from mtdesign.data.tables.values import distinct_values
from mtdesign.errors import FormulaError

_MOST_LEVELS = 16
_ENOUGH_BLOCKS = 2000
_ARM_WORD = re.compile(r"\b(t|arm|trt|treat|treated|treatment|assigned)\b", re.I)
_ARM_LABELS = {"control", "placebo", "treated", "treatment"}


@dataclass(frozen=True)
class _Spread:
    """How a term's shares vary over the blocks.

    `ratio` is 0 if all blocks have the same shares, and near 1 if chance sets them.
    `chance` is how often coin flips would be as even. `is_broken` says that the blocks
    are small, as matched ones are, and that several lack a level.
    """

    ratio: float
    chance: float
    is_broken: bool


def check_first_term(
    evaluator: Evaluator, formula: Formula, arms: Arms, arm: Ints, blocks: Labels
) -> None:
    """Refuse a first term that the blocks do not balance, if a later one is the arm.

    `arm` and `blocks` have a code for each row, -1 where it is missing.
    """
    later = [term[0] for term in formula.terms[1:] if len(term) == 1]
    columns = {code: _few_valued(evaluator, code) for code in later}
    candidates = {code: c for code, c in columns.items() if c is not None}
    if not candidates or _is_called_arm(arms.name, arms.labels):
        return
    rows = np.flatnonzero(blocks.codes < _ENOUGH_BLOCKS)
    rows = rows[(blocks.codes[rows] >= 0) & (arm[rows] >= 0)]
    unit, leader = _units(evaluator, formula, rows)
    block = blocks.codes[rows[leader]]
    first = _spread(block, arm[rows[leader]])
    if not first.ratio > 0.6:
        return
    for code, column in candidates.items():
        codes, levels = distinct_values(column.iloc[rows])
        if len(levels) > _MOST_LEVELS or (codes[leader][unit] != codes).any():
            continue
        other = _spread(block, codes[leader])
        if other.ratio < 0.4 * min(first.ratio, 1):
            _object(arms.name, code, first, other, _is_called_arm(code, levels))


def _object(name: str, code: str, first: _Spread, other: _Spread, named: bool) -> None:
    problem = (
        f"The first term, {show(name)}, is read as the treatment, but the blocks "
        f"balance {show(code)} and not {show(name)}. Put the assigned arm first, or "
        f"name it: treatment={show(code)}, or treatment={show(name)} if that is right."
    )
    is_sure = other.chance < 1e-4
    # In large blocks the first term may be coin flips and the other a quota, such as
    # ten men and ten women a site. Only a name tells them apart.
    if (named and other.chance < 0.05) or (
        first.is_broken and (is_sure or (other.chance < 0.05 and other.ratio < 1e-9))
    ):
        raise FormulaError(problem)
    if is_sure:
        warn(problem)


def _few_valued(evaluator: Evaluator, code: str) -> pd.Series | None:
    """Return a term's values, unless its first rows show that it cannot be an arm."""
    column = evaluator.column(code)
    if column is None or len(distinct_values(column.iloc[:256])[1]) > _MOST_LEVELS:
        return None
    return column


def _is_called_arm(name: str, levels: pd.Index) -> bool:
    labels = {str(level).casefold() for level in levels[:_MOST_LEVELS]}
    return bool(_ARM_WORD.search(name.partition(",")[0]) or labels & _ARM_LABELS)


def _units(evaluator: Evaluator, formula: Formula, rows: Ints) -> tuple[Ints, Ints]:
    """Return each row's cluster, and a row of each cluster, as places in `rows`."""
    if not formula.cluster:
        return np.arange(len(rows)), np.arange(len(rows))
    unit = np.zeros(len(rows), dtype=np.intp)
    for code in formula.cluster:
        codes, levels = distinct_values(evaluator.labels(code)[0].iloc[rows])
        unit = pd.factorize(unit * (len(levels) + 1) + codes)[0]
    return unit, one_row_each(unit, int(unit.max(initial=-1)) + 1)


def _spread(block: Ints, level: Ints) -> _Spread:
    block, level = block[level >= 0], level[level >= 0]
    shape = block.max(initial=0) + 1, level.max(initial=0) + 1
    cells = np.bincount(block * shape[1] + level, minlength=shape[0] * shape[1])
    counts = cells.reshape(shape)
    counts = counts[counts.sum(axis=1) > 1]
    counts = counts[:, counts.any(axis=0)]
    if min(counts.shape) < 2:
        return _Spread(np.nan, 1, False)
    expected = np.outer(counts.sum(axis=1), counts.sum(axis=0)) / counts.sum()
    pearson = ((counts - expected) ** 2 / expected).sum()
    freedom = (expected.shape[0] - 1) * (expected.shape[1] - 1)
    # Whole counts can be exactly even by luck; rounding has variance 1/12.
    chance = special.chdtr(freedom, pearson + (1 / expected).sum() / 12)
    is_small = counts.sum() <= 8 * len(counts)
    n_lacking = (counts == 0).any(axis=1).sum()
    return _Spread(pearson / freedom, chance, bool(is_small and n_lacking > 1))
