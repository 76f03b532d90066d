"""What the checks look at: a fit's units, or a sample of them, and the frame's columns.

A large fit is screened on a sample, and only what turns up there is looked for in all
its units. Likewise a wide frame gets a glance, and only its likeliest columns are read.
"""

import re
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeAlias

import numpy as np
import pandas as pd

from mtdesign._typing import Bools, Floats, Ints
from mtdesign.data.experiment import Experiment
from mtdesign.data.tables.values import dense_ranks
from mtdesign.inference.analysis import Analysis

_Values: TypeAlias = np.ndarray | pd.api.extensions.ExtensionArray

# Up to this many units are examined whole.
MOST_UNITS = 30_000
# Blocks that add up to more than this in a sample are thinned out.
_MOST_SAMPLED = 8192
_SAMPLED_UNITS, _RUNS, _FEWEST_BLOCKS = 1024, 16, 4
_GLANCED_UNITS, _COUPLES = 48, 96
# Rows times columns: how many values of a frame would be worth reading in full.
_BUDGET = 2_000_000
_LABEL_WORD = re.compile(
    r"id$|^id|code$|^hh|house|person|subject|patient|respondent|user|firm|school|class"
    r"|village|cluster|clinic|site|cent(er|re)|district|region|strat|plot|cohort|batch",
    re.MULTILINE,
)
_NAME = re.compile(r"""'([^']*)'|"([^"]*)"|(\w+)""")


def joint_codes(first: Ints, second: Ints) -> Ints:
    """Number the combinations of two codes from 0. The second may be -1."""
    return pd.factorize(first * (int(second.max()) + 2) + second)[0]


def first_members(group: Ints) -> Ints:
    """Return the place of each group's first member."""
    first = np.empty(group.max() + 1, dtype=np.intp)
    first[group[::-1]] = np.arange(len(group))[::-1]
    return first


def less_means(values: Floats, group: Ints) -> Floats:
    sizes = np.maximum(np.bincount(group), 1)
    return values - (np.bincount(group, values) / sizes)[group]


def _values_of(column: pd.Series | pd.Index) -> _Values:
    """Return the bare array. pandas 2 warns of factorizing its wrapper of NumPy's."""
    return column.to_numpy() if isinstance(column.dtype, np.dtype) else column.array


def _codes(values: _Values) -> Ints:
    """Factorize anything: gaps and blank text are -1, and so are all lists."""
    try:
        codes, levels = pd.factorize(values)  # type: ignore[arg-type]
    except (TypeError, ValueError, NotImplementedError):
        return np.full(len(values), -1)
    if levels.dtype.kind in "OU":
        blank = np.flatnonzero([isinstance(v, str) and not v for v in levels.tolist()])
        codes = np.where(codes == blank[0], -1, codes) if len(blank) else codes
    return codes


