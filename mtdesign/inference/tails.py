"""Critical values and tails of the normal and of Student's t."""

from scipy import special

from mtdesign._messages import check_probability
from mtdesign._typing import Floats


def critical_value(alpha: float, df: float | None) -> float:
    """Return the two-sided critical value of the normal or Student's t."""
    check_probability("alpha", alpha)
    return float(
        -special.ndtri(alpha / 2) if df is None else -special.stdtrit(df, alpha / 2)
    )


def two_sided_pvalues(statistics: Floats, df: float | None) -> Floats:
    tail = -abs(statistics)
    return 2 * (special.ndtr(tail) if df is None else special.stdtr(df, tail))


def welch_df(first: Floats, second: Floats, first_df: float, second_df: float) -> float:
    """Return the least Welch-Satterthwaite df of the sums of two variances."""
    spread = first**2 / first_df + second**2 / second_df
    by_term = (first + second)[spread > 0] ** 2 / spread[spread > 0]
    return float(by_term.min(initial=first_df + second_df))
