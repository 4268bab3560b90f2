"""The user's parameter tree as a flat vector, with its fixed values and bounds."""

import functools
import itertools
import numbers
from collections.abc import Hashable, Iterable, Iterator, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef

from gmmjax._errors import InputError, listing
from gmmjax._inputs import columns, trees
from gmmjax._numerics.arrays import float_type, is_traced, namespace, replace
from gmmjax._tracing import compiling
from gmmjax._typing import AnyArray, Bounds, ByParameter, Params, PyTree

# Markers in `Layout.slots`. Stored results hold these strings.
_PARAMETER = "<parameter>"
_ARRAY = "<array>"


class Layout(eqx.Module):
    """How a tree of parameters maps to the vector that is reported, in the order of `names`,
    and to the shorter vector θ of those that are not fixed."""

    values: AnyArray  # the start, with the fixed values in place
    arrays: tuple[AnyArray, ...]  # a module's arrays that are not parameters
    structure: PyTreeDef = eqx.field(static=True)
    slots: tuple[object, ...] = eqx.field(static=True)  # each leaf: a marker, or a constant
    leaf_names: tuple[str, ...] = eqx.field(static=True)
    shapes: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    fixed: tuple[int, ...] = eqx.field(static=True, default=())

    @property
    def names(self) -> tuple[str, ...]:
        return _cached_names(self.leaf_names, self.shapes)

    @property
    def free(self) -> np.ndarray:
        """The positions of θ's elements in the reported vector."""
        return np.delete(np.arange(trees.offsets(self.shapes)[-1]), list(self.fixed))

    @property
    def free_names(self) -> list[str]:
        names = self.names
        return [names[i] for i in self.free]

    @property
    def start(self) -> Any:
        """The starting value of θ."""
        return self.values[self.free] if self.fixed else self.values

    @property
    def keys(self) -> list[Hashable]:
        """The keys of the dicts in the user's tree of parameters."""
        return trees.dict_keys(self._assemble(np.zeros(shape) for shape in self.shapes))

    def _assemble(self, parameters: Iterable[AnyArray]) -> Params:
        """Build the user's tree from its parameter leaves, restoring a module's other leaves."""
        sources = {_PARAMETER: iter(parameters), _ARRAY: iter(self.arrays)}
        leaves = [
            next(sources[s]) if isinstance(s, str) and s in sources else s for s in self.slots
        ]
        return jax.tree.unflatten(self.structure, leaves)

    def unflatten(self, vector: AnyArray) -> Params:
        """The tree for a vector in the order of `names`. Leading axes are kept."""
        return self._assemble(_split(vector, shapes=self.shapes))

    def params(self, theta: Array) -> Params:
        """The tree for θ. A leaf that is wholly fixed does not depend on θ at all, so the model
        need not be differentiable in it."""
        free, leaves = self.free, []
        edges = itertools.pairwise(trees.offsets(self.shapes))
        for (low, high), shape in zip(edges, self.shapes, strict=True):
            first, last = np.searchsorted(free, [low, high])
            leaf = theta[first:last]
            if last - first < high - low:
                leaf = jnp.asarray(self.values)[low:high]
                if last > first:
                    leaf = leaf.at[free[first:last] - low].set(theta[first:last])
            leaves.append(leaf.reshape(shape))
        return self._assemble(leaves)

    def entries(
        self, given: object, role: str, prefix: str = ""
    ) -> Iterator[tuple[list[int], PyTree]]:
        """The (positions, value) pairs of a dict keyed by parameter, which may be nested."""
        if not isinstance(given, Mapping):
            raise InputError(
                f"`{role}` takes a dict keyed by parameter: {listing(map(repr, self.names), 4)}."
            )
        for key, value in given.items():
            if isinstance(value, Mapping):
                yield from self.entries(value, role, f"{prefix}{key}.")
            else:
                name = f"{prefix}{key}" if prefix else key
                yield trees.positions(self.names, name, f"parameter in `{role}`"), value

    def assign(self, vector: AnyArray, where: list[int], value: PyTree, role: str) -> Any:
        """A copy of `vector` with `value` at the positions `where`."""
        xp = namespace((vector, value))
        value = xp.ravel(xp.asarray(value, dtype=float_type()))
        if len(value) not in (1, len(where)):
            raise InputError(
                f"`{role}` gives {len(value)} values for {listing(self.names[i] for i in where)}. "
                f"Give one value, or {len(where)}."
            )
        if xp is jnp:
            return jnp.asarray(vector).at[np.array(where)].set(value)
        vector = np.array(vector)
        vector[where] = value
        return vector


_cached_names = functools.lru_cache(maxsize=64)(trees.element_names)


@compiling.jit_with("shapes")
def _split(vector: Array, *, shapes: tuple[tuple[int, ...], ...]) -> list[Array]:
    pieces = jnp.split(vector, trees.offsets(shapes)[1:-1], axis=-1)
    return [x.reshape(vector.shape[:-1] + shape) for x, shape in zip(pieces, shapes, strict=True)]


