"""Which of a formula's terms are the treatment, and which are covariates."""

from collections.abc import Sequence
from typing import Any

from mtdesign._messages import first_few, show
from mtdesign._typing import Ints
from mtdesign.data.arms import Arms, read_factors, read_treatment
from mtdesign.data.formula import Formula, Term, term_name
from mtdesign.data.terms import Evaluator
from mtdesign.errors import FormulaError


def read_arms(
    evaluator: Evaluator,
    formula: Formula,
    *,
    control: Any = None,
    factors: Sequence[str] | None = None,
    factorial: bool = False,
) -> tuple[Arms, Ints, list[Term]]:
    """Split the plain terms into treatment and covariates, and read the treatment."""
    terms = list(formula.terms)
    if not terms:
        raise FormulaError(
            "The formula has no treatment. Its first plain term must be the assigned "
            "arm, as in 'y ~ arm + block(pair)'."
        )
    if factorial:
        codes = list(dict.fromkeys(code for term in terms for code in term))
        if factors is not None:
            codes = _named_factors(evaluator, codes, factors)
        effects = [term for term in terms if set(term) <= set(codes)]
        if not effects:
            raise FormulaError(
                f"The formula has no effect of the factors {first_few(codes)}. "
                "Add them, as in 'y ~ a * b + block(quad)'."
            )
        arms, arm = read_factors(evaluator, codes, effects, control)
    else:
        codes, effects = [terms[0][0]], [terms[0][:1]]
        arms, arm = read_treatment(evaluator, codes[0], control)

    covariates = [term for term in terms if term not in effects]
    assigned = {name for code in codes for name in evaluator.inputs(code)}
    for term in covariates:
        if any(assigned & set(evaluator.inputs(code)) for code in term):
            raise FormulaError(
                f"The term {show(term_name(term))} involves the treatment, so it "
                "cannot be a covariate. For effects in subgroups use "
                "results.by('column'), and for crossed treatments FactorialBlocked."
            )
        if formula.outcome in term:
            raise FormulaError(
                f"The outcome {show(formula.outcome)} is also a covariate. Remove it "
                "from the right of '~'."
            )
    return arms, arm, covariates


def _named_factors(
    evaluator: Evaluator, codes: list[str], factors: Sequence[str]
) -> list[str]:
    """Find how the formula spells each named factor: `a` may be there as C(a)."""
    found = []
    for name in [factors] if isinstance(factors, str) else factors:
        inputs = set(evaluator.inputs(name))
        spellings = [code for code in codes if set(evaluator.inputs(code)) == inputs]
        found.append(name if name in codes or not spellings else spellings[0])
    return list(dict.fromkeys(found))
