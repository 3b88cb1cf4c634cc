"""The files that a command writes: all of them or none."""

import os
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from gpu_dbscanpp._extras import import_extra
from gpu_dbscanpp._files.atomic import replacing, writing
from gpu_dbscanpp._files.labels import label_format, write_labels
from gpu_dbscanpp._files.table import Table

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

    def __init__(self, args: Namespace) -> None:
        self.output: str | None = None if args.output == "-" else args.output
        self.plot: str | None = args.plot
        self._format = label_format(self.output, args.id is not None)
        check_plot(self.plot)

    def draw(self, draft: Path, table: Table, labels: np.ndarray, metric: str) -> None:
        from sklearn.preprocessing import normalize

        from gpu_dbscanpp import plot

        points, names = table.points, table.names
        if metric == "haversine":
            points, names = points[:, ::-1], ["longitude", "latitude"]
        elif metric == "cosine":
            points, names = normalize(points), None  # only directions were clustered
        with drawing(draft, str(self.plot)) as axes:
            drawn = plot.clusters(points, labels, ax=axes)
            if names is not None and len(names) <= 2:
                for name, put in zip(names, (drawn.set_xlabel, drawn.set_ylabel), strict=False):
                    put(name, parse_math=False)

    def write(self, draft: Path | None, table: Table, labels: np.ndarray) -> None:
        """Call this last: standard output cannot be taken back."""
        with writing(draft) as file:
            write_labels(file, self._format, labels, table.id_name, table.ids)
