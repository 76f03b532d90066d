"""What the user should hear while the design can still be changed."""

import numpy as np

from mtdesign._messages import first_few, warn
from mtdesign.design.assignment import Assignment
from mtdesign.design.fitting.block_column import describe_short_blocks
from mtdesign.design.fitting.pooled_blocks import pool_blocks

# Counts that are all this large in a block this large look like totals.
_LARGE_COUNT, _LARGE_BLOCK = 5, 20


def warn_of_flaws(assignment: Assignment) -> None:
    """Warn of what, in the latest batch, will cripple the analysis or the matching."""
    plan, pooling = assignment.plan, pool_blocks(assignment)
    is_latest = assignment.by_block(assignment.batch) == assignment.batch.max()
    if (pooling.is_short & is_latest).any():
        warn(
            f"{describe_short_blocks(assignment, pooling)} To avoid this, merge small "
            "strata, or form larger blocks"
            + (
                ", or leave out method='bernoulli'."
                if plan.method == "bernoulli"
                else "."
            )
        )
    scarce = np.flatnonzero(pooling.counts.sum(axis=0) < 2)
    if len(scarce):
        arms = first_few([plan.allocation.labels[place] for place in scarce])
        warn(
            f"Arm {arms} has fewer than two {plan.noun}s that can be analysed, so "
            f"model() will have no variance for it. Randomize more {plan.noun}s, or "
            "use fewer arms."
        )
    counts = plan.allocation.counts // plan.replicates
    if (
        plan.is_matched
        and counts.min() >= _LARGE_COUNT
        and counts.sum() >= _LARGE_BLOCK
    ):
        warn(
            f"The arms' counts make blocks of {plan.allocation.counts.sum():,}, which "
            "matching can hardly keep alike. Give smaller counts; or, for a fixed "
            "number in an arm, list the arms and pass totals=."
        )
