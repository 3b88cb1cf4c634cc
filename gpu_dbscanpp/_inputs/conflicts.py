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


_FAST = "'euclidean', 'cosine' and 'haversine', and 'sqeuclidean' and 'hamming' of 0 and 1"
_OF_ALL_ROWS = ("precomputed", "seuclidean", "mahalanobis")
_LOCAL_FLAGS = ["--hdbscan", "--annotate", "--summary", "--plot", "--skip-invalid", "--skip-class"]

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
        "that compares rows which share no cell",
        "Leave that out (a sample can be uniform), or set recall=1",
    ),
    Conflict(
        ["recall"],
        ["a negative sample_weight"],
        "missing such a neighbour could make a false core",
        "Use weights of at least 0, or set recall=1",
    ),
    Conflict(
        ["recall", "backend='cuda'", "edges='faiss'", "DBSCAN on Dask"],
        ["other metrics"],
        f"its search takes only the metrics {_FAST}",
        "Use one of those, or fit with the defaults on one machine",
    ),
    Conflict(
        ["recall", "backend='cuda'", "edges='faiss'", "boxsize", "Dask"],
        ["a sparse matrix"],
        "its search takes only dense rows",
        "Pass X.toarray(), or fit with the defaults on one machine",
    ),
    Conflict(
        ["boxsize"],
        ["a metric outside the Minkowski family"],
        "only a distance made of steps along the columns can wrap round",
        "Use 'euclidean', 'sqeuclidean', 'manhattan', 'chebyshev' or 'minkowski'",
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
    Conflict(
        ["times"],
        ["DBSCAN on Dask"],
        "partitions divide only space",
        "Fit on one machine",
    ),
    Conflict(
        ["predict", "save"],
        ["DBSCAN on Dask"],
        "no one worker holds the cores of an exact fit",
        "For a model, fit a sample with DBSCANPP",
    ),
    Conflict(
        ["m='auto'", "grow", "recall"],
        ["DBSCANPP on Dask"],
        "that may take every row, which no one worker could hold",
        "Leave it out, or use gpu_dbscanpp.distributed.DBSCAN",
    ),
    Conflict(
        ["a metric of all rows"],
        ["DBSCANPP on Dask"],
        "'precomputed', 'seuclidean' and 'mahalanobis' need all the data at once",
        "Whiten the columns of the rows themselves, and use metric='euclidean'",
    ),
    Conflict(
        _LOCAL_FLAGS,
        ["--scheduler"],
        "it works on one machine only",
        "Drop one",
    ),
]


def refuse(**settings: object) -> None:
    """Raise a ValueError for the first pair of options that the table has.

    `settings` are valid arguments by name, and the facts that `_in_use` reads. Any may be left out.
    """
    in_use = _in_use(defaultdict(lambda: None, settings))
    for options, others, reason, remedy in CONFLICTS:
        for option, other in product(options, others):
            if in_use[option] and in_use[other]:
                raise ValueError(
                    f"{in_use[option]} does not work with {in_use[other]}: {reason}. {remedy}."
                )


def _in_use(given: dict[str, Any]) -> dict[str, object]:
    """For each option of the table, the words that an error names it by; false if it is unused."""

    def shown(name: str) -> str:
        if callable(value := given[name]) or value is None:
            return f"a callable {name}" if value else f"this {name}"
        return f"{name}={value!r}" if isinstance(value, str) else f"{name}={value}"

    m, metric = given["m"], given["metric"]
    takes_every_row = m in (None, "auto") or (not isinstance(m, Integral) and m == 1)
    is_k_center = given["init"] == "k-center" and not takes_every_row
    choices = [("init", "uniform"), ("m", "auto"), ("m", "cover"), ("linkage", "ball")]
    choices += [("backend", "cuda"), ("edges", "faiss")]
    flags = {flag: given[flag[2:].replace("-", "_")] for flag in ("--scheduler", *_LOCAL_FLAGS)}
    return {
        **{f"{name}={value!r}": given[name] == value and shown(name) for name, value in choices},
        **{name: given[name] and shown(name) for name in ("assign_all", "grow")},
        **{name: given[name] is not None and name for name in ("groups", "boxsize")},
        **{name: given[name] and name for name in ("predict", "save")},
        **{flag: value not in (None, False) and flag for flag, value in flags.items()},
        "times": (given["times"] is not None or given["time_eps"] is not None) and "times",
        "recall": (given["recall"] or 1) < 1 and shown("recall"),
        "min_cluster_size": (given["min_cluster_size"] or 1) > 1 and shown("min_cluster_size"),
        "link_eps": given["link_eps"] not in (None, given["eps"]) and shown("link_eps"),
        "a K-center sample": is_k_center and f"a K-center sample ({shown('m')})",
        "a callable metric": callable(metric) and shown("metric"),
        "a metric of all rows": metric in _OF_ALL_ROWS and shown("metric"),
        "other metrics": given["euclidean"] is False and shown("metric"),
        "a metric outside the Minkowski family": given["wraps"] is False and shown("metric"),
        "a sparse matrix": given["sparse"] and "a sparse matrix",
        "a negative sample_weight": given["signed"] and "a negative sample_weight",
        "Dask": given["dask"] and "Dask",
        "DBSCAN on Dask": given["dask"] == "DBSCAN" and "DBSCAN on Dask",
        "DBSCANPP on Dask": given["dask"] == "DBSCANPP" and "DBSCANPP on Dask",
    }
