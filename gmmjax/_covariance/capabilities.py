"""What the rest of the package asks of any covariance, beyond the members of `Covariance`.

Each function gives the answer of a covariance that has the interface in question, and for any other
the answer that assumes least. A few concern one kind alone, such as `Homoskedastic`.
"""

from jax import Array

from gmmjax._covariance.base import (
    Centrable,
    Covariance,
    HasBandwidth,
    Labelled,
    MayHaveFiniteDf,
    Paddable,
    has_same_settings,
)
from gmmjax._covariance.cluster import Cluster
from gmmjax._covariance.cosines import EWC
from gmmjax._covariance.homoskedastic import Homoskedastic
from gmmjax._covariance.robust import Given, Robust
from gmmjax._covariance.sampling import USUAL_COVARIANCES
from gmmjax._errors import InputError, refuse_retired
from gmmjax._moments.base import Moments
from gmmjax._numerics.linalg import among, reflect_negative, whitener
from gmmjax._tracing.retracing import is_users_class, retrace_engine
from gmmjax._typing import ColumnSource

# Members that any covariance could define in version 0.2, and that now belong to an interface.
_RETIRED = (
    "by_row centred check_tilting cluster_counts clustered degrees_of_freedom finest_units "
    "for_moments for_series has_clusters inverse_root is_automatic is_estimated is_homoskedastic "
    "is_noisy is_serial is_valid matches needs_row_order resampler sample_size small_sample "
    "sources unit_count unit_name units width with_sources"
)


def as_covariance(cov: object) -> Covariance:
    """Check the argument `cov`."""
    if not isinstance(cov, Covariance):
        raise InputError(
            "`cov` takes gj.Robust(), gj.Homoskedastic(), gj.Cluster(...), gj.HAC(), "
            f"gj.EWC() or gj.MovingAverage(...), with parentheses, not {cov!r}."
        )
    if is_users_class(cov):
        refuse_retired(cov, _RETIRED)
        retrace_engine()
    return cov


def label_sources(cov: Covariance) -> tuple[ColumnSource, ...]:
    """The columns of cluster labels or times that must be read with the data."""
    return cov.sources if isinstance(cov, Labelled) else ()


def with_sources(cov: Covariance, *labels: ColumnSource) -> Covariance:
    """A copy that reads these labels in place of its `label_sources`."""
    if isinstance(cov, Labelled):
        return cov.with_sources(*labels)
    if labels:
        raise InputError(f"{cov.name} cannot be used in a ready model. {USUAL_COVARIANCES}")
    return cov


def clustered(cov: Covariance, *labels: ColumnSource) -> Covariance:
    """The counterpart that allows any dependence within the groups of these labels."""
    if isinstance(cov, Cluster):
        return cov.with_sources(*labels)
    if isinstance(cov, Robust):
        return Cluster(*labels, center=cov.center)
    raise InputError(f"{cov.name} cannot be clustered. Use gj.Robust() or gj.Cluster(...).")


def matches(cov: Covariance, other: Covariance) -> bool:
    """Whether two have the same settings and labels, as far as their values are known."""
    return cov.matches(other) if isinstance(cov, Labelled) else has_same_settings(cov, other)


def is_homoskedastic(cov: Covariance) -> bool:
    """Whether S is the residuals' covariance times the instruments' second moments."""
    return isinstance(cov, Homoskedastic)


def for_series(cov: Covariance) -> Covariance:
    """The counterpart for an array in which residuals and instruments cannot be told apart."""
    return Robust() if is_homoskedastic(cov) else cov


def is_estimated(cov: Covariance) -> bool:
    """Whether S comes from observations, as opposed to being given."""
    return not isinstance(cov, Given)


def is_gram_of(cov: Covariance, moments: Moments) -> bool:
    """Whether S is simply the mean of g g' over these rows."""
    return isinstance(cov, Robust) and not is_users_class(cov) and cov.is_gram_of(moments)


def has_finite_df(cov: Covariance) -> bool:
    """Whether tests allow for the sampling error of S, through its `degrees_of_freedom`."""
    return isinstance(cov, MayHaveFiniteDf) and cov.has_finite_df


def degrees_of_freedom(cov: Covariance, moments: Moments) -> Array | None:
    return cov.degrees_of_freedom(moments) if isinstance(cov, MayHaveFiniteDf) else None


def for_moments(cov: Covariance, count: int) -> Covariance:
    """A copy with the settings that it would choose for this many moments."""
    return cov.for_moments(count) if isinstance(cov, EWC) else cov


def has_automatic_bandwidth(cov: Covariance) -> bool:
    """Whether `Covariance.tuned` has yet to choose one."""
    return isinstance(cov, HasBandwidth) and cov.is_automatic


def bandwidth(cov: Covariance) -> Array | None:
    return cov.width if isinstance(cov, HasBandwidth) else None


def for_padded_rows(cov: Covariance, rows: int) -> Covariance | None:
    """A copy for the sample padded to this many rows, or `None` if that could change S."""
    return cov.padded(rows) if isinstance(cov, Paddable) and not is_users_class(cov) else None


def centred_form(cov: Covariance) -> Covariance:
    """The counterpart that subtracts the mean of the moments."""
    if isinstance(cov, Centrable):
        return cov.centred()
    if is_homoskedastic(cov):  # the tests centre its residuals, by a regression on the instruments
        return cov
    raise InputError(f"{cov.name} has no centred form, which this test needs. {USUAL_COVARIANCES}")


def check_tilting(cov: Covariance) -> None:
    """Refuse the EL family, unless tilting the independent units implies this covariance."""
    if not isinstance(cov, Centrable | Homoskedastic):
        raise InputError(
            f"{cov.name} cannot be used with EL, ET or their relatives, which estimate S from "
            f'their own probabilities. {USUAL_COVARIANCES} Or use method="cue".'
        )
    cov.check_tilting()


def inverse_root(cov: Covariance, moment_cov: Array, keep: Array) -> Array:
    """R with R'R = S⁻¹ on the moments in `keep`, after any repair that S needs."""
    if not cov.is_definite:
        moment_cov, _ = reflect_negative(among(moment_cov, keep))
    return whitener(moment_cov, keep)
