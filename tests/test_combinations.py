"""Each pair of options gives the oracle's labels, or is refused by the table of conflicts."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse

import gpu_dbscanpp
from gpu_dbscanpp import DBSCAN, HDBSCAN, k_center
from gpu_dbscanpp._inputs.conflicts import CONFLICTS
from tests import combinations, hierarchy
from tests.combinations import BITS, OPTIONS, ROWS, SHARED

pytestmark = pytest.mark.filterwarnings("ignore:The sample of", "ignore:link_eps has no effect")

NOT_IN_CELLS = ["manhattan", "precomputed", "sparse", "negative weights", "boxsize", "K-center"]
NOT_IN_CELLS += ["cover", "ball", "link_eps", "assign_all", "faiss"]
REFUSED = [
    *({"recall", other} for other in NOT_IN_CELLS),
    *({"boxsize", other} for other in ["cosine", "hamming", "precomputed", "sparse"]),
    *({"faiss", other} for other in ["manhattan", "precomputed", "sparse"]),
    *({"predict", other} for other in ["groups", "times"]),
    {"min_cluster_size", "assign_all"},
]


@pytest.mark.parametrize(
    ("name", "first", "second"),
    [(name, *pair) for name, options in OPTIONS.items() for pair in combinations.pairs(options)],
)
def test_a_pair_of_options(name, first, second, monkeypatch, tmp_path):
    given = OPTIONS[name][first] | OPTIONS[name][second]
    ran = combinations.check(getattr(gpu_dbscanpp, name), given, monkeypatch, tmp_path)
    assert ran == ({first, second} not in REFUSED)


@pytest.mark.parametrize(
    ("name", "option"),
    [
        *(("DBSCAN", option) for option in ["groups", "times", "boxsize", "recall", "weights"]),
        *(("DBSCANPP", option) for option in ["K-center", "uniform", "assign_all"]),
        ("DBSCANPP", "min_cluster_size"),
    ],
)
def test_the_rows_tell_an_option_from_its_absence(name, option):
    given, model = OPTIONS[name][option], getattr(gpu_dbscanpp, name)(0.8, min_samples=3)
    distance = combinations.distances(ROWS, "euclidean", {})
    plain = combinations.expected(model, distance, {}, lowest=True)
    model.set_params(**{key: given[key] for key in given.keys() & model.get_params().keys()})
    if option == "uniform":
        model.fit(ROWS)
    distance = combinations.distances(ROWS, "euclidean", given)
    answer = combinations.expected(model, distance, given, lowest=True)
    assert answer.labels.max() > 0 and not np.array_equal(answer.labels, plain.labels)


OF_HDBSCAN = {
    **{name: SHARED[name] for name in ["cosine", "hamming", "manhattan", "precomputed", "sparse"]},
    **{name: SHARED[name] for name in ["verbose", "save"]},
    "weights": {"sample_weight": np.arange(len(ROWS)) % 3 + 1},
    "min_samples": {"min_samples": 2},
    "leaf": {"cluster_selection_method": "leaf"},
    "epsilon": {"cluster_selection_epsilon": 0.7},
    "max_cluster_size": {"max_cluster_size": 12},
    "single": {"allow_single_cluster": True},
    "centres": {"store_centers": "medoid"},
}


@pytest.mark.parametrize(("first", "second"), combinations.pairs(OF_HDBSCAN))
def test_a_pair_of_hdbscans_options(first, second, tmp_path):
    given = OF_HDBSCAN[first] | OF_HDBSCAN[second]
    metric, weights = given.get("metric", "euclidean"), given.get("sample_weight")
    distance = combinations.distances(rows := BITS if metric == "hamming" else ROWS, metric, {})
    X = distance if metric == "precomputed" else rows
    if "sparse" in given:
        X = sparse.csr_array((X.ravel(), np.indices(X.shape).reshape(2, -1)))
    params = {name: given[name] for name in given.keys() & HDBSCAN().get_params().keys()}
    model = HDBSCAN(backend="numpy", **params)
    if {first, second} == {"precomputed", "centres"}:
        with pytest.raises(ValueError) as caught:
            model.fit(X)
        combinations.assert_refused_by_name(caught.value, given)
        return
    model.fit(X, sample_weight=weights)
    if "save" in given:
        model.save(tmp_path / "model")
        model = gpu_dbscanpp.load(tmp_path / "model")
    hierarchy.assert_matches(model, distance, float, weights)


def test_the_docs_show_the_table():
    text = (Path(__file__).parents[1] / "docs/api.md").read_text().replace("`", "")
    rows = [f"| {', '.join(a)} | {', '.join(b)} | {reason} |" for a, b, reason, _ in CONFLICTS]
    assert "|---|---|---|\n" + "\n".join(rows) + "\n\n" in text


@pytest.mark.parametrize(
    ("call", "stages"),
    [
        (lambda **more: DBSCAN(0.8, **more).fit(ROWS).labels_, ["cores", "link", "assign"]),
        (lambda **more: DBSCAN(0.8, boxsize=[6] + [0] * 9, **more).fit(ROWS).labels_, ["link"]),
        (lambda **more: k_center(ROWS, 9, **more), ["sample"]),
    ],
    ids=["DBSCAN", "in a box", "k_center"],
)
def test_progress_and_threads_change_nothing(call, stages, capsys):
    quiet = call()
    assert capsys.readouterr().err == ""
    assert_array_equal(call(verbose=True, n_jobs=1), quiet)
    shown = capsys.readouterr().err
    assert all(f"{stage:<7}100%" in shown for stage in stages)
    with pytest.raises(ValueError, match="n_jobs=0"):
        call(n_jobs=0)
