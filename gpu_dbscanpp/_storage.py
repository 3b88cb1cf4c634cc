"""A fitted model as a ZIP of one JSON header and plain .npy arrays; see docs/file-format.md."""

import json
import math
import os
import struct
import zipfile
import zlib
from collections.abc import Callable
from datetime import timedelta
from numbers import Integral, Real
from typing import Any, BinaryIO, TypeAlias

import numpy as np
from scipy import sparse

from gpu_dbscanpp._algorithm.shares import as_written
from gpu_dbscanpp._atomic import replacing, writing
from gpu_dbscanpp._inputs import conflicts, metrics
from gpu_dbscanpp._inputs import params as rules
from gpu_dbscanpp._inputs.device import to_host
from gpu_dbscanpp._inputs.rows import Matrix

Named: TypeAlias = dict[str, Any]
"""Parameters or fitted attributes, by name."""
Arrays: TypeAlias = dict[str, np.ndarray]
Restore: TypeAlias = Callable[[Named, Arrays], tuple[Named, Named]]
"""From a file's header and arrays to parameters and fitted attributes."""

FORMAT = 3
"""The newest that this release reads."""
_KIND = "gpu-dbscanpp model"
_HEADER = "model.json"
_OF_A_MACHINE = ("backend", "edges", "max_mbytes_per_batch", "n_jobs", "verbose")
"""Parameters that say where and how work runs. All others belong to the model, and are stored."""
_FIRST_PARAMS = (
    *("eps", "min_samples", "m", "init", "linkage", "link_eps", "assign_all", "metric"),
    "random_state",
)
_ADDED_PARAMS = ("grow", "recall", "min_cluster_size")
"""Those of a `DBSCANPP`. A file that is older than one of these means its default."""
_ROW_LISTS = ("labels", "core_sample_indices", "sample_indices")
_CSR_PARTS = ("data", "indices", "indptr")
_OPTION, _ARGUMENT, _KEYWORD = "metric_", "argument_", "keyword_"
"""How members start: the fitted metric's options, a parameter, an entry of `metric_params`."""
_DIRECTORY_ENTRY = b"PK\x01\x02"
"""The signature that starts each entry of a ZIP archive's directory."""
# What zipfile, json and NumPy raise on bytes that are not what they expect.
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, struct.error, EOFError, OSError, RuntimeError),
    *(LookupError, TypeError, ValueError),
)


def write(path: str | os.PathLike[str], estimator: str, params: Named, model: Named) -> None:
    """Write a `DBSCAN` or a `DBSCANPP`, in the oldest format that can hold it."""
    rules.check(**params)
    params = {name: value for name, value in params.items() if name not in _OF_A_MACHINE}
    header: Named = describe(model, params) | {"format": 1, "recall": model["recall_"]}
    arrays = {name: np.asarray(model[f"{name}_"], "<i8") for name in _ROW_LISTS}
    arrays |= matrix_parts("components", model["components_"])
    for name, array in (model.get("_dropped") or {}).items():
        arrays |= matrix_parts(f"dropped_{name}", array)
    if estimator == "DBSCAN":
        header |= {"format": 3, "estimator": estimator, "fitted_with": model.get("_fitted_with")}
        del arrays["sample_indices"]  # it is every row
        for name, value in params.items():
            if name == "metric_params":
                arrays |= {
                    _KEYWORD + k: _as_array(v) for k, v in (value or {}).items() if v is not None
                }
            elif value is not None and header["params"][name] is None:
                arrays[_ARGUMENT + name] = _as_array(value)
    elif params["min_cluster_size"] > 1 or model.get("_dropped"):
        header |= {"format": 2, "estimator": estimator}
    write_archive(path, header, arrays, model["_metric"])


def _as_array(value: Any) -> np.ndarray:
    """A value that JSON does not hold."""
    if isinstance(value, timedelta):  # pandas's has nanoseconds
        return np.asarray(getattr(value, "asm8", np.timedelta64(value)))
    array = np.asarray(to_host(value))
    return array.astype(np.float64) if array.dtype == object else array


def _values_of(arrays: Arrays, prefix: str) -> Named:
    """The members with this prefix. One number becomes Python's, unless that would lose a unit."""
    found = {name.removeprefix(prefix): a for name, a in arrays.items() if name.startswith(prefix)}
    return {
        name: array[()] if array.ndim or array.dtype.kind == "m" else array.item()
        for name, array in found.items()
    }


