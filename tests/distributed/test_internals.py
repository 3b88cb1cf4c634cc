"""Cases that whole fits on a cluster are too slow to cover, or would rarely reach."""

import pickle
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from gpu_dbscanpp._algorithm.progress import Progress
from gpu_dbscanpp._algorithm.protocol import Clusters, Cores
from gpu_dbscanpp._engine.engine import Engine
from gpu_dbscanpp._inputs.device import to_host
from gpu_dbscanpp._inputs.metrics import Metric
from gpu_dbscanpp._inputs.neighbourhood import Neighbourhood
from gpu_dbscanpp._partitions.rows import Rows
from gpu_dbscanpp.distributed import _capacity, _chunks, _context, _dispatch, _kcenter
from gpu_dbscanpp.distributed._cache import ChunkCache
from gpu_dbscanpp.distributed._context import DaskFit, TaskContext
from gpu_dbscanpp.distributed._index import ChunkedIndex
from tests import oracle, problems
from tests.distributed.support import blobs, cut


def silent(*_):
    pass


def be_a_worker(monkeypatch, threads):
    worker = SimpleNamespace(state=SimpleNamespace(nthreads=threads))
    monkeypatch.setattr(_context, "get_worker", lambda: worker)


class InProcess(_dispatch.Dispatcher):
    """Runs each task as it is submitted, on arrays that it cannot write to."""

    def __init__(self):
        self.rounds = 0

    def map(self, task, calls, priority=0):
        self.rounds += task is _kcenter.pick_rows
        calls = list(calls)
        for argument in (argument for call in calls for argument in call):
            if isinstance(argument, np.ndarray):
                argument.flags.writeable = False
        return [task(*call) for call in calls]

    def gather(self, futures):
        return futures


def chunked_k_center(X, edges, m, radius_sq, max_rows=10**9, backend="numpy", kind=ChunkCache):
    starts, blocks = [0, *edges], np.split(X, edges)
    nonempty = [
        _chunks.Chunk(at, len(b), b, b) for at, b in zip(starts, blocks, strict=True) if len(b)
    ]
    chunks = _chunks.Chunks(nonempty, tuple(map(len, blocks)), X[:0], X[:0])
    context, tasks = TaskContext(Engine(backend), Neighbourhood(), len(X), 1), InProcess()
    caches = [kind(chunk.points, True) for chunk in nonempty]
    first = Rows(np.array([0]), X[:1])
    fit = DaskFit(tasks, context, chunks, None, None, Progress())
    picks = _kcenter.farthest_rows(fit, caches, first, m, radius_sq, max_rows)
    assert_array_equal(picks.points, X[picks.indices])
    return picks.indices, tasks.rounds


class SpilledCache(ChunkCache):
    """Is spilled, and so loses its index, after every third round."""

    rounds = 0

    def put(self, *arguments):
        super().put(*arguments)
        self.rounds += 1
        if self.rounds % 3 == 0:
            vars(self).update(vars(pickle.loads(pickle.dumps(self))))


@pytest.mark.parametrize("backend", ["numpy", "cpu"])
@problems.vary(
    range(72),
    range(24),
    candidates=(1, 7, 40),
    levels=(4096, 9),
    batch_bytes=problems.one_in(5, 4000, 1 << 24),
    covers=[True] * 3 + [False] * 4,
    max_rows=problems.one_in(11, 30, 10**9),
    kind=(ChunkCache, SpilledCache, ChunkCache, ChunkCache, ChunkCache),
)
def test_rounds_make_the_greedy_picks(
    seed, backend, monkeypatch, candidates, levels, batch_bytes, covers, max_rows, kind
):
    be_a_worker(monkeypatch, 1)
    monkeypatch.setattr(_kcenter, "_MIN_CANDIDATES", candidates)
    monkeypatch.setattr(_kcenter, "_LEVELS", levels)
    monkeypatch.setattr(_kcenter, "_BATCH_BYTES", batch_bytes)
    X, params, _ = problems.problem(seed, largest=240)
    rng = np.random.default_rng(seed)
    edges = np.sort(rng.integers(len(X) + 1, size=rng.integers(5))).tolist()
    radius = params["eps"] / 2 if covers else 0
    m = min(len(X), 90)
    picks, _ = chunked_k_center(X, edges, m, Metric().threshold(radius), max_rows, backend, kind)
    assert_array_equal(picks, oracle.k_center(X, m, radius))


