"""Tests that some columns can be left out of a regression, under a fit's covariance."""

from collections.abc import Sequence

import numpy as np

import gmmjax as gj
from gmmjax._numerics import hotelling, tall
from gmmjax._numerics.arrays import epsilon, is_traced, namespace
from gmmjax._numerics.host import known
from gmmjax._numerics.least_squares import ColumnSpace
from gmmjax._numerics.linalg import gram_inverse
from gmmjax._typing import AnyArray, Scalar
from gmmjax.models._formulas.frame import ModelFrame
from gmmjax.models._options import quietly


def _is_one(leverage: AnyArray) -> AnyArray:
    return leverage > 1 - epsilon() ** 0.5


def _singles_out_a_cluster(
    columns: ColumnSpace, controls: int, leverages: AnyArray, labels: AnyArray
) -> bool:
    """Whether more combinations of these columns than of the first few are zero outside one
    cluster. Each gives the cluster's rows of the orthonormal basis a singular value of one."""

    def confined(rows: AnyArray) -> int:
        return int(_is_one(np.linalg.svd(rows, compute_uv=False) ** 2).sum())

    codes, mass = np.asarray(labels), np.asarray(columns.weights)
    suspects = (codes == code for code in np.flatnonzero(_is_one(np.bincount(codes, leverages))))
    blocks = (columns.basis[own] * mass[own, None] ** 0.5 for own in suspects)
    return any(confined(rows) > confined(rows[:, :controls]) for rows in blocks)


class Exclusion:
    """Regressions on controls and candidates, for F tests of the candidates.

    Args:
        columns: The controls, and then the candidates. Those that repeat others do not count.
        controls: How many are controls.
        fit: The fit's diagnostics, which count its clusters and the degrees of freedom of S.
    """

    def __init__(
        self, columns: ColumnSpace, controls: int, frame: ModelFrame, fit: gj.Diagnostics
    ) -> None:
        self.columns, self.controls = columns, controls
        self.clusters, self.cov_df = known((fit.clusters, fit.cov_df))
        self.mass, self.nobs = frame.mass, frame.mass.sum()
        is_unweighted = not is_traced(self.mass) and (self.mass == 1).all()
        self.options = frame.options.for_rows(None if is_unweighted else self.mass, frame.clusters)
        self.cov = self.options.cov.for_moments(len(fit.redundant))
        self.count = columns.keep[controls:].sum()
        self.df = self.nobs - columns.keep.sum() - frame.absorbed
        self.has_lone_unit = not self.cov.is_homoskedastic and self._has_lone_unit(frame)

    def _has_lone_unit(self, frame: ModelFrame) -> AnyArray | np.bool_:
        """Whether the candidates fit one row or cluster exactly. Its residuals then say nothing
        about its variance, and a robust test would take that for zero."""

        def leverages(basis: AnyArray) -> AnyArray:
            return namespace(basis).einsum("ij,ij->i", basis, basis) * self.mass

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
        return explained / (explained + tall.squares(residual, self.mass))

    def _test(
        self,
        wald: AnyArray,
        lost: int,
        df: Scalar,
        name: str,
        null: str,
        is_hotelling: bool = False,
    ) -> gj.TestResult:
        count = self.count - lost
        exists = (count > 0) & (self.df > 0)
        stat = wald / count
        if is_hotelling:
            stat, df = hotelling.f_form(wald, count, df)
        stat = namespace((stat, exists)).where(exists, stat, np.nan)[()]
        return gj.TestResult(stat, count, null, name=name, df_denominator=df)

    def classical(self, target: AnyArray, name: str, null: str, lost: int = 0) -> gj.TestResult:
        coordinates, residual = self.regression(target)
        wald = coordinates @ coordinates / tall.squares(residual, self.mass) * self.df
        return self._test(wald, lost, self.df, name, null)

    @property
    def candidates(self) -> AnyArray:
        """Orthonormal columns that span what they add to the controls."""
        return self.columns.basis[:, self.controls :]

    def variance(self, columns: AnyArray, residuals: Sequence[AnyArray]) -> AnyArray:
        """The covariance of each residual's coordinates on some orthonormal columns, in turn."""
        xp = namespace((columns, residuals))
        if self.cov.is_homoskedastic:
            stacked = xp.stack(residuals)
            return xp.kron((stacked * self.mass) @ stacked.T / self.nobs, xp.eye(columns.shape[1]))
        scores = (columns.T * xp.stack(residuals)[:, None]).reshape(-1, len(columns)).T
        with quietly():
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

    def under_cov(self, target: AnyArray, name: str, null: str, lost: int = 0) -> gj.TestResult:
        """The Wald test over its degrees of freedom, with the small-sample factors of Stata."""
        if self.cov.is_homoskedastic:
            return self.classical(target, name, null, lost)
        coordinates, residual = self.regression(target)
        variance = self.variance(self.candidates, [residual])
        xp, weight = namespace(variance), gram_inverse(variance)
        # With orthonormal candidates, each variance is of the order of the residual's. One that
        # is far smaller, given the other candidates, is rounding error.
        usual = xp.maximum(tall.squares(residual, self.mass) / self.nobs, variance.diagonal().max())
        varies = (weight.diagonal() > 0) & (weight.diagonal() * usual < epsilon() ** -0.6)
        exists = (varies.sum() == self.count) & xp.logical_not(self.has_lone_unit)
        factor, df = self.small_sample
        wald = xp.where(exists, coordinates @ weight @ coordinates * factor, np.nan)
        return self._test(wald, lost, df, name, null, is_hotelling=self.cov_df is not None)
