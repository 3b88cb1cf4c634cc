"""The files that a command writes: all of them or none."""

import os
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from gpu_dbscanpp._atomic import replacing, writing
from gpu_dbscanpp._cli.files.annotate import annotate
from gpu_dbscanpp._cli.files.clouds import cloud_writer
from gpu_dbscanpp._cli.files.labels import Feed, write_labels, write_table
from gpu_dbscanpp._cli.files.shards import naming
from gpu_dbscanpp._cli.files.source import Source
from gpu_dbscanpp._cli.files.table import Table
from gpu_dbscanpp._cli.report import say
from gpu_dbscanpp._extras import import_extra
from gpu_dbscanpp._inputs.frames import unique_names

_TABLE_FORMATS = {"": "csv", ".csv": "csv", ".txt": "csv", ".parquet": "parquet"}
_ANNOTATED_ONLY = {".tsv": "csv", ".xyz": "csv", ".pts": "csv"}
_CLOUDS = ("las", "laz", "ply")
_LABEL_FORMATS = _TABLE_FORMATS | _ANNOTATED_ONLY | {f".{form}": form for form in ("npy", *_CLOUDS)}
_NEEDS = {"parquet": ["pyarrow.parquet"], "las": ["laspy"], "laz": ["laspy", "lazrs"]}
_PLOT_SUFFIXES = (".png", ".svg", ".pdf", ".jpg", ".jpeg")


@contextmanager
def drafts(outputs: Sequence[str | None], inputs: Sequence[str]) -> Iterator[list[Path | None]]:
    """A file to fill for each output that is named. They take their names as the block ends."""
    taken = list(inputs)
    for name in filter(None, outputs):
        if any(_is_same_file(name, other) for other in taken):
            raise ValueError(f"{name} is an input or another output too. Name a different file.")
        taken.append(name)
    with ExitStack() as stack:
        yield [stack.enter_context(replacing(name)) if name else None for name in outputs]


def _is_same_file(a: str, b: str) -> bool:
    if os.path.exists(a) and os.path.exists(b):
        return os.path.isfile(a) and os.path.samefile(a, b)
    return os.path.realpath(a) == os.path.realpath(b)


def check_plot(name: str | None) -> None:
    """Raise now what drawing to `name` would raise after the work."""
    if name is None:
        return
    if Path(name).suffix.lower() not in _PLOT_SUFFIXES:
        raise ValueError(f"--plot {name}: name a .png, .svg, .pdf or .jpg file.")
    import_extra("matplotlib", "plot", "--plot")


@contextmanager
def drawing(draft: Path, name: str) -> Iterator[Any]:
    """Axes to draw on, saved in the format of `name`. No window or display is involved."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 7), dpi=130, layout="constrained")
    yield figure.add_subplot()
    with writing(draft) as file:
        figure.savefig(file, format=Path(name).suffix[1:].lower())


class Labelling:
    """The outputs that cluster and predict share, checked before any work is done."""

    def __init__(self, args: Namespace, files: Sequence[str]) -> None:
        output = None if args.output == "-" else args.output
        self.names: list[str | None] = [output, args.plot, args.summary]
        self._input, self._annotates = files[0], args.annotate
        self._boxsize = vars(args).get("boxsize")
        self._format = _format(
            output,
            _LABEL_FORMATS,
            "labels are written as .csv, .npy or .parquet, and points as .las, .laz or .ply",
        )
        self._summary = args.summary and _format(
            args.summary, _TABLE_FORMATS, "a summary is written as .csv or .parquet"
        )
        if args.summary == "-":
            raise ValueError("Standard output is for the labels. Name a file for --summary.")
        for given, name in ((args.id is not None, "--id"), (args.annotate, "--annotate")):
            if given and self._format == "npy":
                raise ValueError(f"A .npy file has no room for {name}. Write .csv or .parquet.")
        if Path(output or "").suffix.lower() in _ANNOTATED_ONLY and not args.annotate:
            raise ValueError(f"{output}: labels alone are written as .csv. Or add --annotate.")
        check_plot(args.plot)
        self.copies = args.annotate or self._format in _CLOUDS
        """Whether the output holds the input's other columns."""
        if self.copies and len(files) > 1:
            raise ValueError(
                f"{'--annotate' if args.annotate else f'-o {output}'} copies one input file, but "
                f"there are {len(files):,}. Write the labels as .csv or .parquet, and name a "
                "column to go with them with --id."
            )

    def prepare(self, source: Source, table: Table, metric: str) -> None:
        """Call this before the long work."""
        self._source, self._table, self._metric = source, table, metric
        if self._format in _CLOUDS:
            with naming(self._input):
                self._cloud = cloud_writer(self._format, source, table)
            for note in self._cloud.notes:
                say(note)

    def write(
        self, files: Sequence[Path | None], labels: np.ndarray, reduced: np.ndarray | None = None
    ) -> None:
        """Fill the drafts of `names`. Call this last: standard output cannot be taken back.

        If the rows were `reduced` before they were clustered, the picture shows them so.
        """
        (output, picture, summary), table = files, self._table
        if picture:
            with drawing(picture, str(self.names[1])) as axes:
                _draw(axes, table, labels, self._metric, reduced)
        if summary:
            with writing(summary) as file:
                columns = _summary(table, labels, self._metric, self._boxsize)
                write_table(file, self._summary, columns)
        feed = Feed(table.for_every_row(labels))
        with writing(output) as file, naming(self._input):
            if self._format in _CLOUDS:
                self._cloud.write(file, feed)
            elif self._annotates:
                annotate(file, self._format, self._source, feed)
            else:
                every = feed.take(len(feed.labels))
                write_labels(file, self._format, every, table.id_name, table.ids)
            feed.close()


