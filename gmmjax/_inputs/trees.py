"""Pytrees flattened in the user's order of keys, with a name for every number."""

import math
from collections.abc import Hashable, Sequence

import jax
import numpy as np
from jax.tree_util import DictKey, GetAttrKey, KeyPath, PyTreeDef

from gmmjax._errors import unknown
from gmmjax._typing import PyTree


@jax.tree_util.register_pytree_with_keys_class
class _Unsorted:
    """Stands in for a dict while flattening, because JAX sorts a dict's keys."""

    def __init__(self, items: dict[Hashable, PyTree]) -> None:
        self.items = items

    def tree_flatten_with_keys(self) -> tuple[list[tuple[DictKey, PyTree]], tuple[Hashable, ...]]:
        return [(DictKey(key), value) for key, value in self.items.items()], tuple(self.items)

    @classmethod
    def tree_unflatten(cls, keys: Sequence[Hashable], values: Sequence[PyTree]) -> PyTree:
        return dict(zip(keys, values, strict=True))


def _unsorted(tree: PyTree) -> PyTree:
    def convert(node: PyTree) -> PyTree:
        if type(node) is not dict:
            return node
        return _Unsorted({key: _unsorted(value) for key, value in node.items()})

    return jax.tree.map(convert, tree, is_leaf=lambda node: type(node) is dict)


def _path_name(path: KeyPath, default: str) -> str:
    name = ""
    for key in path:
        if isinstance(key, DictKey | GetAttrKey):
            name += ("." if name else "") + str(key.key if isinstance(key, DictKey) else key.name)
        else:
            name = f"{name or default}[{getattr(key, 'idx', getattr(key, 'key', key))}]"
    return name or default


def flatten(tree: PyTree, default: str) -> tuple[list[PyTree], list[str], PyTreeDef]:
    """The leaves, their names and the structure. `default` names what has no key."""
    leaves, structure = jax.tree.flatten_with_path(_unsorted(tree))
    names = [_path_name(path, default) for path, _ in leaves]
    return [leaf for _, leaf in leaves], names, structure


def dict_keys(tree: PyTree) -> list[Hashable]:
    """The keys of all the dicts in a tree, at every depth."""
    paths = (path for path, _ in jax.tree.leaves_with_path(_unsorted(tree)))
    keys = (step.key for path in paths for step in path if isinstance(step, DictKey))
    return list(dict.fromkeys(keys))


def element_names(names: Sequence[str], shapes: Sequence[tuple[int, ...]]) -> tuple[str, ...]:
    """A name for each number: `b` for a scalar, and `b[0]`, `b[1]` or `b[0,1]` for the elements of
    an array."""
    return tuple(
        f"{name}[{','.join(map(str, index))}]" if shape else name
        for name, shape in zip(names, shapes, strict=True)
        for index in np.ndindex(*shape)
    )


def offsets(shapes: Sequence[tuple[int, ...]]) -> list[int]:
    """Where each array starts in the flat vector, and where the last one ends."""
    return np.cumsum([0, *map(math.prod, shapes)]).tolist()


def positions(names: Sequence[str], key: object, kind: str) -> list[int]:
    """The elements that a name, the name of a whole array or branch, or an index refers to."""
    if str(key) in names:
        return [list(names).index(str(key))]
    if isinstance(key, int | np.integer) and -len(names) <= key < len(names):
        return [int(key) % len(names)]
    prefixes = (f"{key}[", f"{key}.", f"{key}:")
    members = [i for i, name in enumerate(names) if name.startswith(prefixes)]
    if not members:
        raise unknown(kind, key, names)
    return members
