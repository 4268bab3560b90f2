"""Correct the derivative of a function of the parameters where JAX's is plainly wrong.

JAX differentiates a bisection, or anything else that reaches its answer through comparisons, as if
each comparison stayed as it is. The result is often zero. Moments have a test for that in the fit.
This is the one for a constraint, a hypothesis or a function for the delta method.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

from gmmjax._numerics.differences import value_and_jacobian
from gmmjax._numerics.rules import batched_with, custom_jvp
from gmmjax._tracing.programs import Code, Program

# Two slopes that differ by less than this share agree. It leaves room for a solver's tolerance.
_AGREEMENT = 0.01


def _agree(slope: Array, other: Array) -> Array:
    return jnp.abs(slope - other) <= _AGREEMENT * jnp.abs(other)


def with_checked_derivative(program: Program) -> Program:
    """The program of θ alone, with differences in place of each derivative that contradicts them.

    Differences count only if two lengths of step give the same, so a nearby jump changes nothing.
    """
    run, (output,) = program.code.run, program.code.outputs

    @custom_jvp
    def correction(constants: Sequence[Array], theta: Array) -> Array:
        """Zero, with the derivative that JAX's lacks."""
        return batched_with(jnp.zeros(output.shape, output.dtype), (constants, theta))

    def rule(
        primals: tuple[Sequence[Array], Array], tangents: tuple[object, Array]
    ) -> tuple[Array, Array]:
        constants, theta = lax.stop_gradient(primals)

        def function(theta: Array) -> list[Array]:
            return run(*constants, theta)

        (automatic,) = jax.jacfwd(function)(theta)
        near, far = (value_and_jacobian(function, theta, stretch)[1][0] for stretch in (1, 2))
        is_wrong = _agree(far, near) & ~_agree(automatic, near) & (near != 0)
        return correction(*primals), jnp.where(is_wrong, near - automatic, 0) @ tangents[1]

    correction.defjvp(rule)

    def corrected(*args: Array) -> list[Array]:
        return [run(*args)[0] + correction(args[:-1], args[-1])]

    return Program(program.constants, Code(program.code.jaxpr, corrected, program.code.rules))
