"""A list of tables with the same columns, which is usually one table in chunks.

It is also a valid pytree, in which row i of every table belongs to observation i. So it is refused
only when that reading fails, as it does when the moment function asks for a column by name.
"""

from typing import Any

import jax

from gmmjax._errors import InputError
from gmmjax._inputs.non_data import JOIN_CHUNKS


def error() -> InputError:
    return InputError(
        f"`data` holds tables with the same columns, which look like chunks of one. {JOIN_CHUNKS}"
    )


class _RefusesNames:
    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str | list):
            raise error()
        return super().__getitem__(key)  # type: ignore[misc]


class _List(_RefusesNames, list[Any]):
    pass


class _Tuple(_RefusesNames, tuple[Any, ...]):
    pass


jax.tree_util.register_pytree_node(_List, lambda rows: (rows, None), lambda _, rows: _List(rows))
jax.tree_util.register_pytree_node(_Tuple, lambda rows: (rows, None), lambda _, rows: _Tuple(rows))


def refusing_names(observation: Any) -> Any:
    """The same list or tuple, which explains the mistake if it is indexed by a column's name."""
    if type(observation) is list:
        return _List(observation)
    if type(observation) is tuple:
        return _Tuple(observation)
    return observation
