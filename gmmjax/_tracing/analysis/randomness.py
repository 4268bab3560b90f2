"""Read from a program how it draws random numbers."""

import jax

from gmmjax._tracing.jaxprs import AnyJaxpr, all_equations
from gmmjax._tracing.programs import Program

# Under `vmap`, JAX draws every lane of its `rbg` generators from the first lane's key. Only this
# one is known to give each lane the numbers of its own key.
_SAME_IN_EVERY_LANE = "key<fry>"


def reads_key(program: Program) -> bool:
    """Whether a program from `trace`, which has no idle operation, reads its first argument."""
    jaxpr = program.code.jaxpr
    key = jaxpr.invars[len(program.constants)]
    operands = [atom for equation in jaxpr.eqns for atom in equation.invars]
    return any(atom is key for atom in (*operands, *jaxpr.outvars))


def has_stable_prefixes(key: jax.Array) -> bool:
    """Whether the first numbers that a key gives are the same however many are drawn."""
    is_threefry = str(jax.random.key_impl(key)) == "threefry2x32"
    return is_threefry and jax.config.values["jax_threefry_partitionable"]


def changes_under_vmap(jaxpr: AnyJaxpr) -> bool:
    """Whether a lane of a `vmap` may draw other numbers than its key gives by itself."""
    for equation in all_equations(jaxpr):
        if equation.primitive.name == "rng_bit_generator":
            return True
        dtypes = {getattr(x.aval, "dtype", bool) for x in (*equation.invars, *equation.outvars)}
        generators = {str(x) for x in dtypes if jax.dtypes.issubdtype(x, jax.dtypes.prng_key)}
        if generators - {_SAME_IN_EVERY_LANE}:
            return True
    return False
