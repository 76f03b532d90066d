"""The pilot's and the main sample's covariates, coded alike."""

from typing import Any

import numpy as np
import pandas as pd

from mtdesign._messages import first_few, show
from mtdesign._typing import Bools, Floats
from mtdesign.data.formulas.evaluator import Evaluator
from mtdesign.data.formulas.parsing import Term
from mtdesign.data.tables.frames import get_column, name_rows
from mtdesign.data.tables.values import is_categorical, plain_column
from mtdesign.errors import DataError


def shared_covariates(
    pilot: Evaluator, usable: Bools, frame: pd.DataFrame, terms: list[Term]
) -> tuple[Floats, Floats, list[str]]:
    """Build both samples' columns together, so that transforms and codings agree."""
    main, n_pilot = Evaluator(frame), int(usable.sum())
    codes = list(dict.fromkeys(code for term in terms for code in term))
    columns: dict[Any, Any] = {}
    for code in codes:
        for name, gap in main.missing(code):
            if gap.any():
                raise DataError(
                    f"The covariate {show(name)} is missing in the main sample's "
                    f"{name_rows(frame, gap)}. Fill it in, or leave it out."
                )
        for name, wrapped in main.inputs(code).items():
            parts = get_column(pilot.frame, name)[usable], get_column(frame, name)
            if not wrapped and main.plain_name(code) is None:
                columns[name] = _as_given(*parts)
            elif name not in columns:
                columns[name] = _converted(*parts, wrapped)
    both = Evaluator(pd.DataFrame(columns))
    for code in codes:
        if (levels := both.categories(code)) is not None:
            _refuse_unseen(code, levels[:n_pilot], levels[n_pilot:])
    values, names = both.matrix(terms, None)
    # A column that the formula had to quote keeps its own name.
    plain = {code: str(main.plain_name(code) or code) for code in codes}
    return values[:n_pilot], values[n_pilot:], [plain.get(n, n) for _, n in names]


def _as_given(before: pd.Series, after: pd.Series) -> pd.Series:
    """Stack what an expression reads, which must see the caller's own values."""
    if is_categorical(before) and is_categorical(after):
        levels = before.cat.categories.union(after.cat.categories, sort=False)
        before, after = (part.cat.set_categories(levels) for part in (before, after))
    return pd.concat([before, after], ignore_index=True)


def _converted(before: pd.Series, after: pd.Series, as_category: bool) -> Any:
    before, after = (plain_column(part, as_category) for part in (before, after))
    if is_categorical(before) or is_categorical(after):
        return pd.Categorical([*before, *after])
    return np.concatenate([before, after])


def _refuse_unseen(code: str, before: np.ndarray, after: np.ndarray) -> None:
    if unseen := sorted(set(after) - set(before), key=str):
        raise DataError(
            f"The main sample has categories of {show(code)} that the pilot lacks: "
            f"{first_few(unseen)}. Merge categories, or leave the covariate out and "
            "match within= it."
        )
