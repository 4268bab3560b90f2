"""Work under `jax.set_mesh`, and with arrays that live on a mesh.

Explicit axes, which are JAX's default, would have to be named in every sum over rows. So the engine
runs with automatic ones, and leaves the sharding to the compiler.
"""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array
from jax.extend import core
from jax.sharding import AbstractMesh

from gmmjax._tracing.jaxprs import AnyJaxpr, Atom, inner_jaxpr
from gmmjax._tracing.keys import as_numpy
from gmmjax._tracing.transforms.rewriting import calling, rewritten
from gmmjax._typing import PyTree

_NO_MESH = AbstractMesh((), ())
_PLACING = ("reshard", "sharding_constraint")  # operations that change no value


def without_mesh() -> contextlib.AbstractContextManager[object]:
    """For a direct call that chooses its own devices."""
    is_set = not jax.sharding.get_abstract_mesh().empty
    return jax.set_mesh(None) if is_set else contextlib.nullcontext()


def without_explicit_axes() -> contextlib.AbstractContextManager[object]:
    """An operation that is traced inside can later be run under any mesh."""
    if jax.sharding.get_abstract_mesh().explicit_axes:
        return jax.sharding.use_abstract_mesh(_NO_MESH)
    return contextlib.nullcontext()


def with_automatic_axes(function: Callable[..., PyTree], arrays: Sequence[Array]) -> PyTree:
    """Call a function. If there were explicit axes, every device gets the whole result."""
    meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(x).sharding.mesh for x in arrays)]
    explicit = [mesh for mesh in meshes if mesh.explicit_axes]
    if not explicit:
        return function(*arrays)
    with jax.sharding.use_abstract_mesh(explicit[0]):
        return jax.sharding.auto_axes(function, out_sharding=jax.P())(*arrays)


def _is_on_mesh(value: object) -> bool:
    """For an array, or the type of one."""
    sharding = getattr(jax.typeof(value) if isinstance(value, Array) else value, "sharding", None)
    return isinstance(sharding, jax.NamedSharding) and not sharding.mesh.empty


def on_one_device(array: Array) -> Array:
    """The same values, on the default device."""
    if not _is_on_mesh(array):
        return array
    plain = jax.device_put(as_numpy(array))
    if jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        return jax.random.wrap_key_data(plain, impl=jax.random.key_impl(array))
    return plain


def _off_mesh(jaxpr: core.Jaxpr) -> core.Jaxpr:
    @functools.cache
    def variable(old: Any) -> core.Var:
        is_changed = _is_on_mesh(old.aval) and old not in jaxpr.constvars
        return core.Var(old.aval.update(sharding=None)) if is_changed else old

    def atoms(old: Sequence[Any]) -> list[Any]:
        def literal(x: Any) -> Atom:
            return core.Literal(x.val, x.aval.update(sharding=None)) if _is_on_mesh(x.aval) else x

        return [literal(x) if isinstance(x, core.Literal) else variable(x) for x in old]

    def operation(old: core.JaxprEqn) -> core.JaxprEqn:
        params = {k: None if isinstance(x, jax.NamedSharding) else x for k, x in old.params.items()}
        with old.ctx.manager, jax.sharding.use_abstract_mesh(_NO_MESH):
            context = type(old.ctx)()
        new = old.replace(
            invars=atoms(old.invars), outvars=atoms(old.outvars), params=params, ctx=context
        )
        return calling(lambda x: x, new) if old.primitive.name in _PLACING else new

    return jaxpr.replace(
        invars=atoms(jaxpr.invars),
        outvars=atoms(jaxpr.outvars),
        eqns=list(map(operation, jaxpr.eqns)),
    )


def _mentions_mesh(jaxpr: AnyJaxpr) -> bool:
    return any(
        any(_is_on_mesh(x.aval) for x in (*equation.invars, *equation.outvars))
        or any(map(_mentions_mesh, core.jaxprs_in_params(equation.params)))
        for equation in inner_jaxpr(jaxpr).eqns
    )


def for_one_device(jaxpr: core.Jaxpr) -> core.Jaxpr:
    """An array that was made under a mesh has it in its type, as has all that is computed from it.
    This is the same function without any. It must not be differentiated afterwards."""
    return rewritten(jaxpr, _off_mesh) if _mentions_mesh(jaxpr) else jaxpr
