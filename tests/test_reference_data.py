"""Figures that others have published, on data that is not part of the project."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from sklearn import cluster
from sklearn.metrics import adjusted_mutual_info_score, adjusted_rand_score

from gpu_dbscanpp import DBSCAN, DBSCANPP


@pytest.mark.filterwarnings("ignore:The sample of")
@pytest.mark.parametrize(
    ("name", "m", "eps", "scores"),
    [
        ("iris", 3, (2.25, 2.088), (0.6634, 0.7301)),
        ("wine", 5, (394.8, 311.1), (0.3694, 0.4148)),
        ("images", 16, (123.6, 123.6), (0.3853, 0.5600)),
        ("libras", 84, (1.336, 1.333), (0.2095, 0.4461)),
        ("zoo", 8, (2.465, 2.649), (0.7340, 0.7456)),
    ],
)
def test_the_papers_k_center_scores(shared, backend, name, m, eps, scores):
    data = np.load(shared / "data" / "paper" / f"{name}.npz")
    first, second = (
        DBSCANPP(radius, min_samples=10, m=m, backend=backend).fit_predict(data["X"])
        for radius in eps
    )
    ari = adjusted_rand_score(data["y"], first)
    ami = adjusted_mutual_info_score(data["y"], second, average_method="max")
    assert (round(ari, 4), round(ami, 4)) == scores


def test_cities_give_scikit_learns_labels(shared):
    X = np.load(shared / "data" / "real" / "geonames_cities500.npz")["X"]
    expected = cluster.DBSCAN(0.25, min_samples=10).fit_predict(X)
    assert_array_equal(DBSCAN(0.25, min_samples=10).fit_predict(X), expected)
