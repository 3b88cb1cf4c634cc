import sys
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from PIL import Image
from scipy import sparse
from scipy.spatial.distance import pdist

from gpu_dbscanpp import plot, segment_image, suggest_eps
from gpu_dbscanpp._tools import segment
from tests import oracle

RNG = np.random.default_rng(0)
HALVES = np.repeat([[0, 1]], 12, axis=0).repeat([8, 10], axis=1)
IMAGE = np.array([[250, 20, 20], [20, 20, 120]], np.uint8)[HALVES]
FLAT = RNG.normal(size=(40, 2))


@pytest.fixture
def ax():
    return Figure().add_subplot()


def test_pixels_are_clustered_as_xyrgb():
    image = RNG.integers(12, size=(9, 14, 3), dtype=np.uint8)
    rows = [(x, y, *image[y, x]) for y in range(9) for x in range(14)]
    expected = oracle.cluster(np.array(rows), 5, 3, "cover", assign_all=True).labels
    assert expected.max() > 0
    assert segment_image(image, eps=5, min_samples=3).tolist() == expected.reshape(9, 14).tolist()


@pytest.mark.parametrize(
    "image",
    [
        IMAGE,
        IMAGE / 255,
        IMAGE.astype(float),
        IMAGE.astype(np.uint16) * 257,
        IMAGE.tolist(),
        IMAGE[..., 0],
        HALVES == 1,
        np.dstack([IMAGE, RNG.integers(256, size=HALVES.shape)]),
        *(Image.fromarray(IMAGE).quantize().convert(mode) for mode in ("P", "CMYK", "LA")),
        Image.fromarray(HALVES.astype(np.uint16) * 30_000),
    ],
)
def test_kinds_of_image(image):
    np.testing.assert_array_equal(segment_image(image), HALVES)


@pytest.mark.parametrize(("low", "high"), [(291, 694), (3, 9), (40_000, 41_000)])
def test_sixteen_bits_are_stretched_to_their_own_range(tmp_path, low, high):
    Image.fromarray(np.where(HALVES, high, low).astype(np.uint16)).save(tmp_path / "a.tif")
    np.testing.assert_allclose(segment.as_colours(tmp_path / "a.tif")[..., 0], 255 * HALVES)
    np.testing.assert_array_equal(segment_image(tmp_path / "a.tif"), HALVES)


def test_further_pages_are_mentioned(tmp_path):
    pages = [Image.fromarray(IMAGE), Image.fromarray(IMAGE * 0)]
    pages[0].save(tmp_path / "a.tif", save_all=True, append_images=pages[1:])
    with pytest.warns(UserWarning, match="2 pages. Only the first"):
        np.testing.assert_array_equal(segment_image(tmp_path / "a.tif"), HALVES)


def test_a_photo_is_turned_upright(tmp_path):
    exif = Image.Exif()
    exif[0x0112] = 6  # a quarter turn clockwise
    Image.fromarray(IMAGE).save(tmp_path / "a.png", exif=exif)
    np.testing.assert_array_equal(segment_image(tmp_path / "a.png"), np.rot90(HALVES, -1))


def test_eps_keeps_its_meaning_in_a_large_picture(monkeypatch):
    stripes = np.zeros((40, 40), np.uint8)
    stripes[:, 10:30] = 255
    assert segment_image(stripes).max() == 2
    monkeypatch.setattr(segment, "_FULL_SIZE_PIXELS", 100)
    assert segment_image(stripes).max() == 1  # the outer stripes are now 5 apart


@pytest.mark.parametrize(
    "image", [np.zeros(5), np.zeros((3, 9, 9)), np.zeros((0, 9)), IMAGE * np.nan, IMAGE - 99.0]
)
def test_what_is_no_image(image):
    with pytest.raises(ValueError, match="image holds"):
        segment_image(image)


def test_clusters_as_markers(ax):
    labels = np.arange(40) % 3 - 1
    plot.clusters(pd.DataFrame(FLAT, columns=["east", "north"]), labels, ax=ax)
    noise, members = ax.collections
    np.testing.assert_array_equal(noise.get_offsets(), FLAT[labels < 0])
    np.testing.assert_array_equal(members.get_offsets(), FLAT[labels >= 0])
    colours = members.get_facecolors()
    assert (colours[::2] == colours[0]).all() and (colours[1::2] != colours[0]).any(axis=1).all()
    assert ax.get_xlabel() == "east" and ax.get_title().startswith("2 clusters in 40 rows, 35.0%")


@pytest.mark.parametrize("form", [lambda rows: rows + 1e6, sparse.csr_array])
def test_a_plane_in_many_dimensions_is_drawn_flat(ax, form):
    rotation = np.linalg.qr(RNG.normal(size=(7, 2)))[0]
    plot.clusters(form(FLAT @ rotation.T), np.zeros(40, int), ax=ax)
    np.testing.assert_allclose(pdist(ax.collections[1].get_offsets()), pdist(FLAT), 1e-6)


def test_many_rows_become_pixels_and_a_lone_one_shows(ax):
    X = np.repeat([[0.0, 0], [1, 0], [0, 1]], [60_000, 1, 1], axis=0)
    plot.clusters(X, np.repeat([0, 1, -1], [60_000, 1, 1]), ax=ax)
    pixels = ax.images[0].get_array()
    crowd, lone, noise = pixels[pixels[..., 3] > 0]  # from the bottom left
    assert crowd[3] > lone[3] > 0.5 and (crowd[:3] != lone[:3]).any() and np.ptp(noise[:3]) == 0


@pytest.mark.parametrize("shape", [(1, 1), (1, 5), (9, 5), (50_001, 2)])
@pytest.mark.filterwarnings("error")
def test_rows_with_no_spread(ax, shape):
    plot.clusters(np.ones(shape), np.full(shape[0], -1), ax=ax).figure.draw_without_rendering()
    assert "0 clusters" in ax.get_title()


def test_k_distance_marks_the_suggestion():
    ax = plot.k_distance(FLAT, 4)
    pyplot.close(ax.figure)
    curve, mark, _ = ax.lines
    assert len(curve.get_ydata()) == 40 and mark.get_ydata()[0] == suggest_eps(FLAT, 4)


def test_sweep(ax):
    steps = [SimpleNamespace(eps=e, n_clusters=k, noise_share=1 / e) for e, k in [(50, 1), (1, 99)]]
    left, right = plot.sweep(steps, ax=ax).figure.axes
    assert left.lines[0].get_xydata().tolist() == [[1, 99], [50, 1]]
    assert right.lines[0].get_xydata().tolist() == [[1, 100], [50, 2]]


def test_plot_refusals(monkeypatch):
    with pytest.raises(ValueError, match="each of the 40 rows"):
        plot.clusters(FLAT, [0, 1])
    with pytest.raises(ValueError, match="empty"):
        plot.sweep([])
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"\[plot\]"):
        plot.k_distance(FLAT, 4)
