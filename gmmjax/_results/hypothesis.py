"""The outcome of a hypothesis test."""

from typing import Any

import equinox as eqx
import numpy as np

from gmmjax._errors import InputError
from gmmjax._keywords import checks_keywords
from gmmjax._numerics import hotelling
from gmmjax._numerics.arrays import is_traced
from gmmjax._results.spelling import printable
from gmmjax._results.tails import chi2_tail, f_tail, two_sided_tail
from gmmjax._typing import Scalar


class TestResult(eqx.Module):
    """A test statistic, its distribution and its null hypothesis.

    Args:
        stat: The statistic.
        df: Its degrees of freedom.
        null: The null hypothesis, in words.
        name: The name of the test.
        distribution: `"chi2"`, `"F"` or `"normal"` (two-sided), or any description if `pvalue`
            is given.
        df_denominator: The second degrees of freedom of an F distribution.
        pvalue: The p-value, where it does not follow from the distribution's name.

    Example:
        >>> import gmmjax as gj
        >>> print(gj.TestResult(5.991, 2, "the slopes are zero", name="Wald test"))
        Wald test: chi2(2) = 5.991, p = 0.0500. Null: the slopes are zero.
    """

    __test__ = False  # not a pytest class

    stat: Any  # a number or an array, as given
    df: Any
    df_denominator: Scalar | None
    _pvalue: Scalar | None
    null: str = eqx.field(static=True)
    name: str = eqx.field(static=True)
    distribution: str = eqx.field(static=True)

    @checks_keywords
    def __init__(
        self,
        stat: Scalar,
        df: Scalar | None,
        null: str,
        *,
        name: str = "Test",
        distribution: str = "chi2",
        df_denominator: Scalar | None = None,
        pvalue: Scalar | None = None,
    ) -> None:
        self.stat, self.df, self.df_denominator, self._pvalue = stat, df, df_denominator, pvalue
        self.null, self.name = null, name
        self.distribution = "F" if df_denominator is not None else distribution
        known = distribution in ("chi2", "normal") or df_denominator is not None
        if pvalue is None and not known:
            raise InputError(
                f"No p-value follows from the distribution {distribution!r}. Pass `pvalue`, or "
                "`df_denominator` for an F test."
            )

    @property
    def pvalue(self) -> Scalar:
        """The probability of a larger statistic under the null. NaN with no degrees of freedom."""
        if self._pvalue is not None:
            return self._pvalue
        if self.df_denominator is not None:
            return f_tail(self.stat, self.df, self.df_denominator)
        if self.distribution == "normal":
            return two_sided_tail(self.stat)
        return chi2_tail(self.stat, self.df)

    def _outcome(self) -> str:
        if is_traced(self) or np.ndim(self.stat):
            return f"statistics of shape {np.shape(self.stat)}"
        if not np.isfinite(self.pvalue):
            return "not available"
        degrees = [f"{float(df):g}" for df in (self.df, self.df_denominator) if df is not None]
        label = f"{self.distribution}({', '.join(degrees)})" if degrees else self.distribution
        label = "z" if self.distribution == "normal" else label
        return f"{label} = {float(self.stat):.5g}, p = {float(self.pvalue):.4f}"

    def __repr__(self) -> str:
        return printable(f"{self.name}: {self._outcome()}. Null: {self.null}.")


def chi2_or_hotelling(
    stat: Scalar, df: Scalar, cov_df: Scalar | None, null: str, name: str
) -> TestResult:
    """A chi-square test, or its F form if the covariance in it has `cov_df` degrees of freedom."""
    if cov_df is None:
        return TestResult(stat, df, null, name=name)
    stat, df_denominator = hotelling.f_form(stat, df, cov_df)
    return TestResult(stat, df, null, name=name, df_denominator=df_denominator)
