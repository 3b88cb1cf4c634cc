"""One timed run of one tool, in a process of its own: `python -m bench.trial SPEC.json`."""

import json
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

Call = Callable[[Any], Any]


def _ours(name: str) -> Callable[..., Call]:
    def tool(**params: Any) -> Call:
        import gpu_dbscanpp

        if params.get("recall", 1) < 1:  # the warm-up is too small to load the kernels of cells
            from gpu_dbscanpp._engine.engine import CELLS, Engine

            Engine(params["backend"]).find_fault(kernels=[CELLS])
        return getattr(gpu_dbscanpp, name)(**params).fit

    return tool


def _timed(**params: Any) -> Call:
    """The last column is the time."""
    from gpu_dbscanpp import DBSCAN

    return lambda X: DBSCAN(**params).fit(X[:, :-1], times=X[:, -1])


def _k_center(**params: Any) -> Call:
    from gpu_dbscanpp import k_center

    return lambda X: k_center(X, **params)


def _deduplicate(new_rows: int = 0, **params: Any) -> Call:
    """With `new_rows`, that many of the first rows are deduplicated against the others."""
    from gpu_dbscanpp import deduplicate

    _ours("DBSCAN")(backend=params["backend"], recall=params.get("recall", 1))

    def call(X: Any) -> Any:
        split = min(new_rows, len(X) // 2)
        rows, against = (X[:split], X[split:]) if split else (X, None)
        found = deduplicate(rows, against=against, **params)
        return SimpleNamespace(labels_=found.keep, recall_=found.recall)

    return call


def _product(new_rows: int) -> Call:
    """Of that many of the first rows with the others, in tiles, which are thrown away."""

    def call(X: Any) -> Any:
        split = min(new_rows, len(X) // 2)
        tile = np.empty((1024, split), X.dtype)
        for start in range(split, len(X), len(tile)):
            rows = X[start : start + len(tile)]
            np.matmul(rows, X[:split].T, out=tile[: len(rows)])
        return []

    return call


def _sweep(values: list[float], **params: Any) -> Call:
    from gpu_dbscanpp import sweep

    return lambda X: [result.labels for result in sweep(X, values, **params)]


def _fits(values: list[float], **params: Any) -> Call:
    from gpu_dbscanpp import DBSCANPP

    return lambda X: [DBSCANPP(eps, **params).fit_predict(X) for eps in values]


def _subsample(share: float, eps: float, min_samples: int, backend: str) -> Call:
    """Plain DBSCAN on a random share of the rows; the others take their nearest core's cluster."""
    from gpu_dbscanpp import DBSCANPP

    model = DBSCANPP(eps, min_samples=max(1, round(min_samples * share)), m=1.0, backend=backend)

    def call(X: Any) -> Any:
        rows = np.random.default_rng(0).choice(len(X), int(len(X) * share), replace=False)
        return model.fit(X[rows]).predict(X)

    return call


def _scikit_learn(**params: Any) -> Call:
    from sklearn.cluster import DBSCAN

    return DBSCAN(n_jobs=-1, **params).fit


def _intelex(**params: Any) -> Call:
    from sklearnex.cluster import DBSCAN

    return DBSCAN(n_jobs=-1, **params).fit


def _faiss(eps: float, min_samples: int) -> Call:
    """Neighbour lists from a flat range search, clustered by scikit-learn."""
    import faiss
    from scipy.sparse import csr_array
    from sklearn.cluster import DBSCAN

    def call(X: Any) -> Any:
        index = faiss.IndexFlatL2(X.shape[1])
        index.add(X)
        starts, _, rows = index.range_search(X, eps * eps)
        graph = csr_array((np.ones(len(rows)), rows, starts.astype(np.int64)), (len(X), len(X)))
        return DBSCAN(1, min_samples=min_samples, metric="precomputed").fit(graph)

    return call


def _ivf(**params: Any) -> Call:
    from bench import inverted_file

    return lambda X: inverted_file.dbscan(X, **params)


def _dbscan(eps: float, min_samples: int) -> Call:
    import dbscan

    return lambda X: dbscan.DBSCAN(X, eps, min_samples)[0]


def _fpsample(m: int) -> Call:
    from fpsample import bucket_fps_kdline_sampling as sample

    return lambda X: sample(X, min(m, len(X)), h=9, start_idx=0)


def _quitefastmst(min_samples: int) -> Call:
    """The spanning tree alone. Like fast_hdbscan, it does not count a row among its neighbours."""
    from quitefastmst import mst_euclid

    def call(X: Any) -> Any:
        return SimpleNamespace(labels_=[], _arrays={"lengths": mst_euclid(X, min_samples - 1)[0]})

    return call


def _fast_hdbscan(min_cluster_size: int, min_samples: int) -> Call:
    from fast_hdbscan import HDBSCAN

    return HDBSCAN(min_cluster_size=min_cluster_size, min_samples=min_samples - 1).fit


def _diffusion(sizes: list[int], metric: str, backend: str) -> Call:
    from gpu_dbscanpp import HDBSCAN, DiffusionEmbedding

    def call(X: Any) -> Any:
        model = DiffusionEmbedding(metric=metric, backend=backend).fit(X)
        labels = [HDBSCAN(size, backend=backend).fit_predict(model.embedding_) for size in sizes]
        return SimpleNamespace(labels_=labels, recall_=model.recall_)

    return call


def _umap(sizes: list[int], metric: str) -> Call:
    """With BERTopic's settings, and then our HDBSCAN."""
    from umap import UMAP

    from gpu_dbscanpp import HDBSCAN

    def call(X: Any) -> Any:
        layout = UMAP(n_neighbors=15, n_components=5, min_dist=0, metric=metric).fit_transform(X)
        return [HDBSCAN(size).fit_predict(layout) for size in sizes]

    return call


def _evoc(metric: str) -> Call:
    """Its only metric for floats is cosine."""
    from evoc import EVoC

    return EVoC().fit_predict


def _compat(**params: Any) -> Call:
    from gpu_dbscanpp.compat import hdbscan

    return hdbscan.HDBSCAN(**params).fit


def _hdbscan(**params: Any) -> Call:
    import hdbscan

    return hdbscan.HDBSCAN(**params).fit


def _cuml(algorithm: str, **params: Any) -> Call:
    from cuml.cluster import DBSCAN

    labels = "int64" if algorithm == "rbc" else "int32"  # with int32, cuML falls back to brute
    return lambda X: DBSCAN(algorithm=algorithm, **params).fit_predict(X, out_dtype=labels)


TOOLS: dict[str, Callable[..., Call]] = {
    "DBSCAN": _ours("DBSCAN"),
    "DBSCANPP": _ours("DBSCANPP"),
    "HDBSCAN": _ours("HDBSCAN"),
    "timed": _timed,
    "k_center": _k_center,
    "deduplicate": _deduplicate,
    "product": _product,
    "sweep": _sweep,
    "fits": _fits,
    "subsample": _subsample,
    "scikit-learn": _scikit_learn,
    "intelex": _intelex,
    "faiss": _faiss,
    "ivf": _ivf,
    "dbscan": _dbscan,
    "fpsample": _fpsample,
    "quitefastmst": _quitefastmst,
    "fast_hdbscan": _fast_hdbscan,
    "compat": _compat,
    "hdbscan": _hdbscan,
    "cuml": _cuml,
    "diffusion": _diffusion,
    "umap": _umap,
    "evoc": _evoc,
}
_PEERS = ("scikit-learn", "intelex", "faiss", "dbscan", "fpsample", "cuml", "fast_hdbscan")


def _warm_up(X: np.ndarray, spec: dict[str, Any]) -> np.ndarray:
    """Small data of X's width and type, with cores, borders and noise, to reach every kernel."""
    params = spec["params"]
    eps = params.get("eps") or params.get("radius") or params.get("values", [1.0])[0]
    n = min(len(X), 1000 if spec["tool"] in _PEERS else 9000)
    if params.get("metric") == "cosine":
        return np.concatenate([X[:n], X[: n // 100].repeat(params.get("min_samples", 2), axis=0)])
    spread = eps * (n / 16 / min(params.get("min_samples", 10), n / 16)) ** 0.5
    small = np.zeros((n, X.shape[1]), X.dtype)
    small[:, :2] = np.random.default_rng(0).normal(size=small[:, :2].shape) * spread
    if "time_eps" in params:
        small[:, -1] = np.arange(n) % 3 * params["time_eps"]
    return small % params["boxsize"] if "boxsize" in params else small


def _status(field: str) -> int:
    """Bytes, from Linux's account of this process; 0 on other systems."""
    path = Path("/proc/self/status")
    lines = path.read_text().splitlines() if path.exists() else []
    return next((int(line.split()[1]) * 1024 for line in lines if line.startswith(field)), 0)


def _time_stages() -> dict[str, float]:
    """Have the compiled backend add each stage's own seconds to the returned table."""
    from cpu_fallback.compiled.index import CompiledIndex
    from gpu_dbscanpp._inputs.data import Data

    seconds: dict[str, float] = {}
    inner = [0.0]

    def timed(name: str, method: Call) -> Any:
        def wrapper(*args: Any, **keywords: Any) -> Any:
            inner.append(0.0)
            start = time.perf_counter()
            result = method(*args, **keywords)
            took = time.perf_counter() - start
            seconds[name] = seconds.get(name, 0.0) + took - inner.pop()
            inner[-1] += took
            return result

        return wrapper

    stages = {"_build": "tree", "k_center": "sample"}
    for method in (*stages, "cores", "link", "assign"):
        wrapper = timed(stages.get(method, method), getattr(CompiledIndex, method))
        setattr(CompiledIndex, method, wrapper)
    Data.take = timed("copy", Data.take)
    return seconds


def main(spec_path: str) -> None:
    spec = json.loads(Path(spec_path).read_text())
    warnings.simplefilter("ignore")
    X = np.load(spec["data"])
    small = _warm_up(X, spec)
    wait: Callable[[], Any] = lambda: None  # noqa: E731
    on_gpu = spec["tool"] == "cuml" or spec["params"].get("backend") == "cuda"
    if on_gpu:
        import cupy

        X, small, wait = cupy.asarray(X), cupy.asarray(small), cupy.cuda.runtime.deviceSynchronize
    stages = _time_stages() if spec["params"].get("backend") == "cpu" else {}
    call = TOOLS[spec["tool"]](**spec["params"])

    start = time.perf_counter()
    if spec["warm"]:
        call(small)
        wait()
    warming = time.perf_counter() - start
    stages.clear()
    before = _status("VmRSS")
    if before:
        Path("/proc/self/clear_refs").write_text("5")  # restarts the high-water mark

    start, own, everyone = time.perf_counter(), time.thread_time(), time.process_time()
    result = call(X)
    wait()
    seconds = time.perf_counter() - start
    caller = (time.thread_time() - own) / (time.process_time() - everyone)

    peak = _status("VmHWM")
    labels = getattr(result, "labels_", result)
    if on_gpu:
        labels = [part.get() for part in labels] if isinstance(labels, list) else labels.get()
    np.save(spec["labels"], np.asarray(labels).astype(np.int32))
    report = {"seconds": seconds, "warming": warming, "peak": peak, "extra": peak - before}
    report |= {"stages": stages, "caller": caller, "m": getattr(result, "m_", None)}
    cores = len(getattr(result, "core_sample_indices_", ()))
    report |= {"cores": cores, "recall": getattr(result, "recall_", None)}
    report["weight"] = float(np.sum(getattr(result, "_arrays", {}).get("lengths", 0)))
    Path(spec["report"]).write_text(json.dumps(report))


if __name__ == "__main__":
    main(sys.argv[1])
