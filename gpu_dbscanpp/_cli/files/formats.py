"""Tell the format of a file from its first bytes."""

import re
from collections.abc import Callable
from pathlib import Path

from gpu_dbscanpp._cli.files.las import Las
from gpu_dbscanpp._cli.files.lines import Lines, decoding
from gpu_dbscanpp._cli.files.npy import open_npy, open_npz
from gpu_dbscanpp._cli.files.parquet import Parquet
from gpu_dbscanpp._cli.files.pcd import open_pcd
from gpu_dbscanpp._cli.files.ply import open_ply
from gpu_dbscanpp._cli.files.source import Source
from gpu_dbscanpp._cli.files.table import Request
from gpu_dbscanpp._cli.files.text import Text

_Opener = Callable[[Path, Request], Source]

_PCD_HEADER = rb"((#|VERSION).*\n\s*)*(FIELDS|COLUMNS)\s.*\n\s*(SIZE|TYPE|POINTS)\s"
_READ: dict[bytes, tuple[str, _Opener]] = {
    rb"\x93NUMPY": (".npy", open_npy),
    rb"PK\x03\x04": ("ZIP", open_npz),
    rb"PAR1": ("Parquet", Parquet),
    rb"LASF": ("LAS", Las),
    rb"ply[ \t]*[\r\n]\s*(format|comment) ": ("PLY", open_ply),
    _PCD_HEADER: ("PCD", open_pcd),
}
_OGR = "Convert it with GDAL: ogr2ogr -f CSV -lco GEOMETRY=AS_XY points.csv FILE"
_VTK = "VTK. Save it as PLY or CSV with ParaView, or run: meshio convert FILE points.ply"
_MESH = "Save it as PLY with MeshLab, or run: meshio convert FILE points.ply"
_ASE = (
    "Convert one frame to XYZ with ASE: ase convert -n 0 FILE atoms.xyz. ASE writes ångströms, "
    "so give --eps in those"
)
# A residue's number and name, the atom's name and number, and a position.
_GRO_ATOM = rb"[ \t]*\d+[A-Za-z][^\s,;]*[ \t,;]*[^\s,;]+([ \t,;]+\d+)?([ \t,;]*-?\d+[.,]\d{3,}){3}"
_PDB_RECORDS = (
    rb"((HEADER|TITLE|COMPND|SOURCE|AUTHOR|REMARK|CRYST1|MODEL)\b.*\n+)*"
    rb"((ATOM|HETATM)[ \t,;|]+\d+[ \t,;|]+[A-Z]\S*[ \t,;|]+[A-Z]|(COMPND|SEQRES|EXPDTA)  +)"
)
_UNREAD = {
    rb"\xd0\xcf\x11\xe0": "an Excel workbook. Save the sheet as CSV",
    rb"\x89PNG|\xff\xd8\xff|II\*\0|MM\0\*": "an image. Use the segment command",
    rb"BZh[1-9]1AY": "compressed with bzip2. Unpack it, or pipe it in",
    rb"\xfd7zXZ": "compressed with xz. Unpack it, or pipe it in",
    rb"\x28\xb5\x2f\xfd": "compressed with zstd. Unpack it, or pipe it in",
    rb"ASTM-E57": "E57. Convert it with CloudCompare, or run: pdal translate FILE points.laz",
    rb"\0\0\x27\x0a": f"a shapefile. {_OGR}",
    rb"\x89HDF": "HDF5. Save the array of points with h5py and numpy.save",
    rb"((#|(mtllib|usemtl|[ogs])\b).*\n\s*)*v([ \t]+[-+.\d]\S*){3}": f"Wavefront OBJ. {_MESH}",
    rb"(#.*\n\s*)*C?N?OFF\s+(#.*\n\s*)*\d+ +\d+ +\d+\s": f"an OFF mesh. {_MESH}",
    rb"solid\b.*\n\s*facet\s": f"an STL mesh. {_MESH}",
    rb"(\d+\s*\n){2}(\S+ \S+ \S+\s*\n){4}\S+ \S+ \S+ 0": (
        "PTX. Save it as LAS or PLY with CloudCompare"
    ),
    rb"(?i)ncols\s+\d+\s+nrows\s": (
        "an Esri grid. Convert it with GDAL: gdal_translate -of XYZ FILE points.xyz"
    ),
    rb"%%MatrixMarket": (
        "Matrix Market. Read it with scipy.io.mmread, and save a dense array with numpy.save"
    ),
    rb"(?i)\W?ITEM:[\s,;]*(TIME|UNITS|NUMBER|BOX|ATOMS)": f"a LAMMPS dump. {_ASE}",
    rb"(?is).{0,4000}\sxlo[ \t]+xhi\b": f"a LAMMPS data file. {_ASE}",
    rb"(?m)(.*\n+)?[ \t]*\d+[ \t,;]*\n+" + _GRO_ATOM: f"GRO, of GROMACS. {_ASE}",
    rb"(?is)(.*\n)?(ATOM|HETATM) *\d+ +\S+ *[A-Z][^\n]*\d\.\d{3}": f"PDB or mmCIF. {_ASE}",
    rb"(?i)" + _PDB_RECORDS: f"PDB. {_ASE}",
    rb"(?s)data_.*\n_(atom_site|entry)[._]": f"CIF. {_ASE}",
    rb"(?s).*(@<TRIPOS>ATOM|V[23]000\s*\n)": "MOL2 or SDF. Convert it: obabel FILE -O atoms.xyz",
    rb"# vtk DataFile": _VTK,
    rb"(?s)(?=<).*<VTKFile": _VTK,
    rb"(?s)(?=<).*<gpx[\s>]": f"GPX. {_OGR} track_points (or waypoints)",
    rb"(?s)(?=<).*<kml[\s>]": f"KML. {_OGR}",
    rb"<\?xml": "XML. Save the table as CSV",
    rb'(?s)\x1e?\{.*"type"\s*:\s*"(Feature|FeatureCollection|(Multi)?Point)"': f"GeoJSON. {_OGR}",
    rb"\{(?![A-Za-z0-9])|\[\s*[\[{]": "JSON. Save the table as CSV",
    rb"(?i)(%.*\n\s*)*@relation\s": (
        "ARFF. Convert it: pandas.DataFrame(scipy.io.arff.loadarff(FILE)[0]).to_csv('points.csv')"
    ),
}
_SUFFIXES = (".npy", ".npz", ".parquet", ".las", ".laz", ".ply", ".pcd")


def open_source(path: Path, request: Request) -> Source:
    with decoding():
        lines = Lines(path, None)
    wide = lines.encoding.startswith(("utf-16", "utf-32"))
    start = lines.start.decode(lines.encoding, "ignore").encode() if wide else lines.start
    start = start.removeprefix(b"\xef\xbb\xbf").lstrip().replace(b"\r", b"\n")
    for pattern, (name, opener) in _READ.items():
        if re.match(pattern, start):
            if lines.gzipped:
                raise ValueError(f"The file is {name} inside gzip. Unpack it, or pipe it in.")
            if wide:
                raise ValueError(f"The file is {name} in {lines.encoding}. Save it as ASCII text.")
            return opener(path, request)
    for pattern, what in _UNREAD.items():
        if re.match(pattern, start) or re.match(pattern, lines.start):
            raise ValueError(f"The file is {what}.")
    if start and path.suffix.lower() in _SUFFIXES:
        raise ValueError(
            f"The file does not start as a {path.suffix} file does. Copy it again, or correct its "
            "extension."
        )
    return Text(path, request)
