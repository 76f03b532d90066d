"""The options of one call to `randomize`, checked and copied at the draw."""

import platform
import secrets
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
import pandas as pd
import patsy
import scipy

from mtdesign._messages import check_choice, check_count
from mtdesign._typing import Seed
from mtdesign._version import __version__
from mtdesign.blocking.baseline import Columns
from mtdesign.blocking.blocking_result import Blocking, snapshot, true_origin
from mtdesign.design.arm_counts import Allocation, read_allocation
from mtdesign.design.typed_json import decode, encode
from mtdesign.errors import FormulaError


def installed_versions() -> dict[str, str]:
    return {
        "mtdesign": __version__,
        "python": platform.python_version(),
        **{module.__name__: module.__version__ for module in (np, scipy, pd, patsy)},
    }


@dataclass(frozen=True, eq=False)
class Plan:
    """What was asked of one draw. From `replicates` on, as in `randomize`.

    `has_counts` tells whether the arms came with counts, and `batch` how many draws
    came before. A `Blocking` is held in `blocks` only as its description. The formulas
    of a plan that is not `trusted` came from a file, and must pass the allow-list.
    """

    allocation: Allocation
    has_counts: bool
    seed: int
    batch: int = 0
    versions: dict[str, str] = field(default_factory=installed_versions)
    trusted: bool = True
    replicates: int = 1
    match_on: Columns | None = None
    blocks: dict[str, Any] | str | None = None
    within: Columns | None = None
    shares: Mapping[Any, Any] | None = None
    totals: Mapping[Any, int] | None = None
    method: str = "complete"
    cluster: str | None = None
    cluster_size: str | None = None
    match_on_size: bool = False
    leftovers: str = "assign"
    metric: str = "mahalanobis"
    weights: Any = None
    missing: str = "raise"
    caliper: Mapping[str, float] | None = None
    apart: Columns | None = None
    categories: Mapping[str, list[Any]] | None = None
    id: str | None = None

    def __post_init__(self) -> None:
        check_choice("method", self.method, ("complete", "bernoulli"))
        check_choice("leftovers", self.leftovers, ("assign", "balanced", "unassigned"))
        for message, applies in _conflicts(self).items():
            if applies:
                raise FormulaError(message)

    @property
    def is_matched(self) -> bool:
        """Whether `randomize` forms the blocks by matching."""
        return self.match_on is not None or self.match_on_size

    @property
    def keeps_block_column(self) -> bool:
        """Whether the user's own column `block` holds the blocks."""
        return self.blocks == "block"

    @property
    def new_columns(self) -> list[Any]:
        """The columns that the draw adds."""
        return ["block"] * (not self.keeps_block_column) + [*self.allocation.levels]

    @property
    def noun(self) -> str:
        """What is randomized."""
        return "unit" if self.cluster is None else "cluster"

    @property
    def formulas(self) -> list[Any]:
        """The options that hold terms, those of a described `Blocking` among them."""
        made = self.blocks if isinstance(self.blocks, dict) else {}
        return formulas_in(vars(self)) + formulas_in(made)

    def mentions(self, column: Any) -> bool:
        """Whether an option may read the column. It errs on the side of yes."""
        texts = [self.match_on, self.within, self.blocks, self.caliper, self.apart]
        named = (self.id, self.cluster, self.cluster_size)
        return column in named or _holds(texts, str(column))

    def options(self) -> dict[str, Any]:
        """Return, for JSON, the keywords that repeat the call but for data and seed."""
        allocation = self.allocation
        counts = allocation.counts // self.replicates
        options: dict[str, Any] = {"arms": allocation.labels}
        if allocation.is_factorial:
            options = {"factors": allocation.levels}
        elif counts.max() > 1:
            options = {"arms": dict(zip(allocation.labels, counts, strict=True))}
        options |= {name: getattr(self, name) for name in OPTIONS}
        if not self.is_matched:
            # Their defaults would read as facts about a matching that was not done.
            options |= {"metric": None, "missing": None}
        return encode(options)


_FIELDS = [entry.name for entry in fields(Plan)]
OPTIONS = tuple(_FIELDS[_FIELDS.index("replicates") :])


