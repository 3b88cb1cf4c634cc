"""Files as other programs wrote them, against another reader and scikit-learn."""

import struct

import laspy
import lzf
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from sklearn.cluster import DBSCAN

from gpu_dbscanpp._tools.segment import as_colours
from tests.tools.test_outputs import read_las


def scan(path):
    cloud = laspy.read(path)
    return np.where(np.array(cloud.withheld, bool)[:, None], np.nan, cloud.xyz)


def body(path, mark):
    return path.read_bytes().partition(mark)[2]


def text(mark):
    return lambda path: np.loadtxt(body(path, mark).splitlines(), "f4", usecols=(0, 1, 2), ndmin=2)


def binary(mark, width):
    return lambda path: np.frombuffer(body(path, mark), "<f4").reshape(-1, width)[:, :3]


def packed(path):
    data = body(path, b"binary_compressed\n")
    length, size = struct.unpack_from("<II", data)
    return np.frombuffer(lzf.decompress(data[8 : 8 + length], size), "<f4").reshape(3, -1).T


def geometry(column, axes):
    return lambda path: np.array(
        [
            struct.unpack_from(f"<{axes}d", cell, 5) if cell else [np.nan] * axes
            for cell in pd.read_parquet(path)[column]
        ]
    )


FILES = {
    "1.2-with-color_wkb.parquet": (geometry("wkb", 3), 110, "", "wkb.x, wkb.y, wkb.z"),
    "autzen-utm.parquet": (geometry("wkb", 3), 35, "--columns xyz", "xyz.x"),
    "data-point-encoding_wkb.parquet": (geometry("geometry", 2), 40, "--skip-invalid", "2 of 4"),
    "Nanoimager_dstorm_data.csv": (
        lambda p: pd.read_csv(p).values[:, 2:4],
        99,
        "--columns x,y",
        "",
    ),
    "autzen.pts": (lambda path: np.loadtxt(path, skiprows=1)[:, :3], 9, "", "x, y, z"),
    "autzen_trim.laz": (scan, 2.505, "", ""),
    "epsg_4326.las": (scan, 0.001, "", "warning: The coordinates are degrees"),
    "extrabytes.las": (scan, 110, "", ""),
    "wontcompress3.las": (scan, 1, "", "895 withheld"),
    "bun0.pcd": (text(b"DATA ascii\n"), 0.007, "", ""),
    "lamppost.pcd": (text(b"DATA ascii\n"), 0.05, "", ""),
    "colored_cloud.pcd": (binary(b"DATA binary\n", 8), 0.01, "", ""),
    "milk.pcd": (packed, 0.002, "", ""),
    "simple_binary.ply": (binary(b"end_header\n", 3), 1.5, "", ""),
    "text_extradim.ply": (text(b"end_header\n"), 1, "", ""),
}


@pytest.mark.parametrize("name", FILES)
def test_the_labels_of_scikit_learn(shared, run, name):
    reader, eps, flags, said = FILES[name]
    points = reader(path := shared / "data/files" / name).astype(float)
    whole, expected = ~np.isnan(points).any(axis=1), np.full(len(points), -1)
    expected[whole] = DBSCAN(eps, min_samples=2, algorithm="kd_tree").fit_predict(points[whole])
    line = f"--exact --eps {eps} --min-samples 2 --backend numpy {flags} -o out.laz"
    outcome = run(["cluster", str(path), *line.split()])
    assert outcome.status == 0 and said in outcome.err
    found = read_las("out.laz")
    assert_array_equal(found.cluster, expected)
    if reader is scan:
        before = laspy.read(path).points.array
        for field in before.dtype.names:
            assert_array_equal(found.points.array[field], before[field])


def test_messages(shared, run, refused):
    folder = shared / "data/files"
    assert "LASzip 1" in refused(
        ["cluster", str(folder / "simple-laszip-compressor-version-1.2r0.laz")]
    )
    assert "used: xyz.x, xyz.y, xyz.z\n" in run(["cluster", str(folder / "autzen-utm.parquet")]).err
    assert "--skip-invalid" in refused(["cluster", str(folder / "data-point-encoding_wkb.parquet")])
    assert "segment command" in refused(["cluster", str(folder / "16bit.cropped.tif")])
    assert np.ptp(as_colours(folder / "16bit.cropped.tif")) == 255
