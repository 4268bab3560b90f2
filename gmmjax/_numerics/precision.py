"""Matrix products at the full precision of their type.

By default a GPU rounds the factors of a float32 product to ten bits, which leaves a Gram matrix
three digits and a test of convergence none.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
import numpy as np

from gmmjax._numerics.arrays import float_type

_Arguments = ParamSpec("_Arguments")
_Output = TypeVar("_Output")


def full_precision() -> contextlib.AbstractContextManager[object]:
    """Give full precision to the products traced inside the block. Float64 ones always have it."""
    if float_type() == np.float64:
        return contextlib.nullcontext()
    return jax.default_matmul_precision("highest")


def precise(function: Callable[_Arguments, _Output]) -> Callable[_Arguments, _Output]:
    """Decorate a function to run under `full_precision`."""

    @functools.wraps(function)
    def call(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Output:
        with full_precision():
            return function(*args, **kwargs)

    return call
