"""The printed summary of a design."""

import numpy as np

from mtdesign._messages import arm_text, count
from mtdesign.blocking.baseline import Columns
from mtdesign.design.analysis.balance import balance_table, default_terms
from mtdesign.design.analysis.model_choice import model_class
from mtdesign.design.analysis.pooling import pool_blocks
from mtdesign.design.assignment import Assignment
from mtdesign.reporting.render import Table, TextSummary, number, span


def design_summary(assignment: Assignment) -> TextSummary:
    plan, counts, blocking = assignment.plan, assignment.counts, assignment.blocking
    counts, pooling = counts[counts.any(axis=1)], pool_blocks(assignment)
    noun = plan.noun
    kind = "by coin" if plan.method == "bernoulli" else "in fixed counts"
    facts = {
        "Randomized": f"{count(len(assignment.arm), noun)}, {kind}",
        "Blocks": f"{len(counts):,} of {span(counts.sum(axis=1))} {noun}s",
    }
    if plan.within is not None:
        facts["Within"] = _joined(plan.within)
    if blocking is not None:
        matched = [] if blocking.on is None else [_joined(blocking.on)]
        facts["Matched on"] = " + ".join(
            matched + ["cluster size"] * plan.match_on_size
        )
        facts["Matching"] = blocking._quality()
    if n_left := int((assignment.block < 0).sum()):
        fate = (
            "assigned, but left out of the analysis"
            if pooling.is_left_out.any()
            else "assigned, and analysed together"
            if plan.leftovers == "assign"
            else "unassigned"
        )
        facts["Leftovers"] = f"{count(n_left, noun)}, {fate}"
    facts |= {
        "Seed": str(plan.seed),
        "Analysis": model_class(assignment, pooling.counts).__name__,
    }

    sizes = np.bincount(assignment.arm[assignment.arm >= 0], minlength=counts.shape[1])
    rows = [
        [arm_text(label), f"{n:,}"]
        for label, n in zip(plan.allocation.labels, sizes, strict=True)
    ]
    tables = [Table([", ".join(plan.allocation.levels), f"{noun}s"], rows)]
    if default_terms(assignment):
        table = balance_table(assignment, None)
        table = table if counts.shape[1] <= 4 else table.iloc[:, -2:]
        rows = [[str(name), *map(number, row)] for name, *row in table.itertuples()]
        tables.append(
            Table(["", *map(str, table.columns)], rows, "Balance at baseline")
        )
    return TextSummary("Experimental Design", facts, tables, [])


def _joined(columns: Columns) -> str:
    return columns if isinstance(columns, str) else " + ".join(map(str, columns))
