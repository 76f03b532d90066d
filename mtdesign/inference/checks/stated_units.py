"""Checks for rows and blocks that are not those of the randomization."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse, special
from scipy.sparse import csgraph

from mtdesign._messages import count, first_few, show
from mtdesign._typing import Floats, Ints
from mtdesign.data.formulas.parsing import as_term
from mtdesign.inference.checks.evidence import (
    MOST_UNITS,
    Evidence,
    first_members,
    joint_codes,
    less_means,
)

# A column with fewer values than this may just name the versions of a treatment.
_MANY_VALUES = 8
_WIDENING = 1.1
_CONFIRMING_COLUMNS = 16
_NARROWING = 0.92
_FAR_LARGER, _USUAL_BLOCKS = 4, 5
_LARGE_CELL, _NOTABLE_LOSS = 5, 0.01

# Checks for rows that are not the randomized units: copies, and parts of one unit.


def _upper_tail(hits: int, tries: int, chance: float) -> float:
    """Return the binomial chance of at least so many hits."""
    return float(special.bdtrc(hits - 1, tries, min(chance, 1.0))) if hits else 1.0


def _tied_outcomes(evidence: Evidence) -> tuple[Ints, Ints] | None:
    """Code the outcome, alone and with the cell, if two rows of a cell share one."""
    if evidence.experiment.cluster_name or evidence.counts.max() < 2:
        return None  # Named clusters are told apart by their ids.
    outcome = evidence.outcome_codes
    if outcome.max() + 1 == len(evidence):
        return None
    pattern = joint_codes(evidence.cell, outcome)
    return None if pattern.max() + 1 == len(evidence) else (outcome, pattern)


def copied_rows(evidence: Evidence) -> str | None:
    """Find rows that repeat in every column, where chance does not explain it."""
    if (tied := _tied_outcomes(evidence)) is None:
        return None
    (outcome, pattern), keys = tied, []
    columns, spare = evidence.columns, evidence.columns.spare
    # Ids are likeliest to tell rows apart. In a large frame, the screen has already
    # compared all the columns.
    places = sorted(spare, key=lambda place: not columns.are_labels[place])
    for place in places[: _CONFIRMING_COLUMNS if len(evidence) > MOST_UNITS else None]:
        keys.append(evidence.labels(place))
        pattern = joint_codes(pattern, keys[-1])
        if pattern.max() + 1 == len(evidence):
            return None
    copies, first = np.bincount(pattern), first_members(pattern)
    if not (
        any(_repeats_its_own(evidence, key[first], copies, first) for key in keys)
        or _outcome_shows_copies(evidence, outcome, copies, first)
        or _are_multiples(evidence, outcome, copies, first)
    ):
        return None
    n_copies = len(evidence) - len(copies)
    # pandas would leave the ids of an index out of the comparison.
    data = "data.reset_index()" if any(columns.frame.index.names) else "data"
    return (
        f"{n_copies:,} of the {count(len(evidence), 'row')} repeat another row "
        "exactly, as duplicates from a merge do. Each is counted as a randomized "
        "unit, so the standard errors are too small. Remove them with "
        f"{data}.drop_duplicates(); if they are different units, add a column of ids."
    )


def copied_outcomes(evidence: Evidence) -> str | None:
    """Find a finely measured outcome that ties only within a block's arm."""
    if (tied := _tied_outcomes(evidence)) is None:
        return None
    outcome, pattern = tied
    copies, first = np.bincount(pattern), first_members(pattern)
    n_copies = len(evidence) - len(copies)
    if not (
        (evidence.is_sample or n_copies > 0.1 * len(evidence))
        and _outcome_shows_copies(evidence, outcome, copies, first)
    ):
        return None
    return (
        f"{n_copies:,} of the {count(len(evidence), 'row')} repeat another row's "
        f"block, arm and exact value of {show(evidence.experiment.outcome_name)}, "
        "as after a merge with a table that has several rows a unit. The standard "
        "errors are then too small. Keep one row for each unit, or add cluster() with "
        "the units' id."
    )


