"""What a `Design` holds: its assignment, its record and its balance table."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mtdesign._messages import warn
from mtdesign.blocking.allow_list import UntrustedFormulaError, allowed_terms
from mtdesign.design.assignment import Assignment
from mtdesign.design.records.record import draws_of, make_record
from mtdesign.design.reports import balance_table, numeric_columns
from mtdesign.errors import DesignWarning, MtdesignError

_AS_SAVED = (
    "The balance is the table in the file. It was not worked out again from the "
    "baseline, and the record does not cover it."
)
_NOT_AS_SAVED = (
    "The balance table in the file is not the one that its baseline gives, so it was "
    "worked out again. The file was edited, or the draw had its own function with the "
    "name of a standard one."
)


@dataclass(frozen=True, eq=False)
class Contents:
    """An assignment, with the record and the balance that came with it, if any did.

    A file keeps the balance because the terms matched on may call functions that only
    the program of the draw defined. `refusal` says why the units' probabilities are
    unknown, if they rest on a formula that may not be evaluated.
    """

    assignment: Assignment
    given_record: dict[str, Any] | None = None
    given_balance: pd.DataFrame | None = None
    notes: list[str] = field(default_factory=list)
    refusal: str | None = None

    @cached_property
    def record(self) -> dict[str, Any]:
        """The record. A new draw's is written on first use, since hashing is slow."""
        return self.given_record or make_record(self.assignment)

    @property
    def seeds(self) -> list[int]:
        """Each batch's seed."""
        if self.given_record is None:
            return [self.assignment.plan.seed]
        return [draw["seed"] for draw in draws_of(self.given_record)]

    def check_probabilities(self) -> None:
        """Refuse a call that needs the units' probabilities, if they are unknown."""
        if self.refusal is not None:
            raise UntrustedFormulaError(self.refusal)

    def balance(self) -> pd.DataFrame:
        """Return the balance in the terms matched on, or say why it is in others."""
        try:
            table, note = self._balance()
        except UntrustedFormulaError as error:
            if not (columns := numeric_columns(self.assignment)):
                raise
            warn(f"This is the balance in all numeric columns instead. {error}")
            return balance_table(self.assignment, columns)
        if note == _NOT_AS_SAVED:
            warn(note, DesignWarning)
        return table

    def known_balance(self) -> tuple[pd.DataFrame | None, str]:
        """Return the balance, if it can be worked out, and any note on it."""
        try:
            return self._balance()
        except UntrustedFormulaError as error:
            return None, f"The balance is not shown. {error}"
        except MtdesignError:
            return None, ""

    def _balance(self) -> tuple[pd.DataFrame, str]:
        assignment, saved = self.assignment, self.given_balance
        if saved is None:
            return balance_table(assignment, None), ""
        try:
            if assignment.blocking is not None and assignment.blocking.on is not None:
                # Even with trust, the caller's variables may not be those of the draw.
                allowed_terms(assignment.baseline, assignment.blocking.on)
            table = balance_table(assignment, None)
        except MtdesignError:
            return saved.copy(), _AS_SAVED
        is_same = table.shape == saved.shape and np.allclose(
            table, saved, rtol=1e-6, atol=1e-9, equal_nan=True
        )
        return table, "" if is_same else _NOT_AS_SAVED
