"""Terms that Python can evaluate, but that cannot mean what they say."""

import ast
import re

import pandas as pd

from mtdesign._messages import show
from mtdesign.data.formulas.evaluator import Evaluator
from mtdesign.data.formulas.parsing import Formula, Term, parse_expression, term_name
from mtdesign.data.tables.values import distinct_values
from mtdesign.errors import FormulaError

# The names of a dummy for the rounds after the treatment.
AFTER_NAME = re.compile(
    r"(is_?|d_?)?(post|after|endline|follow_?up)(_?(treatment|period|dummy))?", re.I
)
PANEL_ADVICE = (
    "keep only the follow-up rows, with the assigned arm as the treatment, the "
    "baseline outcome as a covariate, and cluster(id) if a unit has several rows"
)


def check_covariates(
    evaluator: Evaluator, formula: Formula, treatments: list[str], terms: list[Term]
) -> None:
    """Refuse covariates that are made from the treatment or from the outcome."""

    def columns(*codes: str) -> set[str]:
        return {name for code in codes for name in evaluator.inputs(code)}

    for term in terms:
        if columns(*treatments) & columns(*term):
            raise FormulaError(
                f"The term {show(term_name(term))} involves the treatment, so it "
                "cannot be a covariate. For effects in subgroups use "
                "results.by('column'), and for crossed treatments FactorialBlocked. "
                f"For a difference in differences, {PANEL_ADVICE}."
            )
    adjusted = columns(*(code for term in terms for code in term))
    for outcome in (formula.outcome, formula.denominator):
        # A change score may be adjusted for its earlier half, but not for both.
        own = set() if outcome is None else columns(outcome)
        own -= {f"{name}_baseline" for name in own}
        if own and own <= adjusted:
            term = [term for term in terms if columns(*term) & own][-1]
            raise FormulaError(
                f"The outcome {show(outcome)} is also a covariate, through "
                f"{show(term_name(term))}. Remove that from the right of '~', or use "
                "its value before the treatment."
            )


def check_label_terms(evaluator: Evaluator, formula: Formula) -> None:
    """Refuse operators between columns in block() and cluster(), which merge labels.

    A code such as ``100 * site + pair`` passes if it keeps all combinations apart.
    """
    for role, codes in (("block", formula.block), ("cluster", formula.cluster or ())):
        for code in codes:
            if evaluator.plain_name(code) is not None:
                continue
            parts = _operands(evaluator, parse_expression(code))
            labels = [part for part in parts if evaluator.inputs(part)]
            if len(labels) < 2:
                continue
            is_bare = all(evaluator.plain_name(part) is not None for part in parts)
            if is_bare or _count(evaluator, [code]) < _count(evaluator, labels):
                raise FormulaError(
                    f"Inside {role}(), {show(code)} is arithmetic, which can give "
                    f"different {role}s one label. To combine columns, list them with "
                    f"commas: {role}({', '.join(labels)}). If the arithmetic is "
                    "meant, wrap it in I()."
                )


def _operands(evaluator: Evaluator, node: ast.expr) -> list[str]:
    """Split at operators, down to the parts that read one column or none."""
    match node:
        case ast.BinOp(left=left, right=right):
            children = [left, right]
        case ast.BoolOp(values=values):
            children = values
        case ast.UnaryOp(operand=inner) | ast.Call(ast.Name(id="C"), [inner, *_]):
            children = [inner]
        case _:
            children = []
    if not children or len(evaluator.inputs(ast.unparse(node))) < 2:
        return [ast.unparse(node)]
    return [part for child in children for part in _operands(evaluator, child)]


def _count(evaluator: Evaluator, codes: list[str]) -> int:
    """Count the combinations of some terms' labels."""
    table = pd.DataFrame({c: distinct_values(evaluator.labels(c)[0])[0] for c in codes})
    return len(table[(table >= 0).all(axis=1)].drop_duplicates())
