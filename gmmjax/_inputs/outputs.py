"""What a user's function returns, as one named vector."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from gmmjax._errors import InputError, listing
from gmmjax._inputs import trees
from gmmjax._inputs.row import join
from gmmjax._numerics.arrays import float_type
from gmmjax._typing import AnyArray, Instruments, Observation, PyTree


class NamedVector(eqx.Module):
    """A vector whose elements already have names. It stands in for a dict, which would add a slice
    to the trace for each element."""

    values: AnyArray
    names: tuple[str, ...] = eqx.field(static=True)


def as_vector(tree: PyTree, default: str, leading: int = 0) -> tuple[Array, tuple[str, ...]]:
    """Join the leaves along their last axis, keeping `leading` axes, and name the elements."""
    if isinstance(tree, NamedVector):
        return jnp.asarray(tree.values), tree.names
    leaves, names, _ = trees.flatten(tree, default)
    if not leaves:
        raise InputError("The function returned nothing. Check that it ends with `return`.")
    arrays = [jnp.asarray(leaf) for leaf in leaves]
    if any(jnp.iscomplexobj(array) for array in arrays):
        raise InputError(
            "The function returned complex numbers. Return their real and imaginary parts as "
            "separate elements, as in [z.real, z.imag]."
        )
    leading_shapes = {array.shape[:leading] for array in arrays}
    if len(leading_shapes) > 1 or any(array.ndim < leading for array in arrays):
        raise InputError(
            "A WholeSample function must return arrays with one row for each observation, but "
            f"their shapes are {listing(array.shape for array in arrays)}. Do not average them."
        )
    flat = [array.reshape((*array.shape[:leading], -1)) for array in arrays]
    labels = trees.element_names(names, [array.shape[leading:] for array in arrays])
    return jnp.concatenate(flat, axis=-1, dtype=float_type()), labels


class MomentFactors(NamedTuple):
    """Moment j is `residuals[equation[j]] * instruments[j]`."""

    residuals: Array
    instruments: Array
    equation: tuple[int, ...]
    names: tuple[str, ...]


def _are_column_names(instruments: Sequence[PyTree]) -> bool:
    return not any(isinstance(name, list) or callable(name) for name in instruments)


def _instrument(name: str | int, observation: Observation) -> Array | float:
    """One instrument by name. "1" is a constant, unless a column has that name."""
    is_constant = name in ("1", 1) and name not in observation
    return 1.0 if is_constant else observation[name]


def evaluate_instruments(instruments: Instruments, observation: Observation) -> PyTree:
    """Evaluate a function, a list of column names, or a list or dict of those."""
    if callable(instruments):
        return instruments(observation)
    if isinstance(instruments, str):
        instruments = [instruments]
    if isinstance(instruments, Array) or getattr(instruments, "dtype", "O") == np.dtype(float):
        raise InputError(
            "`instruments` takes column names or a function of the observation, not an array. "
            'Put the array in `data` and pass, say, `lambda d: d["z"]`.'
        )
    if isinstance(instruments, Mapping):
        return {key: evaluate_instruments(value, observation) for key, value in instruments.items()}
    if not _are_column_names(instruments):
        return [evaluate_instruments(value, observation) for value in instruments]
    if not isinstance(observation, Mapping):
        raise InputError("The data has no named columns. Pass `instruments` as a function.")
    if not len(instruments):
        raise InputError("`instruments` is empty. Name at least one column.")
    parts = [_instrument(name, observation) for name in instruments]
    names = trees.element_names(list(map(str, instruments)), list(map(jnp.shape, parts)))
    flat = [jnp.ravel(part) if jnp.ndim(part) > 1 else part for part in parts]
    return NamedVector(join(*flat).astype(float_type()), names)


def _pair_equations(residual: PyTree, instruments: PyTree) -> Sequence[tuple[str, PyTree, PyTree]]:
    """Match residuals with their instruments, as (name, residual, instruments) for each group of
    equations."""
    both = (residual, instruments)
    if not all(isinstance(x, list | tuple | dict) for x in both):
        return [("u", residual, instruments)]
    are_dicts = [isinstance(x, dict) for x in both]
    if all(are_dicts) and set(residual) == set(instruments):
        return [(str(key), residual[key], instruments[key]) for key in residual]
    if not any(are_dicts) and len(residual) == len(instruments):
        return [(f"u[{i}]", u, z) for i, (u, z) in enumerate(zip(*both, strict=True))]

    def describe(x: PyTree) -> str:
        return f"keys {listing(x)}" if isinstance(x, Mapping) else f"{len(x)} entries"

    raise InputError(
        f"The residual has {describe(residual)} and the instruments have {describe(instruments)}. "
        "Give each equation its own entry in both, or return one array of instruments for all."
    )


def as_equations(
    residual: PyTree, instruments: Instruments, observation: Observation
) -> MomentFactors:
    """Evaluate the instruments, and pair them with the residuals as named moments."""
    residuals: list[Array] = []
    expanded: list[Array] = []
    equation: list[int] = []
    names: list[tuple[str, str]] = []
    for label, u, z in _pair_equations(residual, evaluate_instruments(instruments, observation)):
        u, u_names = as_vector(u, label)
        z, z_names = as_vector(z, "z")
        residuals.append(u)
        for u_name in u_names:
            equation += [len(expanded)] * len(z_names)
            expanded.append(z)
            names += [(u_name, z_name) for z_name in z_names]
    has_several = len(expanded) > 1
    return MomentFactors(
        residuals=jnp.concatenate(residuals),
        instruments=jnp.concatenate(expanded),
        equation=tuple(equation),
        names=tuple(f"{u}:{z}" if has_several else z for u, z in names),
    )
