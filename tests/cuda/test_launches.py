"""The launches of whole fits of millions of rows, as the host plans them for an A100.

No kernel runs. Arrays are sparse files, and each count that a kernel would return is the one that
makes the most work: no traversal finishes a query, no count stops early, half of the rows are
cores, and every launch of the product kernel leaves many survivors.
docs/cuda.md quotes what `pytest -s` prints here.
"""

import numpy as np
import pytest

from gpu_dbscanpp._algorithm import pipeline
from gpu_dbscanpp._algorithm.progress import Progress
from gpu_dbscanpp._algorithm.protocol import Resources
from gpu_dbscanpp._algorithm.weights import density
from gpu_dbscanpp._inputs.metrics import Metric
from gpu_dbscanpp.cuda._index import CudaIndex
from gpu_dbscanpp.cuda._projection import ProjectedLayout
from gpu_dbscanpp.cuda._runtime import Module

MULTIPROCESSORS, INT8_RATE = 108, 312e12
"""Of an A100, in multiply-adds a second."""


class Launches:
    def __init__(self, gpu, monkeypatch, n, finishes=False):
        gpu.ends_only, gpu.capacity = True, 80 * 10**9
        gpu.cupy.cuda.Device.attributes = {"MultiProcessorCount": MULTIPROCESSORS}
        self.n, self.finishes, self.kernels = n, finishes, []
        self.products, self.traversals = [], []
        monkeypatch.setattr(Module, "launch", self.launch)

    def launch(self, kernel, items, *args, threads=256):
        self.kernels += [kernel] * (items > 0)
        if kernel in ("mark_totals", "subtract_masks"):
            args[-1].fill(self.n // 2)
        elif kernel == "multiply_tiles":
            self.product(items // threads, *args)
        elif len(args) > 2 and getattr(work := args[2], "max_visits", 0):
            self.traversals.append(items // threads)
            if work.n_unfinished is not None and not self.finishes:
                work.n_unfinished.fill(args[0].size)

    def product(self, blocks, queries, tree, sweep, work, sets):
        sweep.counts.set(np.int32([sweep.capacity, queries.size, 0]))
        ((_, first, last, begin, end),) = work.ranges.get().tolist()
        # A block counts if its last query leaf is not below its span.
        tiles, spans = np.arange(first, last, 4) + 3, np.arange(begin, end, work.span)
        assert blocks == len(tiles) * len(spans)
        ends = np.arange(first, last) + 1 if sweep.symmetric else np.full(last - first, end)
        busy = np.searchsorted(spans, tiles, "right").sum() if sweep.symmetric else blocks
        self.products.append((busy, int((ends.clip(begin, end) - begin).sum())))

    def fit(self, gpu, width):
        index = CudaIndex(gpu.cupy.zeros((self.n, width), np.float32), Resources())
        plan = pipeline.Plan(Metric(), 1.0, 5, lowest=True)
        gpu.synchronisations = 0
        pipeline.run(index, plan, density(None, self.n, 5), Progress())


@pytest.mark.parametrize("axes", [128, 384, 768])
@pytest.mark.parametrize(("n", "most"), [(1_000_000, 300), (10_000_000, 10_000)])
def test_a_fit_of_768_columns(gpu, monkeypatch, n, most, axes):
    monkeypatch.setattr(ProjectedLayout, "chunks", lambda *_: axes // 32)
    monkeypatch.setattr("gpu_dbscanpp.cuda._projection.probe_rows", lambda n: np.arange(9))
    launches = Launches(gpu, monkeypatch, n)
    launches.fit(gpu, 768)
    blocks, pairs = np.array(launches.products).T
    seconds = pairs * 1024 * axes / INT8_RATE
    waves = blocks / (2 * MULTIPROCESSORS), np.array(launches.traversals) / (3 * MULTIPROCESSORS)
    print(
        f"\n{n:,} rows, {axes} axes: {len(launches.kernels):,} launches, {len(blocks):,} of the "
        f"product; at least {waves[0].min():.0f} waves, and {waves[1].min():.0f} in a traversal; "
        f"a product is at most {1e3 * seconds.max():.0f} ms of the tensor cores' rate"
    )
    # Each pair once to count, each pair of cores once to link, and the others against the cores.
    leaves = n // 32
    assert pairs.sum() == pytest.approx(leaves**2 * (1 / 2 + 1 / 8 + 1 / 4), rel=1e-3)
    assert len(launches.kernels) <= most
    assert waves[0].min() >= 8 and waves[1].min() >= 8
    assert np.median(seconds) > 0.02 and seconds.max() < 0.1


def test_a_low_dimensional_fit_seldom_waits(gpu, monkeypatch):
    launches = Launches(gpu, monkeypatch, 30_000_000, finishes=True)
    launches.fit(gpu, 3)
    searches = len(launches.traversals)
    print(f"\n{searches} traversals, {gpu.synchronisations} waits")
    assert min(launches.traversals) >= 8 * 5 * MULTIPROCESSORS
    assert gpu.synchronisations < 20 + searches / 8
