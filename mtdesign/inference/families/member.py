"""One fit in a family."""

from dataclasses import dataclass

from mtdesign.data.experiment import Experiment
from mtdesign.inference.analysis import Analysis
from mtdesign.inference.target import Estimate, Target


@dataclass(frozen=True, eq=False)
class Member:
    """A fit under its name.

    Attributes
    ----------
    df
        The degrees of freedom of its tests; None where they are normal.
    from_arrays
        Whether its model had no frame, so that its columns' names mean nothing.
    """

    name: str
    target: Target
    cov_type: str
    df: float | None
    from_arrays: bool

    @property
    def analysis(self) -> Analysis:
        return self.target.analysis

    @property
    def experiment(self) -> Experiment:
        return self.target.analysis.experiment

    @property
    def estimate(self) -> Estimate:
        return self.target.estimate(self.cov_type)

    @property
    def is_finite(self) -> bool:
        """Whether its target is the effect in the sample at hand."""
        return self.cov_type == "finite-population"
