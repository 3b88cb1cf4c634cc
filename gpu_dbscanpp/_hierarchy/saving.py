"""A fitted HDBSCAN in a model file: format 2 or 3 of docs/file-format.md."""

import numpy as np

from gpu_dbscanpp import _storage
from gpu_dbscanpp._hierarchy.checks import over_the_poles
from gpu_dbscanpp._hierarchy.fitted_rows import HASHES
from gpu_dbscanpp._hierarchy.model import Model
from gpu_dbscanpp._inputs import params as rules
from gpu_dbscanpp._inputs.device import to_host
from gpu_dbscanpp._storage import Arrays, Named, expect

_PARAMS = (
    *("min_cluster_size", "min_samples", "cluster_selection_epsilon", "max_cluster_size", "metric"),
    *("alpha", "cluster_selection_method", "allow_single_cluster", "store_centers"),
)
_BY_ROW = ("labels", "probabilities", "outlier_scores")
_CENTRES = ("centroids", "medoids")
_PREFIX = "hierarchy_"


def contents(model: Named) -> tuple[Named, Arrays]:
    """The header and the arrays. A release that would ignore `assign_all` refuses format 3."""
    assigns = {"assign_all": True} if model["assign_all"] else {}
    params = {name: model[name] for name in _PARAMS} | assigns
    rules.check_hdbscan(**params)
    header = _storage.describe(model, params) | {"format": 3 if assigns else 2}
    arrays = {
        name: to_host(model[f"{name}_"]) for name in _BY_ROW + _CENTRES if f"{name}_" in model
    }
    for name, array in model["_arrays"].items():
        arrays |= _storage.matrix_parts(_PREFIX + name, array)
    return header | {"estimator": "HDBSCAN"}, arrays


def restore(header: Named, arrays: dict[str, np.ndarray]) -> tuple[Named, Named]:
    """The parameters and the fitted attributes."""
    params = {name: header["params"][name] for name in _PARAMS}
    params["assign_all"] = header["params"].get("assign_all", False)
    rules.check_hdbscan(**params)
    fitted = _storage.common_attributes(header, arrays)
    own = {name.removeprefix(_PREFIX): arrays[name] for name in arrays if name.startswith(_PREFIX)}
    size = 0 if over_the_poles(fitted["_metric"]).precomputed else len(own["core_distances"])
    own["rows"] = _storage.matrix_of(own, "rows", (size, header["n_features"]))
    model, n = Model.of(own), len(arrays["labels"])
    _check(model, n)
    expect(all(arrays[name].shape == (n,) for name in _BY_ROW), "the shape of a result")
    fitted |= {f"{name}_": arrays[name] for name in (*_BY_ROW, *arrays.keys() & _CENTRES)}
    fitted |= {"_arrays": model.arrays(), "n_clusters_": int(model.numbers.max()) + 1}
    if (hashes := own.get(HASHES)) is not None:
        is_whole = hashes.shape == model.hierarchy.core_distances.shape
        expect(is_whole and hashes.dtype == np.uint64, "the list of hashes")
        fitted["_arrays"][HASHES] = hashes
    return params | {
        "metric_params": dict(getattr(fitted["_metric"], "options", {})) or None
    }, fitted


def _check(model: Model, n: int) -> None:
    """That every array has its length, and that every number in it indexes what it should."""
    hierarchy, tree = model.hierarchy, model.hierarchy.tree
    distinct, clusters, edges = (
        len(hierarchy.core_distances),
        len(tree.parents),
        len(hierarchy.first),
    )
    expect(distinct == n or hierarchy.places is not None, "the number of rows")
    expect((hierarchy.distinct is None) == (hierarchy.places is None), "the list of distinct rows")
    total = distinct if hierarchy.sizes is None else hierarchy.sizes.sum()
    expect(total == tree.sizes[0], "the total weight of the rows")
    for array, length, low, high in [
        (hierarchy.distinct, distinct, 0, n),
        (hierarchy.places, n, -1, distinct),
        (hierarchy.first, edges, 0, distinct),
        (hierarchy.second, edges, 0, distinct),
        (tree.row_clusters, distinct, 0, clusters),
        (tree.parents, clusters, -1, np.arange(clusters)),
        (model.chosen.owners, clusters, -1, clusters),
        (model.numbers, clusters + 1, -1, clusters),
    ]:
        if array is not None:
            is_index = array.shape == (length,) and array.dtype.kind == "i"
            expect(is_index and ((array >= low) & (array < high)).all(), "a row or cluster number")
    by_cluster = (*tree[1:5], model.chosen.least_lambdas)
    lengths = [(tree.row_lambdas, distinct), (hierarchy.sizes, distinct)]
    lengths += [(hierarchy.core_levels, distinct), (hierarchy.levels, edges)]
    lengths += [*((array, clusters) for array in by_cluster), (hierarchy.lengths, edges)]
    expect(all(a is None or a.shape == (size,) for a, size in lengths), "the length of an array")
