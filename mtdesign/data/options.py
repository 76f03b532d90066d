"""The options that stand beside a model's formula, each declared once."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, Self

from mtdesign._messages import check_choice

CHOICES = {
    "missing": ("drop", "drop-block", "raise"),
    "incomplete": ("auto", "lost", "drop", "raise"),
    "estimand": ("size-weighted", "equal-weighted"),
    "adjustment": ("residuals", "totals"),
    "estimator": ("saturated", "fixed-effects"),
    "slopes": ("auto", "cell", "arm", "common"),
}


@dataclass(frozen=True)
class Options:
    """What the user said about how to read and fit the data.

    `factorial` and `stratified` come from the model's class. `is_drawn` says that
    `randomize` made the design, so that nothing need be guessed about it.
    """

    treatment: str | Sequence[str] | None = None
    control: Any = None
    factors: Sequence[str] | None = None
    missing: str = "drop"
    incomplete: str = "auto"
    match_on: str | Sequence[str] | None = None
    estimand: str = "size-weighted"
    adjustment: str = "residuals"
    estimator: str = "saturated"
    slopes: str = "auto"
    takeup: str | None = None
    weights: str | None = None
    factorial: bool = False
    stratified: bool = False
    is_drawn: bool = False

    def __post_init__(self) -> None:
        for name, choices in CHOICES.items():
            check_choice(name, getattr(self, name), choices)

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> Self:
        """Pick the options out of all the arguments of a call."""
        names = [field.name for field in fields(cls) if field.name in arguments]
        return cls(**{name: arguments[name] for name in names})
