"""`gpu-dbscanpp cluster --scheduler`: a folder of Parquet files in, and one of labels out."""

import errno
import os
import time
from argparse import Namespace
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpu_dbscanpp._atomic import replacing, writing
from gpu_dbscanpp._cli.files import folders
from gpu_dbscanpp._cli.files.labels import write_labels
from gpu_dbscanpp._cli.files.names import listed, printable
from gpu_dbscanpp._cli.files.parquet import Parquet
from gpu_dbscanpp._cli.files.points import read_points
from gpu_dbscanpp._cli.files.shards import naming
from gpu_dbscanpp._cli.files.source import name_points, remember_columns
from gpu_dbscanpp._cli.files.table import Column, Request
from gpu_dbscanpp._cli.forecast import mention_recall_on_workers
from gpu_dbscanpp._cli.options import (
    IMPLY_EXACT,
    estimator_arguments,
    estimator_rows,
    exact_arguments,
    is_given,
    read_request,
)
from gpu_dbscanpp._cli.outputs import drafts
from gpu_dbscanpp._cli.report import Sizes, fit_facts, flag, in_flags, say, summary
from gpu_dbscanpp._extras import import_extra

_RANGE = 1 << 20
"""Clusters whose sizes one task adds up."""


def run(args: Namespace) -> int:
    started = time.perf_counter()
    _check_flags(args)
    every_row = args.exact or args.recall is not None
    asker = "--exact" if args.exact else "--recall with --scheduler"
    params = exact_arguments(args, asker) if every_row else estimator_arguments(args)
    import_extra("pyarrow.parquet", "io", "Reading Parquet")
    from gpu_dbscanpp.distributed import _estimator

    source = Path(args.files[0]).resolve()
    files = _parquet_files(source, args.files[0])
    request, columns, used, id_name = _choose(files, read_request(args, args.metric))
    titles = name_points(columns, used)[0]
    unsampled = _estimator.DBSCAN if args.exact else _estimator.NearestCoreDBSCAN
    model: Any = (unsampled if every_row else _estimator.DBSCANPP)(**params)
    with (
        drafts([args.save_model], [*map(str, files), args.output]) as (saved,),
        replacing(args.output, folder=True) as folder,
        _connect(args.scheduler) as client,
        client.as_current(),
    ):
        threads = _wait_for_threads(client, args.scheduler)
        _check_shared(client, files[0], folder)
        if args.exact and args.recall is None:
            rows = _row_count(files[0]) * len(files)  # opening every file here could take long
            mention_recall_on_workers(rows, len(titles), threads)
        with in_flags():
            model.fit(_as_array(files, request, titles, args.metric))
        targets = [folder / file.relative_to(source) for file in files]
        sizes = _write_all(model, files, targets, request, id_name)
        for leftover in folder.rglob(".*.partial"):  # of a worker that was killed as it wrote
            leftover.unlink()
        if saved:
            remember_columns(model, columns, used, request)
            model.save(saved)
    say(summary(sizes, time.perf_counter() - started, **fit_facts(model)))
    if model.n_clusters_ == 0:
        say("Every row is noise. Raise --eps or lower --min-samples.")
    return 0


def _check_flags(args: Namespace) -> None:
    for name in (*IMPLY_EXACT, "weights", "annotate", "summary", "skip_invalid", "skip_class"):
        if is_given(args, name):
            raise ValueError(f"{flag(name)} works on one machine only. Drop it or --scheduler.")
    if len(args.files) > 1:
        raise ValueError("--scheduler reads one folder of Parquet files. Name only that.")
    if args.eps is None:
        raise ValueError(
            "--scheduler needs --eps. suggest-eps on one of the files gives a value that is on "
            "the large side for them all."
        )
    if args.output in (None, "-"):
        raise ValueError("--scheduler writes a folder of Parquet files. Name it with -o.")
    if args.plot is not None:
        raise ValueError("--plot needs every row on this machine. Leave it out with --scheduler.")
    output = Path(args.output).resolve()
    if output.is_relative_to(Path(args.files[0]).resolve()):
        raise ValueError(
            f"-o {args.output} is inside the input, where the next run would read the labels as "
            "data. Name a folder elsewhere."
        )
    if args.save_model and Path(args.save_model).resolve().is_relative_to(output):
        raise ValueError("--save-model is inside the folder of labels. Name a file elsewhere.")


def _parquet_files(folder: Path, name: str) -> list[Path]:
    if not folder.exists():
        raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), name)
    if not folder.is_dir():
        raise ValueError(f"{name} is not a folder. --scheduler reads a folder of Parquet files.")
    files = [file for file in folders.files_under(folder) if folders.format_of(file) == ".parquet"]
    if not files:
        raise ValueError(f"{name} holds no .parquet file. Name the folder that does.")
    files, notes = folders.without_links(files, folder)
    for note in notes:
        say(note)
    return files


