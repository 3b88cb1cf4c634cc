import gc
import multiprocessing
import os

import pytest

distributed = pytest.importorskip("distributed")

TIMEOUT = 120

CONFIG = {
    # When this long has passed since a worker died, a LocalCluster closes its nanny for good unless
    # a worker of that name is connected. The default, 15 s, can end just as a later test has killed
    # the replacement, and the cluster then stays one worker short.
    "distributed.deploy.lost-worker-timeout": "1 day",
    # Idle workers should use no processor time.
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "1s",
    # The collector would go through every imported module again and again as tasks come and go.
    "distributed.worker.preload": ["import gc\ngc.freeze()"],
}
PRELOADED = [
    "cpu_fallback.compiled.index",
    "dask.dataframe",
    "gpu_dbscanpp.distributed._estimator",
    "pyarrow.parquet",
    "pytest",
]


def fork_workers_from_one_import():
    """Dask's setting for workers that start at once, where a spawned one imports for seconds."""
    import dask

    if "forkserver" not in multiprocessing.get_all_start_methods():
        return {}
    setting = {"distributed.worker.multiprocessing-method": "forkserver"}
    with dask.config.set(setting):  # the first call sets Dask's own list, so ours comes after it
        distributed.utils.get_mp_context().set_forkserver_preload(PRELOADED)
    return setting


@pytest.fixture(scope="package")
def cluster():
    """A client of two worker processes on loopback. It is not set as the default client."""
    import dask

    environment = dict(os.environ)
    try:
        with (
            dask.config.set(CONFIG | fork_workers_from_one_import()),
            distributed.LocalCluster(
                n_workers=2,
                threads_per_worker=1,
                memory_limit="2GB",
                host="127.0.0.1",
                dashboard_address=None,
                scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
                death_timeout=TIMEOUT,
            ) as local,
            distributed.Client(local, set_as_default=False, timeout=TIMEOUT) as client,
        ):
            gc.freeze()
            yield client
    finally:
        gc.unfreeze()
        # A nanny sets its worker's variables, such as OMP_NUM_THREADS, in this process too.
        os.environ.clear()
        os.environ.update(environment)


@pytest.fixture
def client(cluster):
    cluster.wait_for_workers(2, timeout=TIMEOUT)
    with cluster.as_current():
        yield cluster


@pytest.fixture
def small_rounds(monkeypatch):
    """So few K-center candidates that a small input takes several rounds."""
    monkeypatch.setattr("gpu_dbscanpp.distributed._kcenter._MIN_CANDIDATES", 48)


@pytest.fixture
def limit_rows(monkeypatch):
    """Sets how many rows one task of an exact fit may hold, and which of Dask's shuffles runs."""
    from gpu_dbscanpp.distributed import _capacity, _shuffle

    def limit(rows, p2p=False):
        monkeypatch.setattr(_capacity, "for_partition", lambda *_: _capacity.Capacity(rows, 10**9))
        monkeypatch.setattr(_shuffle, "_FEW", 0 if p2p else 32)

    return limit
