"""One observation of a table, as a moment function sees it."""

from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from gmmjax._errors import InputError, unknown
from gmmjax._inputs import columns
from gmmjax._tracing.retracing import reusing_engine_traces

_Static = tuple[tuple[Hashable, ...], bool, tuple[Hashable, ...]]


@jax.jit
def _joined(*parts: ArrayLike) -> Array:
    return jnp.hstack(parts)


def join(*parts: ArrayLike) -> Array:
    """Scalars and vectors as one vector. This is traced once, and not again in each fit."""
    with reusing_engine_traces():
        return _joined(*parts)


@jax.tree_util.register_pytree_node_class
class Row(dict[Hashable, Array]):
    """What a moment function sees of a table: `d["x"]` is a column, `d[["x", "z"]]` several."""

    def __init__(
        self,
        items: Iterable[tuple[Hashable, Array]],
        whole: bool = False,
        repeated: tuple[Hashable, ...] = (),
    ) -> None:
        super().__init__(items)
        self._whole, self._repeated = whole, repeated

    def __getitem__(self, name: Any) -> Array:
        if isinstance(name, list | np.ndarray) or columns.is_pandas(name, "Index"):
            parts = [self[one] for one in name]
            if not parts:
                first = next(iter(self.values()))
                return jnp.zeros((len(first), 0) if self._whole else 0)
            return jnp.column_stack(parts) if self._whole else join(*parts)
        if name in self._repeated:
            raise repeated_name_error(name)
        if name not in self:
            raise unknown("column", name, self)
        return super().__getitem__(name)

    def as_one(self) -> "Row":
        """The same columns as one observation, for a table that `vmap` has split into rows."""
        return Row(self.items(), False, self._repeated)

    def tree_flatten(self) -> tuple[tuple[Array, ...], _Static]:
        return tuple(self.values()), (tuple(self), self._whole, self._repeated)

    @classmethod
    def tree_unflatten(cls, static: _Static, values: Sequence[Array]) -> "Row":
        names, whole, repeated = static
        return cls(zip(names, values, strict=True), whole, repeated)


def repeated_name_error(name: Hashable) -> InputError:
    return InputError(f"The table has more than one column named {name!r}. Rename or drop one.")
