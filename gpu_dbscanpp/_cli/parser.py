"""The flags of every command. Imports only the standard library, so that --help is quick."""

import argparse
import io
from typing import Any

_RADIUS = "a radius; with --metric haversine, one such as 500m, 2km, 1mi, 0.5deg or 3arcsec"
_EXAMPLES = """\
examples:
  gpu-dbscanpp demo
  gpu-dbscanpp cluster points.csv --eps 0.3 --min-samples 10 -o labels.csv
  gpu-dbscanpp cluster points.csv --hdbscan --min-cluster-size 50 -o labels.csv
  gpu-dbscanpp cluster gps.csv --metric haversine --eps 500m --id trip
  gpu-dbscanpp cluster vectors.npy --metric cosine --eps 0.2 --recall 0.99
  gpu-dbscanpp cluster scan.laz --skip-class 2 --eps 1.5 -o objects.laz

Run gpu-dbscanpp COMMAND --help for the options of a command."""


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        from gpu_dbscanpp import __version__

        print(f"gpu-dbscanpp {__version__}")
        parser.exit()


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="gpu-dbscanpp",
        description="Density clustering (DBSCAN, DBSCAN++ and HDBSCAN) for millions of points.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(dest="command", title="commands", metavar="COMMAND")

    def command(name: str, usage: str, text: str) -> argparse.ArgumentParser:
        return commands.add_parser(
            name,
            prog=f"gpu-dbscanpp {name}",
            usage=f"%(prog)s {usage}",
            help=text,
            description=f"{text[0].upper()}{text[1:]}.",
            allow_abbrev=False,  # a new flag would break the abbreviations in people's scripts
        )

    cluster = command(
        "cluster",
        "FILE... [--eps E] [--min-samples K] [-o OUT] [options]",
        "label each row of a file with its cluster, or -1 for noise",
    )
    group = cluster.add_argument_group("clustering")
    group.add_argument("--eps", metavar="E", help=f"{_RADIUS} (default: as suggest-eps gives)")
    _add_density(group)
    cluster.set_defaults(min_samples=None)  # it depends on --hdbscan
    group.add_argument(
        "--hdbscan",
        action="store_true",
        help="HDBSCAN, which needs no --eps and finds clusters of different densities",
    )
    group.add_argument(
        "--min-cluster-size",
        metavar="N",
        type=int,
        help="a cluster with fewer rows is noise (default: 1; under --hdbscan 5, and it is the "
        "default --min-samples)",
    )
    _add_sampling(group)
    group.add_argument(
        "--assign-all", action="store_true", help="give noise the cluster of its nearest core"
    )
    group.add_argument(
        "--grow", action="store_true", help="complete each cluster that the sample finds"
    )
    group.add_argument(
        "--recall",
        metavar="SHARE",
        type=float,
        help="the share of neighbours to find, such as 0.99: far quicker on many rows of "
        "embeddings (default: 1, all)",
    )
    group.add_argument(
        "--exact", action="store_true", help="plain DBSCAN, with the labels of scikit-learn"
    )
    group.add_argument(
        "--weights",
        metavar="COLUMN",
        help="each row counts toward --min-samples as this column's number, in place of 1",
    )
    group.add_argument(
        "--group-by",
        metavar="A,B",
        help="cluster the rows of each value of these columns apart; implies --exact",
    )
    group.add_argument(
        "--time",
        metavar="COLUMN",
        help="dates, durations or Unix times, or two columns as DATE,CLOCK, for --time-eps; "
        "implies --exact",
    )
    group.add_argument(
        "--time-eps",
        metavar="T",
        help="neighbours must also be this near in time: 500ms, 30s, 10min, 2h or 1d, or a bare "
        "number in the unit of the column",
    )
    group.add_argument(
        "--boxsize",
        metavar="L",
        type=_sides,
        help="the side of a periodic box, or one for each column such as 100,100,0 (0 is an open "
        "axis); implies --exact",
    )
    _add_input(cluster, ids=True)
    group = _add_output(cluster)
    group.add_argument("--save-model", metavar="MODEL", help="keep the model, for predict")
    _add_running(cluster, fits=True)
    cluster.add_argument_group("on several machines").add_argument(
        "--scheduler",
        metavar="ADDRESS",
        help="run on this Dask cluster; FILE and OUT are then folders of Parquet files. Without "
        "--exact or --recall it samples, with --m cover by default",
    )

    predict = command(
        "predict",
        "MODEL FILE... [-o OUT] [options]",
        "label new rows with a saved model's clusters",
    )
    predict.add_argument("model", metavar="MODEL", help="a file from cluster --save-model")
    _add_input(predict, ids=True)
    _add_output(predict)
    _add_running(predict, fits=False)

    suggest = command(
        "suggest-eps", "FILE... [--min-samples K] [options]", "print an eps to start from"
    )
    _add_density(suggest)
    suggest.add_argument("--plot", metavar="PICTURE", help="draw the k-distance curve")
    _add_input(suggest, ids=False)

    segment = command(
        "segment", "IMAGE -o OUT [options]", "split a picture into regions of like colour"
    )
    segment.add_argument("file", metavar="IMAGE", help="a PNG, JPEG or other picture")
    segment.add_argument(
        "-o",
        "--output",
        metavar="OUT",
        required=True,
        help="a picture of the segments, or .npy for the label of each pixel",
    )
    group = segment.add_argument_group("clustering")
    group.add_argument(
        "--eps",
        metavar="E",
        help="a radius in pixels and in colour steps of 0 to 255 (default: 12)",
    )
    group.add_argument(
        "--min-samples",
        metavar="K",
        type=int,
        help="pixels within eps that make a core (default: a sixth of a disc of radius eps)",
    )
    _add_sampling(group)
    group.add_argument(
        "--assign-all",
        action=argparse.BooleanOptionalAction,
        help="give every pixel a segment (the default), or leave noise",
    )
    _add_running(segment, fits=True)

    demo = command("demo", "[-o OUT]", "segment a sample photo and draw the result")
    demo.add_argument(
        "-o", "--output", metavar="OUT", default="demo.png", help="the picture (default: demo.png)"
    )

    doctor = command("doctor", "[--backend NAME]", "check which backends work on this machine")
    doctor.add_argument(
        "--backend",
        choices=("cuda", "cpu", "numpy"),
        help="check only this backend, and exit with status 1 unless it works",
    )
    return parser