class Columns:
    """A frame's columns and named index levels, by place, since names may repeat."""

    def __init__(self, experiment: Experiment) -> None:
        self.frame, self._experiment = experiment.frame, experiment
        self.names: list[Hashable] = np.asarray(self.frame.columns, object).tolist()
        self._n_columns = len(self.names)
        self._levels = [
            place
            for place, name in enumerate(self.frame.index.names)
            if name is not None and name not in self.names
        ]
        self.names += [self.frame.index.names[place] for place in self._levels]
        self._arrays: dict[int, _Values] = {}

    def array(self, place: int) -> _Values:
        """Return a column's values, as a NumPy array or one of pandas' own."""
        if place >= self._n_columns:
            level = self._levels[place - self._n_columns]
            return self._level_values(level)
        # A Series costs twenty times as much, which hundreds of columns would show.
        if read := getattr(self.frame, "_get_column_array", None):
            return read(place)
        return _values_of(self.frame.iloc[:, place])

    def _level_values(self, level: int) -> _Values:
        if level not in self._arrays:
            self._arrays[level] = _values_of(self.frame.index.get_level_values(level))
        return self._arrays[level]

    def codes(self, place: int, rows: Ints) -> Ints:
        return _codes(self.array(place).take(rows))

    def numbers(self, place: int, rows: Ints | None = None) -> Floats | None:
        """Return a column with NaN for its gaps, or None if it is not numeric."""
        values = self.array(place)
        if values.dtype.kind not in "biuf":
            return None
        values = values if rows is None else values.take(rows)
        if isinstance(values, np.ndarray):
            return values.astype(float, copy=False)
        return values.to_numpy(dtype=float, na_value=np.nan)

    def read_by(self, terms: Iterable[Hashable]) -> list[int]:
        """Find the columns that some terms, given by their names, are made of."""
        words: set[str] = set()
        for term in map(str, terms):
            if term in self._places:
                words.add(term)
                continue
            term = re.sub(r"\[T\..*?\]", "", term)
            words.update(term.split(", "), map("".join, _NAME.findall(term)))
        return sorted(self._places[word] for word in words if word in self._places)

    @cached_property
    def _places(self) -> dict[str, int]:
        return {str(name): place for place, name in enumerate(self.names)}

    @cached_property
    def spare(self) -> list[int]:
        """The columns that are not the outcome or a part of the stated design.

        An id that the outcome only reads, or that names clusters only together with
        another column, may still be what was randomized.
        """
        experiment = self._experiment
        arms, options = experiment.arms, experiment.options
        terms = [experiment.block_name, *filter(None, [options.takeup])]
        used = set(
            self.read_by([*terms, *(arms.factors or arms.dummies or [arms.name])])
        )
        outcome = self.read_by([experiment.outcome_name])
        used.update(p for p in outcome if len(outcome) == 1 or not self.are_labels[p])
        clusters = self.read_by(filter(None, [experiment.cluster_name]))
        used.update(clusters if len(clusters) == 1 else [])
        return [place for place in range(len(self.names)) if place not in used]

    def glance(self, rows: Ints, most: int, n_slow: int) -> tuple[list[int], Floats]:
        """Return some spare columns, and a few of their rows as a table of numbers.

        Those named as labels come first. Plain numbers are quick to read; of other
        columns only `n_slow` are read.
        """
        spare = np.array(self.spare)
        places, taken = [], []
        for place in spare[np.argsort(~self.are_labels[spare], kind="stable")][:most]:
            values = self.array(place)
            if type(values) is np.ndarray and values.dtype.kind in "biuf":
                taken.append(values[rows])
            elif (n_slow := n_slow - 1) >= 0:
                codes = self.codes(place, rows)
                taken.append(np.where(codes < 0, np.nan, codes))
            else:
                continue
            places.append(int(place))
        table = np.array(taken, dtype=float).reshape(-1, len(rows))
        return places, np.ascontiguousarray(table.T)

    @cached_property
    def are_labels(self) -> Bools:
        """Which columns are named as ids or places are."""
        return self.named(_LABEL_WORD)

    def named(self, pattern: re.Pattern[str]) -> Bools:
        """Mark the columns in whose lower-case name a multiline pattern is found."""
        text = self._text
        found = np.zeros(len(self.names), dtype=bool)
        line = position = 0
        for match in pattern.finditer(text):
            line += text.count("\n", position, match.start())
            found[line], position = True, match.start()
        return found

    @cached_property
    def _text(self) -> str:
        return "\n".join(str(name).replace("\n", " ") for name in self.names).lower()


