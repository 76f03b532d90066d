"""The model that an assignment calls for, with its blocks as they are analysed.

Leftovers were randomized too, and they are the outliers, so dropping them biases the
effect. Units that had the same probabilities can be compared with each other wherever
they came from, so `pool_blocks` makes each such set one more block. `build_model` then
chooses the model's class, and gives it its formula and rows.
"""

import inspect
import keyword
import unicodedata
from collections.abc import Hashable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from mtdesign._messages import count, first_few, warn
from mtdesign._typing import Bools, Ints
from mtdesign.blocking.baseline import Columns, read_terms
from mtdesign.blocking.match import members_of, renumbered
from mtdesign.data.experiment import Options
from mtdesign.data.formulas.names import EvalEnv
from mtdesign.data.formulas.parsing import (
    Formula,
    add_terms,
    all_effects,
    parse_formula,
    parse_outcome,
    parse_terms,
    split_ratio,
    term_name,
    warn_of_bare_powers,
)
from mtdesign.data.reading.row_labels import mostly_have_singletons
from mtdesign.data.tables.frames import find_column, get_column
from mtdesign.data.tables.labels import label_text, ordered_labels
from mtdesign.design.assignment import Assignment
from mtdesign.design.draw_options import Plan
from mtdesign.errors import (
    AttritionWarning,
    DataError,
    DesignError,
    DesignWarning,
    FormulaError,
    OptionError,
)
from mtdesign.models.base import Model
from mtdesign.models.classes import (
    ClusterPairsModel,
    FactorialBlocked,
    MatchedTuplesModel,
    StratifiedModel,
)
from mtdesign.reporting.fit_summary import SMALL_CELL

_ModelClass: TypeAlias = type[MatchedTuplesModel | FactorialBlocked | StratifiedModel]

# Under Bernoulli draws any block may lack an arm. Below this chance it counts as safe.
_SLIGHT_CHANCE = 0.01
_POOL_COLUMN = "_mtdesign_pool"


@dataclass(frozen=True, eq=False)
class Pooling:
    """Where the leftovers and the units of short blocks are analysed.

    Attributes
    ----------
    is_short
        By block: whether it is so small that it may lack an arm, and is dissolved.
    is_loose
        By unit: whether it has an arm, but no block or a short one.
    pool
        By unit: a loose unit's pool, or -1 if that lacks an arm or it needs none.
    counts
        Units by analysed block and arm, the pools last.
    """

    is_short: Bools
    is_loose: Bools
    pool: Ints
    counts: Ints

    @property
    def is_left_out(self) -> Bools:
        return self.is_loose & (self.pool < 0)

    @property
    def n_pools(self) -> int:
        return int(self.pool.max()) + 1


def pooling_for(assignment: Assignment, options: dict[str, Any]) -> Pooling:
    """Pool as the options allow: "drop" and "raise" want short blocks as they are."""
    return pool_blocks(assignment, options.get("incomplete") not in ("drop", "raise"))


