"""All that a design knows: its assignment, and what is worked out from it once."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import pandas as pd

from mtdesign.design.assignment import Assignment
from mtdesign.design.records.record import make_record
from mtdesign.design.reports.baseline_balance import balance_table
from mtdesign.errors import MtdesignError


@dataclass(frozen=True, eq=False)
class Contents:
    """An assignment, with the record and the balance that came with it, if any did.

    A file keeps the balance because the terms matched on may call functions that only
    the program of the draw defined.
    """

    assignment: Assignment
    given_record: dict[str, Any] | None = None
    given_balance: pd.DataFrame | None = None
    notes: list[str] = field(default_factory=list)

    @cached_property
    def record(self) -> dict[str, Any]:
        return self.given_record or make_record(self.assignment)

    def balance(self) -> pd.DataFrame:
        if self.given_balance is not None:
            return self.given_balance.copy()
        return balance_table(self.assignment, None)

    def known_balance(self) -> pd.DataFrame | None:
        """Return the balance, unless the baseline lacks the covariates for it."""
        try:
            return self.balance()
        except MtdesignError:
            return None
