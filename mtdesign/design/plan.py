"""The options of one call to `randomize`, and their record for pre-registration."""

import hashlib
import platform
from collections.abc import Mapping
from dataclasses import dataclass, fields
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd

from mtdesign._version import __version__
from mtdesign.blocking.baseline import Columns
from mtdesign.blocking.blocks import Blocking
from mtdesign.design.allocation import Allocation

RECORD_FORMAT = 1


@dataclass(frozen=True, eq=False)
class Plan:
    """The arguments of `randomize`, under its names."""

    allocation: Allocation
    replicates: int
    match_on: Columns | None
    blocks: Blocking | str | None
    within: Columns | None
    shares: Mapping[Any, Any] | None
    method: str
    cluster: str | None
    cluster_size: str | None
    match_on_size: bool
    leftovers: str
    metric: str
    weights: Any
    missing: str
    id: str | None
    seed: int

    @property
    def is_matched(self) -> bool:
        """Whether `randomize` forms the blocks by matching."""
        return self.match_on is not None or self.match_on_size

    @property
    def keeps_block_column(self) -> bool:
        """Whether the user's own column `block` holds the blocks."""
        return isinstance(self.blocks, str) and self.blocks == "block"

    @property
    def noun(self) -> str:
        """What is randomized."""
        return "unit" if self.cluster is None else "cluster"

    def options(self) -> dict[str, Any]:
        """Return the keywords that repeat the call, apart from data and seed."""
        allocation = self.allocation
        counts = allocation.counts // self.replicates
        options: dict[str, Any] = {"arms": allocation.labels}
        if allocation.is_factorial:
            options = {"factors": allocation.levels}
        elif counts.max() > 1:
            options = {"arms": dict(zip(allocation.labels, counts, strict=True))}
        for name in (field.name for field in fields(self)):
            if name not in ("allocation", "seed"):
                options[name] = getattr(self, name)
        if isinstance(self.blocks, Blocking):
            options["blocks"] = {"method": self.blocks.method, "on": self.blocks.on}
        return json_ready(options)


def make_record(
    plan: Plan,
    baseline: pd.DataFrame,
    assignment: pd.DataFrame,
    blocking: Blocking | None,
) -> dict[str, Any]:
    """Describe a draw. Both frames come sorted by id, if there is one."""
    matching = None
    if blocking is not None:
        names = ("method", "total_distance", "lower_bound", "is_optimal")
        matching = json_ready({name: getattr(blocking, name) for name in names})
    packages = {name: version(name) for name in ("numpy", "scipy", "pandas", "patsy")}
    return {
        "format_version": RECORD_FORMAT,
        "seed": plan.seed,
        "options": plan.options(),
        "versions": {
            "mtdesign": __version__,
            "python": platform.python_version(),
            **packages,
        },
        "input": {
            "rows": len(baseline),
            "columns": [str(name) for name in baseline.columns],
            "sha256": _digest(baseline),
        },
        "matching": matching,
        "assignment_sha256": _digest(assignment),
    }


def _digest(frame: pd.DataFrame) -> str:
    """Hash the frame as CSV text, which anyone can reproduce without this library."""
    text = frame.to_csv(index=False, lineterminator="\n")
    return hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()


def json_ready(value: Any) -> Any:
    if isinstance(value, Mapping | pd.Series):
        return {str(json_ready(key)): json_ready(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray | pd.Index):
        return [json_ready(item) for item in value]
    if isinstance(value, np.generic):
        value = value.item()
    return value if isinstance(value, str | int | float | None) else str(value)