def _outcome_shows_copies(
    evidence: Evidence, outcome: Ints, copies: Ints, first: Ints
) -> bool:
    """Whether the outcome is measured so finely that it can stand in for an id."""
    if not _repeats_its_own(evidence, outcome[first], copies, first):
        return False
    # An effect can move an arm's rounded values off the others', so take one arm.
    gaps = np.diff(np.sort(evidence.outcome[evidence.arm == evidence.arm[0]]))
    gaps = gaps[gaps > 1e-9 * gaps.max(initial=0)]
    if len(gaps) < 5 or np.median(gaps) < 4 * gaps.min():
        return False
    # Popular values would recur in other blocks. Without those, ask for regularity.
    if len(evidence.counts) < 3 and evidence.has_whole_blocks:
        return bool(np.bincount(copies)[2:].max() > 0.8 * len(copies))
    return True


def _repeats_its_own(evidence: Evidence, key: Ints, copies: Ints, first: Ints) -> bool:
    """Whether a column tells the distinct rows apart, and ties only in the copies.

    Ties by chance would fall in a block's other arms too.
    """
    if key.max() < 0.4 * len(key):
        return False
    holders = np.bincount(key + 1)
    is_own = (holders[key + 1] == 1) & (key >= 0)
    if is_own.mean() < 0.8:
        return False
    cells = np.bincount(evidence.cell[first], minlength=evidence.counts.size)
    sizes = cells.reshape(evidence.counts.shape).sum(axis=1)
    same_arm = (cells * (cells - 1)).sum() / max((sizes * (sizes - 1)).sum(), 1)
    n_copied = int((is_own & (copies > 1)).sum())
    n_tied = int((holders[1:] > 1).sum())
    chance = _upper_tail(n_copied, n_copied + n_tied, max(same_arm, 0.05))
    return chance < evidence.level(1e-4, thinned=0.07)


def _are_multiples(
    evidence: Evidence, outcome: Ints, copies: Ints, first: Ints
) -> bool:
    """Whether each distinct row comes a multiple of k times, which needs no ids."""
    factor = int(np.gcd.reduce(copies))
    if factor < 2:
        return False
    # Two units of a cell agree by chance as often as two of an arm or of a block do.
    agree = 0.0
    for group in (evidence.arm[first], evidence.block[first]):
        sizes = np.bincount(group, copies / factor)
        alike = np.bincount(joint_codes(group, outcome[first]), copies / factor)
        share = (alike @ (alike - 1) + 1) / (sizes @ (sizes - 1) + 1)
        agree = max(agree, float(share))
    kinds = np.bincount(evidence.cell[first])
    log_chance = (kinds == 1).sum() * np.log(agree)
    log_chance -= (kinds[kinds > 0] - 1).sum() * np.log(factor)
    return bool(log_chance < np.log(evidence.level(1e-6)))


@dataclass(frozen=True)
class _Grouping:
    """A column whose groups lie in one arm, and how to cluster by it."""

    name: Hashable
    n_groups: int
    widening: float
    spans_blocks: bool
    restarts: bool
    is_label: bool
    is_clean: bool
    is_named: bool


def larger_units(evidence: Evidence) -> str | None:
    """Find a column whose groups each lie in one arm, and whose rows are alike."""
    if evidence.is_sample and not _may_hold_rounds(evidence):
        return None
    found = [_grouping(evidence, place) for place in evidence.suspects[0]]
    groupings = [grouping for grouping in found if grouping is not None]
    if not groupings:
        return None
    # The coarsest was randomized. Its traits group the rows too, so prefer its id.
    fewest = min(grouping.n_groups for grouping in groupings)
    best = max(
        (grouping for grouping in groupings if grouping.n_groups <= 1.25 * fewest),
        key=lambda g: (
            g.is_label,
            g.is_named,
            g.is_clean,
            not g.restarts,
        ),
    )
    experiment, term = evidence.experiment, as_term(best.name)
    noun = "row" if experiment.cluster_name is None else "cluster"
    call = f"cluster({f'{experiment.block_name}, ' * best.restarts}{term})"
    if not best.is_label:
        call = "cluster() with the id of the unit that these rows belong to"
    remedy = f"add {call} to the formula" if noun == "row" else f"write {call} instead"
    if len(evidence.columns.read_by([experiment.cluster_name or ""])) > 1:
        remedy += ", since cluster(a, b) makes a cluster of each combination"
    if best.spans_blocks:
        remedy += ", and keep in block() only what is constant for a unit"
    harm = "may be too small"
    if best.widening > _WIDENING:
        harm = f"should be about {best.widening:.1f} times as large"
    where = " within a block" * best.restarts
    return (
        f"The {noun}s that share a value of {show(best.name)}{where} lie in one arm: "
        f"{len(evidence):,} {noun}s "
        f"form {count(best.n_groups, 'group')}. If these groups are what was "
        "randomized, as with villages, or people seen in several rounds, the standard "
        f"errors {harm}: {remedy}."
    )


