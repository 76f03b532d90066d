"""Estimated effects with a covariance: what all results share."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.wrapper import ResultsWrapper

from mtdesign._messages import warn
from mtdesign._typing import Floats
from mtdesign.inference import hypotheses
from mtdesign.inference.distributions import critical_value, two_sided_pvalues
from mtdesign.reporting.render import TextSummary

ZERO_VARIANCE = (
    "The estimated variance of {} is zero, so the statistic and p-value are NaN: the "
    "outcome is constant, or its contrast is the same in every block. "
    "randomization_test() still applies."
)


class Effects(ResultsWrapper, ABC):
    """Effects and their tests, under statsmodels' names.

    Attributes
    ----------
    model : object
        The model that was fitted.
    cov_type : str
        The procedure behind the estimates and their covariance.
    nobs : int
        The rows analysed.
    df_resid : float or None
        The degrees of freedom of t and F tests; None where inference is normal.
    """

    # Table packages recognise results by the ResultsWrapper ancestor. Nothing is
    # wrapped here, so its forwarding is switched off.
    __getattribute__ = object.__getattribute__
    __dir__ = object.__dir__

    def __init__(
        self,
        model: Any,
        cov_type: str,
        names: tuple[str, ...],
        estimates: Floats,
        covariance: Floats,
        df_resid: float | None,
        nobs: int,
    ) -> None:
        self.model = model
        self.cov_type = cov_type
        self.df_resid = df_resid
        self.nobs = nobs
        self._names = names
        self._estimates = estimates
        self._covariance = covariance
        self._errors = np.sqrt(np.diag(covariance))

    def _series(self, values: Floats) -> pd.Series:
        return pd.Series(values, index=list(self._names), copy=True)

    @property
    def use_t(self) -> bool:
        """Whether inference uses t and F, and not the normal and chi-squared."""
        return self.df_resid is not None

    @property
    def params(self) -> pd.Series:
        """The estimated effects."""
        return self._series(self._estimates)

    @property
    def bse(self) -> pd.Series:
        """Their standard errors."""
        return self._series(self._errors)

    @property
    def tvalues(self) -> pd.Series:
        """Each effect over its standard error."""
        return self._series(hypotheses.studentize(self._estimates, self._errors))

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values for no effect."""
        statistics = hypotheses.studentize(self._estimates, self._errors)
        return self._series(two_sided_pvalues(statistics, self.df_resid))

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance matrix of the effects."""
        names = list(self._names)
        return pd.DataFrame(self._covariance, index=names, columns=names, copy=True)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return confidence intervals.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the coverage.

        Returns
        -------
        DataFrame
            Lower limits in column 0 and upper limits in column 1.
        """
        half = critical_value(alpha, self.df_resid) * self._errors
        limits = np.column_stack([self._estimates - half, self._estimates + half])
        return pd.DataFrame(limits, index=list(self._names))

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the table of effects.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the intervals' coverage.

        Returns
        -------
        DataFrame
            `coef`, `std_err`, `statistic`, `pvalue`, `ci_lower` and `ci_upper`.
        """
        limits = self.conf_int(alpha)
        return pd.DataFrame(
            {
                "coef": self.params,
                "std_err": self.bse,
                "statistic": self.tvalues,
                "pvalue": self.pvalues,
                "ci_lower": limits[0],
                "ci_upper": limits[1],
            }
        )

    def t_test(self, r_matrix: Any) -> Any:
        """Test linear restrictions one at a time.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            Constraints such as ``"arm[T.cash] = 2"``, a matrix R, or ``(R, q)``.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        matrix, null = hypotheses.restrictions(list(self._names), r_matrix)
        errors = hypotheses.combined_errors(matrix, self._covariance)
        if not errors.all():
            warn(ZERO_VARIANCE.format("a tested combination"))
        return hypotheses.t_tests(matrix @ self._estimates, null, errors, self.df_resid)

    def wald_test(self, r_matrix: Any = None, *, scalar: bool = True) -> Any:
        """Test linear restrictions jointly.

        Parameters
        ----------
        r_matrix : str, array_like or tuple, optional
            As in `t_test`. By default, that all effects are zero.
        scalar : bool
            Accepted as in statsmodels; the result is always scalar.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            Its `statistic` is chi-squared, or F if `use_t`.

        Raises
        ------
        DesignError
            If the restrictions' covariance is singular.
        """
        hypothesis = np.eye(len(self._names)) if r_matrix is None else r_matrix
        matrix, null = hypotheses.restrictions(list(self._names), hypothesis)
        return hypotheses.joint_test(
            matrix @ self._estimates - null,
            matrix,
            self._covariance,
            self.df_resid,
            hotelling="exact-small" in self.cov_type,
        )

    @abstractmethod
    def summary(self, alpha: float = 0.05) -> TextSummary:
        """Return the printable report."""

    def __repr__(self) -> str:
        table = self.summary_frame().to_string(float_format="{:.4g}".format)
        return f"<{type(self).__name__}, cov_type={self.cov_type!r}>\n{table}"

    def _repr_html_(self) -> str:
        return self.summary().as_html()
