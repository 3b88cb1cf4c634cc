"""The pieces that a fit on a cluster is too slow, or too lucky, to try in every way."""

import pickle
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from gpu_dbscanpp._algorithm.protocol import Clusters, Cores
from gpu_dbscanpp._engine.engine import Engine
from gpu_dbscanpp._inputs.metrics import Metric
from gpu_dbscanpp.distributed import _chunks, _dispatch, _job, _kcenter, _room
from gpu_dbscanpp.distributed._index import ChunkedIndex
from gpu_dbscanpp.distributed._job import Job
from gpu_dbscanpp.distributed._memo import Memo
from gpu_dbscanpp.distributed._stages import Rows
from tests import oracle, problems
from tests.distributed.support import blobs, cut


def silent(*_):
    pass


def be_a_worker(monkeypatch, threads):
    worker = SimpleNamespace(state=SimpleNamespace(nthreads=threads))
    monkeypatch.setattr(_job, "get_worker", lambda: worker)


class AtOnce(_dispatch.Dispatcher):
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


def chunked_k_center(X, edges, m, floor, room=10**9, backend="numpy", kind=Memo):
    starts, blocks = [0, *edges], np.split(X, edges)
    held = [_chunks.Chunk(at, len(b), b, b) for at, b in zip(starts, blocks, strict=True) if len(b)]
    chunks = _chunks.Chunks(held, tuple(map(len, blocks)), X[:0], X[:0])
    job, tasks = Job(Engine(backend), Metric(), len(X), 1), AtOnce()
    memos = [kind(chunk.points, True) for chunk in held]
    first = Rows(np.array([0]), X[:1])
    picks = _kcenter.k_center(tasks, job, chunks, memos, first, m, floor, room, silent)
    assert_array_equal(picks.points, X[picks.numbers])
    return picks.numbers, tasks.rounds


class Forgetful(Memo):
    """Is spilled, and so loses its index, after every third round."""

    turns = 0

    def put(self, *arguments):
        super().put(*arguments)
        self.turns += 1
        if self.turns % 3 == 0:
            vars(self).update(vars(pickle.loads(pickle.dumps(self))))


@pytest.mark.parametrize("backend", ["numpy", "cpu"])
@pytest.mark.parametrize("seed", range(72))
def test_rounds_make_the_greedy_picks(seed, backend, monkeypatch):
    be_a_worker(monkeypatch, 1)
    monkeypatch.setattr(_kcenter, "_FEWEST_CANDIDATES", (1, 7, 40)[seed % 3])
    monkeypatch.setattr(_kcenter, "_LEVELS", (4096, 9)[seed % 2])
    monkeypatch.setattr(_kcenter, "_BATCH_BYTES", (1 << 24, 4000)[seed % 5 == 0])
    X, params, _ = problems.problem(seed, largest=240)
    rng = np.random.default_rng(seed)
    edges = np.sort(rng.integers(len(X) + 1, size=rng.integers(5))).tolist()
    radius = params["eps"] / 2 if seed % 7 < 3 else 0
    m = min(len(X), 90)
    room, kind = (10**9, 30)[seed % 11 == 0], (Memo, Forgetful)[seed % 5 == 1]
    picks, _ = chunked_k_center(X, edges, m, Metric().threshold(radius), room, backend, kind)
    assert_array_equal(picks, oracle.k_center(X, m, radius))


def test_a_chunk_is_indexed_once_and_a_task_that_is_run_again_makes_the_same_offer(monkeypatch):
    be_a_worker(monkeypatch, 1)
    X, run, opened = blobs(2000), Job.run, []
    monkeypatch.setattr(Job, "run", lambda *call: opened.append(len(call[1])) or run(*call))
    job, memo = Job(Engine("cpu"), Metric(), len(X), 1), Memo(X, True)
    for done in (1, 5, 40, 5):
        picks, asked = Rows(np.arange(done), X[:done]), _kcenter.Asked(20, 0.0, np.inf)
        offer = _kcenter.rank_rows(job, memo, X, 0, picks, asked)
        reach = oracle.squared(X, X[:done]).min(axis=1)
        assert_array_equal(offer.reach, reach[offer.rows])
        assert reach.argmax() in offer.rows
    assert opened == [2000]


@pytest.mark.parametrize("backend", ["numpy", "cpu"])
@pytest.mark.parametrize("kind", ["sorted", "lattice", "repeats"])
def test_rounds_are_few(kind, backend, monkeypatch):
    """Of "repeats", a fixed number of candidates would be copies of a point or two."""
    be_a_worker(monkeypatch, 1)
    monkeypatch.setattr(_kcenter, "_FEWEST_CANDIDATES", 32)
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
    job = Job(Engine(n_jobs=n_jobs), Metric(), 1, tasks)
    assert job.run(np.ones((1, 1)), silent) == expected


def test_a_shared_array_arrives_whole(client, monkeypatch):
    monkeypatch.setattr(_dispatch, "_PIECE_BYTES", 500)
    X, dispatcher = blobs(100), _dispatch.Dispatcher()
    assert_array_equal(dispatcher.share(X[30:], dispatcher.share(X[:30])).result(), X)


def test_queries_from_outside_and_the_lowest_cluster(client):
    rng = np.random.default_rng(0)
    X, queries = rng.integers(12, size=(2, 90, 2)).astype(float)
    dispatcher, job = _dispatch.Dispatcher(), Job(Engine("numpy"), Metric(), 90, 1)
    chunks = _chunks.load(dispatcher, cut(X, 20, 50), Metric(), silent)
    index = ChunkedIndex(dispatcher, job, chunks, _room.Room(90, 0), silent)
    d2 = oracle.squared(queries, X)
    assert_array_equal(index.count(queries, 4.0, 7, None), (d2 <= 4).sum(axis=1).clip(None, 7))
    found, measured = index.nearest(queries, 1.0)
    assert_array_equal(found, np.where(d2.min(axis=1) <= 1, d2.argmin(axis=1), -1))
    assert_array_equal(measured, np.where(found < 0, np.inf, d2.min(axis=1)))
    assert_array_equal(index.take(np.array([70, 3, 70])), X[[70, 3, 70]])

    _, cores, labels = oracle.cluster(X, 1, 4, lowest=True)
    for rows in (None, np.arange(0, 90, 2)):
        ours = index.to_host(
            index.assign(Clusters.of(Cores(cores), labels[cores]), 1.0, True, rows)
        )
        assert_array_equal(ours, labels if rows is None else labels[rows])
