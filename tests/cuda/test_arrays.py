"""Device arrays in and out."""

import copy
import pickle

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse

import gpu_dbscanpp
from gpu_dbscanpp import DBSCAN, DBSCANPP, k_center
from gpu_dbscanpp._algorithm.threads import Threads
from gpu_dbscanpp._inputs import device
from gpu_dbscanpp._inputs.data import Data
from gpu_dbscanpp._inputs.metrics import Cosine
from gpu_dbscanpp._inputs.neighbourhood import Neighbourhood
from gpu_dbscanpp.cuda._points import points_of
from tests import oracle, problems

pytestmark = pytest.mark.filterwarnings("ignore:The sample of")

X = problems.points(np.random.default_rng(0), "blobs", 200, 3, np.float32)
WEIGHTS = np.arange(200) % 3
ARRAYS = ("labels_", "core_sample_indices_", "components_", "sample_indices_")


class Interface:
    """Another library's array that has only the CUDA array interface."""

    def __init__(self, array):
        self._array = array

    __cuda_array_interface__ = property(lambda self: self._array.__cuda_array_interface__)


class Tensor:
    """One that has only DLPack and, like PyTorch's, is not exported while it has a gradient."""

    def __init__(self, array, requires_grad=True):
        self._array, self.requires_grad = array, requires_grad

    def detach(self):
        return Tensor(self._array, False)

    def __dlpack_device__(self):
        return self._array.__dlpack_device__()

    def __dlpack__(self, **options):
        assert not self.requires_grad
        return self._array.__dlpack__(**options)


@pytest.mark.parametrize(
    "wrap", [lambda array: array, Interface, Tensor], ids=["CuPy", "CAI", "DL"]
)
@pytest.mark.parametrize(
    "params",
    [
        {"backend": "cuda", "m": 90},
        {"backend": "cuda", "m": 90, "init": "uniform", "random_state": 0},
        {"backend": "numpy", "m": 200},
        {"backend": "numpy", "m": 200, "metric": "cosine", "eps": 0.01},
        {"backend": "auto", "m": 200, "metric": "manhattan"},
    ],
    ids=str,
)
def test_device_input_gives_the_same_results_as_cupy_arrays(cupy, wrap, params):
    params = {"eps": 1.0} | params
    expected = DBSCANPP(**params | {"backend": "numpy"}).fit(X, sample_weight=WEIGHTS)
    given, queries = cupy.asarray(X), X[::3] + 0.5
    model = DBSCANPP(**params).fit(wrap(given), sample_weight=wrap(cupy.asarray(WEIGHTS)))
    assert model.n_features_in_ == 3 and model.n_clusters_ == expected.n_clusters_ > 1
    pairs = [(getattr(model, name), getattr(expected, name)) for name in ARRAYS]
    for method in ("predict", "outlier_scores"):
        wanted = getattr(expected, method)(queries)
        pairs += [
            (getattr(one, method)(wrap(cupy.asarray(queries))), wanted) for one in (model, expected)
        ]
        assert_array_equal(getattr(model, method)(queries), wanted, strict=True)
    for found, wanted in pairs:
        assert isinstance(found, cupy.ndarray)
        assert_array_equal(found.get(), wanted, strict=True)
    assert_array_equal(given.get(), X)


@pytest.mark.parametrize("backend", ["cuda", "numpy"])
def test_k_center_answers_in_kind(cupy, backend):
    assert_array_equal(k_center(cupy.asarray(X), 9, backend=backend).get(), oracle.k_center(X, 9))


def test_a_model_without_cores_answers_in_kind(cupy):
    model = DBSCANPP(1e-3, backend="cuda").fit(cupy.asarray(X))
    assert model.predict(cupy.asarray(X[:2])).get().tolist() == [-1, -1]
    assert model.outlier_scores(cupy.asarray(X[:2])).get().tolist() == [np.inf, np.inf]


def test_precomputed_and_sparse_meet_device_arrays(cupy):
    expected = oracle.cluster(X, 1, 5).labels
    matrix = cupy.asarray(np.sqrt(oracle.squared(X, X)))
    model = DBSCANPP(1, m=200, metric="precomputed").fit(matrix)
    assert_array_equal(model.labels_.get(), expected)
    assert_array_equal(model.predict(matrix).get(), expected)
    model = DBSCANPP(1, m=200).fit(cupy.asarray(X))
    assert_array_equal(model.predict(sparse.csr_array(X)), expected)


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_device_data_stays_on_the_device(gpu, metric):
    given = gpu.cupy.asarray(np.repeat(X, 5, axis=0))
    model = DBSCANPP(1, m=1.0, metric=metric, backend="cuda").fit(given)
    model.predict(given), model.outlier_scores(given)
    assert gpu.downloaded < 200 and gpu.uploaded < 200


