"""The user's own variables and functions, which a formula may name."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import patsy
import patsy.builtins

from mtdesign._messages import caller_depth, show
from mtdesign.errors import FormulaError

_PATSY_NAMES = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}


def capture_scope(eval_env: Any = None) -> Any:
    """Return the names in reach of a formula, as a mapping that cannot be pickled.

    `eval_env` is a depth counted from the user's call, where -1 is no scope at all; a
    `patsy.EvalEnvironment`; or a mapping.
    """
    depth = 0 if eval_env is None else eval_env
    if isinstance(eval_env, patsy.EvalEnvironment):
        found = eval_env
    elif isinstance(eval_env, Mapping):
        found = patsy.EvalEnvironment([dict(eval_env)])
    elif not isinstance(depth, int | np.integer) or depth < -1:
        raise FormulaError(
            "eval_env must be a depth such as 0 or 1, a patsy.EvalEnvironment or a "
            f"mapping of names to values, not {show(eval_env)}."
        )
    elif depth == -1:
        found = patsy.EvalEnvironment([])
    else:
        try:
            found = patsy.EvalEnvironment.capture(caller_depth() + int(depth))
        except (ValueError, AttributeError):
            raise FormulaError(
                f"eval_env={depth} is deeper than the calls that led here. Use a "
                "smaller depth, or a mapping of names to values."
            ) from None
    return found.with_outer_namespace({"np": np, **_PATSY_NAMES}).namespace
