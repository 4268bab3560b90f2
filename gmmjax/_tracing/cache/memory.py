"""Caches in memory that have a bound, and that `jax.clear_caches()` empties."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

from jax.extend.backend import register_backend_cache

_Item = TypeVar("_Item")


class Recent(Generic[_Item]):
    """The items that were used last, as many as have a total size within the limit."""

    def __init__(self, limit: int, size: Callable[[_Item], int] = lambda item: 1) -> None:
        self._limit, self._size = limit, size
        self._items: OrderedDict[Hashable, _Item] = OrderedDict()
        self._lock = threading.Lock()
        register_backend_cache(self, "gmmjax")

    def get(self, key: Hashable, make: Callable[[], _Item]) -> _Item:
        with self._lock:
            if key in self._items:
                self._items.move_to_end(key)
                return self._items[key]
        item = make()  # which may take long, and may use this cache
        with self._lock:
            self._items[key] = item
            total = sum(map(self._size, self._items.values()))
            while total > self._limit and len(self._items) > 1:
                total -= self._size(self._items.popitem(last=False)[1])
        return item

    def cache_clear(self) -> None:
        with self._lock:
            self._items.clear()

    def cache_keys(self) -> list[Hashable]:
        return list(self._items)

    def cache_info(self) -> int:
        return len(self._items)