def _may_hold_rounds(evidence: Evidence) -> bool:
    """Whether units can share a cell, or resemble those of the neighbouring blocks."""
    labels = evidence.experiment.units.block_labels
    if evidence.counts.max() > 1 or isinstance(labels, pd.MultiIndex):
        return True
    gaps = less_means(less_means(evidence.outcome, evidence.arm), evidence.block)
    return bool(gaps[1:] @ gaps[:-1] > 0.12 * (gaps @ gaps))


def _grouping(evidence: Evidence, place: int) -> _Grouping | None:
    """Group the units by a column, or failing that by the column within blocks."""
    codes = evidence.labels(place)
    is_known, n_values = codes >= 0, int(codes.max()) + 1
    if is_known.sum() <= n_values or n_values < 2:
        return None
    # A unit without a label is a group by itself.
    codes = np.where(is_known, codes, n_values + np.cumsum(~is_known) - 1)
    group: Ints = pd.factorize(codes)[0]
    restarts = False
    level = evidence.level(1e-6, thinned=0.02 * evidence.columns.are_labels[place])
    n_strays = _strays(evidence, group, level) if n_values >= _MANY_VALUES else None
    if n_strays is None:
        if evidence.counts.max() < 2 or len(evidence.counts) < 2:
            return None
        group, restarts = joint_codes(evidence.block, codes), True
        n_strays = _strays(evidence, group, level)
        if n_strays is None or _predicts_arm(evidence, codes, n_values):
            return None
    first, sizes = first_members(group), np.bincount(group)
    largest = np.zeros(evidence.n_arms)
    np.maximum.at(largest, evidence.arm[first], sizes)
    # A dose or a session is one value for the whole control arm.
    if (largest > 0.75 * evidence.counts.sum(axis=0)).any():
        return None
    spans_blocks = bool((evidence.block[first][group] != evidence.block).mean() > 0.05)
    n_sets = _sets_of_rounds(evidence, group) if spans_blocks else len(evidence.counts)
    if not n_sets:
        return None
    numbers = evidence.columns.numbers(place, evidence.rows)
    widening = _widening(evidence, group, n_sets)
    # With few groups that estimate is noisy, and a plain id gets the benefit of doubt.
    margin = np.sqrt(2 / max(len(sizes) - n_sets, 1))
    is_notable = widening > _WIDENING or (
        evidence.columns.are_labels[place] and widening * (1 + margin) > 1.2
    )
    # A dummy for each group takes up all that its rows have in common.
    levels = [name for name in evidence.experiment.covariate_names if "[T." in name]
    is_notable |= len(levels) >= _MANY_VALUES and place in evidence.columns.read_by(
        levels
    )
    if not evidence.is_sample and (
        not is_notable or _follows_outcome(evidence, numbers)
    ):
        return None
    return _Grouping(
        evidence.columns.names[place],
        len(sizes),
        widening,
        spans_blocks,
        restarts,
        numbers is None or bool((numbers == np.floor(numbers))[is_known].all()),
        n_strays == 0,
        bool(evidence.columns.are_labels[place]),
    )


def _sets_of_rounds(evidence: Evidence, group: Ints) -> int:
    """Count the sets of blocks that hold the same groups, as a pair's rounds do.

    There are none if the values are scattered over all blocks, or are a few that every
    block has. Those are versions of the treatment, such as the names on a résumé.
    """
    n_blocks, n_groups = len(evidence.counts), int(group.max()) + 1
    ends = evidence.block.astype(np.int32), (group + n_blocks).astype(np.int32)
    links = sparse.csr_array((np.ones(len(group)), ends), (n_blocks + n_groups,) * 2)
    n_sets = csgraph.connected_components(links, directed=False)[0]
    per_block = links.nnz / n_blocks
    is_scattered = evidence.has_whole_blocks and n_groups / n_sets > 2.5 * per_block
    return 0 if is_scattered or (n_sets == 1 and n_groups < 30) else int(n_sets)


