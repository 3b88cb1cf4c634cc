"""Weights and groups: one value a row, checked, and chunked as the rows are."""

from collections.abc import Sized
from typing import Any, NamedTuple

import numpy as np
from distributed import Future

from gpu_dbscanpp._algorithm.weights import Density, WeightScale, as_weights, density
from gpu_dbscanpp._inputs.device import to_host
from gpu_dbscanpp._inputs.groups import numbers_of
from gpu_dbscanpp.distributed._chunks import (
    Chunks,
    checked,
    delayed_blocks,
    from_blocks,
    is_collection,
    summarise,
)
from gpu_dbscanpp.distributed._dispatch import Dispatcher


class Weights(NamedTuple):
    blocks: list[Future]
    """The int64 weights of each nonempty chunk."""
    signed: bool
    """Whether any is negative."""


def load_density(
    dispatcher: Dispatcher, sample_weight: Any, chunks: Chunks, n_points: int, min_samples: int
) -> Density:
    """The condition for a core, with its weights as `Weights`. An index has at most `n_points`."""
    if sample_weight is None:
        return density(None, n_points, min_samples)
    if is_collection(sample_weight):
        values = _computed(dispatcher, "sample_weight", sample_weight)
        blocks = dispatcher.map(_check_weights, zip(values))
        sizes = _sizes(dispatcher, "sample_weight", blocks, chunks)
        blocks = _rechunked(dispatcher, blocks, sizes, chunks, np.float64)
    elif np.ndim(sample_weight := to_host(sample_weight)) == 0:
        weight = as_weights(sample_weight, 1)[0]
        blocks = dispatcher.map(np.full, [(chunk.size, weight) for chunk in chunks.nonempty])
    else:
        blocks = shared_by_chunk(dispatcher, as_weights(sample_weight, chunks.n), chunks)
    low, high = extremes(dispatcher, blocks)
    scale = WeightScale.fitting(low, high, n_points, min_samples)
    scaled = dispatcher.map(WeightScale.apply, [(scale, block) for block in blocks])
    return Density(scale.min_weight, Weights(scaled, low < 0))


def load_groups(dispatcher: Dispatcher, groups: Any, chunks: Chunks) -> list[Future]:
    """The group numbers of each nonempty chunk. The client holds each block's distinct keys."""
    if not is_collection(groups):
        return shared_by_chunk(dispatcher, numbers_of(groups, chunks.n), chunks)
    keys = _computed(dispatcher, "groups", groups)
    blocks = dispatcher.map(_check_groups, zip(keys))
    sizes = _sizes(dispatcher, "groups", blocks, chunks)
    distinct = dispatcher.gather(dispatcher.map(_distinct, zip(keys, blocks, strict=True)))
    every_key = [key for some in distinct for key in some]
    tables = np.split(numbers_of(every_key, len(every_key)), np.cumsum([*map(len, distinct)])[:-1])
    blocks = dispatcher.map(np.take, zip(map(dispatcher.share, tables), blocks, strict=True))
    return _rechunked(dispatcher, blocks, sizes, chunks, np.int64)


def shared_by_chunk(dispatcher: Dispatcher, values: np.ndarray, chunks: Chunks) -> list[Future]:
    return [dispatcher.share(values[c.start : c.start + c.size]) for c in chunks.nonempty]


def extremes(dispatcher: Dispatcher, blocks: list[Future]) -> tuple[float, float]:
    """The least and the greatest value."""
    ends = np.array(dispatcher.gather(dispatcher.map(_extremes, zip(blocks))))
    return float(ends.min()), float(ends.max())


def _computed(dispatcher: Dispatcher, name: str, column: Any) -> list[Future]:
    if column.ndim != 1:
        raise ValueError(f"{name} is {column.ndim}-D. Pass one value a row.")
    return dispatcher.compute(_on_host, delayed_blocks(column))


def _sizes(dispatcher: Dispatcher, name: str, blocks: list[Future], chunks: Chunks) -> list[int]:
    """Raises the first error that a check of the blocks found."""
    sizes = [summary.size for summary in summarise(dispatcher, blocks)]
    if sum(sizes) != chunks.n:
        raise ValueError(
            f"{name} has {sum(sizes)} values, but X has {chunks.n} rows. Pass one value a row."
        )
    return sizes


def _rechunked(
    dispatcher: Dispatcher, blocks: list[Future], sizes: list[int], chunks: Chunks, dtype: type
) -> list[Future]:
    nonempty = [(block, size) for block, size in zip(blocks, sizes, strict=True) if size]
    like_x = (tuple(chunk.size for chunk in chunks.nonempty),)
    column = from_blocks(nonempty, np.empty(0, dtype)).rechunk(like_x, method="tasks")
    return dispatcher.compute(np.asarray, column.to_delayed())


def _on_host(block: Any) -> np.ndarray:
    return to_host(block.to_numpy() if hasattr(block, "to_numpy") else block)


def _check_weights(block: Sized) -> object:
    return checked(lambda values: as_weights(values, len(values)), block)


def _check_groups(block: Sized) -> object:
    """Each row's place among the block's distinct keys."""

    def places(keys: Sized) -> np.ndarray:
        return np.unique(numbers_of(keys, len(keys)), return_inverse=True)[1]

    return checked(places, block) if len(block) else np.empty(0, np.int64)


def _distinct(keys: np.ndarray, places: np.ndarray) -> list[object]:
    return list(keys[np.unique(places, return_index=True)[1]])


def _extremes(values: np.ndarray) -> tuple[float, float]:
    return float(values.min()), float(values.max())