def _add_density(group: Any) -> None:
    group.add_argument(
        "--min-samples",
        metavar="K",
        type=int,
        default=5,
        help="rows within eps, itself included, that make a row core (default: 5)",
    )
    group.add_argument(
        "--metric",
        metavar="NAME",
        default="euclidean",
        help="euclidean (the default), cosine, haversine (latitude and longitude in degrees) or "
        "another scikit-learn metric",
    )


def _add_sampling(group: Any) -> None:
    group.add_argument(
        "--m", type=_sample_size, help="the sample: a count, a share such as 0.1, cover or auto"
    )
    group.add_argument("--init", choices=("k-center", "uniform"), help="how the sample is drawn")
    group.add_argument("--random-state", metavar="SEED", type=int, help="seeds --init uniform")
    group.add_argument(
        "--linkage",
        choices=("core", "ball"),
        help="join cores that are within --link-eps, or that have a neighbour in common",
    )
    group.add_argument("--link-eps", metavar="E", help="the radius of core linkage")


def _add_input(parser: argparse.ArgumentParser, ids: bool) -> None:
    parser.add_argument(
        "files",
        metavar="FILE",
        nargs="+",
        help="CSV, TSV, XYZ, PTS or word vectors (gzipped or not), .npy, .npz, Parquet, LAS, LAZ, "
        "PLY or PCD; - is standard input. Several files, or a folder of them, are one table",
    )
    group = parser.add_argument_group("input")
    group.add_argument(
        "--columns",
        metavar="A,B",
        help="names, numbers from 1 or ranges such as 2-9 (default: the file's vector or "
        "position, or else its numbers, but no id or label)",
    )
    group.add_argument(
        "--id",
        metavar="COLUMN",
        help="a column to copy to the output, as text" if ids else "a column to leave out",
    )
    group.add_argument(
        "--skip-invalid",
        action="store_true",
        help="give -1 to rows that lack a position, a time or a weight",
    )
    group.add_argument(
        "--skip-class",
        metavar="2,7",
        type=_classes,
        help="give -1 to LAS points of these classes; 2 is the ground",
    )
    group.add_argument(
        "--header",
        action=argparse.BooleanOptionalAction,
        help="whether the first row holds names (default: detected)",
    )
    group.add_argument(
        "--decimal", metavar="MARK", choices=(".", ","), help=". or , (default: detected)"
    )
    group.add_argument(
        "--encoding", metavar="NAME", type=_encoding, help="a code page, such as cp1252"
    )


def _add_output(parser: argparse.ArgumentParser) -> Any:
    group = parser.add_argument_group("output")
    group.add_argument(
        "-o",
        "--output",
        metavar="OUT",
        help="labels as .csv, .npy or .parquet, or the labelled points as .las, .laz or .ply "
        "(default: CSV on standard output)",
    )
    group.add_argument(
        "--annotate", action="store_true", help="write the whole input table, with the label added"
    )
    group.add_argument(
        "--summary",
        metavar="FILE",
        help="each cluster's size, centre, bounds and representative row: .csv or .parquet",
    )
    group.add_argument("--plot", metavar="PICTURE", help="draw the clusters: .png, .svg or .pdf")
    return group


def _add_running(parser: argparse.ArgumentParser, fits: bool) -> Any:
    group = parser.add_argument_group("running (none of these changes a label)")
    group.add_argument("--backend", choices=("auto", "cuda", "cpu", "numpy"), help="default: auto")
    group.add_argument("--n-jobs", metavar="N", type=int, help="threads (default: all)")
    group.add_argument(
        "--max-mbytes-per-batch", metavar="MB", type=float, help="a cap on scratch memory"
    )
    if fits:
        group.add_argument(
            "--edges", choices=("auto", "native", "faiss"), help="what builds the graph of cores"
        )
        group.add_argument(
            "--verbose",
            action=argparse.BooleanOptionalAction,
            help="show progress bars (default: on a terminal)",
        )
    return group


def _sample_size(text: str) -> float | str:
    if text in ("auto", "cover"):
        return text
    try:
        return int(text) if text.isdecimal() else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a count, a share such as 0.1, cover or auto"
        ) from None


def _sides(text: str) -> float | list[float]:
    try:
        sides = [float(word) for word in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a length, or lengths such as 100,100,0"
        ) from None
    return sides if len(sides) > 1 else sides[0]


def _classes(text: str) -> tuple[int, ...]:
    words = [word.strip() for word in text.split(",")]
    if not all(word.isdecimal() and int(word) < 256 for word in words):
        raise argparse.ArgumentTypeError(f"{text!r} is not classes from 0 to 255, such as 2 or 2,7")
    return tuple(map(int, words))


def _encoding(name: str) -> str:
    try:
        io.TextIOWrapper(io.BytesIO(), name)
    except LookupError:
        raise argparse.ArgumentTypeError(f"{name!r} is not a known text encoding") from None
    return name
