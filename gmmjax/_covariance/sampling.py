"""How a covariance takes the sample to have been drawn: by rows, by clusters or over time.

`Cluster` and `Dated` have subclasses of their own beside them.
"""

import dataclasses

from jax import Array

from gmmjax._covariance.resamplers import Resampler, RowResampler
from gmmjax._errors import InputError
from gmmjax._moments.base import Moments
from gmmjax._moments.views import weighted

USUAL_COVARIANCES = "Use gj.Robust(), gj.Cluster(...) or gj.HAC()."


@dataclasses.dataclass(frozen=True)
class Sampling:
    """Rows whose dependence is not known, so that whatever needs independent units is refused.

    Attributes:
        name: That of the covariance, for messages.
    """

    name: str

    @property
    def is_serial(self) -> bool:
        """Whether the distance in time between rows matters."""
        return False

    @property
    def needs_row_order(self) -> bool:
        """Whether that distance is the one between the rows' positions."""
        return False

    @property
    def has_clusters(self) -> bool:
        return False

    @property
    def unit_name(self) -> str:
        """What `units` are, in words."""
        return "rows"

    def units(self, moments: Moments) -> Moments:
        """Nearly independent units with the same weighted sum as the moments."""
        raise InputError(
            f"{self.name} does not say which units are independent. {USUAL_COVARIANCES}"
        )

    def by_row(self, values: Array) -> Array:
        """From a value for each of `units` to its value in each row."""
        return values

    def unit_count(self, moments: Moments) -> int:
        """The rows of `units`."""
        return moments.rows

    def finest_units(self, moments: Moments) -> Moments:
        """The smallest parts of the sample whose sums S is made of."""
        return moments

    def cluster_counts(self, moments: Moments) -> Array | None:
        """The number of clusters with any weight in each dimension, if there are clusters."""
        return None

    def sample_size(self, moments: Moments) -> Array:
        """The count that asymptotics rest on: observations, periods, or the fewest clusters."""
        return moments.nobs

    def small_sample(self, moments: Moments, parameters: Array | int) -> tuple[Array, Array]:
        """The usual factor for the parameters' covariance, and the degrees of freedom of t."""
        return moments.nobs / moments.residual_df(parameters), moments.residual_df(parameters)

    def has_enough_units(self, moments: Moments) -> Array | bool:
        """Whether S can be estimated, by the checks that need the values of the weights."""
        return True

    def resampler(self, moments: Moments, block_length: int | None) -> Resampler:
        """How the bootstrap draws samples. `block_length` is given only if `is_serial`."""
        raise InputError(f"{self.name} does not say how its data is resampled. {USUAL_COVARIANCES}")


class IndependentRows(Sampling):
    def units(self, moments: Moments) -> Moments:
        return weighted(moments) if moments.is_sampled else moments

    def resampler(self, moments: Moments, block_length: int | None) -> Resampler:
        return RowResampler.of(moments)
