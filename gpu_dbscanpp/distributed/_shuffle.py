"""Send parcels from many tasks to many others, through Dask's peer-to-peer shuffle.

That shuffle needs tasks only at its two ends, buffers on disk, and starts again if a worker is
lost. It moves data frames, so each parcel travels as one cell: the cost is then a few copies of its
bytes, with no sort of its rows.
"""

import pickle
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from dask import delayed
from distributed import Future

from gpu_dbscanpp._extras import import_extra
from gpu_dbscanpp.distributed._dispatch import Dispatcher

Parcels = Iterable[tuple[int, Any]]
"""Each with the number of its target."""


def shuffle(
    dispatcher: Dispatcher,
    send: Callable[..., Parcels],
    calls: Sequence[tuple],
    receive: Callable[[list], Any],
    targets: int,
) -> list[Future]:
    """For each target, `receive` of the parcels that `send(*call)` has for it, in call order."""
    frames = import_extra("dask.dataframe", "dask", "Exact DBSCAN on Dask")
    packed = [delayed(_pack)(number, send, *call) for number, call in enumerate(calls)]
    frame = frames.from_delayed(packed, _pack(0, list), verify_meta=False)
    moved = frame.set_index("target", divisions=list(range(targets + 1)), shuffle_method="p2p")
    blocks = moved.to_delayed()
    assert len(blocks) == targets, "a frame keeps the divisions that it was given"
    return dispatcher.compute(_unpack, blocks, receive)


def _pack(number: int, send: Callable[..., Parcels], *arguments: Any) -> Any:
    import pandas as pd
    import pyarrow as pa

    targets, cells = [], []
    for target, parcel in send(*arguments):
        targets.append(target)
        cells.append(pickle.dumps(parcel, 5))
    cargo = pd.arrays.ArrowExtensionArray(pa.array(cells, pa.large_binary()))
    return pd.DataFrame(
        {"target": pd.Series(targets, dtype="int64"), "call": number, "cargo": cargo}
    )


def _unpack(receive: Callable[[list], Any], frame: Any) -> Any:
    import pyarrow as pa

    cells = pa.array(frame["cargo"].array)
    order = frame["call"].to_numpy().argsort().tolist()
    return receive([pickle.loads(cells[at].as_buffer()) for at in order])
