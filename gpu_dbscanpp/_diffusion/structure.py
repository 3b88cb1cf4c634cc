"""Whether rows have clusters, judged by how slowly a random walk on their graph mixes.

Without any, the walk's slowest modes are smooth slopes across the rows, and scaling those to unit
length can make false clusters. The answer decides only a warning, so BLAS's rounding may enter it.
"""

import math

import numpy as np
from scipy import fft, sparse

from gpu_dbscanpp._algorithm.threads import blas_limit
from gpu_dbscanpp._cells import sampling
from gpu_dbscanpp._cells.centres import rows_of
from gpu_dbscanpp._diffusion.inverted_file import InvertedFile
from gpu_dbscanpp._diffusion.walk import FREE_LOSS, Walk
from gpu_dbscanpp._inputs.device import to_host

_HELD_LOSS = 0.03
"""Only gaps between clusters hold `Walk.loss` below this."""
_ROWS, _NEIGHBOURS, _STEPS, _STARTS = 1024, 10, 16, 64
_LEAST_RATIO = 4
"""Between two Gaussians of one covariance, or a cube and a Gaussian, it stays below about 3."""


def has_structure(walked: Walk, files: list[InvertedFile], on_sphere: bool) -> bool:
    """In doubt, a walk on a sample must keep more variance than one on a Gaussian that is like it.

    A sample cannot show many small clusters, but those keep the whole walk from mixing.
    """
    if not (walked.has_mixed and _HELD_LOSS < walked.loss < FREE_LOSS):
        return walked.loss < FREE_LOSS
    file = max(files, key=lambda file: len(file.keys))
    some = sampling.sample_rows(len(file.keys), _ROWS, sampling.PROBES)
    origin, scale = file.quantiser.centre, file.quantiser.scale
    points = to_host(rows_of(file.codes.codes, some))[:, : len(origin)].astype(np.float64)
    # An orthogonal mixture of the rows has their covariance, and is close to Gaussian.
    rng, mean = np.random.default_rng(0), points.mean(axis=0)
    signs = rng.choice([-1, 1], size=(len(points), 1))
    mixture = mean + fft.dct((points - mean) * signs, axis=0, norm="ortho")
    if on_sphere:
        mixture += origin * scale
        mixture /= np.linalg.norm(mixture, axis=1, keepdims=True)
    starts = rng.standard_normal((len(points), _STARTS))
    return _variance_left(points, starts) > _LEAST_RATIO * _variance_left(mixture, starts)


@blas_limit(1)
def _variance_left(points: np.ndarray, values: np.ndarray) -> float:
    n, centred = len(points), points - points.mean(axis=0)
    products, count = centred @ centred.T, min(_NEIGHBOURS, math.isqrt(n) + 1, n)
    nearest = np.argpartition(products.diagonal() / 2 - products, count - 1, axis=1)[:, :count]
    edges = sparse.csr_array(
        (np.ones(n * count), nearest.ravel(), np.arange(n + 1) * count), (n, n)
    )
    graph = edges + edges.T
    for _ in range(_STEPS):
        values = graph @ values / graph.sum(axis=1)[:, None]
    return float(values.var(axis=0).mean())
