"""Wrappers that tell the engine more about a moment function."""

import operator
from collections.abc import Callable

import equinox as eqx
from jax import Array

from gmmjax._typing import Instruments, MomentFunction, Observation, Params, PyTree


class Instrumented(eqx.Module):
    """Moments of the form g = u(θ) ⊗ z, a residual times instruments.

    Knowing this form gives the 2SLS first step (block-diagonal across equations), the
    `Homoskedastic` covariance and a faster Jacobian.

    Args:
        residual: `(params, observation)` to a scalar or a vector. For equations with their own
            instruments, to a list or dict with one entry for each equation. Or a `WholeSample`
            function that returns the same with a row for each observation.
        instruments: A function of the observation, or a list of column names in which `"1"` is a
            constant. For equations with their own instruments, a list or dict that matches the
            residual's, or a function that returns one. With a `WholeSample` residual it may also
            be a `WholeSample` function of the data.

    Example:
        >>> import gmmjax as gj
        >>> wage = gj.Instrumented(
        ...     lambda p, d: d["lwage"] - p["const"] - p["educ"] * d["educ"],
        ...     ["1", "motheduc", "fatheduc"],
        ... )
        >>> mroz = gj.datasets.load("mroz")
        >>> result = gj.fit(wage, mroz, {"const": 0, "educ": 0}, missing="drop")
        >>> print(f"{result.params['educ']:.4f}")
        0.0501
    """

    residual: "MomentFunction | WholeSample"
    instruments: "Instruments | WholeSample"


class IndexEquation(Instrumented):
    """The moments z link(y, x'b), for data of the form `{"x": x, "y": y, "z": z}`.

    Each parameter is one element of b, in order. Knowing this keeps the traced program short
    however many columns there are, and lets linear equations with different columns share one
    program.
    """

    instrument_names: tuple[str, ...] = eqx.field(static=True)
    link: Callable[[Array, Array], Array] = eqx.field(static=True)

    @staticmethod
    def factors(
        theta: Array,
        x: Array,
        y: Array,
        z: Array,
        link: Callable[[Array, Array], Array] = operator.sub,
    ) -> list[Array]:
        return [link(y, x @ theta)[None], z]


class Absorbed(eqx.Module):
    """Moments from which fixed effects have been partialled out, at a cost of `count` degrees of
    freedom. Their instruments must be orthogonal to the fixed effects, or the standard errors would
    be wrong."""

    moments: Instrumented
    count: int


class Gradient(eqx.Module):
    """Moments that are the gradient of a loss in the free parameters, as `score` makes them."""

    loss: Callable[[Params, Observation], Array]


class WholeSample(eqx.Module):
    """A moment function that sees all observations at once.

    Use it for a recursion over time, or a fixed point that links observations. Do not estimate
    anything inside it, not even a mean: the standard errors would take that for a known number.

    Args:
        function: `(params, data)` to the n × m array of moments, or to a dict or list of arrays
            with n rows each.

    Example:
        >>> import gmmjax as gj, jax.numpy as jnp
        >>> ar1 = gj.WholeSample(lambda rho, y: y[:-1] * (y[1:] - rho * y[:-1]))
        >>> print(f"{gj.fit(ar1, jnp.array([4.0, 2.0, 1.5, 0.5]), 0.0).params:.3f}")
        0.528
    """

    function: Callable[..., PyTree]


def sees_whole_sample(moments: object) -> bool:
    """Whether the moment function, or its residual, is a `WholeSample` function."""
    function = moments.residual if isinstance(moments, Instrumented) else moments
    return isinstance(function, WholeSample)
