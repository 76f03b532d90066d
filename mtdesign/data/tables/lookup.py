"""Options that refer to arms, terms or strata by their labels."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from mtdesign._messages import first_few, show, suggestion
from mtdesign._typing import Floats
from mtdesign.data.tables.labels import label_text
from mtdesign.errors import FormulaError


def find_level(label: Any, levels: list[Any], what: str) -> int:
    """Find a label among the levels, where 1, 1.0 and "1" are the same."""

    def text(value: Any) -> Any:
        return (
            tuple(map(text, value)) if isinstance(value, tuple) else label_text(value)
        )

    if isinstance(label, np.ndarray | pd.Series | pd.DataFrame):
        raise FormulaError(
            f"Give one label as {what}, not an array: one of {first_few(levels, 8)}."
        )
    for candidates, wanted in ((levels, label), (list(map(text, levels)), text(label))):
        if wanted in candidates:
            return candidates.index(wanted)
    raise FormulaError(
        f"{show(label)} is not {what}.{suggestion(label, levels)} "
        f"The choices are {first_few(levels, 8)}."
    )


def numbers_by_name(
    given: Any, names: list[str], option: str, default: float = np.nan
) -> Floats:
    """Read one number, a list or a mapping as a finite number for each name."""
    if isinstance(given, Mapping | pd.Series):
        found = {
            find_level(k, names, f"known to {option}"): v for k, v in given.items()
        }
        given = [found.get(place, default) for place in range(len(names))]
    try:
        values = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if values.shape not in ((), (len(names),)) or not np.isfinite(values).all():
        raise FormulaError(
            f"{option} needs a finite number for each of {first_few(names, 8)}."
        )
    return np.full(len(names), values)
