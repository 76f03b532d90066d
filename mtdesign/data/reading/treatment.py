"""Which of a formula's terms are the treatment, and which are covariates."""

from collections.abc import Sequence
from typing import Any

from pandas.api.types import is_list_like

from mtdesign._messages import first_few, show, suggestion
from mtdesign._typing import Ints
from mtdesign.data.arms import Arms, read_dummies, read_factors, read_treatment
from mtdesign.data.formulas.evaluator import Evaluator
from mtdesign.data.formulas.guards import check_covariates, check_label_terms
from mtdesign.data.formulas.parsing import Formula, Term, term_name
from mtdesign.data.reading.first_term import check_first_term, find_arm_dummies
from mtdesign.errors import FormulaError

__all__ = ["check_first_term", "read_arms"]


def read_arms(
    evaluator: Evaluator,
    formula: Formula,
    *,
    control: Any = None,
    factors: Sequence[str] | None = None,
    factorial: bool = False,
    treatment: str | Sequence[str] | None = None,
) -> tuple[Arms, Ints, list[Term]]:
    """Split the plain terms into treatment and covariates, and read the treatment."""
    terms = list(formula.terms)
    if not terms:
        raise FormulaError(
            "The formula has no treatment. Its first plain term must be the assigned "
            "arm, as in 'y ~ arm + block(pair)'."
        )
    check_label_terms(evaluator, formula)
    codes = list(dict.fromkeys(code for term in terms for code in term))
    if not factorial:
        codes = _treatment_codes(evaluator, formula, treatment)
        effects: list[Term] = [(code,) for code in codes]
        if len(codes) > 1:
            arms, arm = read_dummies(evaluator, codes, control)
        else:
            arms, arm = read_treatment(evaluator, codes[0], control)
    elif treatment is not None:
        raise FormulaError(
            "A factorial has several treatments: name them with factors=[...], and "
            "leave out treatment=."
        )
    else:
        if factors is not None:
            codes = _named_factors(evaluator, codes, factors)
        effects = [term for term in terms if set(term) <= set(codes)]
        if not effects:
            raise FormulaError(
                f"The formula has no effect of the factors {first_few(codes)}. "
                "Add them, as in 'y ~ a * b + block(quad)'."
            )
        arms, arm = read_factors(evaluator, codes, effects, control)
    covariates = [term for term in terms if term not in effects]
    check_covariates(evaluator, formula, codes, covariates)
    evaluator.declare_covariates(covariates)
    return arms, arm, covariates


def _treatment_codes(evaluator: Evaluator, formula: Formula, given: Any) -> list[str]:
    """Return the treatment's one term, or its dummy for each arm."""
    terms = list(formula.terms)
    if given is None:
        return find_arm_dummies(evaluator, formula) or [terms[0][0]]
    names = (list(given) if is_list_like(given) else []) or [given]
    if len(names) == len(evaluator.frame) > len(terms):
        names = [given]  # The column's values, where its name belongs.
    codes = [_treatment_code(evaluator, terms, name) for name in names]
    if len(set(codes)) < len(codes):
        raise FormulaError(
            f"treatment= names a term twice, in {first_few(names)}. List each arm's "
            "dummy once."
        )
    # Effects come in the formula's order, as a regression's do.
    return [term[0] for term in terms if len(term) == 1 and term[0] in codes]


def _treatment_code(evaluator: Evaluator, terms: list[Term], name: Any) -> str:
    codes = [term[0] for term in terms if len(term) == 1]
    if not isinstance(name, str):
        raise FormulaError(
            f"treatment= takes the name of one term, such as {first_few(codes, 1)}, "
            "or a list that names a dummy for each arm."
        )
    found = _spelling(evaluator, codes, name)
    if found not in codes:
        raise FormulaError(
            f"treatment={show(name)} is not a term of the formula."
            f"{suggestion(name, codes)} The terms are "
            f"{first_few(map(term_name, terms), 8)}."
        )
    return found


def _named_factors(
    evaluator: Evaluator, codes: list[str], factors: Sequence[str]
) -> list[str]:
    names: Any = factors if is_list_like(factors) else [factors]
    return list(dict.fromkeys(_spelling(evaluator, codes, name) for name in names))


def _spelling(evaluator: Evaluator, codes: list[str], name: str) -> str:
    """Find how the formula spells a term: `a` may be there as C(a)."""
    inputs = set(evaluator.inputs(name))
    spellings = [code for code in codes if set(evaluator.inputs(code)) == inputs]
    same = [c for c in codes if c.replace(" ", "") == str(name).replace(" ", "")]
    return (same or spellings or [name])[0]
