import os

import pytest

distributed = pytest.importorskip("distributed")

PATIENCE = 120


@pytest.fixture(scope="package")
def cluster():
    """A client of two worker processes on loopback. It is nobody's default."""
    import dask

    environment = dict(os.environ)
    idle = {"distributed.worker.profile.enabled": False, "distributed.admin.tick.interval": "1s"}
    try:
        with (
            dask.config.set(idle),
            distributed.LocalCluster(
                n_workers=2,
                threads_per_worker=1,
                memory_limit="2GB",
                host="127.0.0.1",
                dashboard_address=None,
                scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
                death_timeout=PATIENCE,
            ) as local,
            distributed.Client(local, set_as_default=False, timeout=PATIENCE) as client,
        ):
            yield client
    finally:  # a nanny sets its worker's variables, such as OMP_NUM_THREADS, in this process too
        os.environ.clear()
        os.environ.update(environment)


@pytest.fixture
def client(cluster):
    cluster.wait_for_workers(2, timeout=PATIENCE)
    with cluster.as_current():
        yield cluster


@pytest.fixture
def small_rounds(monkeypatch):
    """So few K-center candidates that a small input takes several rounds."""
    monkeypatch.setattr("gpu_dbscanpp.distributed._kcenter._FEWEST_CANDIDATES", 48)


@pytest.fixture
def room(monkeypatch):
    """Sets how many rows a meeting of parts may hold, and which of Dask's shuffles runs."""
    from gpu_dbscanpp.distributed import _room, _shuffle

    def limit(rows, p2p=False):
        monkeypatch.setattr(_room, "for_meeting", lambda *_: _room.Room(rows, 10**9))
        monkeypatch.setattr(_shuffle, "_FEW", 0 if p2p else 32)

    return limit
