"""Clusters that start with no worker, and that grow."""

from contextlib import contextmanager

import dask
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_array_equal

import gpu_dbscanpp
from gpu_dbscanpp._cells import index
from gpu_dbscanpp._cli import main
from gpu_dbscanpp.distributed import DBSCAN, _adaptive, _exact
from tests import cells
from tests.distributed.conftest import CONFIG
from tests.distributed.support import assert_matches_one_machine, blobs, cut


@contextmanager
def adaptive(minimum, maximum):
    """A client that knows only the address. Workers are threads, so that they start at once."""
    with (
        dask.config.set(CONFIG | {"distributed.worker.preload": []}),
        LocalCluster(
            n_workers=minimum,
            threads_per_worker=1,
            processes=False,
            protocol="tcp",
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        ) as local,
        Client(local.scheduler_address, set_as_default=False) as client,
        client.as_current(),
    ):
        local.adapt(minimum=minimum, maximum=maximum, interval="50ms", wait_count=10**6)
        yield client


@pytest.fixture
def counts(monkeypatch):
    """The number of partitions, or of parts, in each fit. A task is worth 100 rows."""
    monkeypatch.setattr(_adaptive, "_TASK_ROWS", 100)
    found, choose, divide = [], _exact.choose_layout, index.divide

    def partitions(*args):
        found.append(len((layout := choose(*args)).tree))
        return layout

    def parts(*args):
        found.append(len(ranges := divide(*args)))
        return ranges

    monkeypatch.setattr(_exact, "choose_layout", partitions)
    monkeypatch.setattr(index, "divide", parts)
    return found


def test_tasks_wait_on_an_adaptive_cluster_which_is_what_makes_it_grow(counts, monkeypatch):
    narrow, wide = blobs(600), cells.topics(600, 64)
    with adaptive(1, 1) as client:
        model = DBSCAN(0.3, backend="numpy").fit(cut(narrow, 200))
        assert_matches_one_machine(model, narrow)
        cells.force(monkeypatch)
        model = DBSCAN(0.3, metric="cosine", recall=0.8, backend="numpy").fit(cut(wide, 200))
        assert counts == [6, 6]
        assert_matches_one_machine(model, wide)
        assert client.sync(client.scheduler.adaptive_target) <= 1  # it still answers


def test_a_fixed_cluster_gets_a_task_for_each_thread(client, counts):
    DBSCAN(0.3, backend="numpy").fit(cut(blobs(2000), 200))
    assert counts == [2]


def test_the_command_judges_a_cluster_once_it_has_a_worker(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "in").mkdir()
    X = cells.topics(200, 64)
    pd.DataFrame({"embedding": list(X)}).to_parquet("in/0.parquet")
    line = "cluster in --exact --metric cosine --eps 0.3 --backend numpy -o out --scheduler"
    with adaptive(0, 1) as client:
        assert main([*line.split(), client.scheduler.address]) == 0
    said = capsys.readouterr().err
    assert "Waiting for a worker" in said and "may take minutes" not in said
    expected = gpu_dbscanpp.DBSCAN(0.3, metric="cosine").fit_predict(X)
    assert_array_equal(pd.read_parquet("out")["label"], expected)
    assert np.ptp(expected) > 1


def test_a_scheduler_that_will_not_say_counts_as_fixed():
    class Refusing:
        def run_on_scheduler(self, function):
            raise PermissionError

    _adaptive.watch(Refusing())
    assert _adaptive.task_count(Refusing(), 10**8, 3) == 3
