"""What every estimand gives: values, and the scores that carry their error."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import ClassVar

from mtdesign._typing import Floats
from mtdesign.estimation.arm_means import ArmMeans
from mtdesign.inference.analysis import Analysis
from mtdesign.inference.contrasts import Contrasts
from mtdesign.inference.procedures import Procedure


@dataclass(frozen=True, eq=False)
class Linearized:
    """Named values whose errors are those of `loadings` times the arm `means`.

    Values that are shares of a base also have `on_base`: its loadings, over its value.
    """

    names: tuple[str, ...]
    values: Floats
    means: ArmMeans
    loadings: Floats
    on_base: Floats | None = field(default=None, kw_only=True)


@dataclass(frozen=True)
class Estimand(ABC):
    """A kind of effect. Its `scale` says in words what the numbers are."""

    scale: ClassVar[str]
    # Whether intervals use Student's t under every design-based procedure.
    uses_t: ClassVar[bool] = False
    has_naive_errors: ClassVar[bool] = True

    @abstractmethod
    def linearize(
        self, analysis: Analysis, contrasts: Contrasts, procedure: Procedure
    ) -> Linearized:
        """Estimate each contrast's effect in each sample."""

    def cautions(
        self, analysis: Analysis, contrasts: Contrasts, procedure: Procedure
    ) -> list[str]:
        """Say what makes these effects unreliable, if anything."""
        return []
