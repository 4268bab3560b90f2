"""Tests that some columns can be left out of a regression, under a fit's covariance."""

from collections.abc import Sequence

import numpy as np

import gmmjax as gj
from gmmjax._covariance.capabilities import for_moments, is_homoskedastic
from gmmjax._inputs.weights import are_sampled
from gmmjax._numerics import hotelling, tall
from gmmjax._numerics.arrays import epsilon, is_traced, namespace
from gmmjax._numerics.host import known
from gmmjax._numerics.least_squares import ColumnSpace
from gmmjax._numerics.linalg import gram_inverse
from gmmjax._typing import AnyArray, Scalar
from gmmjax.models._formulas.frame import ModelFrame
from gmmjax.models._options import without_gmm_warnings


def _is_one(leverage: AnyArray) -> AnyArray:
    """Whether a leverage is one, up to rounding error."""
    return leverage > 1 - epsilon() ** 0.5


def _singles_out_a_cluster(
    columns: ColumnSpace, controls: int, leverages: AnyArray, labels: AnyArray
) -> bool:
    """Whether the candidates add a linear combination that is zero outside one cluster.

    Each such combination gives that cluster's rows of the orthonormal basis a singular value of
    one. The first `controls` columns are the controls.
    """

    def count_confined(rows: AnyArray) -> int:
        return int(_is_one(np.linalg.svd(rows, compute_uv=False) ** 2).sum())

    codes, row_weights = np.asarray(labels), np.asarray(columns.weights)
    high_leverage_clusters = (
        codes == code for code in np.flatnonzero(_is_one(np.bincount(codes, leverages)))
    )
    blocks = (columns.basis[own] * row_weights[own, None] ** 0.5 for own in high_leverage_clusters)
    return any(count_confined(rows) > count_confined(rows[:, :controls]) for rows in blocks)


