"""What is clustered: each problem's input, estimator and sizes."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pytest

import gpu_dbscanpp
from bench.hardware import inputs

Shape = tuple[int, int]
_TOO_FEW_FOR_CELLS = 2000


class Problem(NamedTuple):
    make: Callable[[int, int], np.ndarray]
    estimator: str
    params: dict[str, Any]
    small: Shape
    """For simulators and racecheck."""
    medium: Shape
    """For the other sanitizers: enough rows for a tree of three levels, and for cells."""
    large: Shape
    """For a GPU, and few enough rows that two CPU cores make the hashes in minutes."""
    periodic: bool = False

    def fit(self, X: Any, backend: str, **options: Any) -> Any:
        """The fitted estimator. `X` is of `make`, on the host or the device."""
        model = getattr(gpu_dbscanpp, self.estimator)(**self.params, **options, backend=backend)
        if self.periodic:
            model.set_params(boxsize=inputs.cube_side(*X.shape))
        more = {"times": inputs.times(len(X))} if "time_eps" in self.params else {}
        with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The sample of")
            if "recall" in self.params and len(X) < _TOO_FEW_FOR_CELLS:
                from tests.cells import force

                force(patch)
            return model.fit(X, **more)


# At eps=56 the looser clumps are near the threshold of percolation, where few edges are spare, and
# in the denser ones many threads race for one root.
# 4,194,241 rows end in a leaf of one row.
_NARROW = (1100, 3), (40_001, 3), (4_194_241, 3)
_WIDE = (260, 128), (33_001, 128)

PROBLEMS = {
    # So many that even the labels take several chunks of a copy.
    "few-columns": Problem(inputs.clumps, "DBSCAN", {"eps": 56}, *_NARROW[:2], (20_000_001, 3)),
    "many-columns": Problem(
        inputs.topics, "DBSCAN", {"eps": 13_000}, (700, 48), (33_001, 48), (1_000_003, 48)
    ),
    "out-of-core": Problem(inputs.clumps, "DBSCAN", {"eps": 56}, *_NARROW),
    "k-center": Problem(
        inputs.clumps,
        "DBSCANPP",
        {"eps": 150, "link_eps": 200, "min_samples": 25, "m": 0.04},
        *_NARROW,
    ),
    "k-center-many-columns": Problem(
        inputs.topics,
        "DBSCANPP",
        {"eps": 24_000, "min_samples": 2, "m": 0.03},
        *_WIDE,
        (250_007, 128),
    ),
    "recall": Problem(
        inputs.topics,
        "DBSCAN",
        {"eps": 0.3, "metric": "cosine", "recall": 0.99},
        (330, 40),
        (33_001, 128),
        (1_000_000, 768),
    ),
    "diffusion": Problem(
        inputs.topics,
        "DiffusionEmbedding",
        {"metric": "cosine"},
        (140, 40),
        (33_001, 128),
        (1_000_000, 384),
    ),
    # Without Numba the dendrogram takes some microseconds a row, which limits the size.
    "hdbscan": Problem(
        inputs.clumps,
        "HDBSCAN",
        {"min_cluster_size": 100, "min_samples": 5},
        *_NARROW[:2],
        (2_000_003, 3),
    ),
    # In 8 columns searches outlast their first launch, and several warps then share a heap.
    "hdbscan-8-columns": Problem(
        inputs.clumps,
        "HDBSCAN",
        {"min_cluster_size": 4, "min_samples": 5, "cluster_selection_method": "leaf"},
        (300, 8),
        (33_001, 8),
        (500_009, 8),
    ),
    "times-many-columns": Problem(
        inputs.topics,
        "DBSCAN",
        {"eps": 13_000, "min_samples": 3, "time_eps": 300},
        (1300, 48),
        (33_001, 48),
        (250_007, 48),
    ),
    "times": Problem(inputs.clumps, "DBSCAN", {"eps": 84, "time_eps": 160}, *_NARROW),
    "box": Problem(inputs.clumps, "DBSCAN", {"eps": 56}, *_NARROW, periodic=True),
    # Each overflow of its queue costs one more launch of the product kernel, hence fewer rows.
    "full-queue": Problem(
        inputs.topics, "DBSCANPP", {"eps": 19_000, "m": 1.0}, *_WIDE, (250_007, 128)
    ),
}

TIMED: dict[str, Shape] = {
    "few-columns": (100_000_000, 3),
    "hdbscan": (10_000_000, 3),
    "recall": (10_000_000, 768),
    "diffusion": (10_000_000, 384),
}
"""The problems that are timed, and their full sizes."""


def timed_shapes(name: str, small: bool) -> list[Shape]:
    """A hundredth and a tenth come first, so that a slow or small GPU still gives figures."""
    rows, width = TIMED[name]
    return [PROBLEMS[name].small] if small else [(rows // part, width) for part in (100, 10, 1)]
