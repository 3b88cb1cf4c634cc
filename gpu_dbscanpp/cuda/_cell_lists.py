"""The rows of each cell, listed on the device in leaves of their own. See `Lists` in cells.cu."""

from dataclasses import replace

import numpy as np

from gpu_dbscanpp._algorithm.protocol import Array
from gpu_dbscanpp._inputs.device import cupy, to_host, upload
from gpu_dbscanpp.cuda._arrays import full
from gpu_dbscanpp.cuda._runtime import CELLS, LEAF, NONE, Struct


class Lists(Struct):
    table: Array
    n: int
    p: int
    sides: Array | None
    per_column: int
    first: int
    size: int

    def count_leaves(self) -> np.ndarray:
        """For each cell, the leaves that each of its two sides takes."""
        sizes = cupy().zeros(2 * self.size, np.int32)
        CELLS.launch("fill_lists", self.n * self.p, self, sizes, None, None)
        return -(-to_host(sizes).astype(np.int64).reshape(-1, 2) // LEAF)

    def fill(self, start: int, leaves: np.ndarray, values: Array | None = None) -> Array:
        """The lists of as many cells as `leaves` has, from the `start`-th on, padded with NONE."""
        places = upload(LEAF * (leaves.cumsum() - leaves.ravel()), np.int32)
        out = full(LEAF * int(leaves.sum()), NONE, np.int32)
        some = replace(self, first=self.first + start, size=len(leaves))
        CELLS.launch("fill_lists", self.n * self.p, some, places, values, out)
        return out