def write_archive(
    path: str | os.PathLike[str], header: Named, arrays: Arrays, metric: metrics.Metric
) -> None:
    """Write to exactly `path`, which changes only once the file is whole."""
    options = {_OPTION + name: value for name, value in getattr(metric, "options", {}).items()}
    members = {f"{name}.npy": array for name, array in (arrays | options).items()}
    header = header | {"members": list(members)}
    with replacing(path) as draft, writing(draft) as file, zipfile.ZipFile(file, "w") as archive:
        # A ZipInfo has a fixed date, so that equal models make equal files.
        archive.writestr(zipfile.ZipInfo(_HEADER), json.dumps(header, indent=1, allow_nan=False))
        for name, array in members.items():
            with archive.open(zipfile.ZipInfo(name), "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)


def describe(model: Named, params: Named) -> Named:
    """What the header of any model has, given the parameters that are to be stored."""
    conflicts.refuse(save=True, metric=params["metric"])
    known = model | params
    named = metrics.resolve(params["metric"], known.get("metric_params"), known.get("p"))
    if _identity(named) != _identity(model["_metric"]):
        raise ValueError("metric was changed after the fit. Fit again, or set it back, then save.")
    shares = {name for name in ("m", "recall") if isinstance(params.get(name), np.floating)}
    params = params | {name: as_written(params[name]) for name in shares}
    names = model.get("feature_names_in_")
    return {
        "kind": _KIND,
        "params": {name: _plain(value) for name, value in params.items()},
        "backend": model["backend_"],
        "n_features": int(model["n_features_in_"]),
        "feature_names": None if names is None else [str(name) for name in names],
        "file_columns": model.get("_file_columns"),
    }


def _identity(metric: metrics.Metric) -> tuple[type, object]:
    return type(metric), getattr(metric, "metric", None)


def _plain(value: object) -> float | str | None:
    """A parameter as JSON holds it; else None. So a random generator, which is used up, is lost."""
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, Real) and not isinstance(value, np.timedelta64) and math.isfinite(value):
        return int(value) if isinstance(value, Integral) else float(value)
    return value if isinstance(value, str) else None


def matrix_parts(name: str, matrix: Matrix) -> Arrays:
    if isinstance(matrix, np.ndarray):
        return {name: matrix}
    return {f"{name}_{part}": getattr(sparse.csr_array(matrix), part) for part in _CSR_PARTS}


def matrix_of(arrays: Arrays, name: str, shape: tuple[int, int], any_type: bool = False) -> Matrix:
    """The checked matrix that `matrix_parts` gave these arrays, of floats unless `any_type`."""
    if name in arrays:
        matrix = arrays[name]
    else:
        matrix = sparse.csr_array(tuple(arrays[f"{name}_{part}"] for part in _CSR_PARTS), shape)
        matrix.check_format(full_check=True)
    expect(matrix.shape == shape, f"the shape of {name}")
    is_float = matrix.dtype in (np.float32, np.float64)
    expect(is_float or (any_type and matrix.dtype.kind in "biuf"), f"the type of {name}")
    return matrix


def read(path: str | os.PathLike[str], estimators: dict[type, Restore]) -> Any:
    """The model, which is one of these `estimators`. No code in the file is run."""
    with open(path, "rb") as file:
        try:
            header, arrays = _read(file)
            name = header["estimator"] if header["format"] > 1 else "DBSCANPP"
            kind = {kind.__name__: kind for kind in estimators}[name]
            params, fitted = estimators[kind](header, arrays)
            vars(model := kind(**params)).update(fitted)
            return model
        except _NewerFormat as error:
            raise ValueError(
                f"{os.fspath(path)} is a model of format {error}, and this version of gpu-dbscanpp "
                f"reads up to format {FORMAT}. Upgrade gpu-dbscanpp."
            ) from None
        except _DAMAGE as error:
            raise ValueError(
                f"{os.fspath(path)} is damaged or is not a gpu-dbscanpp model ({error}). Copy it "
                "again, or fit and save the model anew."
            ) from error


class _NewerFormat(Exception):
    """Carries the number of the format."""


def _read(file: BinaryIO) -> tuple[Named, Arrays]:
    with zipfile.ZipFile(file) as archive:
        header = json.loads(archive.read(_HEADER))
        expect(header["kind"] == _KIND, "its kind")
        expect(rules.COUNT.accepts(header["format"]), "its format number")
        if header["format"] > FORMAT:
            raise _NewerFormat(header["format"])
        # Before any parsing: a damaged shape would ask for any amount of memory.
        expect((broken := archive.testzip()) is None, f"the checksum of {broken}")
        arrays = {}
        for name in _members(archive, header):
            with archive.open(name) as member:
                array = np.lib.format.read_array(member, allow_pickle=False)
            arrays[name[:-4]] = array.astype(array.dtype.newbyteorder("="), copy=False)
    return header, arrays