def _strays(evidence: Evidence, group: Ints, level: float) -> int | None:
    """Count the units outside their group's arm, if they are too few for chance."""
    sizes = np.bincount(group)
    n_later = len(group) - len(sizes)
    own = np.round(np.bincount(group, evidence.arm) / sizes).astype(np.intp)
    n_strays = int((own[group] != evidence.arm).sum())
    if n_later == 0 or n_strays > 0.02 * n_later:
        return None
    shares = evidence.counts / evidence.counts.sum(axis=1, keepdims=True)
    agree = (shares**2).sum(axis=1)[evidence.block][sizes[group] > 1].mean()
    chance = _upper_tail(n_later - n_strays, n_later, agree)
    return n_strays if chance < level else None


def _predicts_arm(evidence: Evidence, codes: Ints, n_values: int) -> bool:
    """Whether a few values mean the same arm in all blocks, as take-up nearly does."""
    if n_values >= _MANY_VALUES:
        return False
    known = codes < n_values
    cells = codes[known] * evidence.n_arms + evidence.arm[known]
    table = np.bincount(cells, minlength=n_values * evidence.n_arms)
    return bool(table.reshape(n_values, -1).max(axis=1).sum() > 0.85 * known.sum())


def _follows_outcome(evidence: Evidence, numbers: Floats | None) -> bool:
    """Whether a column is the outcome over again, such as its logarithm."""
    if numbers is None:
        return False
    ranks = pd.DataFrame({"x": numbers, "y": evidence.outcome}).dropna().rank()
    x, y = (ranks - ranks.mean()).to_numpy().T
    return bool((x @ y) ** 2 > 0.95 * (x @ x) * (y @ y))


def _widening(evidence: Evidence, group: Ints, n_sets: int) -> float:
    """Estimate the standard error with these groups as units, over that without.

    Where a group fills a cell, the variation within cells is all that the fit sees.
    """
    residuals, n_arms = evidence.residuals, evidence.n_arms
    n_blocks, n_cells = len(evidence.counts), int(np.count_nonzero(evidence.counts))
    sums = np.bincount(group, residuals)
    between = sums @ sums * len(sums) / max(len(sums) - n_sets - n_arms + 1, 1)
    if evidence.counts.min() > 1 or n_cells <= 0.6 * len(evidence):
        residuals, spare = less_means(residuals, evidence.cell), len(evidence) - n_cells
    else:
        spare = len(evidence) - n_blocks - n_arms + 1
    within = residuals @ residuals * len(evidence) / max(spare, 1)
    # Where rows are copies, only the variation between blocks is left to the fit.
    within = max(within, between * len(sums) / len(evidence) / 2)
    return float(np.sqrt(between / within)) if within > 0 else 1.0


# Checks for blocks that are not those of the randomization, or not the model's.


def merged_blocks(evidence: Evidence) -> str | None:
    """Find a column that splits the blocks into complete ones, whose levels differ."""
    counts, experiment = evidence.counts, evidence.experiment
    can_split = (counts.min(axis=1) > 1) @ counts.sum(axis=1) > len(evidence) / 2
    if len(counts) < 2 or not (can_split and evidence.has_whole_blocks):
        return None
    columns, places = evidence.columns, evidence.suspects[1]
    found = []
    for place in places:
        codes = evidence.labels(place)
        if codes.max() < 1 or (codes < 0).mean() > 0.1:
            continue
        part = joint_codes(evidence.block, codes)
        if _chance_of_even_parts(evidence, part) * len(places) < 0.005:
            narrowing = _narrowing(evidence, part)
            if narrowing < _NARROWING:
                found.append(
                    (round(narrowing, 2), not columns.are_labels[place], place)
                )
    if not found:
        return None
    narrowing, _, place = min(found)
    name = columns.names[place]
    return (
        f"The column {show(name)} splits the blocks into smaller ones that still hold "
        "every arm, more evenly than chance would. If the labels of "
        f"{show(experiment.block_name)} restart in each {show(name)}, write "
        f"block({as_term(name)}, {experiment.block_name}): the standard errors would "
        f"be about {narrowing:.0%} of these. If it is a second treatment, use "
        "FactorialBlocked; if it is a round with the same units, add cluster(id)."
    )


