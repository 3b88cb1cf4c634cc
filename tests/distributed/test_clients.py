"""Fits from inside a task or an event loop, and models that outlive their client."""

import asyncio
import pickle

import numpy as np
import pytest
from distributed import Client, worker_client
from numpy.testing import assert_array_equal

import gpu_dbscanpp
from gpu_dbscanpp.distributed import DBSCAN, DBSCANPP
from tests.distributed.conftest import TIMEOUT
from tests.distributed.support import blobs, cut

X = blobs(200)
EXACT = gpu_dbscanpp.DBSCAN(0.7).fit_predict(X)
GONE = "labels_ is gone.* before the client closes"


def fit_in_task(kind, seceded):
    model = DBSCAN(0.7) if kind == "exact" else DBSCANPP(0.7, m=1.0)
    if not seceded:
        return np.asarray(model.fit(cut(X, 80)).core_sample_indices_)
    with worker_client():
        return np.asarray(model.fit(cut(X, 80)).core_sample_indices_)


def test_fits_in_tasks_that_fill_every_thread(client):
    calls = [("exact", False), ("sampled", False), ("sampled", False), ("exact", True)]
    expected = gpu_dbscanpp.DBSCAN(0.7).fit(X).core_sample_indices_
    for future in client.map(fit_in_task, *zip(*calls, strict=True), pure=False):
        assert_array_equal(future.result(TIMEOUT), expected)


def test_an_asynchronous_client_is_told_to_use_a_thread_and_that_works(client):
    async def main():
        async with Client(
            client.scheduler.address, asynchronous=True, set_as_default=False
        ) as ours:
            with ours.as_current():
                for model in (DBSCANPP(0.7, m=1.0), DBSCAN(0.7)):
                    with pytest.raises(RuntimeError, match=r"await asyncio\.to_thread"):
                        model.fit(cut(X, 80))
                    await asyncio.to_thread(model.fit, cut(X, 80))
                return await ours.compute(model.labels_)

    assert_array_equal(asyncio.run(asyncio.wait_for(main(), TIMEOUT)), EXACT)


def test_labels_that_went_with_their_client_say_so(client, tmp_path):
    with Client(client.scheduler.address, set_as_default=False) as ours, ours.as_current():
        exact, sampled = DBSCAN(0.7).fit(cut(X, 80)), DBSCANPP(0.7, m=1.0).fit(cut(X, 80))
        pickled, labels = pickle.dumps(sampled), sampled.labels_.compute()
        assert_array_equal(pickle.loads(pickled).labels_.compute(), labels)
    for model in (sampled, pickle.loads(pickled)):
        assert model.labels_.shape == (200,)
        assert_array_equal(model.predict(X), labels)
        with pytest.raises(RuntimeError, match=GONE):
            model.save(tmp_path / "model")
    assert not list(tmp_path.iterdir())
    for name in ("labels_", "core_sample_indices_", "components_"):
        with pytest.raises(RuntimeError, match=f"{name} is gone"):
            getattr(exact, name).compute()


def test_with_no_client_at_all(cluster):
    with cluster.as_current():
        pickled = pickle.dumps(DBSCAN(0.7).fit(cut(X, 80)))
    with pytest.raises(RuntimeError, match=GONE):
        pickle.loads(pickled).labels_.compute()
    assert not hasattr(DBSCAN(), "labels_")