def table_format(name: str | None, id_column: str | None) -> str:
    """The format for a table that has some numbers for each row of the input."""
    choices = "the result is written as .csv, .npy or .parquet"
    form = _format(name, _TABLE_FORMATS | {".npy": "npy"}, choices)
    if form == "npy" and id_column is not None:
        raise ValueError("A .npy file has no room for --id. Write .csv or .parquet.")
    return form


def _format(name: str | None, formats: dict[str, str], choices: str) -> str:
    """The format for an output of this name (None: standard output), if it can be written."""
    if (form := formats.get(Path(name or "").suffix.lower())) is None:
        raise ValueError(f"{name}: {choices}. Name one of those.")
    for module in _NEEDS.get(form, ()):
        import_extra(module, "io", f"Writing {name}")
    return form


def _summary(
    table: Table, labels: np.ndarray, metric: str, boxsize: object
) -> dict[str, np.ndarray]:
    """What `summarize` gives, in the file's degrees and row numbers, with its groups and times."""
    from gpu_dbscanpp._inputs import box, metrics
    from gpu_dbscanpp._tools.summary import Members, describe

    members, measure = Members.of(labels), metrics.resolve(metric)
    if measure.estimates:
        measure.check(table.points)
    measure = metrics.Metric() if measure.precomputed else measure
    sides = None if boxsize is None else box.sides_of(boxsize, len(table.titles), measure)
    columns = describe(table.points, members, table.titles, measure, sides, 360, table.in_sky)
    rows = columns["representative"]
    if table.kept is not None:
        columns["representative"] = np.flatnonzero(table.kept)[rows]
    if times := table.times:
        for name, pick in [("first_time", np.minimum), ("last_time", np.maximum)]:
            ends = members.row_with(pick, times.values[members.rows])
            columns[name] = times.values[ends]
            if times.values.dtype.kind == "M":  # as the file spells them, with their zones
                columns[name] = np.array([times.texts[row].strip() for row in ends], object)
    names = unique_names((column.name for column in table.group_columns), columns)
    keys = (np.array(column.keys, object)[column.places[rows]] for column in table.group_columns)
    return {"label": columns["label"], **dict(zip(names, keys, strict=True))} | columns


def _draw(
    axes: Any, table: Table, labels: np.ndarray, metric: str, reduced: np.ndarray | None
) -> None:
    from sklearn.preprocessing import normalize

    from gpu_dbscanpp import plot

    if reduced is not None:
        plot.clusters(reduced, labels, ax=axes)
        return
    points, names = table.points, table.names
    if metric == "cosine":
        points, names = normalize(points), None  # only directions were clustered
    elif table.plan and points.shape[1] <= 3:  # from above
        points = points[:, table.plan].astype(np.float64)
        names = [table.titles[at] for at in table.plan]
        axes.ticklabel_format(useOffset=False, scilimits=(-9, 9))
    in_degrees = table.in_degrees and metric != "cosine" and points.shape[1] == 2
    is_map = in_degrees and abs(points[:, 1]).max() <= 90
    if is_map and np.ptp(points[:, 0] % 360) < min(180, np.ptp(points[:, 0]) - 1):
        points[:, 0] %= 360  # the rows lie about the date line
        wrap = 0 if table.in_sky else 360
        axes.xaxis.set_major_formatter(lambda east, _: f"{east - wrap * (east > 180):.8g}")
    plot.clusters(points, labels, ax=axes)
    if is_map:
        names = ["right ascension", "declination"] if table.in_sky else ["longitude", "latitude"]
        middle = np.radians(points[:, 1].min() + points[:, 1].max()) / 2
        axes.set_aspect(1 / max(0.1, np.cos(middle)), "datalim")
        _keep_on_the_globe(axes, points[:, 0])
    if names is not None and len(names) <= 2:
        for name, put in zip(names, (axes.set_xlabel, axes.set_ylabel), strict=False):
            put(name, parse_math=False)


def _keep_on_the_globe(axes: Any, longitudes: np.ndarray) -> None:
    """A map grows to fill the picture, but not past the poles or the ends of its longitudes."""
    axes.apply_aspect()
    west, east = (0, 360) if longitudes.max() > 180 else (-180, 180)
    west, east = min(west, longitudes.min()), max(east, longitudes.max())
    axes.set_adjustable("box")
    axes.set(xlim=np.clip(axes.get_xlim(), west, east), ylim=np.clip(axes.get_ylim(), -90, 90))