def _chance_of_even_parts(evidence: Evidence, part: Ints) -> float:
    """Return how often parts of blocks would share out the arms as evenly by chance."""
    n_parts, n_arms, counts = int(part.max()) + 1, evidence.n_arms, evidence.counts
    if n_parts < 1.5 * len(counts) or n_parts * n_arms > 1.5 * len(evidence):
        return 1.0
    table = np.bincount(part * n_arms + evidence.arm, minlength=n_parts * n_arms)
    table = table.reshape(n_parts, n_arms)
    sizes, block_sizes = table.sum(axis=1), counts.sum(axis=1)
    losses = evidence.experiment.losses
    lost = losses.lost_by_arm.sum() / losses.assigned_by_arm.sum()
    if table.all(axis=1) @ sizes < 0.8 * (1 - lost) ** (n_arms - 1) * len(evidence):
        return 1.0
    block = evidence.block[first_members(part)]
    expected = sizes[:, None] * (counts / block_sizes[:, None])[block]
    pearson = ((table - expected) ** 2 / np.maximum(expected, 1e-9)).sum()
    if pearson < 1e-9:
        # Only these tables are so even, and they are multivariate hypergeometric.
        above, below = (sizes, counts), (table, block_sizes)
        logs = [special.gammaln(values + 1).sum() for values in (*above, *below)]
        return float(np.exp(sum(logs[:2]) - sum(logs[2:])))
    freedom = (np.bincount(block) - 1) * (np.count_nonzero(counts, axis=1) - 1)
    mean = freedom @ (block_sizes / np.maximum(block_sizes - 1, 1))
    if pearson > 0.5 * mean:
        return 1.0
    # The margin stands for whole counts, which can be nearly even by luck.
    return float(special.chdtr(freedom.sum(), pearson + 0.15 * freedom.sum()))


def _narrowing(evidence: Evidence, part: Ints) -> float:
    """Estimate the standard error with these parts as blocks, over that without."""
    merged = evidence.residuals
    split = less_means(merged, part)
    spare = len(evidence) - evidence.n_arms + 1
    before = merged @ merged / (spare - len(evidence.counts))
    after = split @ split / max(spare - int(part.max()) - 1, 1)
    return float(np.sqrt(after / before)) if before > 0 else 1.0


def outsized_block(evidence: Evidence) -> str | None:
    """Find one matched block, or a few, far larger than all the others."""
    analysis, experiment = evidence.analysis, evidence.experiment
    sizes = analysis.cells.block_sizes
    if analysis.is_stratified or sizes.max() < _FAR_LARGER * sizes.min():
        return None
    frequency = np.bincount(sizes)
    kinds = np.flatnonzero(frequency)
    n_up_to = np.cumsum(frequency[kinds])[:-1]
    is_gap = kinds[1:] >= _FAR_LARGER * kinds[:-1]
    is_gap &= n_up_to >= max(_USUAL_BLOCKS, 0.8 * len(sizes))
    if not is_gap.any():
        return None
    usual = kinds[is_gap.argmax()]
    units = experiment.units
    has_data = np.bincount(units.per_row(units.block), minlength=len(sizes)) > 0
    large = np.flatnonzero((sizes > usual) & has_data)
    if not len(large):
        return None
    return (
        f"Block {first_few(experiment.units.block_labels[large])} of "
        f"{show(experiment.block_name)} holds "
        f"{count(sizes[large].sum(), experiment.unit_noun)}, and no other block more "
        f"than {usual}: it is {sizes.max() / usual:.0f} times as large, and has "
        f"{sizes[large].sum() / sizes.sum():.0%} of the weight. If the label marks "
        "units that were never matched and randomized, remove their rows from the data "
        "before the fit."
    )


def losses_in_large_cells(evidence: Evidence) -> str | None:
    """Find strata that lost units, and were given to a model for matched blocks."""
    experiment, losses = evidence.experiment, evidence.experiment.losses
    n_lost = losses.lost_by_arm.sum()
    if evidence.analysis.is_stratified or (
        n_lost < _NOTABLE_LOSS * losses.assigned_by_arm.sum()
    ):
        return None
    counts = experiment.design.counts
    if counts.mean() < _LARGE_CELL or (counts.min(axis=0) < 2).mean() >= 0.5:
        return None
    factors = experiment.arms.factors
    harm = (
        "Dropping a whole stratum for a loss discards its respondents"
        if experiment.options.missing == "drop-block"
        else "A matched model pools the respondents of all blocks, so losses that "
        "differ by block and arm bias it"
    )
    return (
        f"The blocks of {show(experiment.block_name)} are large strata, with about "
        f"{counts.mean():,.0f} {experiment.unit_noun}s in each arm, and "
        f"{count(n_lost, experiment.unit_noun)} lost. {harm}. Use StratifiedModel with "
        f"the same formula{f' and factors={list(factors)}' * bool(factors)}, which "
        "compares the arms within each stratum."
    )
