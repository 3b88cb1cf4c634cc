"""Checks of fits in cells, for each backend's tests. Inputs are small, so cells are forced."""

import numpy as np
from numpy.testing import assert_array_equal

from gpu_dbscanpp import DBSCAN, DBSCANPP
from gpu_dbscanpp._algorithm.protocol import Resources
from gpu_dbscanpp._cells import centres, index, planning
from gpu_dbscanpp._cells.codes import Quantiser
from gpu_dbscanpp._cells.protocol import Centres
from gpu_dbscanpp._engine.engine import Backend
from gpu_dbscanpp._fit import in_cells
from gpu_dbscanpp._inputs.data import Data
from gpu_dbscanpp._inputs.device import to_host
from gpu_dbscanpp._inputs.metrics import Cosine, Metric
from gpu_dbscanpp._inputs.neighbourhood import Neighbourhood
from gpu_dbscanpp.cuda import _cells as cuda_cells
from tests import oracle, problems


def topics(n, width=40, seed=0, dtype=np.float32):
    """Groups of about 8 rows, of many spreads, among as many lone rows. Try cosine at 0.3."""
    rng = np.random.default_rng(seed)
    X, means = rng.normal(size=(n, width)), rng.normal(size=(n // 16, width))
    spreads, picks = rng.uniform(0.3, 0.8, (len(means), 1)), rng.integers(len(means), size=n // 2)
    X[: n // 2] = means[picks] + spreads[picks] * X[: n // 2]
    return rng.permutation(X).astype(dtype)


def film(n_walks, length, seed=0):
    """Each frame is near only the few next to it, so that every link counts."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(length, n_walks, 128)).astype(np.float32)
    for t in range(1, length):
        X[t] = 0.95 * X[t - 1] + 0.312 * X[t]
    return X.swapaxes(0, 1).reshape(-1, 128)


def force(monkeypatch, table=None, rows_per_cell=12, two_levels=False, large=None, max_rows=None):
    """Make any fit with `recall` use cells, or this `table`. Returns the list of those used.

    Cells above `large` rows are merged, and at most `max_rows` are open at once.
    """
    tables, start = [], index.CellIndex.__init__

    def record(self, source, table):
        tables.append(to_host(table))
        start(self, source, table)

    monkeypatch.setattr(index.CellIndex, "__init__", record)
    monkeypatch.setattr(planning, "_is_cheaper", lambda *_: True)
    monkeypatch.setattr(centres, "centre_count", lambda n: n // rows_per_cell + 1)
    if table is not None:
        monkeypatch.setattr(planning, "choose_cells", lambda *_: planning.Cells(table, 0.5))
    if two_levels:
        monkeypatch.setattr(centres, "_ONE_LEVEL", 8)
        monkeypatch.setattr(centres, "_MIN_BUCKET", 1)
    if large:
        monkeypatch.setattr(planning, "_LARGE_CELL", large)
        monkeypatch.setattr(planning, "_LARGE_FACTOR", 0)
    if max_rows:
        monkeypatch.setattr(in_cells, "_host_rows", lambda data: max_rows)
        monkeypatch.setattr(cuda_cells, "max_rows", lambda data: max_rows)
    return tables


def random_table(rng, n):
    """Cells of very different sizes; some rows have few or none, and cell 0 is the merged one."""
    count, p = int(rng.choice([3, 7, 30])), int(rng.integers(1, 4))
    table = np.argsort(rng.random((n, count)) * rng.random(count), axis=1)[:, :p] + rng.integers(2)
    return np.where(rng.random((n, p)) < 0.1, -1, table).astype(np.int32)


def unit_vectors(X):
    """Zero vectors get points of their own, far from all."""
    lengths = np.sqrt(oracle.squared(X, np.zeros((1, X.shape[1]))))
    points = (X / np.where(lengths > 0, lengths, 1)).astype(X.dtype)
    points[:, 0] += np.where(lengths[:, 0] > 0, 0, 9 * (1 + np.arange(len(X)))).astype(X.dtype)
    return points


def expected(model, X, table, weights=None, groups=None, times=None):
    """The oracle's answer for a fitted model, in these cells; None is exact DBSCAN."""
    eps, sampled = model.eps, isinstance(model, DBSCANPP)
    if model.metric == "cosine":
        X, eps = unit_vectors(X), np.sqrt(2 * eps)
    elif model.metric == "hamming":
        eps = np.sqrt(eps * X.shape[1])
    if groups is not None:
        X = np.column_stack([X.astype(float), groups * (10 * eps)])
    sample, grow = np.asarray(to_host(model.sample_indices_)), sampled and model.grow
    options = {"sample": sample, "grow": grow, "lowest": not sampled, "sample_weight": weights}
    if times is not None:
        in_time = abs(times[:, None] - times) <= model.time_eps
        options["distance"] = np.where(in_time, np.sqrt(oracle.squared(X, X)), np.inf)
    return oracle.cluster(X, eps, model.min_samples, cells=table, **options)


def assert_matches(model, answer):
    assert_array_equal(np.asarray(to_host(model.core_sample_indices_)), answer.cores)
    assert_array_equal(np.asarray(to_host(model.labels_)), answer.labels)
    assert model.n_clusters_ == answer.labels.max() + 1


GIVEN_CELLS = problems.Options(
    kind=problems.KINDS,
    width=(9, 33, 100, 20, 140),
    dtype=problems.runs(problems.FLOATS, 8),
    weighted=problems.one_in(3),
    in_parts=(False, True, False, False, True, False, False),
    sampled=(False, True),
    grow=problems.runs((False, False, False, True), 2),
)


def check_given_cells(monkeypatch, backend, seed, n=None):
    """Any table, on an input at the edges of the definition."""
    rng, case = np.random.default_rng(seed), GIVEN_CELLS.of(seed)
    n = n or int(rng.integers(150, 500))
    X = problems.points(rng, case.kind, n, case.width, case.dtype)
    table, eps, weights = random_table(rng, n), problems.measured_eps(rng, X), None
    if case.weighted:
        weights = rng.integers(5, size=n) / 2
    force(monkeypatch, table, max_rows=n // 3 if case.in_parts else None)
    params = {"min_samples": int(rng.choice([1, 2, 4, 9])), "backend": backend, "recall": 0.5}
    sample = {"m": n // 2, "init": "uniform", "random_state": seed, "grow": case.grow}
    for model in (DBSCAN(eps, **params), DBSCANPP(eps, **params, **sample if case.sampled else {})):
        assert_matches(model.fit(X, sample_weight=weights), expected(model, X, table, weights))
        assert (model.recall_, model.backend_) == (0.5, backend)


def check_aimed(monkeypatch, backend, kind):
    """Lone pairs at exactly eps or a hair beyond it, all in one cell."""
    X, eps, min_samples = problems.aimed(kind, n=120)
    table = np.ones((len(X), 1), np.int32)
    force(monkeypatch, table)
    model = DBSCAN(eps, min_samples=min_samples, backend=backend, recall=0.5).fit(X)
    assert_matches(model, expected(model, X, None))


def with_codes(backend, data, quantiser, work, threads=2):
    opener = Backend(backend, Resources(threads), quantiser, data.n)
    return opener.with_codes(data, work)


def check_centres(backend, width, n=150):
    """Codes, nearest centres and sums, by brute force. Few values make many ties."""
    rng = np.random.default_rng(width)
    X = (rng.normal(size=(n, width)) * rng.choice([1, 1, 1, 9], (n, 1))).astype(np.float32)
    metric, points = (Cosine(), unit_vectors(X)) if width % 2 else (Metric(), X)
    quantiser = Quantiser(rng.normal(size=width) / 50, 40 * width ** (width % 2 / 2))
    scaled = (points.astype(float) - quantiser.centre) * quantiser.scale
    wanted = np.pad(np.rint(scaled.clip(-127, 127)), [(0, 0), (0, -width % 32)])
    codes = rng.choice(np.array([-127, 0, 1, 127], np.int8), (n, quantiser.width))
    codes[::2] = codes[rng.integers(20, size=len(codes[::2]))]
    starts = np.array([0, 1, 33, 99, 104])
    bucket_of = np.arange(4).repeat(np.diff(starts))
    buckets = np.argsort(rng.random((n, 4)), axis=1)[:, :3].astype(np.int32)
    buckets[::5, 1:] = -1
    labels = rng.integers(7, size=(n, 1)).astype(np.int32)

    def work(coded):
        some = rng.permutation(n)[:40]
        assert_array_equal(to_host(coded.codes(some)), wanted[some])
        coded.near_pairs(coded.data.select(slice(2)), np.arange(n), 1.0)  # now all rows are open
        assert_array_equal(to_host(coded.codes(slice(7, n))), wanted[7:])
        assert_array_equal(to_host(coded.codes(some)), wanted[some])
        for count, listed in [(1, None), (32, None), (1, buckets), (9, buckets), (32, buckets)]:
            centres = Centres(codes[:104], starts[[0, -1]] if listed is None else starts)
            distances = oracle.squared(codes, codes[:104])
            if listed is not None:
                distances[~(bucket_of[:, None] == listed[:, None]).any(axis=2)] = np.inf
            order = distances.argsort(axis=1, kind="stable")[:, :count]
            order[np.isinf(np.take_along_axis(distances, order, 1))] = -1
            assert_array_equal(to_host(coded.nearest_centres(codes, centres, listed, count)), order)
        sums = (np.arange(9)[:, None] == labels.T) @ codes.astype(int)
        assert_array_equal(to_host(coded.sum_by(codes, labels, 9)), sums)

    with_codes(backend, Data(X, Neighbourhood(metric)), quantiser, work)


NEAR_PAIRS = problems.Options(
    kind=problems.KINDS,
    dtype=problems.FLOATS,
    near=(0.9, 0.03, 0.03),
    targets=problems.runs((0.1, 0.95), 2),
)


def check_near_pairs(backend, seed, n=300):
    rng, case = np.random.default_rng(seed), NEAR_PAIRS.of(seed)
    X = problems.points(rng, case.kind, n, 24, case.dtype)
    distances, data = oracle.squared(X[:50], X), Data(X)
    radius_sq = float(np.quantile(distances, case.near, method="lower"))
    targets = np.flatnonzero(rng.random(n) < case.targets)
    work = lambda coded: coded.near_pairs(data.select(slice(50)), targets, radius_sq)  # noqa: E731
    i, j = with_codes(backend, data, Quantiser.fit(data), work)
    down, across = np.nonzero(distances[:, targets] <= radius_sq)
    assert_array_equal(np.sort(i * n + j), down * n + targets[across])


VARIANTS = ("cosine", "two levels", "copies", "groups", "bits", "batches", "float64", "sample")
VARIANTS += ("times", "times, groups and copies", "times in batches")


def whole_fit(monkeypatch, variant, n=600):
    """(model, X, fit's other arguments, the tables so far), for cells that the library chooses."""
    rng, X = np.random.default_rng(1), topics(n, dtype=np.float64 if variant == "float64" else "f")
    model, more = DBSCAN(0.3, min_samples=3, metric="cosine", recall=0.9), {}
    X[rng.integers(n, size=9)] = 0
    if "copies" in variant:
        X[: n // 4], more = X[-1], {"sample_weight": rng.integers(4, size=n)}
    if "groups" in variant:
        more["groups"] = rng.integers(2, size=n)
    if "times" in variant:  # few of the copies are near in time, so not all of them are cores
        more["times"], model.time_eps = rng.integers(5, size=n) / 10, 0.2
        more["times"][: n // 4] = rng.integers(n // 2, size=n // 4) / 10
    if variant == "bits":
        X = X > 0
        model.set_params(metric="hamming", eps=0.21)
    elif variant == "sample":
        model = DBSCANPP(4.5, min_samples=3, m=0.6, init="uniform", random_state=0, recall=0.9)
    options = {"two_levels": variant == "two levels", "large": "copies" in variant and n // 5}
    return model, X, more, force(monkeypatch, **options, max_rows="batches" in variant and n // 4)


def check_whole_fit(monkeypatch, backend, variant, n=600, convert=np.asarray):
    """The cells, the recall and the labels are NumPy's, and the labels are the oracle's."""
    model, X, more, tables = whole_fit(monkeypatch, variant, n)
    recall = model.set_params(backend="numpy").fit(X, **more).recall_
    model.set_params(backend=backend).fit(convert(X), **more)
    assert_array_equal(*tables)
    assert 0.9 <= model.recall_ == recall < 1 and model.backend_ == backend
    assert (tables[0] == 0).any() == ("copies" in variant)
    assert not oracle.share_a_cell(tables[0]).all()
    columns = (more.get(name) for name in ("sample_weight", "groups", "times"))
    assert_matches(model, expected(model, X, tables[0], *columns))
