"""The one table of options that do not go together. docs/api.md shows it.

Whatever takes options passes them to `refuse`, with what it knows of the data and of where it runs.
"""

from collections import defaultdict
from itertools import product
from numbers import Integral
from typing import Any, NamedTuple


class Conflict(NamedTuple):
    """None of `options` works with any of `others`. Both are keys of `_in_use`."""

    options: list[str]
    others: list[str]
    reason: str
    remedy: str
    """It may have "{option}" where the first of the two is to be named."""


_FAST = "'euclidean', 'cosine' and 'haversine', and 'sqeuclidean' and 'hamming' of 0 and 1"
_OF_ALL_ROWS = ("precomputed", "seuclidean", "mahalanobis")
_LOCAL_FLAGS = ["--hdbscan", "--annotate", "--summary", "--plot", "--skip-invalid", "--skip-class"]
_FLAGS = ["--scheduler", "--exact", *_LOCAL_FLAGS]

CONFLICTS = [
    Conflict(
        ["init='uniform'"],
        ["m='auto'", "m='cover'"],
        "a uniform sample needs a numeric m",
        "Set m to a count or a share such as 0.3, or use init='k-center'",
    ),
    Conflict(
        ["min_cluster_size"],
        ["assign_all"],
        "small clusters become noise, and assign_all=True allows no noise",
        "Leave one of them out",
    ),
    Conflict(
        ["recall"],
        [
            "a K-center sample",
            "linkage='ball'",
            "link_eps",
            "assign_all",
            "edges='faiss'",
            "boxsize",
        ],
        "it needs pairs that the approximate search skips",
        "Leave that out (a sample can be uniform), or do without {option}",
    ),
    Conflict(
        ["recall"],
        ["a negative sample_weight"],
        "missing such a neighbour could make a false core",
        "Use weights of at least 0, or do without {option}",
    ),
    Conflict(
        ["recall", "backend='cuda'", "edges='faiss'", "DBSCAN on Dask"],
        ["other metrics"],
        f"its search takes only the metrics {_FAST}",
        "Use one of those, or do without {option}",
    ),
    Conflict(
        ["recall", "backend='cuda'", "edges='faiss'", "boxsize", "Dask", "DiffusionEmbedding"],
        ["a sparse matrix"],
        "its search takes only dense rows",
        "Pass X.toarray() (on Dask, for each chunk), or do without {option}",
    ),
    Conflict(
        ["boxsize"],
        ["a metric outside the Minkowski family"],
        "only a distance made of steps along the columns can wrap round",
        "Use 'euclidean', 'sqeuclidean', 'manhattan', 'chebyshev' or 'minkowski'",
    ),
    Conflict(
        ["store_centers"],
        ["metric='precomputed'"],
        "a matrix of distances has no coordinates",
        # The first sentence is scikit-learn's, which programs may look for.
        "Cannot store centers when using a precomputed distance matrix. Pass the rows themselves",
    ),
    Conflict(
        ["DiffusionEmbedding"],
        ["a metric but 'euclidean' and 'cosine'"],
        "its search knows only 'euclidean' and 'cosine'",
        "Use one of those",
    ),
    Conflict(
        ["reselect"],
        ["a sample_weight of 0", "assign_all under 'precomputed'"],
        "the model does not keep the rows that it would have to look up",
        "Fit again with the new values",
    ),
    Conflict(
        ["deduplicate"],
        ["metric='precomputed'"],
        "it measures the rows themselves",
        "Pass the rows, and name their metric",
    ),
    Conflict(
        ["predict"],
        ["groups", "times"],
        "the fit had them, and new rows have none",
        "Fit again on the old and the new rows together",
    ),
    Conflict(
        ["save"],
        ["a callable metric"],
        "a model file holds no code",
        "Fit with a metric's name or with metric='precomputed', or use pickle",
    ),
    Conflict(["times"], ["Dask"], "partitions divide only space", "Fit on one machine"),
    Conflict(
        ["predict", "save"],
        ["DBSCAN on Dask"],
        "no one worker holds the cores of an exact fit",
        "For a model, fit a sample, or fit on one machine",
    ),
    Conflict(
        ["m='auto'", "grow", "recall"],
        ["DBSCANPP on Dask"],
        "the sample may take every row, which no one worker could hold",
        "Leave it out, or use gpu_dbscanpp.distributed.DBSCAN",
    ),
    Conflict(
        ["a metric of all rows"],
        ["DBSCANPP on Dask"],
        "'precomputed', 'seuclidean' and 'mahalanobis' need all the data at once",
        "Whiten the columns of the rows themselves, and use metric='euclidean'",
    ),
    Conflict(_LOCAL_FLAGS, ["--scheduler"], "it works on one machine only", "Drop one"),
    Conflict(["--exact"], ["--hdbscan"], "they name two algorithms", "Drop one"),
]


