"""Measurements of how a fit went."""

import dataclasses

import equinox as eqx
from jax import Array

from gmmjax._typing import AnyArray


class Diagnostics(eqx.Module):
    """How a fit went. Vectors follow `Result.names` or `Result.moment_names`.

    Attributes:
        steps: The solver's steps, over the whole fit.
        optimality: The last Newton step that was measured, in standard errors.
        rank: The rank of the Jacobian, with that of any constraints.
        condition: The condition number of the Jacobian, free of units.
        unidentified: The parameters that can move without changing the mean moments.
        at_bound: The parameters that lie on a bound.
        redundant: The moments that were left out as combinations of earlier ones.
        thin: The moments that rest on too few units for their covariance to be estimated. They
            are in a first step, and not in an efficient weight or in J.
        exact: The moments that have no variance and hold exactly, as a one-row dummy's does.
        no_variance: The parameters whose clustered variance is zero, up to rounding.
        repaired: Whether a covariance matrix was made positive semidefinite.
        has_std_errors: Whether standard errors are defined for this kind of fit.
        dropped: The number of rows dropped for missing values.
        updates: How often the weight was estimated.
        next_step: After two-step GMM, how far one more step would move, in standard errors.
        kappa: After `LIML`, the κ of the k-class.
        bandwidth: Under `HAC`, the bandwidth behind `Result.moment_cov`.
        jump_bandwidth: For discontinuous moments, the step of their differences in each parameter.
        clusters: Under `Cluster`, their number in each dimension.
        periods: Under a covariance for time series, the length of the series.
        cov_df: Under `EWC` or `Cluster(few=True)`, the degrees of freedom of S.
        stopping_rule: After a search from many starts, whether Andrews' (1997) rule is met.
    """

    _: dataclasses.KW_ONLY
    steps: Array
    optimality: Array
    rank: Array
    condition: Array
    unidentified: Array
    at_bound: Array
    redundant: Array
    thin: Array
    exact: Array
    no_variance: Array
    repaired: Array
    has_std_errors: Array
    dropped: AnyArray | int = 0
    updates: Array | None = None
    next_step: Array | None = None
    kappa: Array | None = None
    bandwidth: Array | None = None
    jump_bandwidth: Array | None = None
    clusters: Array | None = None
    periods: Array | None = None
    cov_df: Array | None = None
    stopping_rule: Array | None = None
