"""`gpu-dbscanpp deduplicate`."""

import time
from argparse import Namespace
from dataclasses import replace

import numpy as np

from gpu_dbscanpp._atomic import writing
from gpu_dbscanpp._cli.files.labels import write_table
from gpu_dbscanpp._cli.files.points import open_points
from gpu_dbscanpp._cli.files.source import Source, columns_to_match
from gpu_dbscanpp._cli.files.table import Table
from gpu_dbscanpp._cli.inputs import find_files, read_input
from gpu_dbscanpp._cli.options import arguments_for, estimator_rows, read_request, unit_of_radius
from gpu_dbscanpp._cli.outputs import drafts, table_format
from gpu_dbscanpp._cli.report import as_line, format_recall, in_flags, say
from gpu_dbscanpp._tools.deduplicate import Deduplication, deduplicate


def run(args: Namespace) -> int:
    started, params = time.perf_counter(), arguments_for(deduplicate, args)
    output = None if args.output == "-" else args.output
    form, inputs = table_format(output, args.id), find_files(args)
    others = find_files(args, args.against) if args.against else []
    with (
        drafts([output], [*inputs, *others]) as (draft,),
        read_input(args, inputs, args.metric) as (source, table, rows),
    ):
        tables = [table, _read_against(args, others, source, table)] if others else [table]
        params["against"] = estimator_rows(tables[1], args.metric) if others else None
        params["priority"] = table.priority
        with in_flags():
            found = deduplicate(rows, **params)
        columns = _columns(found, tables, unit_of_radius(args.radius, args.metric))
        with writing(draft) as file:
            write_table(file, form, columns)
    dropped = len(rows) - int(np.count_nonzero(found.keep))
    facts = {"rows": len(rows), "dropped": f"{dropped:,} ({dropped / len(rows):.1%})"}
    if table.kept is not None:
        facts["skipped and kept"] = len(table.kept) - len(rows)
    say(as_line(facts | {"recall": format_recall(found.recall)}, time.perf_counter() - started))
    return 0


def _read_against(args: Namespace, files: list[str], source: Source, table: Table) -> Table:
    """The input's columns, by name if it has names. These files need no id and no priority."""
    wanted = columns_to_match(source.columns, table)._replace(
        asker="The input's column", remedy="Give the file of --against the same names."
    )
    request = replace(read_request(args, args.metric, wanted), id=None, priority=None)
    with open_points(files, replace(request, columns=None) if wanted.names else request) as opened:
        others = opened[1]
    for note in others.notes:
        say(f"--against: {note}")
    if others.points.shape[1] != wanted.width:
        raise ValueError(
            f"--against has {others.points.shape[1]} column(s), but the input has {wanted.width}. "
            "Give both the same columns."
        )
    return others


def _columns(found: Deduplication, tables: list[Table], unit: float) -> dict[str, np.ndarray]:
    """With the files' own row numbers. A row that was skipped is no duplicate, and so is kept."""
    is_read = [np.ones(len(t.points), bool) if t.kept is None else t.kept for t in tables]
    own, numbers = np.arange(len(is_read[0])), np.flatnonzero(np.concatenate(is_read))
    match, distance = own.copy(), np.zeros(len(own))
    match[is_read[0]], distance[is_read[0]] = numbers[found.match], found.distance / unit
    columns, table = {"keep": match == own, "match": match, "distance": distance}, tables[0]
    if table.id_name is None:
        return columns
    heading = "id" if table.id_name.lower() in columns else table.id_name
    return {heading: np.array(table.ids, object)} | columns
