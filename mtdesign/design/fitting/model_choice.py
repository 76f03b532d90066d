"""The model, and its formula, that an assignment calls for."""

import inspect
import keyword
from typing import Any

import pandas as pd

from mtdesign._messages import first_few, warn
from mtdesign._typing import Ints
from mtdesign.blocking.baseline import Columns, read_terms
from mtdesign.data.reading.composition import mostly_thin
from mtdesign.data.tables.frames import find_column, get_column
from mtdesign.design.assignment import Assignment
from mtdesign.design.draw_options import Plan
from mtdesign.design.fitting.block_column import analysed_rows
from mtdesign.design.fitting.pooled_blocks import Pooling, pool_blocks
from mtdesign.errors import AttritionWarning, DesignError, FormulaError
from mtdesign.models.base import Model
from mtdesign.models.cluster_pairs import ClusterPairsModel
from mtdesign.models.factorial import FactorialBlocked
from mtdesign.models.stratified import StratifiedModel
from mtdesign.models.tuples import MatchedTuplesModel
from mtdesign.reporting.fit_summary import SMALL_CELL


def pooling_for(assignment: Assignment, options: dict[str, Any]) -> Pooling:
    """Pool as the options allow: "drop" and "raise" want short blocks as they are."""
    return pool_blocks(assignment, options.get("incomplete") not in ("drop", "raise"))


def model_class(assignment: Assignment, counts: Ints) -> type[Model]:
    """Choose the stratified model for large, unmatched blocks, else a matched one."""
    plan = assignment.plan
    are_strata = assignment.blocking is None and not mostly_thin(counts)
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
    kind: Any = model_class(assignment, counts)
    _check_options(kind, options)
    lows = {name: labels[0] for name, labels in plan.allocation.levels.items()}
    defaults: dict[str, Any] = {"control": lows.get("arm"), "treatment": "arm"}
    if plan.allocation.is_factorial:
        defaults = {"control": lows, "factors": list(lows)}
    formula = _formula(plan, frame, outcome, covariates)
    rows = analysed_rows(assignment, pooling, frame)
    call = inspect.signature(kind.from_formula).bind(
        formula, rows, **defaults | options
    )
    call.apply_defaults()
    model = kind._from_formula(call.arguments | {"is_drawn": True})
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


def _check_options(kind: Any, options: dict[str, Any]) -> None:
    if options.get("subset") is not None:
        raise FormulaError(
            "subset= would make the units left out look lost. Fit them all, and use "
            "results.by() for a part of the experiment."
        )
    known = inspect.signature(kind.from_formula).parameters
    if unknown := sorted(set(options) - (set(known) - {"formula", "treatment"})):
        raise FormulaError(
            f"This design's {kind.__name__} has no option {first_few(unknown)}."
        )


def _formula(
    plan: Plan, frame: pd.DataFrame, outcome: str, covariates: Columns | None
) -> str:
    def quoted(code: Any) -> str:
        if not isinstance(code, str):
            return f"Q({get_column(frame, code).name!r})"
        is_plain = code.isidentifier() and not keyword.iskeyword(code)
        return code if is_plain or find_column(frame, code) is None else f"Q({code!r})"

    terms = [" * ".join(map(quoted, plan.allocation.levels))]
    if covariates is not None:
        terms += [":".join(map(quoted, term)) for term in read_terms(frame, covariates)]
    terms.append("block(block)")
    if plan.cluster is not None:
        size = (
            "" if plan.cluster_size is None else f", size={quoted(plan.cluster_size)}"
        )
        terms.append(f"cluster({quoted(plan.cluster)}{size})")
    return f"{quoted(outcome)} ~ {' + '.join(terms)}"
