"""Chunked inputs, and the single-machine answer to check a fit against."""

from itertools import pairwise

import dask.array as da
import numpy as np
from numpy.testing import assert_array_equal

import gpu_dbscanpp
from tests import problems


def blobs(n=400, width=2, seed=0):
    return problems.points(np.random.default_rng(seed), "blobs", n, width)


def cut(values, *edges):
    """`values` as a Dask array with chunks that end at `edges`."""
    sizes = tuple(b - a for a, b in pairwise([0, *map(int, edges), len(values)]))
    return da.from_array(values, (sizes, *values.shape[1:]))


def unknown(array):
    """The same chunks, of lengths that Dask no longer knows."""
    chunks = ((np.nan,) * array.numblocks[0], *array.chunks[1:])
    return da.Array(array.dask, array.name, chunks, meta=array._meta)


def assert_matches_one_machine(model, X, sample_weight=None):
    expected = getattr(gpu_dbscanpp, type(model).__name__)(**model.get_params())
    plain = {"backend": "numpy", "edges": "auto", "verbose": False}
    vars(expected).update({name: plain[name] for name in plain.keys() & vars(expected)})
    expected.fit(X, sample_weight=sample_weight)
    for name in ("sample_indices_", "core_sample_indices_", "components_", "labels_"):
        ours = np.asarray(getattr(model, name))
        assert_array_equal(ours, getattr(expected, name), name, strict=True)
    for name in ("m_", "n_clusters_", "n_features_in_"):
        assert getattr(model, name) == getattr(expected, name)
    return expected
