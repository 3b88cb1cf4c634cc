"""Union-find on whole arrays."""

import numpy as np

from gpu_dbscanpp._algorithm.graph import number_by_lowest_row


class UnionFind:
    """Disjoint sets of 0..n-1. Links point to lower items, so a root is the lowest of its set."""

    def __init__(self, n: int) -> None:
        self.parent = np.arange(n)

    def find(self, items: np.ndarray) -> np.ndarray:
        roots = self.parent[items]
        moved = False
        while not np.array_equal(above := self.parent[roots], roots):
            roots, moved = above, True
        if moved:
            self.parent[items] = roots
        return roots

    def union(self, a: np.ndarray, b: np.ndarray) -> None:
        while True:
            a, b = self.find(a), self.find(b)
            apart = a != b
            if not apart.any():
                return
            a, b = a[apart], b[apart]
            high = np.maximum(a, b)
            np.minimum.at(self.parent, high, np.minimum(a, b))
            # One pass can hook a long chain; pointer doubling flattens it in log steps.
            while not np.array_equal(above := self.parent[self.parent[high]], self.parent[high]):
                self.parent[high] = above

    def union_by_label(self, items: np.ndarray, labels: np.ndarray) -> None:
        """Join the `items` that share a label."""
        if len(items):
            member = np.empty(labels.max() + 1, np.int64)
            member[labels] = items
            self.union(items, member[labels])

    def labels(self, items: np.ndarray) -> np.ndarray:
        """The set of each item, numbered from 0 in order of first appearance in `items`."""
        roots = self.find(items)
        return number_by_lowest_row(roots, len(self.parent))[roots]
