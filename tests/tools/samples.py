"""One small cloud in each format, written without the package's help."""

import io
import json
import struct

import laspy
import lzf
import numpy as np
import pyarrow as pa
from pyarrow import parquet

_RNG = np.random.default_rng(0)
XYZ = (_RNG.normal(size=(60, 3)) + 9 * (np.arange(60) % 3)[:, None]).round(2).astype(np.float32)
ROWS = np.rec.fromarrays([np.arange(60, dtype="u1"), *XYZ.T], names="red,x,y,z")
ROWS = np.asarray(ROWS)


def _text(rows):
    return "".join(" ".join(map(str, row)) + "\n" for row in rows).encode()


def ply(form="binary_little_endian", before="", lead=b""):
    header = f"ply\nformat {form} 1.0\ncomment é\n{before}element vertex 60\nproperty uchar red\n"
    header += "".join(f"property float {axis}\n" for axis in "xyz")
    header += "element face 1\nproperty list uchar int vertex_indices\nend_header\n"
    if form == "ascii":
        return header.encode() + lead + _text(ROWS) + b"3 0 1 2\n"
    order = ">" if "big" in form else "<"
    body = ROWS.astype(ROWS.dtype.newbyteorder(order)).tobytes()
    return header.encode() + lead + body + struct.pack(f"{order}B3i", 3, 0, 1, 2)


def pcd(form="binary", rows=ROWS):
    header = (
        "# .PCD v0.7\nVERSION 0.7\nFIELDS red x y z\nSIZE 1 4 4 4\nTYPE U F F F\nCOUNT 1 1 1 1\n"
        f"WIDTH 20\nHEIGHT 3\nVIEWPOINT 0 0 0 1 0 0 0\nPOINTS 60\nDATA {form}\n"
    ).encode()
    if form != "binary_compressed":
        return header + (_text(rows) if form == "ascii" else rows.tobytes())
    plain = b"".join(rows[name].tobytes() for name in rows.dtype.names)
    packed = lzf.compress(plain, 2 * len(plain))
    return header + struct.pack("<II", len(packed), len(plain)) + packed


def pts():
    return b"60\n" + _text([*row, -900, 1, 2, 3] for row in XYZ)


def npz(save=np.savez_compressed, **arrays):
    save(file := io.BytesIO(), **(arrays or {"points": XYZ}))
    return file.getvalue()


def wkb(point, order="<", code=None, lead=b""):
    code = code or (1001 if len(point) == 3 else 1)
    start = struct.pack(f"{order}BI", order == "<", code)
    return start + lead + struct.pack(f"{order}{len(point)}d", *point)


def table(columns, geo=None):
    found = pa.table(columns)
    if geo is not None:
        facts = {"primary_column": "geometry", "columns": {"geometry": geo}}
        found = found.replace_schema_metadata({"geo": json.dumps(facts)})
    parquet.write_table(found, file := io.BytesIO(), 25, write_page_checksum=True)
    return file.getvalue()


def geoparquet():
    columns = {"red": ROWS["red"], "geometry": [wkb(point) for point in XYZ.tolist()]}
    return table(columns, {"encoding": "WKB", "crs": None})


def cloud(form=6):
    """Every field is full of random bits, and there are extra fields and records."""
    header = laspy.LasHeader(point_format=form, version="1.4" if form > 5 else "1.2")
    header.scales, header.offsets = np.array([0.01, 0.005, 0.002]), np.array([5.0, -7, 1])
    header.add_extra_dims(
        [
            laspy.ExtraBytesParams(
                "echo", "i2", "width", np.ones(1), np.full(1, 0.5), np.array([-9])
            ),
            laspy.ExtraBytesParams("normal", "3u1"),
        ]
    )
    header.vlrs.append(laspy.vlrs.known.WktCoordinateSystemVlr('PROJCS["local"]'))
    bits = bytearray(np.random.default_rng(1).bytes(60 * header.point_format.size))
    data = laspy.LasData(header, laspy.PackedPointRecord.from_buffer(bits, header.point_format))
    data.xyz, data.gps_time = XYZ.astype(float).round(2), np.arange(60) / 7
    data.withheld, data.classification = np.zeros(60, "u1"), np.arange(60) % 3 + 1
    if form > 5:
        data.evlrs = laspy.vlrs.vlrlist.VLRList([laspy.VLR("maker", 7, "notes", b"kept")])
    return data


def las(data=None, compress=False):
    (cloud() if data is None else data).write(file := io.BytesIO(), compress)
    return file.getvalue()


FORMATS = {
    "text.ply": lambda: ply("ascii"),
    "little.ply": ply,
    "big.ply": lambda: ply("binary_big_endian"),
    "text.pcd": lambda: pcd("ascii"),
    "binary.pcd": pcd,
    "packed.pcd": lambda: pcd("binary_compressed"),
    "scan.pts": pts,
    "packed.npz": npz,
    "plain.npz": lambda: npz(np.savez, a=np.asfortranarray(XYZ)),
    "geo.parquet": geoparquet,
    "scan.las": las,
    "layered.laz": lambda: las(compress=True),
    "older.laz": lambda: las(cloud(3), compress=True),
}