@dataclass(frozen=True, eq=False)
class Evidence:
    """Units that have data, sorted by arm and then by block.

    Attributes
    ----------
    units, block
        Each one's place among the experiment's units, and its block's among these.
    start, stop
        The range of each one's rows among the analysed rows.
    is_sample
        Whether these only screen the rest, so that a check should be lenient.
    has_whole_blocks
        Whether each block here has all its units.
    """

    analysis: Analysis
    columns: Columns
    units: Ints
    arm: Ints
    block: Ints
    start: Ints
    stop: Ints
    is_sample: bool
    has_whole_blocks: bool
    _labels: dict[int, Ints] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def of(cls, analysis: Analysis, columns: Columns, sample: bool) -> "Evidence":
        """Take every unit or, with `sample`, a part of a large experiment."""
        units = analysis.experiment.units
        is_sample, is_whole = sample and analysis.cells.n_units > MOST_UNITS, True
        if is_sample:
            places, arm, block, is_whole = _sample_units(analysis)
        else:
            places, arm, block = np.arange(len(units)), units.arm, units.block
        start, stop = places, places + 1
        if units.of_row is not None:
            start, stop = np.searchsorted(units.of_row, [start, stop])
        parts = (part[stop > start] for part in (places, arm, block, start, stop))
        places, arm, block, start, stop = parts
        if not len(places):
            return cls.of(analysis, columns, sample=False)
        block = dense_ranks(block)[0]
        return cls(
            analysis, columns, places, arm, block, start, stop, is_sample, is_whole
        )

    def widened(self) -> "Evidence":
        """Return all the units, with the columns that this sample suspects."""
        whole = Evidence.of(self.analysis, self.columns, sample=False)
        vars(whole)["suspects"] = self.suspects
        return whole

    def __len__(self) -> int:
        return len(self.units)

    @property
    def experiment(self) -> Experiment:
        return self.analysis.experiment

    @property
    def n_arms(self) -> int:
        return len(self.experiment.arms)

    def level(self, chance: float, thinned: float = 0) -> float:
        """Return the chance that counts as evidence, which in a screen is larger.

        `thinned` is for signs that blocks show only faintly when they are thinned out.
        """
        chance = chance if self.has_whole_blocks else max(chance, thinned)
        return max(chance, 2e-3) if self.is_sample else chance

    @cached_property
    def cell(self) -> Ints:
        return self.block * self.n_arms + self.arm

    @cached_property
    def counts(self) -> Ints:
        """The units, as (blocks, arms)."""
        n_cells = (self.block.max() + 1) * self.n_arms
        return np.bincount(self.cell, minlength=n_cells).reshape(-1, self.n_arms)

    @cached_property
    def has_single_rows(self) -> bool:
        return bool((self.stop - self.start).max() == 1)

    @cached_property
    def rows(self) -> Ints:
        """The place in the frame of each unit's first row."""
        return self.experiment.units.rows[self.start]

    def means(self, by_row: Floats) -> Floats:
        """Average the analysed rows' values by unit."""
        if self.has_single_rows:
            return by_row[self.start]
        edges = np.column_stack([self.start, self.stop]).ravel()[:-1]
        sums = np.add.reduceat(by_row[: self.stop[-1]], edges)[::2]
        return sums / (self.stop - self.start)

    @cached_property
    def outcome(self) -> Floats:
        return self.means(self.analysis.outcome)

    @cached_property
    def outcome_codes(self) -> Ints:
        if np.diff(np.sort(self.outcome)).all():  # Quicker than hashing them all.
            return np.arange(len(self))
        return pd.factorize(self.outcome)[0]

    @cached_property
    def residuals(self) -> Floats:
        """The outcome less what blocks, arms and covariates explain."""

        def centred(values: Floats) -> Floats:
            for _ in range(1 if self.analysis.cells.is_uniform else 3):
                values = less_means(less_means(values, self.arm), self.block)
            return values

        residuals, covariates = centred(self.outcome), self.experiment.covariates
        if 0 < len(covariates) < len(self) / 4:
            raw = np.array([self.means(values) for values in covariates])
            scale = np.maximum(np.linalg.norm(raw, axis=1), 1e-300)
            design = np.array([centred(values) for values in raw]).T / scale
            design = design[:, np.linalg.norm(design, axis=0) > 1e-9]
            if design.size:
                slopes = np.linalg.lstsq(design, residuals, rcond=None)[0]
                residuals = residuals - design @ slopes
        return residuals

    def labels(self, place: int) -> Ints:
        """Code a column by unit, with -1 for a gap or where a cluster's ends differ."""
        if place not in self._labels:
            if self.has_single_rows:
                self._labels[place] = self.columns.codes(place, self.rows)
            else:
                ends = np.append(self.rows, self.experiment.units.rows[self.stop - 1])
                first, last = self.columns.codes(place, ends).reshape(2, -1)
                self._labels[place] = np.where(first == last, first, -1)
        return self._labels[place]

    @cached_property
    def suspects(self) -> tuple[list[int], list[int]]:
        """The columns that may label larger units, and that may label smaller blocks.

        Units that share the first kind of label are in one arm, and those that share
        the second are more often in different arms than in the same.
        """
        spare, n_rows = self.columns.spare, len(self.experiment.outcome)
        most = int(np.clip(_BUDGET // n_rows, 2, 32))
        if not spare or (len(spare) <= most // 2 and not self.is_sample):
            return spare, spare
        chosen = self._glanced_units()
        n_read, n_slow = len(spare), 2 * _BUDGET // n_rows + 1
        n_named = int(self.columns.are_labels[spare].sum())
        # Among very many columns, the few that can be read are chosen by name.
        is_wide = self.is_sample and len(spare) > 16 * most
        if is_wide:
            n_slow = min(n_slow, n_named + 1)
        if not self.has_whole_blocks:
            if is_wide and not n_named:
                return [], []
            # The glance shows little of a thinned block, so names count for more.
            n_read, n_slow = 8 * most, min(n_slow, max(n_named, most - 2))
            most = min(most + 2, max(n_named, most - 1))
        places, table = self.columns.glance(self.rows[chosen], n_read, n_slow)
        same, cross, far_same, far_cross = self._tie_rates(chosen, table)
        is_named = self.columns.are_labels[places]
        is_whole = (np.isnan(table) | (table == np.floor(table))).all(axis=0)
        varies = np.fmax.reduce(table) > np.fmin.reduce(table)
        # In a large block the glance may well miss a unit's other rows.
        is_blind = not self.is_sample or self.counts.sum(axis=1).max() > len(chosen) / 2
        is_seen = (same > 4 * cross) | ((far_same > 0) & (far_cross + cross == 0))
        of_units = 2 * is_seen + 2.02 * is_named + is_whole + 1 + same + far_same
        is_likely = is_whole | is_named | (not self.is_sample)
        of_units *= (cross < 0.05) & (is_seen | (is_blind & is_likely))
        excess = (cross - same) / np.sqrt(cross + 0.01)
        of_blocks = (excess + is_named + 1) * (is_blind | (excess > 0.15))
        of_blocks *= is_whole & (is_named | (varies & (cross > 0)))

        def best(scores: Floats) -> list[int]:
            order = np.argsort(-scores, kind="stable")[:most]
            return sorted(places[i] for i in order if scores[i] > 0)

        return best(of_units), best(of_blocks)

    def _glanced_units(self) -> Ints:
        """Take the first blocks, and from large ones the first units of each arm."""
        labels, block = self.experiment.units.block_labels, self.block
        if isinstance(labels, pd.MultiIndex):
            own = self.experiment.units.block[self.units]
            block = _finest_part(labels)[own] * np.int64(len(self.counts)) + block
        begins = np.flatnonzero(np.diff(self.cell, prepend=-1))
        rank = np.arange(len(self)) - np.repeat(begins, np.diff([*begins, len(self)]))
        early = np.flatnonzero(rank < _GLANCED_UNITS)
        return early[np.lexsort((rank[early], block[early]))[:_GLANCED_UNITS]]

    def _tie_rates(self, chosen: Ints, table: Floats) -> list[Floats]:
        """Return how often couples of units agree in each column.

        The couples share a block and an arm, a block only, an arm only, or neither.
        """
        first, second = np.triu_indices(len(chosen), 1)
        order = np.argsort(second - first, kind="stable")
        first, second = first[order], second[order]
        block, arm = self.block[chosen], self.arm[chosen]
        kind = 2 * (block[first] != block[second]) + (arm[first] != arm[second])
        rates = []
        for couples in (np.flatnonzero(kind == k)[:_COUPLES] for k in range(4)):
            ties: Bools = table[first[couples]] == table[second[couples]]
            rates.append(ties.sum(axis=0, dtype=np.uint8) / max(len(couples), 1))
        return rates


def _finest_part(labels: pd.MultiIndex) -> Ints:
    return labels.codes[int(np.argmax(labels.levshape))]


def _sample_units(analysis: Analysis) -> tuple[Ints, Ints, Ints, bool]:
    """Take runs of neighbouring blocks, and thin them out if they are large.

    Returns the units, their arms and blocks, and whether the blocks are whole.
    """
    cells, labels = analysis.cells, analysis.experiment.units.block_labels
    # With block(pair, wave), all the waves of a pair are taken together.
    nested = labels if isinstance(labels, pd.MultiIndex) else None
    n_keys = max(nested.levshape) if nested is not None else cells.n_blocks
    wanted = max(_SAMPLED_UNITS * n_keys // cells.n_units, _FEWEST_BLOCKS)
    n_runs = min(_RUNS, wanted // _FEWEST_BLOCKS)
    runs = np.arange(n_runs)[:, None] * n_keys // n_runs + np.arange(wanted // n_runs)
    blocks = runs[runs < n_keys]
    if nested is not None:
        is_taken = np.zeros(n_keys, dtype=bool)
        is_taken[blocks] = True
        blocks = np.flatnonzero(is_taken[_finest_part(nested)])
    sizes = cells.counts[:, blocks]
    if cells.is_uniform:
        before = np.cumsum(cells.arm_sizes) - cells.arm_sizes
        starts = before[:, None] + cells.composition * blocks
    else:
        starts = np.cumsum(cells.counts).reshape(cells.counts.shape)[:, blocks] - sizes
    if nested is None and sizes[:, :2].sum() > _MOST_SAMPLED:
        largest = np.sort(np.argsort(-sizes.sum(axis=0), kind="stable")[:2])
        blocks, sizes, starts = blocks[largest], sizes[:, largest], starts[:, largest]
    ends = np.cumsum(sizes)
    is_whole = bool(ends[-1] <= _MOST_SAMPLED)
    if is_whole:
        drawn = np.arange(ends[-1])
    else:
        # Among c √n of n rows, about c² / 2 couples are a unit's two rows.
        n_drawn = max(int(5 * np.sqrt(ends[-1])), 2 * _SAMPLED_UNITS)
        drawn = np.sort(np.random.default_rng(0).integers(ends[-1], size=n_drawn))
        drawn = drawn[np.diff(drawn, prepend=-1) > 0]
    n_taken = np.diff(np.searchsorted(drawn, ends), prepend=0)
    by_cell = starts.ravel() + sizes.ravel() - ends, *np.indices(sizes.shape)
    shift, arm, block = (np.repeat(values, n_taken) for values in by_cell)
    return drawn + shift, arm, block, is_whole
