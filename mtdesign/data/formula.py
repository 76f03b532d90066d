"""The parts of a formula: outcome, plain terms, block() and cluster()."""

import ast
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import pandas as pd
import patsy

from mtdesign._messages import show
from mtdesign.errors import FormulaError

# The code of each factor in one term: ("a", "b") for a:b.
Term: TypeAlias = tuple[str, ...]


@dataclass(frozen=True)
class Formula:
    """A parsed formula. Every string is a column name or a Python expression.

    `cluster` is None without cluster(), and empty if each row is a cluster.
    """

    outcome: str
    terms: tuple[Term, ...]
    block: tuple[str, ...] = ()
    cluster: tuple[str, ...] | None = None
    size: str | None = None
    intercept: bool = True


def parse_formula(formula: str) -> Formula:
    """Split "y ~ arm + x + block(pair) + cluster(school, size=n)" into its parts."""
    description = _describe(formula)
    outcomes = [term for term in description.lhs_termlist if term.factors]
    if len(outcomes) != 1 or len(outcomes[0].factors) != 1:
        raise FormulaError(
            f"The formula {show(formula)} needs one outcome to the left of '~', as in "
            "'y ~ arm + block(pair)'."
        )
    terms: list[Term] = []
    calls: dict[str, ast.Call] = {}
    for term in description.rhs_termlist:
        codes = tuple(factor.code for factor in term.factors)
        special = [found for code in codes if (found := _special_call(code))]
        if not special:
            terms += [codes] if codes else []
            continue
        name, call = special[0]
        if len(codes) > 1:
            raise FormulaError(
                f"{name}() cannot enter an interaction: add it with '+'. For effects "
                "in subgroups, use results.by('column')."
            )
        if name in calls:
            raise FormulaError(
                f"The formula has two {name}() terms. If several columns together "
                f"identify a {name}, write {name}(site, label)."
            )
        calls[name] = call

    block: tuple[str, ...] = ()
    cluster = size = None
    if "block" in calls:
        if calls["block"].keywords or not calls["block"].args:
            raise FormulaError("block() takes only columns, as in block(site, pair).")
        block = tuple(map(_argument, calls["block"].args))
    if "cluster" in calls:
        call = calls["cluster"]
        keywords = {keyword.arg: _argument(keyword.value) for keyword in call.keywords}
        if set(keywords) - {"size"} or not (call.args or keywords):
            raise FormulaError(
                "cluster() takes the cluster's id and an optional size, as in "
                "cluster(school, size=pupils)."
            )
        cluster, size = tuple(map(_argument, call.args)), keywords.get("size")
    intercept = patsy.INTERCEPT in description.rhs_termlist
    outcome = outcomes[0].factors[0].code
    return Formula(outcome, tuple(terms), block, cluster, size, intercept)


def parse_terms(terms: str | Sequence[str]) -> tuple[Term, ...]:
    """Read the right-hand side of a formula, or a list of column names."""
    parsed: tuple[Term, ...]
    if not isinstance(terms, str):
        if not isinstance(terms, list | tuple | pd.Index):
            raise FormulaError(
                "Name covariates as formula terms, as in 'income + age', or in a list; "
                f"not as {type(terms).__name__}."
            )
        parsed = tuple((name,) for name in terms)
    else:
        description = _describe(terms)
        if description.lhs_termlist:
            raise FormulaError(f"{show(terms)} must list only terms, as in 'x + z'.")
        parsed = tuple(
            tuple(factor.code for factor in term.factors)
            for term in description.rhs_termlist
            if term.factors
        )
    if not parsed:
        raise FormulaError("Name at least one covariate, as in 'income + age'.")
    return parsed


def all_effects(factors: tuple[str, ...]) -> tuple[Term, ...]:
    """Return the terms of a * b * c, in patsy's order."""
    terms: list[Term] = []
    for factor in factors:
        terms += [(factor,), *((*term, factor) for term in terms)]
    return tuple(terms)


def term_name(term: Term) -> str:
    return ":".join(map(str, term))


def parse_expression(code: str) -> ast.expr:
    try:
        return ast.parse(code.strip(), mode="eval").body
    except SyntaxError:
        raise FormulaError(
            f"{show(code)} is neither a column of the data nor a valid expression. "
            'Write a name with spaces or symbols as Q("my column").'
        ) from None


def _describe(formula: str) -> patsy.ModelDesc:
    if not isinstance(formula, str):
        raise FormulaError(
            f"The formula must be text, not {type(formula).__name__}. "
            "Check the order of the arguments."
        )
    try:
        return patsy.ModelDesc.from_formula(formula)
    except Exception as error:  # patsy lets the tokenizer's own errors through
        raise FormulaError(
            f"The formula {show(formula)} cannot be read: {error}"
        ) from None


def _special_call(code: str) -> tuple[str, ast.Call] | None:
    """Recognise block(...) and cluster(...), reading site:pair as site, pair."""
    if code.startswith(("block(", "cluster(")):
        call = parse_expression(re.sub(r"(?<=\w): (?=\w+[:,)])", ", ", code))
        if isinstance(call, ast.Call) and isinstance(call.func, ast.Name):
            return call.func.id, call
    return None


def _argument(node: ast.expr) -> str:
    if isinstance(node, ast.Constant) and isinstance(node.value, str):
        return f"Q({node.value!r})"
    match node:
        case ast.BinOp(op=ast.Add() | ast.Mult(), left=ast.Name(), right=ast.Name()):
            # Python would do the arithmetic, and merge different blocks unnoticed.
            raise FormulaError(
                f"Inside block() or cluster(), {show(ast.unparse(node))} is "
                "arithmetic. To combine columns, list them with commas, as in "
                "block(site, pair)."
            )
    return ast.unparse(node)
