"""Attach derivatives to values that were found without them.

Solvers run on `stop_gradient` inputs. The functions here return their answers unchanged and
supply derivatives of every order, in either mode, at a cost that does not depend on how many
steps the solver took. They cost nothing unless a derivative is asked for.
"""

import functools
from collections.abc import Callable
from typing import TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from gmmjax._numerics.arrays import matmul, matvec, vecmat
from gmmjax._numerics.linalg import inverse
from gmmjax._numerics.precision import precise
from gmmjax._numerics.rules import protected
from gmmjax._typing import PyTree

T = TypeVar("T")
_Equations: TypeAlias = Callable[[PyTree, PyTree], PyTree]
_Frame: TypeAlias = Callable[[PyTree, PyTree], Array | None]

_identity = protected(lambda tree: tree)


def _tangent(function: Callable[[PyTree], T], args: PyTree, tangents: PyTree, like: T) -> T:
    """The directional derivative, with zeros in place of the `None` that Equinox gives."""
    if not jax.tree.leaves(tangents):
        return jax.tree.map(jnp.zeros_like, like)
    _, out = eqx.filter_jvp(function, (args,), (tangents,))
    return jax.tree.map(lambda x, t: jnp.zeros_like(x) if t is None else t, like, out)


@eqx.filter_custom_jvp
def _root(root: PyTree, args: PyTree, *, equations: _Equations, frame: _Frame | None) -> PyTree:
    return _identity(root)


@_root.def_jvp
@precise
def _root_jvp(
    primals: PyTree, tangents: PyTree, *, equations: _Equations, frame: _Frame | None
) -> PyTree:
    root, args = implicit_root(equations, *primals, frame=frame), primals[1]
    flat, unravel = ravel_pytree(root)

    def residual(x: Array, args: PyTree) -> Array:
        return ravel_pytree(equations(unravel(x), args))[0]

    in_args = _tangent(lambda args: residual(flat, args), args, tangents[1], flat)
    axes = None if frame is None else frame(*jax.lax.stop_gradient((root, args)))
    if axes is None:
        return root, unravel(-matvec(inverse(jax.jacfwd(residual)(flat, args)), in_args))

    def along(axis: Array) -> Array:
        return jax.jvp(lambda x: residual(x, args), (flat,), (axis,))[1]

    slopes = matmul(axes.T, jax.vmap(along, 1, 1)(axes))
    return root, unravel(-matvec(axes, matvec(inverse(slopes), vecmat(in_args, axes))))


def implicit_root(
    equations: Callable[[T, PyTree], PyTree], root: T, args: PyTree, *, frame: _Frame | None = None
) -> T:
    """`root`, differentiated as the solution x of `equations(x, args) = 0`.

    Args:
        frame: From the root and the arguments to a matrix F, or to `None`. The Jacobian J of the
            equations is then formed and inverted as F'JF, which should be better conditioned.
    """
    return protected(functools.partial(_root, equations=equations, frame=frame))(
        jax.lax.stop_gradient(root), args
    )


@eqx.filter_custom_jvp
def _known(value: PyTree, args: PyTree, *, function: Callable[[PyTree], PyTree]) -> PyTree:
    return _identity(value)


@_known.def_jvp
@precise
def _known_jvp(
    primals: PyTree, tangents: PyTree, *, function: Callable[[PyTree], PyTree]
) -> PyTree:
    value = known_value(function, *primals)
    return value, _tangent(function, primals[1], tangents[1], value)


def known_value(function: Callable[[PyTree], T], value: T, args: PyTree) -> T:
    """`value`, which equals `function(args)`, differentiated as that function."""
    return protected(functools.partial(_known, function=function))(
        jax.lax.stop_gradient(value), args
    )


@jax.custom_jvp
def _scale_derivative(x: Array, factor: Array) -> Array:
    """x itself, with its derivative multiplied by `factor`."""
    # Reading `factor` makes `vmap` batch the value whenever it batches the derivative.
    return jnp.where(factor == 1, x, x)


@_scale_derivative.defjvp
def _scale_derivative_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    return _scale_derivative(*primals), tangents[0] * primals[1]


def replaced_if(condition: Array, values: T, tree: T) -> T:
    """`values` if the condition holds, with NaN derivatives, and otherwise `tree`."""

    def one(value: Array, original: Array) -> Array:
        if not jnp.issubdtype(original.dtype, jnp.floating):
            return jnp.where(condition, value, original)
        # Both calls are needed: `where` drops the NaN of the first in forward mode, and of the
        # second in reverse mode.
        chosen = jnp.where(condition, value, valid_if(~condition, original, keep_values=True))
        return valid_if(~condition, chosen, keep_values=True)

    return jax.tree.map(one, values, tree)


def valid_if(ok: Array, tree: T, *, keep_values: bool = False) -> T:
    """`tree` if `ok`. Otherwise its derivatives are NaN, as are its values unless `keep_values`."""
    factor = jnp.where(ok, 1.0, jnp.nan)
    return jax.tree.map(lambda x: _scale_derivative(x, factor) if keep_values else x * factor, tree)
