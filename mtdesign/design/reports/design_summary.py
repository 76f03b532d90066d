"""The printed summary of a design."""

import numpy as np
import pandas as pd

from mtdesign._messages import arm_text, count
from mtdesign.blocking.baseline import Columns
from mtdesign.design.assignment import Assignment
from mtdesign.design.fitting.block_column import describe_short_blocks
from mtdesign.design.fitting.model_choice import model_class
from mtdesign.design.fitting.pooled_blocks import Pooling, pool_blocks
from mtdesign.reporting.render import Table, TextSummary, number, span

_LONGEST_NAME, _LONGEST_TEXT = 200, 2000


def design_summary(
    assignment: Assignment,
    balance: pd.DataFrame | None,
    seeds: list[int],
    notes: list[str],
    has_probabilities: bool = True,
) -> TextSummary:
    """Describe a design, and its analysis if the units' probabilities are known."""
    plan = assignment.plan
    pooling = pool_blocks(assignment) if has_probabilities else None
    n_arms, sizes = assignment.counts.shape[1], assignment.counts.sum(axis=1)
    kind = "by coin" if plan.method == "bernoulli" else "in fixed counts"
    if plan.totals is not None:
        kind = "to fixed totals"
    facts = {"Randomized": f"{count(len(assignment.arm), plan.noun)}, {kind}"}
    if len(seeds) > 1:
        facts["Batches"] = (
            f"{len(seeds):,} of {span(np.bincount(assignment.batch))} {plan.noun}s"
        )
    facts["Blocks"] = (
        f"{np.count_nonzero(sizes):,} of {span(sizes[sizes > 0])} {plan.noun}s"
    )
    facts |= _blocking_facts(assignment)
    if (assignment.block < 0).any():
        facts["Leftovers"] = _leftovers(assignment, pooling)
    facts["Seed"] = ", ".join(map(str, seeds))
    if pooling is not None and len(pooling.counts):
        facts["Analysis"] = model_class(assignment, pooling.counts).__name__

    totals = np.bincount(assignment.arm[assignment.arm >= 0], minlength=n_arms)
    rows = [
        [arm_text(label), f"{n:,}"]
        for label, n in zip(plan.allocation.labels, totals, strict=True)
    ]
    tables = [
        Table([", ".join(map(str, plan.allocation.levels)), f"{plan.noun}s"], rows)
    ]
    if balance is not None:
        table = balance if n_arms <= 4 else balance.iloc[:, -2:]
        rows = [[_cut(name), *map(number, row)] for name, *row in table.itertuples()]
        tables.append(
            Table(["", *map(_cut, table.columns)], rows, "Balance at baseline")
        )
    if pooling is not None:
        notes = [*notes, describe_short_blocks(assignment, pooling)]
    facts = {name: _cut(fact, _LONGEST_TEXT) for name, fact in facts.items()}
    notes = [_cut(note, _LONGEST_TEXT) for note in notes if note]
    return TextSummary("Experimental Design", facts, tables, notes)


def _cut(value: object, length: int = _LONGEST_NAME) -> str:
    """Shorten text that a file may hold: a table pads every row to its longest."""
    text = str(value)
    return text if len(text) <= length else f"{text[:length]}..."


def _blocking_facts(assignment: Assignment) -> dict[str, str]:
    plan, blocking = assignment.plan, assignment.blocking
    made = plan.blocks if isinstance(plan.blocks, dict) else vars(plan)
    facts = {}
    if (within := made.get("within") or plan.within) is not None:
        facts["Within"] = _joined(within)
    if blocking is not None:
        matched = [] if blocking.on is None else [_joined(blocking.on)]
        facts["Matched on"] = " + ".join(
            matched + ["cluster size"] * plan.match_on_size
        )
        facts["Matching"] = blocking._quality()
    if made.get("caliper"):
        facts["Caliper"] = ", ".join(
            f"{name} within {gap:g}" for name, gap in made["caliper"].items()
        )
    if made.get("apart") is not None:
        facts["Kept apart"] = _joined(made["apart"])
    return facts


def _leftovers(assignment: Assignment, pooling: Pooling | None) -> str:
    is_left = assignment.block < 0
    if pooling is None:
        return count(is_left.sum(), assignment.plan.noun)
    fates = {
        "unassigned": assignment.arm < 0,
        "assigned and analysed together": pooling.pool >= 0,
        "assigned but left out of the analysis": pooling.is_left_out,
    }
    return "; ".join(
        f"{count(n, assignment.plan.noun)}, {fate}"
        for fate, applies in fates.items()
        if (n := int((is_left & applies).sum()))
    )


def _joined(columns: Columns) -> str:
    return columns if isinstance(columns, str) else " + ".join(map(str, columns))