def read_plan(given: Mapping[str, Any], rng: Seed, **facts: Any) -> Plan:
    """Read the keywords of `randomize`, typed by the user or taken from a record."""
    options = {name: snapshot(decode(given[name])) for name in OPTIONS if name in given}
    if isinstance(given.get("blocks"), Blocking):
        options["blocks"] = describe(given["blocks"])
    elif isinstance(given.get("blocks"), pd.Series):
        options["blocks"] = []
    for name in ("id", "cluster", "cluster_size", "categories"):
        # Here a tuple is a label, and not a list.
        options[name] = decode(given.get(name))
    arms, factors = decode(given.get("arms")), decode(given.get("factors"))
    allocation = read_allocation(arms, factors, options.get("replicates", 1))
    return Plan(
        allocation, isinstance(arms, Mapping), read_seed(rng), **facts, **options
    )


def formulas_in(options: Mapping[str, Any]) -> list[Any]:
    """List the terms among the keywords of `randomize` or of a matching function."""
    found = [options.get(name) for name in ("match_on", "on", "within", "apart")]
    found += [k if isinstance(k, str) else [k] for k in options.get("caliper") or ()]
    return [formula for formula in found if formula is not None]


def describe(blocking: Blocking) -> dict[str, Any]:
    """Name the function that made a `Blocking`, with its options."""
    origin = true_origin(blocking)
    if origin is not None:
        return {"function": origin.function, **snapshot(origin.options)}
    made = {"function": None, "on": snapshot(blocking.on)}
    if blocking.treated_fraction is not None:
        made["treated_fraction"] = sorted(set(blocking.treated_fraction))
    return made


def read_seed(rng: Seed) -> int:
    """Reduce any source of randomness to one integer that the record can hold."""
    if rng is None:
        # Larger integers do not survive every JSON reader.
        return secrets.randbits(53)
    if isinstance(rng, np.random.Generator | np.random.SeedSequence):
        return int(np.random.default_rng(rng).integers(2**53))
    check_count("rng", rng, 0)
    return int(rng)


def _holds(option: Any, text: str) -> bool:
    if isinstance(option, Mapping):
        return _holds([*option, *option.values()], text)
    if isinstance(option, list):
        return any(_holds(item, text) for item in option)
    return option is not None and text in str(option)


def _conflicts(plan: Plan) -> dict[str, bool]:
    has_blocks, has_totals = plan.blocks is not None, plan.totals is not None
    by_coin = plan.method == "bernoulli"
    return {
        "Give match_on= or blocks=, not both.": plan.is_matched and has_blocks,
        "blocks= takes a Blocking or the name of a column.": not isinstance(
            plan.blocks, dict | str | None
        ),
        "method='bernoulli' ignores blocks: drop it, or drop match_on= and blocks=.": (
            by_coin and (plan.is_matched or has_blocks)
        ),
        "Coins fix no counts: drop method='bernoulli', or drop totals= and "
        "leftovers='balanced'.": by_coin
        and (has_totals or plan.leftovers == "balanced"),
        "shares= differ by stratum, so name the strata with within=.": (
            plan.shares is not None and plan.within is None
        ),
        "totals= sets the arms' shares, the same for all. Give the arms as a plain "
        "list, without counts or shares=.": (
            has_totals and (plan.has_counts or plan.shares is not None)
        ),
        "totals= gives every unit the same probability, so none can stay unassigned. "
        "Leave out leftovers=.": has_totals and plan.leftovers == "unassigned",
        "cluster_size= and match_on_size= need cluster=.": (
            plan.cluster is None
            and (plan.cluster_size is not None or plan.match_on_size)
        ),
        "weights= applies to matching, so it needs match_on=.": (
            plan.weights is not None and not plan.is_matched
        ),
        "caliper= and apart= apply to matching, so they need match_on=. For ready "
        "blocks, pass them to match().": (
            (plan.caliper is not None or plan.apart is not None) and not plan.is_matched
        ),
        "A factor cannot be called 'block'. Rename it.": "block"
        in plan.allocation.levels,
    }
