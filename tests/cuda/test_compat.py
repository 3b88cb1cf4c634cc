"""`gpu_dbscanpp.compat.hdbscan` on CUDA."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from tests import problems


def test_cuda_gives_the_labels_and_the_tree_of_numpy(cupy):
    pytest.importorskip("hdbscan")  # a GPU's environment may lack the extra
    from gpu_dbscanpp.compat import hdbscan

    X = problems.points(np.random.default_rng(0), "blobs", 150, 3, np.float32)
    model = hdbscan.HDBSCAN(prediction_data=True, backend="cuda").fit(cupy.asarray(X))
    expected = hdbscan.HDBSCAN(prediction_data=True, backend="numpy").fit(X)
    assert model.backend_ == "cuda" and model.labels_.max() > 0
    assert_array_equal(model.labels_, expected.labels_, strict=True)
    assert_array_equal(model.condensed_tree_.to_numpy(), expected.condensed_tree_.to_numpy())
    found = hdbscan.all_points_membership_vectors(model)
    assert_array_equal(found, hdbscan.all_points_membership_vectors(expected))