def _is_vector(node: object) -> bool:
    """Whether a list or a series is one array of parameters, and not a container of several."""
    if columns.is_pandas(node, "Series") or columns.is_number_list(node):
        return True
    # `jit` turns a list of numbers into a list of scalar tracers.
    return isinstance(node, list) and bool(node) and all(getattr(x, "ndim", 1) == 0 for x in node)


def _numbers_to_floats(node: PyTree) -> PyTree:
    """Make every leaf a float array, except inside a module, whose other leaves are settings."""
    if isinstance(node, eqx.Module):
        return node
    if type(node) is dict or columns.is_pandas(node, "Series"):
        return {key: _numbers_to_floats(value) for key, value in node.items()}
    if not (_is_vector(node) or columns.is_leaf(node)):
        return jax.tree.map(_numbers_to_floats, node, is_leaf=lambda child: child is not node)
    xp = namespace(node)
    array = xp.asarray(node)
    if array.dtype.kind not in "biuf":
        raise InputError(f"`start` must hold real numbers, but it holds {node!r}.")
    return array.astype(float_type())


def _is_parameter(leaf: PyTree) -> bool:
    real = isinstance(leaf, numbers.Real) and not isinstance(leaf, numbers.Integral)
    return real or (eqx.is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.floating))


def _defensive_copy(array: AnyArray) -> AnyArray:
    """Copy a NumPy array, so that the caller's later changes do not reach it. JAX arrays are
    immutable."""
    return array.copy() if isinstance(array, np.ndarray) else array


def _slot(leaf: PyTree) -> object:
    """A leaf's entry in `Layout.slots`: a marker, or the leaf itself if it is a constant."""
    if _is_parameter(leaf):
        return _PARAMETER
    return _ARRAY if eqx.is_array(leaf) else leaf


def read(start: Params, fixed: ByParameter | None = None) -> Layout:
    """Read the arguments `start` and `fixed`."""
    leaves, names, structure = trees.flatten(_numbers_to_floats(start), "theta")
    parameter_leaves = [i for i, leaf in enumerate(leaves) if _is_parameter(leaf)]
    xp = namespace(leaves)
    parts = [xp.asarray(leaves[i], dtype=float_type()) for i in parameter_leaves]
    if not sum(part.size for part in parts):
        raise InputError("`start` holds no parameters. Give a starting value for each one.")
    layout = Layout(
        values=xp.concatenate([part.ravel() for part in parts]),
        arrays=tuple(
            _defensive_copy(x) for x in leaves if eqx.is_array(x) and not _is_parameter(x)
        ),
        structure=structure,
        slots=tuple(map(_slot, leaves)),
        leaf_names=tuple(names[i] for i in parameter_leaves),
        shapes=tuple(part.shape for part in parts),
    )
    values = layout.values
    fixed_positions: set[int] = set()
    for where, value in layout.entries({} if fixed is None else fixed, "fixed"):
        values = layout.assign(values, where, value, "fixed")
        fixed_positions.update(where)
    if not is_traced(values) and not np.isfinite(values).all():
        bad = listing(np.array(layout.names)[~np.isfinite(values)])
        raise InputError(f"The starting or fixed value of {bad} is not finite. Give a number.")
    return replace(layout, values=values, fixed=tuple(sorted(fixed_positions)))


def read_bounds(layout: Layout, bounds: Bounds) -> tuple[Any, Any]:
    """Lower and upper bounds on θ, from a dict of (low, high) pairs or one pair for each."""
    size = len(layout.values)
    if isinstance(bounds, list | tuple) and all(isinstance(b, list | tuple) for b in bounds):
        if len(bounds) != size:
            raise InputError(f"`bounds` has {len(bounds)} pairs for {size} parameters.")
        bounds = dict(zip(layout.names, bounds, strict=True))
    limits: list[AnyArray] = [
        np.full(size, -np.inf, float_type()),
        np.full(size, np.inf, float_type()),
    ]
    for where, pair in layout.entries(bounds, "bounds"):
        if not hasattr(pair, "__len__") or len(pair) != 2:
            raise InputError(
                f"The bounds of {layout.names[where[0]]} must be a pair (low, high), with None "
                f"for no limit, but they are {pair!r}."
            )
        for side, value in enumerate(pair):
            if value is not None:
                limits[side] = layout.assign(limits[side], where, value, "bounds")
    lower, upper = limits
    if not is_traced((limits, layout.values)):
        for name, low, value, high in zip(layout.names, lower, layout.values, upper, strict=True):
            if not low < high:
                raise InputError(
                    f"The bounds of {name} are ({low:g}, {high:g}), but the lower one must be "
                    "smaller. To hold a parameter at one value, use `fixed`."
                )
            if not low <= value <= high:
                raise InputError(
                    f"{name} starts at {value:g}, outside its bounds ({low:g}, {high:g}). "
                    "Move the start inside them, or widen them."
                )
    return lower[layout.free], upper[layout.free]
