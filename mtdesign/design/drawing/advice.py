"""Warnings of flaws in a draw, given while the design can still be changed."""

from collections.abc import Hashable
from numbers import Integral

import numpy as np
import pandas as pd

from mtdesign._messages import collect_warnings, count, first_few, show, warn
from mtdesign._typing import Bools, Ints
from mtdesign.blocking.baseline import Columns, evaluable, read_groups, read_terms
from mtdesign.data.tables.frames import find_column, get_column
from mtdesign.data.tables.labels import Labels
from mtdesign.data.tables.values import distinct_values, is_numeric
from mtdesign.design.assignment import Assignment
from mtdesign.design.column_types import folded_text
from mtdesign.design.drawing.draw import block_size
from mtdesign.design.fitting import Pooling, describe_short_blocks, pool_blocks
from mtdesign.errors import DesignWarning, InferenceWarning, MtdesignError

# Counts that are all this large in a block this large look like totals.
_LARGE_COUNT, _LARGE_BLOCK = 5, 20


def warn_of_flaws(assignment: Assignment) -> None:
    """Warn of what, in the latest batch, will cripple the analysis or the matching."""
    pooling = pool_blocks(assignment)
    is_latest = assignment.batch == assignment.batch.max()
    within = _stratum_terms(assignment)
    _warn_of_case(assignment, within, is_latest[assignment.unit])
    strata = _unit_strata(assignment, within, is_latest)
    if strata is not None:
        _warn_of_small_strata(assignment, pooling, strata, is_latest)
    _warn_of_short_blocks(assignment, pooling, strata, is_latest)
    _warn_of_scarce_arms(assignment, pooling)
    _warn_of_large_blocks(assignment, is_latest)


def _stratum_terms(assignment: Assignment) -> Columns | None:
    """Return the draw's `within`, or else the columns of that of its ready blocks."""
    plan, frame = assignment.plan, assignment.baseline
    if plan.within is not None:
        return plan.within
    within = plan.blocking_options.get("within")
    if within is None:
        return None
    # These terms may come from a file, so only plain columns among them are read.
    codes = [code for term in read_terms(frame, within) for code in term]
    return codes if all(find_column(frame, c) is not None for c in codes) else None


def _unit_strata(
    assignment: Assignment, within: Columns | None, chosen: Bools
) -> Labels | None:
    """Return the strata of the chosen units, if there are any to be read."""
    if within is None:
        return None
    rows = np.flatnonzero(chosen[assignment.unit])
    try:
        with collect_warnings():
            strata = read_groups(
                assignment.baseline.iloc[rows],
                within,
                "stratum",
                assignment.plan.trusted,
            )
    except MtdesignError:
        # The blocks were formed from columns that have since been changed.
        return None
    codes = np.zeros(len(chosen), dtype=np.intp)
    codes[assignment.unit[rows]] = strata.codes
    return Labels(codes[chosen], strata.levels)


def _warn_of_case(
    assignment: Assignment, within: Columns | None, is_new_row: Bools
) -> None:
    """Find labels such as 'North' and 'NORTH', in any batch, that split one group."""
    plan, frame = assignment.plan, assignment.baseline
    groups: list[tuple[Hashable, str, pd.Series]] = []
    if within is not None:
        evaluator, terms = evaluable(frame, within, plan.trusted)
        with collect_warnings():
            groups += [(c, "strata", evaluator.labels(c)[0]) for t in terms for c in t]
    for name, plural in ((plan.blocks, "blocks"), (plan.cluster, "clusters")):
        if name is not None and not isinstance(name, dict):
            groups.append((name, plural, get_column(frame, name)))
    for term, plural, column in groups:
        if is_numeric(column):
            continue
        codes, levels = distinct_values(column)
        spellings: dict[str, list[int]] = {}
        for place, level in enumerate(levels.tolist()):
            if isinstance(level, str):
                spellings.setdefault(folded_text(level), []).append(place)
        is_new = np.bincount(codes[is_new_row] + 1, minlength=len(levels) + 1)[1:] > 0
        clashes = [
            levels[place]
            for places in spellings.values()
            if len(places) > 1 and is_new[places].any()
            for place in places
        ]
        if clashes:
            warn(
                f"{show(term)} has labels that differ only in case or spacing, and the "
                f"draw took them as different {plural}: {first_few(clashes, 6)}. If "
                "they are the same, tidy them, for example with "
                ".str.strip().str.lower(), and draw again.",
                DesignWarning,
            )


