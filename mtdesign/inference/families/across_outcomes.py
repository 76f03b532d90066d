"""Joint tests of restrictions that span several outcomes."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from mtdesign._typing import Floats
from mtdesign.estimation.sums import lengths_of, ratio
from mtdesign.inference.joint_tests import JointBasis


@dataclass(frozen=True, eq=False)
class AcrossOutcomes(JointBasis):
    """A basis whose working covariance has each term's own estimated variance.

    The outcomes' scales then drop out of the ANOVA-type test.
    """

    @classmethod
    def of(cls, bases: Sequence[JointBasis], covariance: Floats) -> "AcrossOutcomes":
        df = min(basis.df for basis in bases)
        root = block_diag(*(basis.root for basis in bases))
        root *= ratio(np.sqrt(np.diag(covariance)), lengths_of(root))[:, None]
        return cls(covariance, df, root, None, min(b.shortfall for b in bases))

    def f_test(self, gaps: Floats, matrix: Floats) -> tuple[float, float, float]:
        """Refer the statistic to the F that has its first two moments.

        It is like the mean of f squared t statistics, each with a denominator of its
        own, and so larger than a ratio with one pooled denominator.
        """
        statistic, df_num, _ = super().f_test(gaps, matrix)
        if self.df <= 4:
            # Those moments do not exist. A single t stands in for the mean of several.
            return statistic, 1.0, self.df
        df_denom = 4 + (df_num + 2) * (self.df - 4) / 3
        return statistic * (1 - 2 / self.df) / (1 - 2 / df_denom), df_num, df_denom
