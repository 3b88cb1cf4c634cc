"""A program written for scikit-learn works with one import changed, and waits for no compiler."""

import io
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse
from scipy.spatial import distance
from sklearn import cluster

from cpu_fallback.compiled import cache
from gpu_dbscanpp import DBSCAN, DBSCANPP
from gpu_dbscanpp._engine import host
from tests import oracle

GRID = np.random.default_rng(0).integers(0, 12, size=(150, 3))


@pytest.mark.parametrize(
    ("name", "names", "left_out"),
    [
        ("dbscan", "DBSCAN, dbscan", []),
        # Those of its private functions, and of its notice that a default is to change.
        ("hdbscan", "HDBSCAN", ["labelling_distinct", "labelling_thresholding", "default_copy"]),
    ],
)
def test_scikit_learns_own_tests_pass(tmp_path, name, names, left_out):
    source = Path(cluster.__file__).parent / f"tests/test_{name}.py"
    if not source.exists():
        pytest.skip("this build of scikit-learn has no tests")
    line, text = f"from sklearn.cluster import {names}", source.read_text(encoding="utf-8")
    assert text.count(line) == 1
    ours = tmp_path / "test_theirs.py"
    ours.write_text(text.replace(line, f"from gpu_dbscanpp import {names}"), "utf-8")
    command = [sys.executable, "-m", "pytest", "-q", "-p", "sklearn.conftest", ours.name]
    command += ["-k", " and ".join(f"not {test}" for test in left_out)]
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[1])}
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.returncode == 0 and "skipped" not in done.stdout, done.stdout + done.stderr


@pytest.mark.parametrize("min_samples", [4, 400])
@pytest.mark.parametrize(
    "X",
    [
        *(GRID.astype(kind) for kind in ("u1", "i8", "f2", "f4", "f8", "?", "O")),
        *(GRID.tolist(), pd.DataFrame(GRID), pd.DataFrame(GRID).astype({0: "f4"})),
        *(sparse.csr_matrix(GRID), sparse.coo_matrix(GRID / 1), sparse.csc_array(GRID, dtype="f4")),
    ],
)
def test_components_have_scikit_learns_types(X, min_samples):
    ours, theirs = (
        kind(2, min_samples=min_samples).fit(X).components_ for kind in (DBSCAN, cluster.DBSCAN)
    )
    assert (type(ours), ours.dtype, ours.shape) == (type(theirs), theirs.dtype, theirs.shape)
    assert (ours != theirs).sum() == 0


def test_a_subclass_may_name_its_parameters_freely(capsys):
    class Scaled(DBSCAN):
        def __init__(self, eps=2, m=-3.0, init=None, verbose=7):
            super().__init__(eps)
            self.m, self.init, self.verbose = m, init, verbose

        def fit(self, X, y=None, sample_weight=None):
            return super().fit(X * self.m, y, sample_weight)

    assert_array_equal(Scaled(6).fit_predict(GRID), cluster.DBSCAN(2).fit_predict(GRID))
    assert capsys.readouterr().err == ""
    with pytest.raises(ValueError, match=r"^eps="):
        Scaled(0).fit(GRID)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("estimator", [DBSCAN, DBSCANPP])
@pytest.mark.parametrize(
    ("dtype", "metric"),
    [
        (bool, lambda a, b: (a | b).sum() - (a & b).sum()),
        (np.uint8, lambda a, b: np.unpackbits(a ^ b).sum()),
        (np.uint64, lambda a, b: sum(int(word).bit_count() for word in a ^ b)),
        (np.float32, lambda a, b: (a != b).sum()),
        (np.int64, lambda a, b: abs(a - b).sum()),
    ],
)
def test_a_callable_gets_the_callers_type(estimator, dtype, metric):
    bits, seen = np.random.default_rng(0).random((60, 9)) < 0.5, set()
    X = bits.astype(dtype) + dtype(2**63 if dtype is np.uint64 else 0)

    def watched(a, b):
        seen.update((a.dtype, b.dtype))
        return metric(a, b)

    model = estimator(1, min_samples=2, metric=watched).fit(X)
    expected = oracle.cluster(bits, 1, 2).labels
    assert_array_equal(model.labels_, expected)
    if estimator is DBSCANPP:
        assert_array_equal(model.predict(X), expected)
    assert seen == {np.dtype(dtype)} == {model.components_.dtype}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("dtype", [np.uint8, np.int8, bool])