def _row_count(file: Path) -> int:
    with naming(str(file)):
        return Parquet(file, Request()).rows


class _Reading(NamedTuple):
    """How every file is read: as the first that has rows."""

    request: Request
    columns: list[Column]
    used: list[int]
    id_name: str | None


def _choose(files: list[Path], request: Request) -> _Reading:
    first = next((file for file in files if _row_count(file)), None)
    if first is None:
        raise ValueError("None of the Parquet files has a row. Export them again.")
    with naming(str(first)):
        source = Parquet(first, request)
        choice = source.choose(request)
    for note in choice.notes:
        say(note)
    used = tuple(str(source.columns[at].name) for at in choice.used)
    id_name = None if choice.id is None else source.columns[choice.id].name
    request = replace(request, columns=used, id=id_name, exact=True)
    heading = None if id_name is None else printable(id_name or "id")
    return _Reading(request, source.columns, choice.used, heading)


def _connect(address: str) -> Any:
    from distributed import Client

    try:
        return Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ValueError(
            f"No Dask scheduler answers at {address} ({error}). Start one with `dask scheduler`, "
            "and give the address that it prints, such as tcp://HOST:8786."
        ) from error


def _wait_for_threads(client: Any, address: str) -> int:
    """Those of all workers, once there is one. Until then nothing can be judged of the cluster."""
    from gpu_dbscanpp.distributed._dispatch import Dispatcher

    if not client.nthreads():
        say(f"Waiting for a worker to join {address}")
    with Dispatcher() as dispatcher:
        return sum(worker["nthreads"] for worker in dispatcher.workers().values())


def _check_shared(client: Any, *paths: Path) -> None:
    """Fail before the work, and before a worker writes labels where only it can see them."""
    for path in paths:
        for worker, seen in client.run(os.path.exists, str(path), on_error="ignore").items():
            if not seen:
                raise ValueError(
                    f"The worker at {worker} cannot see {path.parent}. Put the input and the "
                    "output on a file system that every machine mounts at the same path."
                )


def _as_array(files: list[Path], request: Request, titles: list[str], metric: str) -> Any:
    """A chunk for each file. The fit finds their sizes and their type as it reads them."""
    import dask.array as da
    from dask.base import tokenize
    from dask.task_spec import Task

    name = f"read-{tokenize(time.time_ns(), files)}"  # never the result of an earlier run
    keys = [(name, at, 0) for at in range(len(files))]
    graph = {
        key: Task(key, _read, file, replace(request, id=None), titles, metric)
        for key, file in zip(keys, files, strict=True)
    }
    return da.Array(graph, name, ((np.nan,) * len(files), (np.nan,)), meta=np.empty((0, 0)))


def _read(file: Path, request: Request, titles: list[str], metric: str) -> np.ndarray:
    if _row_count(file) == 0:
        return np.empty((0, 0))
    table = read_points(str(file), request)
    with naming(str(file)):
        if table.titles != titles:  # as lists of other lengths give
            raise ValueError(
                f"It holds {listed(table.titles)}, but the first file holds {listed(titles)}."
            )
    return estimator_rows(table, metric)


def _write_all(
    model: Any, files: list[Path], targets: list[Path], request: Request, id_name: str | None
) -> Sizes:
    """Have the workers write each chunk of labels, and add up the clusters a range at a time."""
    from dask import compute, delayed

    for target in targets:
        target.parent.mkdir(parents=True, exist_ok=True)
    chunks = zip(model.labels_.to_delayed(), files, targets, strict=True)
    counted = [delayed(_write)(*chunk, request, id_name) for chunk in chunks]
    noise, *largest = compute(
        *(
            delayed(_largest)([delayed(_within)(counts, *span) for counts in counted])
            for span in pairwise([-1, *range(0, model.n_clusters_ + _RANGE, _RANGE)])
        )
    )
    return Sizes(len(model.labels_), noise, model.n_clusters_, max(largest, default=0))


def _within(counts: np.ndarray, first: int, last: int) -> np.ndarray:
    return counts[:, (counts[0] >= first) & (counts[0] < last)] - [[first], [0]]


def _largest(counts: list[np.ndarray]) -> int:
    labels, sizes = np.concatenate(counts, axis=1)
    return int(np.bincount(labels, sizes).max(initial=0))


def _write(
    labels: np.ndarray, file: Path, target: Path, request: Request, id_name: str | None
) -> np.ndarray:
    ids = None
    if request.id is not None:
        ids = read_points(str(file), request).ids if len(labels) else []
    with replacing(target) as draft, writing(draft) as out:
        write_labels(out, "parquet", labels, id_name, ids)
    return np.array(np.unique(labels, return_counts=True), np.int64)
