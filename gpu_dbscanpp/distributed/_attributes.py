"""Fitted attributes whose data is on the workers, and is lost when their client closes."""

import uuid
from typing import Any, NoReturn

import dask.array as da
from dask.core import flatten
from distributed import futures_of, get_client


class WorkerArray:
    """A descriptor for a Dask array. Once its chunks are gone, computing it gives a clear error."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __set__(self, model: object, value: object) -> None:
        vars(model)[self._name] = value

    def __delete__(self, model: object) -> None:
        self.__get__(model)
        del vars(model)[self._name]

    def __get__(self, model: object, owner: type | None = None) -> Any:
        if model is None:
            return self
        if self._name not in vars(model):
            raise AttributeError(f"{type(model).__name__!r} object has no attribute {self._name!r}")
        array = vars(model)[self._name]
        if not isinstance(array, da.Array) or _exists(array):
            return array
        name = f"gone-{uuid.uuid4().hex}"
        graph = {(name, *key[1:]): (_fail, self._name) for key in flatten(array.__dask_keys__())}
        return da.Array(graph, name, array.chunks, array.dtype)


def _exists(array: da.Array) -> bool:
    futures = futures_of(array)
    if all(future.client for future in futures):
        return all(f.client.status == "running" and not f.cancelled() for f in futures)
    try:  # a pickle keeps only the keys, which last as long as the model that was pickled
        client = get_client()
    except ValueError:
        return False
    return client.asynchronous or {future.key for future in futures} <= client.who_has().keys()


def _fail(name: str) -> NoReturn:
    raise RuntimeError(
        f"{name} is gone. The workers hold it only while the fitted model and its Dask client both "
        "live, and a pickle does not carry it. Compute it, write it out or save the model before "
        "the client closes (or the task that fitted returns), or fit again."
    )