def test_a_chunk_is_indexed_once_and_a_task_that_is_run_again_finds_the_same_rows(monkeypatch):
    be_a_worker(monkeypatch, 1)
    X, run, opened = blobs(2000), TaskContext.run, []
    monkeypatch.setattr(TaskContext, "run", lambda *call: opened.append(len(call[1])) or run(*call))
    context, cache = TaskContext(Engine("cpu"), Neighbourhood(), len(X), 1), ChunkCache(X, True)
    for done in (1, 5, 40, 5):
        call = context, cache, X, 0, np.arange(done), X[:done], 20, 0.0, np.inf
        rows = _kcenter.find_candidates(*call).rows
        min_dist_sq = oracle.squared(X, X[:done]).min(axis=1)
        assert_array_equal(rows.values, min_dist_sq[rows.indices])
        assert min_dist_sq.argmax() in rows.indices
    assert opened == [2000]


@pytest.mark.parametrize("backend", ["numpy", "cpu"])
@pytest.mark.parametrize("kind", ["sorted", "lattice", "repeats"])
def test_rounds_are_few(kind, backend, monkeypatch):
    """Of "repeats", a fixed number of candidates would be copies of a point or two."""
    be_a_worker(monkeypatch, 1)
    monkeypatch.setattr(_kcenter, "_MIN_CANDIDATES", 32)
    X = {
        "sorted": np.sort(blobs(16_000, 1), axis=0),
        "lattice": np.indices((125, 128)).reshape(2, -1).T.astype(float),
        "repeats": np.tile(blobs(500), (32, 1)),
    }[kind]
    picks, rounds = chunked_k_center(X, [4000, 11_000], 500, 0.0, backend=backend)
    assert len(picks) == 500 and rounds <= 60


@pytest.mark.parametrize(
    ("threads", "tasks", "n_jobs", "expected"),
    [
        (1, 1, None, 1),
        (1, 9, -1, 1),
        (8, 2, None, 4),
        (8, 20, None, 1),
        (8, 1, -2, 7),
        (1, 5, 3, 3),
    ],
)
def test_a_task_takes_its_share_of_the_worker(monkeypatch, threads, tasks, n_jobs, expected):
    be_a_worker(monkeypatch, threads)
    monkeypatch.setattr(Engine, "run", lambda engine, *_, **__: engine.n_jobs)
    context = TaskContext(Engine(n_jobs=n_jobs), Neighbourhood(), 1, tasks)
    assert context.run(np.ones((1, 1)), silent) == expected


def test_a_shared_array_arrives_whole(client, monkeypatch):
    monkeypatch.setattr(_dispatch, "_MESSAGE_BYTES", 500)
    X, dispatcher = blobs(100), _dispatch.Dispatcher()
    assert_array_equal(dispatcher.share(X[30:], dispatcher.share(X[:30])).result(), X)


def test_border_rows_can_take_the_lowest_cluster(client):
    X = np.random.default_rng(0).integers(12, size=(90, 2)).astype(float)
    dispatcher, context = (
        _dispatch.Dispatcher(),
        TaskContext(Engine("numpy"), Neighbourhood(), 90, 1),
    )
    chunks = _chunks.load(dispatcher, cut(X, 20, 50), Metric(), silent)
    fit = DaskFit(dispatcher, context, chunks, None, None, Progress())
    index = ChunkedIndex(fit, _capacity.Capacity(90, 0))
    _, cores, labels = oracle.cluster(X, 1, 4, lowest=True)
    for rows in (None, np.arange(0, 90, 2)):
        ours = to_host(index.assign(Clusters.of(Cores(cores), labels[cores]), 1.0, True, rows))
        assert_array_equal(ours, labels if rows is None else labels[rows])
