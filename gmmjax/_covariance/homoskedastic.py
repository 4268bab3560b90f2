"""Residuals whose covariance does not depend on the instruments."""

from typing import Self

import numpy as np
from jax import Array

from gmmjax._covariance.base import Paddable, combine
from gmmjax._errors import InputError
from gmmjax._moments.base import Moments
from gmmjax._moments.kinds import as_instrumented
from gmmjax._typing import AnyArray


class Homoskedastic(Paddable):
    """Conditionally homoskedastic residuals: S = (U'U/n) ⊗ (Z'Z/n), for `Instrumented` moments.

    Two-step GMM is then 2SLS, or 3SLS for a system; CUE is LIML; and J is Sargan's statistic.

    Example:
        >>> import gmmjax as gj
        >>> wage = gj.Instrumented(
        ...     lambda b, d: d["lwage"] - b[0] - b[1] * d["educ"], ["1", "fatheduc"]
        ... )
        >>> mroz = gj.datasets.load("mroz").dropna()
        >>> print(gj.fit(wage, mroz, [0, 0], cov=gj.Homoskedastic()).std_errors.round(4))
        [0.4451 0.0351]
    """

    def bind(self, moments: Moments, labels: tuple[AnyArray, ...]) -> Self:
        if as_instrumented(moments) is None:
            raise InputError(
                "Homoskedastic() needs to tell residuals from instruments. Write the moments as "
                "gj.Instrumented(residual, instruments), or use gj.Robust()."
            )
        return self

    def estimate(self, moments: Moments, theta: Array, times: Array | None = None) -> Array:
        products = as_instrumented(moments)
        assert products is not None
        pairs = np.ix_(products.equation, products.equation)
        residuals, instruments = (products.second_moments(theta, output) for output in (0, 1))
        return combine(times, residuals[pairs] * instruments)

    @property
    def has_independent_rows(self) -> bool:
        return True

    @property
    def is_bilinear(self) -> bool:
        return True

    def max_rank(self, moments: Moments) -> tuple[int, str]:
        products = as_instrumented(moments)
        assert products is not None
        return moments.rows * products.membership.shape[1], "residuals"

    def check_tilting(self) -> None:
        raise InputError(
            "Homoskedastic() cannot be used with EL, ET or their relatives, which weight each "
            'observation by its own moments. Use gj.Robust(), or method="cue", which gives LIML.'
        )

    @property
    def kind(self) -> str:
        return "homoskedastic"

    def describe(self) -> str:
        return f"{self.kind}, uncentred"
