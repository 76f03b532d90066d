"""The help text of the models' options, written once for all their signatures."""

import inspect
import textwrap
from collections.abc import Callable
from typing import Any, TypeVar

F = TypeVar("F", bound=Callable[..., Any])

_ENTRIES = {
    "data": ("DataFrame", "A pandas or polars frame. It is not changed."),
    "treatment": ("str, optional", "The treatment's term, if it is not the first."),
    "factors": (
        "list of str, optional",
        "The factors of a 2^K factorial, so that the other terms are covariates.",
    ),
    "control": (
        "label or mapping, optional",
        "The reference arm, or each factor's low level. By default the first.",
    ),
    "missing": (
        '{"drop", "drop-block", "raise"}',
        "Whether a lost unit leaves alone, takes its block with it, or is an error.",
    ),
    "incomplete": (
        '{"auto", "lost", "drop", "raise"}',
        "Whether a block that lacks an arm has lost units, is left out, or is an "
        "error. "
        '"auto" infers losses only where matched blocks plainly share one composition.',
    ),
    "match_on": (
        "str, optional",
        "Terms that matched blocks were formed on. Neighbouring blocks are then paired "
        "on their means, and not in the order of their labels.",
    ),
    "estimand": (
        '{"size-weighted", "equal-weighted"}',
        "With clusters: the effect on the average member, or the average cluster.",
    ),
    "adjustment": (
        '{"residuals", "totals"}',
        "In matched blocks, what is regressed on the covariates.",
    ),
    "estimator": (
        '{"saturated", "fixed-effects"}',
        "Fixed effects need the same target shares of the arms in all strata.",
    ),
    "slopes": (
        '{"auto", "cell", "arm", "common"}',
        "Whether a covariate has a slope in each stratum and arm, in each arm, or one "
        'in all. "auto" takes the first of these that is neither noisy nor '
        "biased.",
    ),
    "takeup": (
        "str, optional",
        "The column of treatment received, with two arms. Effects are then on "
        "compliers.",
    ),
    "weights": ("str, optional", "The column of sampling weights."),
    "subset": (
        "array_like or str, optional",
        "The rows to use: a mask, index labels or an expression.",
    ),
    "eval_env": (
        "int, mapping or patsy.EvalEnvironment, optional",
        "Where expressions find names that are not columns; by default the caller's "
        "scope.",
    ),
}


def with_options(function: F) -> F:
    """Replace the docstring's line "{options}" by its signature's options."""
    lines = []
    for name in inspect.signature(function).parameters:
        if name in _ENTRIES:
            kind, text = _ENTRIES[name]
            lines += [
                f"{name} : {kind}",
                textwrap.indent(textwrap.fill(text, 76), "    "),
            ]
    text = inspect.cleandoc(function.__doc__ or "")
    function.__doc__ = text.replace("{options}", "\n".join(lines))
    return function
