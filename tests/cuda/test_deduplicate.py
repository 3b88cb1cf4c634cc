"""`deduplicate` on CUDA."""

import numpy as np
import pytest

from gpu_dbscanpp import deduplicate
from tests import cells, problems
from tests import duplicates as checks

pytestmark = pytest.mark.filterwarnings("ignore:X is stored too coarsely")


@problems.vary(range(36), [1, 2, 6])
def test_it_equals_the_oracle(cupy, monkeypatch, seed):
    checks.check_oracle("cuda", monkeypatch, seed, pieces=True)


def test_recall_gives_what_numpy_gives(cupy, monkeypatch):
    checks.check_recall(["numpy", "cuda"], monkeypatch, 0, 300)


def test_rows_on_the_device_give_results_there(cupy, monkeypatch):
    checks.in_small_pieces(monkeypatch, 30, 200)
    X, against = np.split(cells.topics(150, 12), [120])
    given = {"against": against, "priority": np.arange(120) % 7}
    expected = deduplicate(X, 0.3, metric="cosine", backend="numpy", **given)
    given = {name: cupy.asarray(array) for name, array in given.items()}
    found = deduplicate(cupy.asarray(X), 0.3, metric="cosine", **given)
    checks.assert_equal([array.get() for array in found[:3]], expected[:3])