def _members(archive: zipfile.ZipFile, header: Named) -> list[str]:
    """The names of the arrays. Some are optional, so one that is lost need not be missed later."""
    # ZIP's directory has no checksum, and a wrong length in it makes one entry swallow the next.
    # Only this shows that in a file of release 0.3 or earlier, whose header lists no members.
    swallowed = (_DIRECTORY_ENTRY in entry.comment for entry in archive.infolist())
    expect(not any(swallowed), "the ZIP directory")
    names = [name for name in archive.namelist() if name.endswith(".npy")]
    if differing := set(names) ^ set(header.get("members", names)):
        name = min(differing)
        raise ValueError(f"{name} is {'not one of its members' if name in names else 'missing'}")
    return names


def restore_dbscanpp(header: Named, arrays: Arrays) -> tuple[Named, Named]:
    names = [*_FIRST_PARAMS, *header["params"].keys() & _ADDED_PARAMS]
    rules.check(**(params := {name: header["params"][name] for name in names}))
    return params, _clustering(header, arrays, False)


def restore_dbscan(header: Named, arrays: Arrays) -> tuple[Named, Named]:
    params = header["params"] | _values_of(arrays, _ARGUMENT)
    rules.check(**(params := params | {"metric_params": _values_of(arrays, _KEYWORD) or None}))
    expect(header["fitted_with"] in (None, "groups", "times"), "fitted_with")
    every_row = np.arange(len(arrays["labels"]), dtype=np.int64)
    fitted = _clustering(header, arrays | {"sample_indices": every_row}, True)
    return params, fitted | {"_fitted_with": header["fitted_with"]}


def _clustering(header: Named, arrays: Arrays, any_type: bool) -> Named:
    """The fitted attributes of either. `any_type` is as for `matrix_of`."""
    for name in _ROW_LISTS:
        expect(arrays[name].ndim == 1 and arrays[name].dtype == np.int64, f"the type of {name}")
    labels, cores, sample = (arrays[name] for name in _ROW_LISTS)
    for rows in (cores, sample):
        expect(((rows >= 0) & (rows < len(labels))).all(), "a row number")
    n_clusters = len(np.unique(labels[cores]))
    expect(((labels >= -1) & (labels < n_clusters)).all(), "a label")

    expect(rules.RULES["recall"].accepts(recall := header.get("recall", 1.0)), "its recall")
    fitted = {f"{name}_": arrays[name] for name in _ROW_LISTS} | {
        "components_": matrix_of(
            arrays, "components", (len(cores), header["n_features"]), any_type
        ),
        "n_clusters_": n_clusters,
        "m_": len(sample),
        "recall_": float(recall),
    }
    if any(name.startswith("dropped_") for name in arrays):
        fitted["_dropped"] = _dropped(arrays, header["n_features"], n_clusters)
    return fitted | common_attributes(header, arrays)


def _dropped(arrays: Arrays, width: int, n_clusters: int) -> Named:
    rows, numbers = arrays["dropped_rows"], arrays["dropped_numbers"]
    expect(rows.ndim == 1 and rows.shape == numbers.shape, "the shape of the dropped cores")
    for array, limit in [
        (rows, len(arrays["labels"])),
        (numbers, n_clusters + len({*numbers.tolist()})),
    ]:
        expect(
            array.dtype == np.int64 and 0 <= array.min() <= array.max() < limit, "a dropped core"
        )
    components = matrix_of(arrays, "dropped_components", (len(rows), width))
    return {"rows": rows, "numbers": numbers, "components": components}


def common_attributes(header: Named, arrays: Arrays) -> Named:
    """The fitted attributes that every estimator has."""
    options = _values_of(arrays, _OPTION)
    metric = metrics.resolve(header["params"]["metric"], options)
    # Without them, the metric would be estimated anew from the rows given to predict.
    expect(bool(options) or not metric.estimates, "the list of the metric's arrays")
    width, names = header["n_features"], header["feature_names"]
    fitted = {"backend_": str(header["backend"]), "n_features_in_": width, "_metric": metric}
    if names is not None:
        expect(len(names) == width, "the number of feature names")
        fitted["feature_names_in_"] = np.array(names, dtype=object)
    if (columns := header.get("file_columns")) is not None:
        expect(_are_file_columns(columns), "file_columns")
        fitted["_file_columns"] = columns
    return fitted


def _are_file_columns(columns: object) -> bool:
    match columns:
        case {"names": [_, *_] as names, **rest} if not rest:
            return all(type(name) is str for name in names)
        case {"numbers": [_, *_] as numbers, "among": int(), **rest} if not rest:
            return all(type(number) is int and number >= 0 for number in numbers)
    return False


def expect(holds: bool | np.bool_, what: str) -> None:
    if not holds:
        raise ValueError(f"{what} is wrong")