def pool_blocks(assignment: Assignment, dissolve: bool = True) -> Pooling:
    """Pool the leftovers and, with `dissolve`, the blocks that are too small."""
    counts, block, arm = assignment.counts, assignment.block, assignment.arm
    divisors = np.maximum(np.gcd.reduce(assignment.ratios, axis=1, keepdims=True), 1)
    ratios, kind = np.unique(assignment.ratios // divisors, axis=0, return_inverse=True)
    kind = kind.ravel()[assignment.ratio_of]
    is_short = _short_blocks(assignment, ratios, kind) & dissolve
    is_loose = (arm >= 0) & np.append(is_short, True)[block]

    pooled = np.zeros_like(ratios)
    np.add.at(pooled, (kind[is_loose], arm[is_loose]), 1)
    # A row of zeros stands for probabilities that a record did not keep.
    holds = np.minimum(pooled, ratios).min(axis=1) > 0
    pool = np.where(is_loose & holds[kind], np.cumsum(holds)[kind] - 1, -1)
    standing = counts[(counts.sum(axis=1) > 0) & ~is_short]
    return Pooling(is_short, is_loose, pool, np.vstack([standing, pooled[holds]]))


def _short_blocks(assignment: Assignment, ratios: Ints, kind: Ints) -> Bools:
    """Find the blocks that lack an arm, and those like them that might have.

    Taking only the former would select on the draw: pairs that miss the rarer of two
    arms hold nothing but the commoner one.
    """
    counts = assignment.counts
    sizes = counts.sum(axis=1, keepdims=True)
    lacks = (sizes[:, 0] > 0) & (counts.min(axis=1) == 0)
    if not lacks.any():
        return lacks
    block_kind = assignment.by_block(kind)
    planned = ratios[block_kind]
    whole = planned.sum(axis=1, keepdims=True)
    if assignment.plan.method == "bernoulli":
        might = ((1 - planned / whole) ** sizes).sum(axis=1) > _SLIGHT_CHANCE
    else:
        might = (sizes * planned < whole).any(axis=1)
    return lacks | (might & counts.any(axis=1) & np.isin(block_kind, block_kind[lacks]))


# The `block` column that the model reads, and the warnings about pooling.


def with_pools(assignment: Assignment, pooling: Pooling) -> Assignment:
    """Give the leftovers' pools a column, if they differ, to follow rows in a join."""
    if len(_leftover_pools(assignment, pooling)) < 2:
        return assignment
    baseline = assignment.baseline.copy(deep=False)
    baseline[_POOL_COLUMN] = pooling.pool[assignment.unit]
    return replace(assignment, baseline=baseline)


def _analysed_rows(
    assignment: Assignment, pooling: Pooling, frame: pd.DataFrame
) -> pd.DataFrame:
    """Keep the rows that can be analysed, with the pools as the last blocks."""
    arm = next(iter(assignment.plan.allocation.levels))
    is_assigned = frame[arm].notna().to_numpy()
    if not (pooling.is_loose.any() or assignment.batch.any()):
        return frame if is_assigned.all() else frame[is_assigned]
    frame = frame[is_assigned]
    labels = assignment.block_labels
    block = _block_codes(frame["block"], labels)

    # A dissolved block takes its pool's code. The pools' codes follow the blocks'.
    by_block = np.arange(len(labels) + 1)
    dissolved = pooling.is_loose & (assignment.block >= 0)
    as_code = np.append(len(labels) + np.arange(pooling.n_pools), -1)
    by_block[assignment.block[dissolved]] = as_code[pooling.pool[dissolved]]
    codes = by_block[block]
    codes[block < 0] = as_code[_pools_of(assignment, pooling, frame[block < 0])]

    if caution := describe_short_blocks(assignment, pooling):
        warn(caution, DesignWarning)
    if n_rows := int(((block < 0) & (codes < 0)).sum()):
        warn(
            f"The analysis leaves out {count(n_rows, 'leftover row')}: assigned, but "
            "in no block, and the leftovers that had the same probabilities do not "
            "hold every arm, so there is nothing to compare with.",
            AttritionWarning,
        )
    frame = frame.drop(columns=_POOL_COLUMN, errors="ignore")
    order = _neighbour_order(assignment, pooling)
    frame["block"] = pd.Categorical.from_codes(
        renumbered(codes, order), _with_pool_labels(labels, pooling.n_pools)[order]
    )
    return frame[codes >= 0]


def describe_short_blocks(assignment: Assignment, pooling: Pooling) -> str:
    """Say what the analysis does with blocks that lack an arm; nothing if none does."""
    if not pooling.is_short.any():
        return ""
    labels, noun = assignment.block_labels, assignment.plan.noun
    lacking = labels[pooling.is_short & ~assignment.counts.all(axis=1)]
    dissolved = pooling.is_loose & (assignment.block >= 0)
    parts = [
        f"The draw left {count(len(lacking), 'block')} without some arm "
        f"({first_few(lacking)}), being too small for the arms' shares."
    ]
    if n_pooled := int((dissolved & (pooling.pool >= 0)).sum()):
        parts.append(
            f"The analysis pools the {count(n_pooled, noun)} of all such small blocks, "
            "which keeps the estimate fair but may overstate its error; "
            "incomplete='drop' in model() leaves out those that lack an arm instead."
        )
    if n_out := int((dissolved & (pooling.pool < 0)).sum()):
        parts.append(
            f"The analysis leaves out {count(n_out, noun)} of these blocks, which lack "
            "an arm even when pooled."
        )
    return " ".join(parts)


def _neighbour_order(assignment: Assignment, pooling: Pooling) -> Ints:
    """Order the blocks and then the pools, so that neighbours share a batch.

    Blocks that have a singleton arm pair off in order. An odd one would shift the
    pairing of every later batch, so it goes after them all.
    """
    is_odd = np.zeros(len(assignment.counts), dtype=int)
    with_singleton = np.flatnonzero(
        (assignment.counts.min(axis=1) == 1) & ~pooling.is_short
    )
    if assignment.batch.any():
        for members in members_of(
            assignment.by_block(assignment.batch)[with_singleton]
        ):
            is_odd[with_singleton[members[len(members) // 2 * 2 :]]] = 1
    return np.argsort(np.append(is_odd, np.full(pooling.n_pools, 2)), kind="stable")


def _leftover_pools(assignment: Assignment, pooling: Pooling) -> Ints:
    return np.unique(pooling.pool[pooling.is_loose & (assignment.block < 0)])


def _block_codes(column: pd.Series, labels: pd.Index) -> Ints:
    """Find each row's block among the design's, where 7, 7.0 and "7" agree."""
    found = ordered_labels(column)
    places = labels.get_indexer(found.levels)
    if (places < 0).any():
        texts = pd.Index(list(map(label_text, labels)))
        places = texts.get_indexer(pd.Index(list(map(label_text, found.levels))))
    if (places < 0).any():
        raise DataError(
            f"The design has no block {found.name(places < 0)}. Restore the column "
            "'block' from design.frame."
        )
    return np.append(places, -1)[found.codes]


def _pools_of(assignment: Assignment, pooling: Pooling, rows: pd.DataFrame) -> Ints:
    """Return the pool of each leftover row."""
    pools = _leftover_pools(assignment, pooling)
    if len(pools) < 2 or len(rows) == 0:
        return np.full(len(rows), pools.max(initial=-1))
    if _POOL_COLUMN in rows.columns:
        return rows[_POOL_COLUMN].to_numpy(dtype=np.intp)
    raise DataError(
        "The leftovers had different probabilities, and these rows do not show which "
        "had which. Add the outcome to design.frame, and pass no other data."
    )


def _with_pool_labels(labels: pd.Index, n_pools: int) -> pd.Index:
    """Add a label for each pool: the next numbers, or a word among other labels."""
    if labels.dtype.kind in "iuf":
        numbers = np.asarray(labels.tolist())
        return pd.Index(np.append(numbers, numbers.max() + 1 + np.arange(n_pools)))
    taken = set(labels)
    names = (f"pooled {n}" for n in range(1, len(labels) + n_pools + 1))
    free = [name for name in names if name not in taken]
    return pd.Index([*labels, *free[:n_pools]], dtype=object, tupleize_cols=False)


# The model, and its formula, that an assignment calls for.


def model_class(assignment: Assignment, counts: Ints) -> _ModelClass:
    """Choose the stratified model for large, unmatched blocks, else a matched one."""
    plan = assignment.plan
    are_strata = assignment.blocking is None and not mostly_have_singletons(counts)
    if plan.blocks is not None:
        are_strata = are_strata and float(counts.mean()) >= SMALL_CELL
    if are_strata or len(counts) == 1:
        return StratifiedModel
    if plan.allocation.is_factorial:
        return FactorialBlocked
    are_pairs = plan.cluster is not None and counts.shape[1] == 2
    return ClusterPairsModel if are_pairs else MatchedTuplesModel


def build_model(
    assignment: Assignment,
    pooling: Pooling,
    frame: pd.DataFrame,
    outcome: str,
    covariates: Columns | None,
    options: dict[str, Any],
) -> Model:
    """Build the model on a frame that has both the assignment and the outcome."""
    plan = assignment.plan
    counts = pooling.counts[pooling.counts.all(axis=1)]
    if len(counts) == 0:
        raise DesignError(
            "The draw left every block without some arm, so no effect can be "
            "estimated. Randomize more units, or in larger blocks."
        )
    kind = model_class(assignment, counts)
    _check_options(kind, options)
    eval_env = options.get("eval_env")
    formula, text = _formula(plan, frame, outcome, covariates, eval_env)
    rows = _analysed_rows(assignment, pooling, frame)
    model = kind._from_formula(
        formula, text, rows, _options(plan, options), None, eval_env
    )
    if pooling.n_pools and options.get("missing") == "drop-block":
        pools = rows["block"].cat.categories[-pooling.n_pools :]
        if not pools.isin(model._analysis.experiment.units.block_labels).all():
            warn(
                "missing='drop-block' dropped the pooled block whole, as it lost a "
                f"{plan.noun}. Leftovers are the outliers, so the estimate may be "
                "biased: prefer missing='drop'.",
                AttritionWarning,
            )
    return model


def _check_options(kind: _ModelClass, options: dict[str, Any]) -> None:
    if options.get("subset") is not None:
        raise OptionError(
            "subset= would make the units left out look lost. Fit them all, and use "
            "results.by() for a part of the experiment."
        )
    known = inspect.signature(kind.from_formula).parameters
    if unknown := sorted(set(options) - (set(known) - {"formula", "treatment"})):
        raise OptionError(
            f"This design's {kind.__name__} has no option {first_few(unknown)}."
        )


def _options(plan: Plan, given: dict[str, Any]) -> Options:
    """Name the treatment and its control as drawn, and add the user's options."""
    lows = {name: labels[0] for name, labels in plan.allocation.levels.items()}
    drawn: dict[str, Any] = {"control": lows.get("arm"), "treatment": "arm"}
    if plan.allocation.is_factorial:
        drawn = {"control": lows, "factors": list(lows)}
    chosen = {k: v for k, v in given.items() if k not in ("subset", "eval_env")}
    return Options(**drawn | chosen, is_drawn=True)


def _formula(
    plan: Plan,
    frame: pd.DataFrame,
    outcome: str,
    covariates: Columns | None,
    eval_env: EvalEnv,
) -> tuple[Formula, str]:
    """Build the design's formula, and the text that `model.formula` shows for it.

    The arms, the block and the cluster come from the plan. Only what the user wrote as
    an expression is parsed.
    """
    code = partial(_code, frame)
    factors = tuple(map(code, plan.allocation.levels))
    given = () if covariates is None else read_terms(frame, covariates)
    terms = tuple(tuple(map(code, term)) for term in given)
    cluster = None if plan.cluster is None else code(plan.cluster)
    size = None if None in (cluster, plan.cluster_size) else code(plan.cluster_size)
    left = code(outcome)

    parts = [" * ".join(factors), *map(term_name, terms), "block(block)"]
    if cluster is not None:
        parts.append(f"cluster({cluster}{'' if size is None else f', size={size}'})")
    text = f"{left} ~ {' + '.join(parts)}"

    with suppress(FormulaError):
        if find_column(frame, outcome) is None:
            left = parse_outcome(left)
        is_list = not isinstance(covariates, str)
        if is_list and any(find_column(frame, name) is None for (name,) in given):
            # An entry of a list may hold several terms, as "x * z" does.
            terms = parse_terms(" + ".join(map(term_name, terms)))
        numerator, denominator = split_ratio(left, eval_env)
        drawn = Formula(
            outcome=numerator,
            denominator=denominator,
            terms=all_effects(factors),
            block=("block",),
            cluster=None if cluster is None else (_as_argument(cluster),),
            size=None if size is None else _as_argument(size),
        )
        formula = add_terms(drawn, terms)
        if isinstance(covariates, str) and find_column(frame, covariates) is None:
            warn_of_bare_powers(covariates)
        elif given:
            warn_of_bare_powers(" + ".join(code(name) for (name,) in given))
        return formula, text
    # The parser points to the fault's place in the whole formula.
    return parse_formula(text, eval_env), text


def _code(frame: pd.DataFrame, name: Hashable) -> str:
    """Spell a column as a formula must, so that its name is never run as code.

    Text that names no column is an expression, and stays as it is.
    """
    if not isinstance(name, str):
        return f"Q({get_column(frame, name).name!r})"
    is_plain = name.isidentifier() and not keyword.iskeyword(name)
    return name if is_plain or find_column(frame, name) is None else f"Q({name!r})"


def _as_argument(code: str) -> str:
    """Normalize a bare name as Python does inside a call such as cluster()."""
    return unicodedata.normalize("NFKC", code) if code.isidentifier() else code
