"""K-center on its own, and the paper's formulas for m and eps."""

import math
from typing import Any

from gpu_dbscanpp._algorithm.pipeline import as_written, row_count, share_of
from gpu_dbscanpp._algorithm.protocol import Index, Picks
from gpu_dbscanpp._engine.engine import Engine
from gpu_dbscanpp._inputs.data import Data
from gpu_dbscanpp._inputs.device import where_it_fits
from gpu_dbscanpp._inputs.metrics import Metric
from gpu_dbscanpp._inputs.params import COUNT, POSITIVE, SIZE, check, require, row_rule


def k_center(
    X: Any,
    m: float | None = None,
    *,
    radius: float | None = None,
    start: int = 0,
    return_distances: bool = False,
    backend: str = "auto",
) -> Any:
    """Greedy K-center (farthest point) sampling: the picked rows, in order.

    Starts at row `start` and always takes the row farthest from those taken; ties go to the lowest
    row. Stops after `m` picks (a count or a share of the rows) or once every row is within `radius`
    of a pick, whichever comes first. An array on a GPU gives CuPy results.

    With `return_distances`, the result is (rows, distances): how far each pick was from the nearest
    one before it, which is infinite for the first. Every row is within ``distances[k]`` of the
    first k picks.
    """
    if m is None and radius is None:
        raise ValueError("k_center needs to know when to stop. Pass m, radius or both.")
    if m is not None:
        require("m", m, SIZE)
    check(radius=radius, return_distances=return_distances, backend=backend)
    engine = Engine(backend)
    data = Data.given(X, Metric(), engine.threads())
    require("start", start, row_rule(data.n))

    def work(index: Index) -> Picks:
        most = index.n if m is None else row_count(m, index.n)
        radius_sq = -1.0 if radius is None else data.metric.threshold(radius)
        return index.k_center(most, radius_sq, int(start))

    rows, min_dist_sq = engine.run(data, work)
    if not return_distances:
        return data.deliver(rows)[0]
    return tuple(data.deliver(rows, where_it_fits(data.metric.distance, min_dist_sq)))


def sample_size(n: int, d: int, p: float = 0.3, beta: float = 2.0) -> int:
    """The paper's minimax sample size for n rows in d dimensions: p·n^(d / (2·beta + d)).

    A sample this small needs a much larger eps than DBSCAN does.
    """
    require("n", n, COUNT)
    require("d", d, COUNT)
    require("p", p, POSITIVE)
    require("beta", beta, POSITIVE)
    return share_of(p, int(n) ** (int(d) / (2 * as_written(beta) + int(d))))


def level_set_eps(level: float, n: int, d: int, min_samples: int) -> float:
    """The eps whose cores estimate where the probability density is at least `level`.

    That is (min_samples / (n·v·level))^(1/d), with v the volume of the unit ball in d dimensions.
    """
    require("level", level, POSITIVE)
    require("n", n, COUNT)
    require("d", d, COUNT)
    require("min_samples", min_samples, COUNT)
    log_volume = d / 2 * math.log(math.pi) - math.lgamma(d / 2 + 1)  # v itself underflows
    return math.exp((math.log(min_samples / n) - log_volume - math.log(level)) / d)
