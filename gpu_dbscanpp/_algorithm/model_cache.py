"""What a fitted model keeps from one query to the next, such as its index.

It is held here and not among the model's attributes, so no pickle, copy or file can contain it.
"""

import os
import threading
import weakref
from collections.abc import Callable
from typing import Any, TypeVar

T = TypeVar("T")


class _Cache:
    def __init__(self, model: object) -> None:
        key, caches = id(model), _caches  # the module's names may be gone when the model goes
        self.owner = weakref.ref(model, lambda _: caches.pop(key, None))
        self.lock = threading.RLock()
        self.values: dict[str, Any] = {}


_caches: dict[int, _Cache] = {}
"""By the id of each model, which need not be hashable."""
if hasattr(os, "register_at_fork"):  # a child has none of the threads that an index has started
    os.register_at_fork(after_in_child=_caches.clear)


class Caching:
    """For an estimator. Setting any attribute, as `set_params` does, drops its cache."""

    def _cached(self, method: Callable[[], T]) -> T:
        """The result of one of its own methods. That must not refer to the estimator."""
        cache = _caches.get(id(self)) or _caches.setdefault(id(self), _Cache(self))
        with cache.lock:
            if method.__name__ not in cache.values:
                cache.values[method.__name__] = method()
            return cache.values[method.__name__]

    def _drop_cache(self) -> None:
        """Call this after a change. A query that is under way keeps what it has."""
        _caches.pop(id(self), None)

    def __setattr__(self, name: str, value: object) -> None:
        super().__setattr__(name, value)
        self._drop_cache()
