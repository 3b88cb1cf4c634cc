"""A fitted `DiffusionEmbedding` as plain arrays, and in a model file: see docs/file-format.md."""

from typing import Any

import numpy as np

from gpu_dbscanpp import _storage
from gpu_dbscanpp._algorithm.protocol import Array
from gpu_dbscanpp._cells.centres import one_bucket
from gpu_dbscanpp._cells.codes import LARGEST, Quantiser
from gpu_dbscanpp._cells.protocol import COLUMNS, MAX_NEAREST, Centres
from gpu_dbscanpp._diffusion.inverted_file import InvertedFile
from gpu_dbscanpp._diffusion.neighbours import Search
from gpu_dbscanpp._diffusion.walk import UNIT
from gpu_dbscanpp._inputs import params as rules
from gpu_dbscanpp._inputs.device import to_host
from gpu_dbscanpp._storage import Arrays, Named, expect

_PARAMS = ("n_components", "n_neighbors", "metric")
_PARTS = (
    "origin",
    "scale",
    "centres",
    "centre_starts",
    "coarse",
    "codes",
    "starts",
    "keys",
    "buckets",
)
"""The arrays of an inverted file. Each is joined to those of the other files."""


def as_arrays(search: Search, values: Array) -> dict[str, Array]:
    """An estimator stores these, so that its pickles name no class."""
    by_file = [_parts_of(file) for file in search.files]
    arrays = {"lengths": np.array([list(map(len, parts)) for parts in by_file])}
    for name, pieces in zip(_PARTS, zip(*by_file, strict=True), strict=True):
        arrays[name] = pieces[0] if len(pieces) == 1 else np.concatenate(pieces)
    return arrays | {
        "finer": search.finer,
        "n_neighbors": np.array(search.n_neighbors),
        "values": values,
    }


def _parts_of(file: InvertedFile) -> list[Array]:
    quantiser, centres = file.quantiser, file.centres.on_host()
    coarse = centres.coarse.codes if centres.coarse else centres.codes[:0]
    cells = centres.codes, centres.starts, coarse
    codes = file.codes.codes, file.codes.starts, file.keys, file.buckets
    return [quantiser.centre, np.array([quantiser.scale]), *cells, *codes]


def search_of(arrays: dict[str, Array]) -> Search:
    """The inverse of `as_arrays`. It shares their memory."""
    files, ends = [], arrays["lengths"].cumsum(axis=0)
    for starts, stops in zip((ends - arrays["lengths"]).tolist(), ends.tolist(), strict=True):
        own = {name: arrays[name][a:b] for name, a, b in zip(_PARTS, starts, stops, strict=True)}
        coarse = one_bucket(own["coarse"]) if len(own["coarse"]) else None
        centres = Centres(own["centres"], own["centre_starts"], coarse)
        quantiser = Quantiser(own["origin"], float(own["scale"][0]))
        codes = Centres(own["codes"], own["starts"])
        files.append(InvertedFile(quantiser, centres, codes, own["keys"], own["buckets"]))
    return Search(files, arrays["finer"], int(arrays["n_neighbors"]))


def contents(model: Named) -> tuple[Named, Arrays]:
    """The header and the arrays of a file."""
    params = {name: model[name] for name in _PARAMS}
    rules.check(**params)
    header = {"format": 3, "estimator": "DiffusionEmbedding", "recall": model["recall_"]}
    arrays = model["_arrays"] | {"embedding": model["embedding_"]}
    return _storage.describe(model, params) | header, {k: to_host(a) for k, a in arrays.items()}


def restore(header: Named, arrays: Arrays) -> tuple[Named, Named]:
    """The parameters and the fitted attributes."""
    rules.check(**(params := {name: header["params"][name] for name in _PARAMS}))
    fitted = _storage.common_attributes(header, arrays)
    own = {name: arrays[name] for name in (*_PARTS, "lengths", "finer", "n_neighbors", "values")}
    search, embedding, values = search_of(own), arrays["embedding"], own["values"]
    _expect_array(own["scale"], np.float64, (len(search.files),), 1e-300, 1e300)
    for file in search.files:
        _check_file(file, fitted["_metric"].point_width(header["n_features"]))
    sizes = [len(file.keys) for file in search.files]
    numbers = np.arange(len(sizes)).repeat(sizes)
    _expect_array(search.finer, np.int32, numbers.shape, 0, len(sizes) - 1)
    expect(((search.finer == 0) | (search.finer > numbers)).all(), "the order of the files")
    _expect_array(own["n_neighbors"], np.int64, (), 1, MAX_NEAREST)
    n, columns = embedding.shape
    _expect_array(embedding, np.float32, (n, columns), -2, 2)
    _expect_array(
        values, np.int32, (sum(sizes), -(-columns // COLUMNS) * COLUMNS), -2 * UNIT, 2 * UNIT
    )
    expect(np.square(values, dtype=np.int64).sum(axis=1).max() < 4 * UNIT**2, "a coordinate")
    expect(0 <= header["recall"] <= 1, "its recall")
    return params, fitted | {"embedding_": embedding, "recall_": header["recall"], "_arrays": own}


def _check_file(file: InvertedFile, columns: int) -> None:
    """Kernels check no bounds."""
    quantiser, centres, codes, keys, buckets = file
    _expect_array(quantiser.centre, np.float64, (columns,), -1e300, 1e300)
    for some in filter(None, (centres, centres.coarse, codes)):
        size, starts = len(some.codes), some.starts
        _expect_array(some.codes, np.int8, (size, quantiser.width), -LARGEST, LARGEST)
        _expect_array(starts, np.int64, (len(starts),), 0, size)
        expect(starts[0] == 0 and starts[-1] == size and np.diff(starts).min() > 0, "a bucket")
    n_coarse = len(centres.coarse.codes) if centres.coarse else 1
    expect(n_coarse == len(centres.starts) - 1, "the number of buckets")
    _expect_array(keys, np.int64, (len(codes.codes),), 0, 2**63 - 1)
    _expect_array(buckets, np.int32, (len(centres.codes) + 1,), -1, len(codes.starts) - 2)


def _expect_array(array: Any, dtype: type, shape: tuple, low: float, high: float) -> None:
    expect(array.dtype == dtype and array.shape == shape, "the type or shape of an array")
    expect(low <= array.min() and array.max() <= high, "a value of an array")
