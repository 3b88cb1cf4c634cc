"""Workers that are killed, with their chunks and their running tasks."""

import os
from collections import Counter

import psutil
import pytest
from distributed import wait
from numpy.testing import assert_array_equal

from gpu_dbscanpp._partitions import local, queries
from gpu_dbscanpp.distributed import DBSCAN, DBSCANPP, _exact, _kcenter, _stages
from gpu_dbscanpp.distributed._dispatch import Dispatcher
from tests.distributed.conftest import TIMEOUT
from tests.distributed.support import assert_matches_one_machine, blobs, cut

pytestmark = pytest.mark.filterwarnings("ignore:The sample of")


def kill_a_holder(client, futures):
    """Kill a worker that has some of `futures`. Its nanny starts an empty one."""
    client.wait_for_workers(2, timeout=TIMEOUT)
    holder = next(workers[0] for workers in client.who_has(futures).values() if workers)
    pid = client.run(os.getpid, workers=[holder])[holder]
    psutil.Process(pid).kill()
    return pid


@pytest.mark.parametrize(
    ("task", "nth"),
    [(_kcenter.find_candidates, 4), (_stages.bridge_clusters, 1)],
    ids=["sample", "link"],
)
def test_killing_a_worker_in_a_fit_changes_nothing(client, monkeypatch, small_rounds, task, nth):
    submit, counts, killed = Dispatcher.map, Counter(), []

    def submit_and_kill(self, submitted, calls, priority=0):
        futures = submit(self, submitted, calls, priority)
        counts[submitted] += 1
        if submitted is task and counts[task] == nth:
            killed.append(kill_a_holder(client, [call[1] for call in calls]))
        return futures

    monkeypatch.setattr(Dispatcher, "map", submit_and_kill)
    X, weights = blobs(3000), blobs(3000, 1, seed=1)[:, 0] % 2
    model = DBSCANPP(0.3, m=120, linkage="ball", backend="cpu")
    model.fit(cut(X, 700, 1500, 2400), sample_weight=weights)
    assert len(killed) == 1 and killed[0] not in client.run(os.getpid).values()
    assert_matches_one_machine(model, X, weights)


@pytest.mark.parametrize(
    ("phase", "p2p", "oversized"),
    [
        (_exact._partition, True, False),
        (local.cluster, False, False),
        (queries.add_counts, True, True),
        (local.find_merges, True, False),
        (queries.keep_best_cores, False, True),
        (_exact._chunk_labels, True, False),
        (local.renumber, True, False),
    ],
    ids=["shuffle", "cores", "oversized", "link", "assign", "shuffle back", "number"],
)
def test_killing_a_worker_in_an_exact_fit_changes_nothing(
    client, monkeypatch, limit_rows, phase, p2p, oversized
):
    killed = []

    def killing(submit):
        def submit_and_kill(self, task, calls, *more, **options):
            futures = submit(self, task, calls, *more, **options)
            if phase in (task, *more) and futures and not killed:
                wait(futures, TIMEOUT, "FIRST_COMPLETED")
                killed.append(kill_a_holder(client, futures))
            return futures

        return submit_and_kill

    for name in ("map", "compute"):
        monkeypatch.setattr(Dispatcher, name, killing(getattr(Dispatcher, name)))
    limit_rows(1000 if oversized else 1800, p2p)
    X, weights = blobs(2000, 6 if oversized else 2), blobs(2000, 1, seed=1)[:, 0] % 2
    model = DBSCAN(1.4 if oversized else 0.2, min_samples=8, backend="numpy")
    model.fit(cut(X, 700, 1500), sample_weight=weights)
    assert len(killed) == 1 and killed[0] not in client.run(os.getpid).values()
    assert assert_matches_one_machine(model, X, weights).n_clusters_ > 3


def test_labels_outlive_the_worker_that_held_them(client):
    model = DBSCANPP(0.6).fit(cut(blobs(), 100, 250))
    labels = model.labels_.compute()
    kill_a_holder(client, model.labels_)
    assert_array_equal(model.labels_.compute(), labels)