def refuse(words: dict[str, str] | None = None, /, **settings: object) -> None:
    """Raise a ValueError for the first pair of options that the table has.

    `settings` are valid arguments by name, and the facts that `_in_use` reads. Any may be left out.
    `words` are the caller's own for some options, as the command has flags.
    """
    in_use = _in_use(defaultdict(lambda: None, settings))
    in_use |= {option: in_use[option] and word for option, word in (words or {}).items()}
    for options, others, reason, remedy in CONFLICTS:
        for option, other in product(options, others):
            if in_use[option] and in_use[other]:
                pair = f"{in_use[option]} does not work with {in_use[other]}"
                raise ValueError(f"{pair}: {reason}. {remedy.format(option=in_use[option])}.")


def _in_use(given: dict[str, Any]) -> dict[str, object]:
    """For each option of the table, the words that an error names it by; false if it is unused."""

    def shown(name: str) -> str:
        if callable(value := given[name]) or value is None:
            return f"a callable {name}" if value else f"this {name}"
        return f"{name}={value!r}" if isinstance(value, str) else f"{name}={value}"

    m, metric = given["m"], given["metric"]
    takes_every_row = m in (None, "auto") or (not isinstance(m, Integral) and m == 1)
    is_k_center = given["init"] == "k-center" and not takes_every_row
    drops_clusters = (given["min_cluster_size"] or 1) > 1 and not given["hdbscan"]
    assigns_by_matrix = given["assign_all"] and metric == "precomputed"
    is_rare_metric = metric not in (None, "euclidean", "l2", "cosine")
    choices = [("init", "uniform"), ("m", "auto"), ("m", "cover"), ("linkage", "ball")]
    choices += [("backend", "cuda"), ("edges", "faiss"), ("metric", "precomputed")]
    flags = {flag: given[flag[2:].replace("-", "_")] for flag in _FLAGS}
    return {
        **{f"{name}={value!r}": given[name] == value and shown(name) for name, value in choices},
        **{name: given[name] and shown(name) for name in ("assign_all", "grow", "store_centers")},
        **{name: given[name] is not None and name for name in ("groups", "boxsize")},
        **{name: given[name] and name for name in ("predict", "save", "reselect", "deduplicate")},
        **{flag: value not in (None, False) and flag for flag, value in flags.items()},
        "times": (given["times"] is not None or given["time_eps"] is not None) and "times",
        "recall": (given["recall"] or 1) < 1 and shown("recall"),
        "min_cluster_size": drops_clusters and shown("min_cluster_size"),
        "link_eps": given["link_eps"] not in (None, given["eps"]) and shown("link_eps"),
        "a K-center sample": is_k_center and f"a K-center sample ({shown('m')})",
        "a callable metric": callable(metric) and shown("metric"),
        "a metric of all rows": metric in _OF_ALL_ROWS and shown("metric"),
        "other metrics": given["euclidean"] is False and shown("metric"),
        "a metric outside the Minkowski family": given["wraps"] is False and shown("metric"),
        "a sparse matrix": given["sparse"] and "a sparse matrix",
        "a negative sample_weight": given["signed"] and "a negative sample_weight",
        "a sample_weight of 0": given["weightless"] and "a sample_weight of 0",
        "assign_all under 'precomputed'": assigns_by_matrix and f"assign_all and {shown('metric')}",
        "DiffusionEmbedding": given["diffuse"] and "DiffusionEmbedding",
        "a metric but 'euclidean' and 'cosine'": is_rare_metric and shown("metric"),
        "Dask": given["dask"] and "Dask",
        "DBSCAN on Dask": given["dask"] == "DBSCAN" and "DBSCAN on Dask",
        "DBSCANPP on Dask": given["dask"] == "DBSCANPP" and "DBSCANPP on Dask",
    }
