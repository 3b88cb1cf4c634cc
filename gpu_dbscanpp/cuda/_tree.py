"""The bounding-box tree over a point set. See tree.cuh."""

import numpy as np

from gpu_dbscanpp._algorithm.protocol import Array
from gpu_dbscanpp._inputs.device import cupy
from gpu_dbscanpp.cuda._point_set import PointSet
from gpu_dbscanpp.cuda._runtime import LEAF, Module, Struct


class Tree(Struct):
    targets: PointSet
    keys: Array
    min_key: Array
    boxes: Array
    exact_boxes: Array | None
    top_level: int
    spans: Array | None

    @classmethod
    def build(cls, module: Module, targets: PointSet, keys: Array | None = None) -> "Tree":
        """The tree over the members of `targets`. `keys`, by slot, are their rows unless given."""
        cp, groups = cupy(), -(-targets.leaves // LEAF)
        top_level = max(0, ((targets.leaves - 1).bit_length() - 1) // 5)
        nodes = LEAF * (groups + (groups >> 4) + 2 * top_level + 1)
        rounded = targets.scaling.centre is not None and not targets.projection.chunks
        tree = cls(
            targets,
            targets.rows if keys is None else keys,
            cp.empty(nodes, np.int32),
            cp.empty(2 * nodes * module.dims, np.float32),
            cp.empty(2 * nodes * targets.points.width, np.float64) if rounded else None,
            top_level,
            cp.empty(2 * nodes, np.float64) if module.timed else None,
        )
        tree.bottom_up(module, "fit_nodes")
        return tree

    @property
    def level_sizes(self) -> list[int]:
        return [((self.targets.leaves - 1) >> 5 * level) + 1 for level in range(self.top_level + 1)]

    def bottom_up(self, module: Module, kernel: str, *args: object) -> None:
        """Run a kernel with a warp for each node, one level at a time from the leaves."""
        for level, size in enumerate(self.level_sizes):
            module.launch(kernel, -(-size // LEAF) * LEAF * LEAF, self, level, *args)