@pytest.mark.parametrize("dtype", [np.bool_, np.int8, np.uint32, np.int64, np.float16])
def test_other_types_and_strides_are_converted(cupy, dtype):
    values = np.random.default_rng(0).integers(6, size=(120, 3)).astype(dtype)
    labels = DBSCAN(1, min_samples=3, backend="cuda").fit_predict(cupy.asarray(values)[::2])
    assert_array_equal(labels.get(), oracle.cluster(values[::2], 1, 3, lowest=True).labels)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([[0, 1], [2, np.nan]], "NaN at row 1, column 1"),
        ([[0, -np.inf]], "infinity at row 0, column 1"),
        ([[1e200]], "overflow"),
        ([[0], [2**53 + 1]], "cannot store exactly"),
        ([[1j]], "Complex"),
        ([1.0, 2.0], "must be 2-D"),
        (np.empty((0, 2)), "0 sample"),
    ],
)
def test_bad_device_input_gets_the_same_errors(cupy, values, message):
    with pytest.raises(ValueError, match=message):
        DBSCANPP(backend="cuda").fit(cupy.asarray(np.array(values)))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("width", [1, 3, 40])
@pytest.mark.parametrize("query", [False, True])
def test_cosine_points_are_the_hosts_to_the_bit(cupy, dtype, width, query):
    rng = np.random.default_rng(width)
    extremes = [1e-44, 1e-39, 1e37] if dtype == np.float32 else [1e-320, 1e-200, 1e150]
    rows = rng.normal(size=(300, width)) * rng.choice([0, 1, *extremes], size=(300, 1))
    rows[::2, 0] *= 1e-40  # small enough to be subnormal in a float32 unit vector
    rows = rows.astype(dtype)
    points = points_of(Data(cupy.asarray(rows), Neighbourhood(Cosine()), query=query), Threads(1))[
        :
    ]
    assert points.get().tobytes() == Cosine().embed(rows, query=query).tobytes()


def test_a_model_fitted_on_a_gpu_works_on_a_machine_without_one(cupy, monkeypatch, tmp_path):
    model = DBSCANPP(1, m=200, backend="cuda").fit(cupy.asarray(X))
    pickled = pickle.dumps(model)
    model.save(tmp_path / "model")
    assert isinstance(model.labels_, cupy.ndarray) and b"cupy" not in pickled
    assert_array_equal(copy.deepcopy(model).labels_, model.labels_.get())

    def missing():
        raise ModuleNotFoundError(name="cupy")

    monkeypatch.setattr(device, "_import_cupy", missing)
    for moved in (pickle.loads(pickled), gpu_dbscanpp.load(tmp_path / "model")):
        assert_array_equal(moved.predict(X), oracle.cluster(X, 1, 5).labels)


@pytest.mark.quick
def test_a_fit_on_another_stream(cupy):
    with cupy.cuda.Stream(non_blocking=True):
        labels = DBSCANPP(1, m=90, backend="cuda").fit_predict(cupy.asarray(X)).get()
    assert_array_equal(labels, oracle.cluster(X, 1, 5, 90).labels)


@pytest.mark.parametrize("wrap", [lambda array: array, Tensor])
def test_work_follows_the_current_device_and_stream(gpu, wrap):
    cupy, expected = gpu.cupy, oracle.cluster(X, 1, 5, 90).labels
    given = wrap(cupy.asarray(X))
    with cupy.cuda.Device(1), cupy.cuda.Stream() as stream:
        model = DBSCANPP(1, m=90, backend="cuda").fit(given)
    assert {launch[3:] for launch in gpu.launches} == {(1, stream.ptr)}
    assert {getattr(model, name).device.id for name in ARRAYS} == {1}
    labels = model.predict(given)
    assert labels.device.id == 0
    assert_array_equal(labels.get(), expected)


def test_cosine_rows_from_the_host_are_normalised_on_the_device(gpu, monkeypatch):
    rows = np.where(np.arange(200)[:, None] % 50, X, 0)  # zero vectors, in several batches
    params = {"eps": 0.01, "metric": "cosine", "max_mbytes_per_batch": 0.005}
    expected = DBSCANPP(**params, backend="numpy").fit(rows)
    scores, kept = expected.outlier_scores(rows), rows.copy()
    monkeypatch.delattr(Cosine, "embed")
    model = DBSCANPP(**params, backend="cuda").fit(rows)
    assert_array_equal(model.labels_, expected.labels_)
    assert_array_equal(model.outlier_scores(rows), scores)
    assert_array_equal(rows, kept)