@pytest.mark.parametrize(
    "metric",
    [
        lambda a, b: np.sqrt(((a - b) ** 2).sum()),
        lambda a, b: np.linalg.norm(a - b),
        lambda a, b: sum((x - y) ** 2 for x, y in zip(a, b, strict=True)) ** 0.5,
        distance.euclidean,
    ],
)
def test_a_callable_whose_arithmetic_would_wrap_gets_floats(dtype, metric):
    X = (GRID[:60] * 10).astype(dtype)
    eps = 0.5 if dtype is bool else 25
    model = DBSCANPP(eps, min_samples=3, metric=metric).fit(X)
    assert_array_equal(model.labels_, oracle.cluster(X, eps, 3).labels)
    assert_array_equal(model.predict(X[7:8]), model.labels_[7:8])


@pytest.mark.parametrize("kind", [sparse.csr_matrix, sparse.csr_array])
def test_a_callable_gets_sparse_rows_of_the_callers_class(kind):
    def metric(a, b):
        assert (type(a), a.dtype, a.shape) == (kind, GRID.dtype, (1, 3))
        return abs(a - b).sum()

    expected = cluster.DBSCAN(4, min_samples=2, metric="l1").fit_predict(GRID[:20])
    assert_array_equal(
        DBSCAN(4, min_samples=2, metric=metric).fit_predict(kind(GRID[:20])), expected
    )


def test_a_callable_that_is_not_symmetric_gets_a_warning():
    with pytest.warns(RuntimeWarning, match="not symmetric"):
        DBSCAN(metric=lambda a, b: np.maximum(a - b, 0).sum()).fit(GRID[:20] / 1)


@pytest.mark.parametrize(("algorithm", "share"), [("ball_tree", (0, 0.1)), ("auto", (0.49, 0.51))])
def test_a_callable_is_spared_most_pairs_only_under_ball_tree(algorithm, share):
    X, calls = np.random.default_rng(0).random((400, 2)), []

    def metric(a, b, scale):
        calls.append(None)
        return scale * max(abs(a[0] - b[0]), abs(a[1] - b[1]))

    model = DBSCAN(0.08, metric=metric, metric_params={"scale": 2}, algorithm=algorithm).fit(X)
    assert_array_equal(model.labels_, cluster.DBSCAN(0.04, metric="chebyshev").fit_predict(X))
    assert share[0] < len(calls) / 400**2 < share[1]


@pytest.mark.parametrize(
    ("eps", "metric"),
    [
        (0.01, lambda a, b: (a[0] - b[0]) ** 2 + (a[1] - b[1]) ** 2),
        (0.3, lambda a, b: abs(a[0] - b[0]) if abs(a[1] - b[1]) < 0.01 else 1e9),
        (0.02, lambda a, b: abs(a[0] - b[0]) if abs(a[1] - b[1]) < 0.6 else 9),
        (0.005, lambda a, b: min(abs(a[0] - b[0]), abs(a[1] - b[1]))),
    ],
)
def test_a_callable_that_breaks_the_triangle_inequality_loses_no_pair(eps, metric):
    X = np.random.default_rng(0).random((150, 2))
    expected = oracle.cluster(None, eps, 4, lowest=True, distance=distance.cdist(X, X, metric))
    assert_array_equal(DBSCAN(eps, min_samples=4, metric=metric).fit_predict(X), expected.labels)


def test_an_empty_cache_compiles_nothing_for_a_modest_fit(tmp_path):
    script = (
        "import sys, numpy, gpu_dbscanpp\n"
        "X = numpy.random.default_rng(0).random((1900, 512))\n"
        "print(gpu_dbscanpp.DBSCANPP(0.2, metric='cosine').fit(X).backend_)\n"
        "print(gpu_dbscanpp.DBSCANPP(0.01).fit(X.reshape(-1, 4)[:50_000, :3]).backend_)\n"
        "print('numba' in sys.modules)"
    )
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path), "CUDA_VISIBLE_DEVICES": ""}
    output = subprocess.check_output([sys.executable, "-c", script], text=True, env=environment)
    assert output.split() == ["numpy", "numpy", "False"]


@pytest.mark.parametrize("terminal", [True, False])
def test_a_compile_says_so_once_on_a_terminal(monkeypatch, terminal):
    stderr = io.StringIO()
    stderr.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stderr)
    monkeypatch.setattr(host, "_notices", ["compiling"])
    for listener in cache.on_compile * 2:
        listener()
    assert stderr.getvalue() == "compiling\n" * terminal