class ExclusionTests:
    """F tests that some columns, the candidates, can be excluded from a regression on them and on
    some controls.

    Args:
        columns: The controls, and then the candidates. Collinear columns do not count.
        controls: How many are controls.
        fit: The fit's diagnostics, which count its clusters and the degrees of freedom of S.
    """

    def __init__(
        self, columns: ColumnSpace, controls: int, frame: ModelFrame, fit: gj.Diagnostics
    ) -> None:
        self.columns, self.controls = columns, controls
        self.clusters, self.cov_df = known((fit.clusters, fit.cov_df))
        self.row_weights, self.nobs = frame.row_weights, frame.row_weights.sum()
        is_unweighted = not is_traced(self.row_weights) and (self.row_weights == 1).all()
        self.options = frame.options.for_rows(
            None if is_unweighted else self.row_weights, frame.clusters
        )
        self.cov = for_moments(self.options.cov, len(fit.redundant))
        self.count = columns.keep[controls:].sum()
        self.df = self.nobs - columns.keep.sum() - frame.absorbed_df
        self.fits_one_unit_perfectly = not is_homoskedastic(
            self.cov
        ) and self._fits_one_unit_perfectly(frame)

    def _fits_one_unit_perfectly(self, frame: ModelFrame) -> AnyArray | np.bool_:
        """Whether the candidates fit one row or cluster perfectly. Its residuals then say nothing
        about its variance, which a robust test would take to be zero."""

        def leverages(basis: AnyArray) -> AnyArray:
            return namespace(basis).einsum("ij,ij->i", basis, basis) * self.row_weights

        basis = self.columns.basis
        with_all, with_controls = leverages(basis), leverages(basis[:, : self.controls])
        has_lone_row = (_is_one(with_all) & ~_is_one(with_controls)).any()
        if len(frame.clusters) != 1 or is_traced((basis, frame.clusters)):
            return has_lone_row
        labels = frame.clusters[0]
        return has_lone_row | _singles_out_a_cluster(self.columns, self.controls, with_all, labels)

    def regression(self, target: AnyArray) -> tuple[AnyArray, AnyArray]:
        """The target's coordinates on the candidates, and its residual."""
        coordinates = self.columns.coordinates(target)
        return coordinates[self.controls :], target - self.columns.basis @ coordinates

    def partial_r_squared(self, target: AnyArray) -> AnyArray:
        coordinates, residual = self.regression(target)
        explained = coordinates @ coordinates
        return explained / (explained + tall.squares(residual, self.row_weights))

    def _f_test(
        self,
        wald: AnyArray,
        df_lost: int,
        df: Scalar,
        name: str,
        null: str,
        is_hotelling: bool = False,
    ) -> gj.TestResult:
        """Turn a Wald statistic into an F test, which is NaN without degrees of freedom."""
        count = self.count - df_lost
        is_defined = (count > 0) & (self.df > 0)
        stat = wald / count
        if is_hotelling:
            stat, df = hotelling.f_form(wald, count, df)
        stat = namespace((stat, is_defined)).where(is_defined, stat, np.nan)[()]
        return gj.TestResult(stat, count, null, name=name, df_denominator=df)

    def classical(self, target: AnyArray, name: str, null: str, df_lost: int = 0) -> gj.TestResult:
        """The F test under homoskedasticity. `df_lost` is subtracted from the number of
        restrictions."""
        coordinates, residual = self.regression(target)
        wald = coordinates @ coordinates / tall.squares(residual, self.row_weights) * self.df
        return self._f_test(wald, df_lost, self.df, name, null)

    @property
    def candidates(self) -> AnyArray:
        """An orthonormal basis of the candidates, with the controls partialled out."""
        return self.columns.basis[:, self.controls :]

    def variance(self, columns: AnyArray, residuals: Sequence[AnyArray]) -> AnyArray:
        """The joint covariance of the residuals' coordinates on some orthonormal columns, with one
        block for each residual."""
        xp = namespace((columns, residuals))
        if is_homoskedastic(self.cov):
            stacked = xp.stack(residuals)
            return xp.kron(
                (stacked * self.row_weights) @ stacked.T / self.nobs, xp.eye(columns.shape[1])
            )
        scores = (columns.T * xp.stack(residuals)[:, None]).reshape(-1, len(columns)).T
        if self.cov == gj.Robust() and not are_sampled(self.options.weights):
            return tall.products(scores, self.row_weights, scores)  # which traces nothing
        with without_gmm_warnings():
            cov = gj.long_run_cov(scores, self.cov, weights=self.options.weights)
        return self.nobs * known(cov)

    @property
    def small_sample(self) -> tuple[AnyArray, AnyArray]:
        """Stata's factor on a Wald statistic, and the degrees of freedom of its denominator."""
        if self.cov_df is not None:
            return np.ones(()), self.cov_df
        if self.clusters is None:
            return self.df / self.nobs, self.df
        df = self.clusters.min() - 1
        return self.df / (self.nobs - 1) * df / (df + 1), df

    def robust(self, target: AnyArray, name: str, null: str, df_lost: int = 0) -> gj.TestResult:
        """The F test under the fit's covariance: the Wald statistic over its degrees of freedom,
        with Stata's small-sample factor."""
        if is_homoskedastic(self.cov):
            return self.classical(target, name, null, df_lost)
        coordinates, residual = self.regression(target)
        variance = self.variance(self.candidates, [residual])
        xp, weight = namespace(variance), gram_inverse(variance)
        # With orthonormal candidates, each variance is of the order of the residual's. One that
        # is far smaller, given the other candidates, is rounding error.
        typical_variance = xp.maximum(
            tall.squares(residual, self.row_weights) / self.nobs, variance.diagonal().max()
        )
        varies = (weight.diagonal() > 0) & (
            weight.diagonal() * typical_variance < epsilon() ** -0.6
        )
        is_defined = (varies.sum() == self.count) & xp.logical_not(self.fits_one_unit_perfectly)
        factor, df = self.small_sample
        wald = xp.where(is_defined, coordinates @ weight @ coordinates * factor, np.nan)
        return self._f_test(wald, df_lost, df, name, null, is_hotelling=self.cov_df is not None)
