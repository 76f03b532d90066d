"""Which columns a call to `Design.model` reads, and from which frame."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from mtdesign._messages import first_few
from mtdesign.blocking.allow_list import named_columns
from mtdesign.data.formulas.evaluator import Evaluator
from mtdesign.data.formulas.parsing import parse_terms, split_ratio
from mtdesign.data.tables.frames import find_column
from mtdesign.design.draw_options import Plan
from mtdesign.errors import DataError

SUFFIX = "_baseline"


@dataclass(frozen=True)
class Request:
    """The columns in use.

    Attributes
    ----------
    design
        What the draw fixed or relied on: block, arms, cluster and strata.
    outcome, measured
        The endline's columns in the outcome; and in the outcome or take-up.
    weights
        The columns in the weights, from either frame.
    covariates
        The columns in covariates, each with whether C() wraps it.
    earlier
        Each name that the baseline must supply, with the baseline's own name for it.
    """

    design: list[Any]
    outcome: list[Any]
    measured: list[Any]
    weights: list[Any]
    covariates: dict[Any, bool]
    earlier: dict[Any, Any]


def read_request(
    plan: Plan,
    assigned: pd.DataFrame,
    endline: pd.DataFrame,
    outcome: str,
    covariates: Any,
    options: dict[str, Any],
) -> Request:
    """Sort the columns that the outcome, the covariates and the options name."""
    aliases = {f"{name}{SUFFIX}": name for name in assigned.columns}
    names = [*dict.fromkeys([*endline.columns, *assigned.columns, *aliases])]
    evaluator = Evaluator(pd.DataFrame(columns=names), options.get("eval_env"))

    parts: tuple[str | None, ...] = (outcome,)
    if find_column(evaluator.frame, outcome) is None:
        parts = split_ratio(outcome, options.get("eval_env"))
    design = _design_columns(plan, assigned)
    own, takeup = _inputs(evaluator, *parts), _inputs(evaluator, options.get("takeup"))
    is_later = set(endline.columns).difference(design, [plan.id]).__contains__
    for role, read in (("outcome", list(own)), ("take-up", set(takeup) - set(design))):
        if read and not any(map(is_later, read)):
            raise DataError(
                f"The {role} reads {first_few(read)}, and so no column of the endline. "
                f"Name one of {first_few(filter(is_later, endline.columns), 12)}."
            )
    measured = list(filter(is_later, own | takeup))
    terms = _codes(evaluator, covariates) + _codes(evaluator, options.get("match_on"))
    adjusted = _inputs(evaluator, *terms)
    sources = {new: old for new, old in aliases.items() if new not in endline.columns}
    sources |= {name: name for name in assigned.columns if name not in measured}
    earlier = {
        name: sources[name] for name in own | takeup | adjusted if name in sources
    }
    weights = list(_inputs(evaluator, options.get("weights")))
    return Request(
        design, list(filter(is_later, own)), measured, weights, adjusted, earlier
    )


def _inputs(evaluator: Evaluator, *codes: Any) -> dict[Any, bool]:
    found = [evaluator.inputs(code) for code in codes if isinstance(code, str)]
    return {name: wrapped for part in found for name, wrapped in part.items()}


def _codes(evaluator: Evaluator, terms: Any) -> list[str]:
    if terms is None:
        return []
    if isinstance(terms, str) and find_column(evaluator.frame, terms) is not None:
        return [terms]
    return [code for term in parse_terms(terms) for code in term]


def _design_columns(plan: Plan, assigned: pd.DataFrame) -> list[Any]:
    """List the columns that cannot change. Age can, even if it was cut into strata."""
    names = ["block", *plan.allocation.levels, plan.cluster]
    if isinstance(plan.blocks, str):
        names.append(plan.blocks)
    names += named_columns(assigned, plan.within)[0]
    found = (find_column(assigned, name) for name in names if name is not None)
    return list(dict.fromkeys(name for name in found if name is not None))