def _warn_of_small_strata(
    assignment: Assignment, pooling: Pooling, strata: Labels, chosen: Bools
) -> None:
    plan, noun = assignment.plan, assignment.plan.noun
    sizes = np.bincount(strata.codes)
    is_small = np.bincount(strata.codes, assignment.block[chosen] >= 0) == 0
    is_small[strata.codes[sizes[strata.codes] >= _block_sizes(assignment)[chosen]]] = 0
    if not is_small.any():
        return
    stranded = np.flatnonzero(chosen)[is_small[strata.codes]]
    fate = "randomized with the leftovers"
    if plan.leftovers == "unassigned":
        fate = "left unassigned"
    elif n_out := int(pooling.is_left_out[stranded].sum()):
        fate += f", and the analysis will leave out {count(n_out, noun)}"
    is_one = is_small.sum() == 1
    warn(
        f"{'Stratum' if is_one else 'Strata'} {strata.name(is_small)} "
        f"{'is' if is_one else 'are'} too small for a block, so "
        f"{count(len(stranded), noun)} {'is' if len(stranded) == 1 else 'are'} {fate}. "
        "Check the labels for typing errors, or merge small strata.",
        DesignWarning,
    )


def _block_sizes(assignment: Assignment) -> Ints:
    """Return the size of the block that each unit was meant for."""
    plan, ratios = assignment.plan, assignment.ratios
    sizes = ratios.sum(axis=1)
    if isinstance(plan.blocking_options.get("size"), Integral):
        sizes[:] = min(plan.blocking_options["size"], len(assignment.arm))
    elif plan.totals is not None and plan.is_matched:
        sizes[:] = block_size(ratios[-1], plan.replicates)
    return sizes[assignment.ratio_of]


def _warn_of_short_blocks(
    assignment: Assignment, pooling: Pooling, strata: Labels | None, chosen: Bools
) -> None:
    is_short = np.append(pooling.is_short, False)[assignment.block[chosen]]
    if not is_short.any():
        return
    text = describe_short_blocks(assignment, pooling)
    if strata is not None:
        codes = np.unique(strata.codes[is_short])
        noun = "stratum" if len(codes) == 1 else "strata"
        text += f" The small blocks are in {noun} {strata.name(codes)}."
    text += " To avoid this, merge small strata, or form larger blocks"
    if assignment.plan.method == "bernoulli":
        text += ", or leave out method='bernoulli'"
    warn(f"{text}.", DesignWarning)


def _warn_of_scarce_arms(assignment: Assignment, pooling: Pooling) -> None:
    plan, scarce = assignment.plan, np.flatnonzero(pooling.counts.sum(axis=0) < 2)
    if len(scarce):
        arms = first_few([plan.allocation.labels[place] for place in scarce])
        warn(
            f"Arm {arms} has fewer than two {plan.noun}s that can be analysed, so "
            f"model() will have no variance for it. Randomize more {plan.noun}s, or "
            "use fewer arms.",
            InferenceWarning,
        )


def _warn_of_large_blocks(assignment: Assignment, chosen: Bools) -> None:
    plan = assignment.plan
    if not plan.is_matched or plan.totals is not None:
        return
    blocks = assignment.ratios[np.unique(assignment.ratio_of[chosen])]
    counts, sizes = blocks // plan.replicates, blocks.sum(axis=1)
    is_large = (counts.min(axis=1) >= _LARGE_COUNT) & (
        counts.sum(axis=1) >= _LARGE_BLOCK
    )
    if is_large.any():
        source = "counts" if plan.shares is None else "counts or shares="
        warn(
            f"The arms' {source} make blocks of {sizes[is_large].max():,}, which "
            "matching can hardly keep alike. Give smaller counts, and write a third as "
            "1 / 3; or, for a fixed number in an arm, list the arms and pass totals=."
        )
