"""An all-to-all exchange of Python objects, through Dask's shuffle of data frames.

Each message is pickled into the cells of a few rows, so the shuffle sorts only those rows, however
large the message is.
"""

import pickle
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, TypeVar

import numpy as np
from dask import delayed
from distributed import Future

from gpu_dbscanpp._extras import import_extra
from gpu_dbscanpp.distributed._dispatch import Dispatcher

if TYPE_CHECKING:
    import pandas as pd

T = TypeVar("T")

_FEW = 32
"""Up to so many senders and targets, Dask has a task for each pair, and copies no message within a
worker. Beyond it, its peer-to-peer shuffle needs tasks only at the ends, and buffers on disk."""


def shuffle(
    dispatcher: Dispatcher,
    send: Callable[..., Iterable[tuple[int, T]]],
    calls: Sequence[tuple],
    receive: Callable[[list[T]], object],
    targets: int,
) -> list[Future]:
    """`receive` each target's messages, in call order. `send(*call)` yields (target, message)."""
    frames = import_extra("dask.dataframe", "dask", "Exact DBSCAN on Dask")
    method = "tasks" if max(len(calls), targets) <= _FEW else "p2p"
    packed = [delayed(_pack)(method, number, send, *call) for number, call in enumerate(calls)]
    # Dask would turn a column that is declared to hold objects into text.
    frame = frames.from_delayed(packed, _pack("p2p", 0, list), verify_meta=False)
    # For fewer outputs than inputs, tasks would first join the inputs, which moves the data twice.
    outputs = max(targets, len(calls)) if method == "tasks" else targets
    moved = frame.set_index("target", divisions=list(range(outputs + 1)), shuffle_method=method)
    blocks = moved.to_delayed()
    assert len(blocks) == outputs, "a frame keeps the divisions that it was given"
    return dispatcher.compute(_unpack, blocks[:targets], receive)


def _pack(method: str, number: int, send: Callable, *arguments: object) -> "pd.DataFrame":
    """A row for each message's pickle, and after it one for each of its arrays, all as bytes."""
    import pandas as pd
    import pyarrow as pa

    pa.default_memory_pool().release_unused()
    targets: list[int] = []
    places: list[int] = []
    cells: list[np.ndarray] = []
    for target, message in send(*arguments):
        arrays: list[pickle.PickleBuffer] = []
        head = pickle.dumps(message, 5, buffer_callback=arrays.append)
        cells += [np.frombuffer(head, np.uint8), *(np.asarray(array.raw()) for array in arrays)]
        targets += [target] * (1 + len(arrays))
        places += range(1 + len(arrays))
    payload = np.fromiter(cells, object, len(cells))
    if method == "p2p":  # which carries only Arrow's types
        ends = np.cumsum([0, *map(len, cells)], dtype=np.int64)
        buffers = [None, pa.py_buffer(ends), pa.py_buffer(np.concatenate(cells or [ends[:0]]))]
        binary = pa.Array.from_buffers(pa.large_binary(), len(cells), buffers)
        payload = pd.arrays.ArrowExtensionArray(binary)
    columns = {"target": targets, "call": [number] * len(cells), "place": places}
    return pd.DataFrame(columns, dtype="int64").assign(payload=payload)


def _unpack(receive: Callable[[list], T], frame: "pd.DataFrame") -> T:
    """The arrays of the messages are views of `frame`."""
    import pyarrow as pa

    cells, places = frame["payload"].array, frame["place"].to_numpy()
    if frame["payload"].dtype != object:
        cells = [cell.as_buffer() for cell in pa.array(cells)]
    order = np.lexsort((places, frame["call"].to_numpy()))
    messages = []
    for rows in np.split(order, np.flatnonzero(places[order] == 0))[1:]:
        head, *arrays = (cells[row] for row in rows.tolist())
        messages.append(pickle.loads(head, buffers=arrays))
    pa.default_memory_pool().release_unused()  # Dask would count it as memory that cannot spill
    return receive(messages)
