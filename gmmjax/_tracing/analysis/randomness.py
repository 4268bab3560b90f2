"""Read from a program how it draws random numbers."""

import jax
from jax.extend import core

from gmmjax._tracing.jaxprs import AnyJaxpr, opened
from gmmjax._tracing.programs import Program

# Under `vmap`, JAX draws every lane of these generators from the first lane's key.
_SHARED_BY_LANES = ("key<rbg>", "key<urbg>")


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
    jaxpr = opened(jaxpr)
    made = [variable for equation in jaxpr.eqns for variable in equation.outvars]
    dtypes = {getattr(variable.aval, "dtype", bool) for variable in (*jaxpr.invars, *made)}
    generators = {str(x) for x in dtypes if jax.dtypes.issubdtype(x, jax.dtypes.prng_key)}
    if generators.intersection(_SHARED_BY_LANES):
        return True
    return any(map(changes_under_vmap, core.subjaxprs(jaxpr)))