class HalfTensor(Tensor):
    """Holds bfloat16, which CuPy cannot import."""

    dtype = "torch.bfloat16"

    def float(self):
        return Tensor(self._array)

    def __dlpack__(self, **options):
        raise TypeError("CuPy does not support bfloat16")


@pytest.mark.parametrize("backend", ["cuda", "numpy"])
def test_bfloat16_is_taken_as_float32(cupy, backend):
    rows = (X.view(np.uint32) & 0xFFFF0000).view(np.float32)
    model = DBSCAN(1, backend=backend).fit(HalfTensor(cupy.asarray(rows)))
    assert_array_equal(model.labels_.get(), oracle.cluster(rows, 1, 5, lowest=True).labels)


class DeviceFrame:
    """As a cuDF frame is: it goes to the GPU only with no nulls, and not silently to the host."""

    def __init__(self, cupy, frame):
        self._cupy, self._frame, self.copies = cupy, frame, 0
        self.columns, self.dtypes, self.shape = frame.columns, frame.dtypes, frame.shape

    def to_cupy(self):
        if self._frame.isna().any(axis=None):
            raise ValueError("Column must have no nulls.")
        return self._cupy.asarray(self._frame.to_numpy())

    def to_pandas(self):
        self.copies += 1
        return self._frame

    def __len__(self):
        return len(self._frame)

    def __array__(self, *args, **kwargs):
        raise TypeError("Implicit conversion to a host NumPy array is not allowed")


def test_a_frame_on_the_device_stays_there(cupy):
    pd = pytest.importorskip("pandas")
    frame = DeviceFrame(cupy, pd.DataFrame(X, columns=list("xyz")))
    model = DBSCANPP(1, backend="cuda").fit(frame)
    expected = oracle.cluster(X, 1, 5)
    assert_array_equal(model.labels_, expected.labels)
    assert_array_equal(model.components_, X[expected.cores])
    assert_array_equal(model.predict(frame), expected.labels)
    assert frame.copies == 0
    for columns, message in [
        ({"x": [0.5, None]}, "NaN at row 1"),
        ({"x": [0.5, 1], "t": [0, 2**53 + 1]}, "cannot store exactly"),
        ({"x": [0.5, 1], "name": ["a", "b"]}, "'name' of X is not numeric"),
    ]:
        with pytest.raises(ValueError, match=message):
            DBSCAN(backend="cuda").fit(DeviceFrame(cupy, pd.DataFrame(columns)))


@pytest.mark.parametrize(("metric", "eps"), [("euclidean", 1.5), ("cosine", 0.03)])
@pytest.mark.parametrize("on_device", [False, True])
def test_groups_get_the_clusters_of_the_other_backends(cupy, metric, eps, on_device):
    groups, given = np.arange(200) % 3, cupy.asarray(X) if on_device else X
    expected = DBSCAN(eps, metric=metric, backend="numpy").fit_predict(X, groups=groups)
    model = DBSCAN(eps, metric=metric, backend="cuda").fit(given, groups=groups)
    assert_array_equal(model.labels_.get() if on_device else model.labels_, expected)
    assert model.backend_ == "cuda" and expected.max() >= 5


@pytest.mark.parametrize(
    ("metric", "eps", "grouped"),
    [("sqeuclidean", 0.5, False), ("hamming", 0.1, False)]
    + [(metric, 0.15, True) for metric in ("euclidean", "cosine", "hamming")],
)
def test_groups_bits_and_squared_distances_stay_on_the_device(gpu, metric, eps, grouped):
    X = (np.random.default_rng(0).random((900, 7)) < 0.2).astype(np.float32)
    more = {"groups": np.arange(900) % 3} if grouped else {}
    expected = DBSCAN(eps, min_samples=9, metric=metric, backend="numpy").fit_predict(X, **more)
    model = DBSCAN(eps, min_samples=9, metric=metric, backend="cuda")
    model.fit(gpu.cupy.asarray(X), **more)
    assert gpu.downloaded < 200 and gpu.uploaded < 200 + 4 * 900 * grouped
    assert_array_equal(model.labels_.get(), expected)
    assert expected.max() >= 0 and len(set(expected)) > 1


def test_hamming_of_other_values_on_the_device_takes_the_host(cupy):
    X = np.random.default_rng(0).integers(3, size=(200, 5)).astype(np.float32)
    labels = DBSCAN(0.2, min_samples=9, metric="hamming").fit_predict(cupy.asarray(X))
    assert_array_equal(labels.get(), DBSCAN(0.2, min_samples=9, metric="hamming").fit_predict(X))
