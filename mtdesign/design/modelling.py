"""The model, and its formula, that an assignment calls for."""

import inspect
import keyword
from typing import Any

import pandas as pd

from mtdesign._messages import count, first_few, warn
from mtdesign.blocking.baseline import Columns, read_terms
from mtdesign.data.blocks import mostly_thin
from mtdesign.data.frames import find_column
from mtdesign.design.assignment import Assignment
from mtdesign.errors import FormulaError
from mtdesign.models.base import Model
from mtdesign.models.cluster_pairs import ClusterPairsModel
from mtdesign.models.factorial import FactorialBlocked
from mtdesign.models.stratified import StratifiedModel
from mtdesign.models.tuples import MatchedTuplesModel
from mtdesign.reporting.summary import SMALL_CELL


def model_class(assignment: Assignment) -> type[Model]:
    """Choose the stratified model for large, unmatched blocks, else a matched one."""
    plan, counts = assignment.plan, assignment.counts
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
    frame: pd.DataFrame,
    outcome: str,
    covariates: Columns | None,
    options: dict[str, Any],
) -> Model:
    """Build the model on a frame that has both the assignment and the outcome."""
    plan, levels = assignment.plan, assignment.plan.allocation.levels
    model: Any = model_class(assignment)
    unknown = sorted(
        set(options) - set(inspect.signature(model.from_formula).parameters)
    )
    if unknown:
        raise FormulaError(
            f"This design's {model.__name__} has no option {first_few(unknown)}."
        )

    def quoted(code: str) -> str:
        is_plain = code.isidentifier() and not keyword.iskeyword(code)
        return code if is_plain or find_column(frame, code) is None else f"Q({code!r})"

    terms = [" * ".join(map(quoted, levels))]
    if covariates is not None:
        terms += [":".join(map(quoted, term)) for term in read_terms(frame, covariates)]
    terms.append("block(block)")
    if plan.cluster is not None:
        size = (
            "" if plan.cluster_size is None else f", size={quoted(plan.cluster_size)}"
        )
        terms.append(f"cluster({quoted(plan.cluster)}{size})")
    lows = {name: labels[0] for name, labels in levels.items()}
    defaults: dict[str, Any] = {"control": lows.get("arm")}
    if plan.allocation.is_factorial:
        defaults = {"control": lows, "factors": list(lows)}
    formula = f"{quoted(outcome)} ~ {' + '.join(terms)}"
    rows = _in_blocks(frame, next(iter(levels)))
    return model.from_formula(formula, rows, **(defaults | options))


def _in_blocks(frame: pd.DataFrame, arm: str) -> pd.DataFrame:
    is_assigned = frame[arm].notna().to_numpy()
    inside = is_assigned & frame["block"].notna().to_numpy()
    if n_leftovers := int(is_assigned.sum() - inside.sum()):
        warn(
            f"The analysis leaves out {count(n_leftovers, 'leftover row')}: assigned, "
            "but in no block, so there is nothing to compare with."
        )
    return frame if inside.all() else frame[inside]
