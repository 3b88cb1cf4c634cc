"""`cluster --recall`, and the hint that it exists."""

import numpy as np
import pytest

from gpu_dbscanpp import DBSCAN, DBSCANPP, load
from gpu_dbscanpp._algorithm import memory
from gpu_dbscanpp._cli import forecast
from tests import cells

FLAGS = "--metric cosine --eps 0.3 --min-samples 3"


@pytest.mark.parametrize(("kind", "more"), [(DBSCANPP, "--save-model m"), (DBSCAN, "--exact")])
def test_the_command_prints_the_measured_recall(run, monkeypatch, kind, more):
    np.save("X.npy", X := cells.topics(600))
    assert "recall: 100% (exact)" in run(f"cluster X.npy {FLAGS} --recall 0.8").err
    assert "recall" not in run(f"cluster X.npy {FLAGS}").err
    cells.force(monkeypatch)
    outcome = run(f"cluster X.npy {FLAGS} --recall 0.8 {more}")
    model = kind(0.3, min_samples=3, metric="cosine", recall=0.8).fit(X)
    assert outcome.labels == model.labels_.tolist()
    assert f"recall: {int(model.recall_ * 10_000) / 100:.2f}%" in outcome.err
    assert kind is DBSCAN or load("m").recall_ == model.recall_


def test_refusals_name_flags(refused):
    np.save("X.npy", np.eye(3))
    assert "set --recall to a share in (0, 1]" in refused("cluster X.npy --eps 1 --recall 99")
    message = refused("cluster X.npy --eps 1 --recall 0.9 --linkage ball")
    assert "--recall 0.9 does not work with --linkage ball" in message


def test_a_mapped_file_need_not_fit_in_memory(run, refused, monkeypatch):
    np.save("X.npy", X := cells.topics(600))
    monkeypatch.setattr(memory, "usable_bytes", lambda: X.nbytes // 2)
    assert "need at least" in refused(f"cluster X.npy {FLAGS}")
    assert len(run(f"cluster X.npy {FLAGS} --recall 0.9").labels) == 600


@pytest.mark.parametrize(
    ("flags", "seconds", "hints"),
    [
        (FLAGS, 1e-6, 1),
        (f"{FLAGS} --exact", 1e-6, 1),
        (FLAGS, 60, 0),
        (f"{FLAGS} --recall 1", 1e-6, 0),
        (f"{FLAGS} --assign-all", 1e-6, 0),
        ("--metric cosine --eps 1", 1e-6, 0),
        ("--metric manhattan --eps 20", 1e-6, 0),
        ("--columns 1-3 --eps 0.1", 1e-6, 0),
    ],
)
def test_a_slow_exact_fit_mentions_recall_once(run, monkeypatch, flags, seconds, hints):
    np.save("X.npy", cells.topics(600))
    cells.force(monkeypatch)
    monkeypatch.setattr(forecast, "SLOW_SECONDS", seconds)
    outcome = run(f"cluster X.npy {flags}")
    assert (outcome.status, outcome.err.count("--recall 0.99 finds")) == (0, hints)
