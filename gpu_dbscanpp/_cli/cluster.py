"""`gpu-dbscanpp cluster`.

SciPy and scikit-learn take seconds to import, so that waits until the file is being unpacked.
"""

import time
from argparse import Namespace
from contextlib import suppress
from importlib import import_module
from typing import Any

from gpu_dbscanpp._cli.files import names
from gpu_dbscanpp._cli.files.las import unpacking_ahead
from gpu_dbscanpp._cli.files.source import Source, remember_columns
from gpu_dbscanpp._cli.files.table import Table
from gpu_dbscanpp._cli.files.unpack import Ahead
from gpu_dbscanpp._cli.inputs import find_files, read_input
from gpu_dbscanpp._cli.options import (
    IMPLY_EXACT,
    estimator_arguments,
    exact_arguments,
    format_radius,
    hdbscan_arguments,
    parse_radius,
    read_request,
)
from gpu_dbscanpp._cli.outputs import Labelling, drafts
from gpu_dbscanpp._cli.report import Sizes, fit_facts, flag, in_flags, say, summary
from gpu_dbscanpp._cli.time_radius import TimeRadius

_DOMINANT = 0.8
_GROUND = 2
"""Its class in LAS."""


def run(args: Namespace) -> int:
    if args.min_samples is None and not args.hdbscan:
        args.min_samples = 5
    if args.scheduler is not None and not args.hdbscan:
        return import_module("gpu_dbscanpp._cli.scheduler").run(args)
    inputs = find_files(args)
    with unpacking_ahead(inputs[0]) as ahead:
        return _cluster(args, inputs, ahead)


def _cluster(args: Namespace, inputs: list[str], ahead: Ahead | None) -> int:
    from gpu_dbscanpp._cli.forecast import mention_recall

    time_radius, model, out = TimeRadius.of(args), _estimator(args), Labelling(args, inputs)
    started, suggests = time.perf_counter(), args.eps is None and not args.hdbscan
    with (
        drafts([*out.names, args.save_model], inputs) as (*files, saved),
        read_input(args, inputs, args.metric, None, out.copies, ahead) as (source, table, rows),
    ):
        out.prepare(source, table, args.metric)
        more = {} if table.groups is None else {"groups": table.groups}
        if time_radius and table.times:
            model.time_eps, more["times"] = time_radius.for_column(table.times), table.times.values
        with in_flags():
            if suggests:
                from gpu_dbscanpp._tools.suggest import suggest_eps

                # What is printed is what is used, so that passing it gives the same labels.
                radius = suggest_eps(rows, args.min_samples, metric=args.metric)
                eps = format_radius(radius, args.metric, table.in_sky)
                say(f"No --eps was given: using the suggestion, --eps {eps}")
                model.eps = parse_radius(eps, args.metric)
            if not args.hdbscan:
                mention_recall(args, model, rows, table.groups)
            model.fit(rows, sample_weight=table.weights, **more)
        if saved:
            remember_columns(model, source.columns, table.used, read_request(args, args.metric))
            model.save(saved)
        sizes = Sizes.of(model.labels_)
        joins_all = suggests and sizes.largest / len(rows) > _DOMINANT
        ground = _ground_advice(source, table, args.skip_class or ()) if joins_all else ""
        out.write(files, model.labels_)
    say(summary(sizes, time.perf_counter() - started, table.kept, **fit_facts(model)))
    if model.n_clusters_ == 0 and args.hdbscan:
        say("Every row is noise: the rows never part into two clusters. Lower --min-cluster-size.")
    elif model.n_clusters_ == 0 and model._dropped:
        say("Every cluster is too small. Lower --min-cluster-size, or raise --eps.")
    elif model.n_clusters_ == 0 and args.time is not None:
        say("Every row is noise. Raise --time-eps or --eps, or lower --min-samples.")
    elif model.n_clusters_ == 0:
        say("Every row is noise. Raise --eps or lower --min-samples; suggest-eps gives a start.")
    elif joins_all:
        half = format_radius(model.eps / 2, args.metric, table.in_sky)
        say(
            f"The suggested eps puts {sizes.largest / len(rows):.0%} of the rows in one cluster. "
            f"To split it, try --eps {half}, or more --min-samples.{ground}"
        )
    return 0


def _ground_advice(source: Source, table: Table, skipped: tuple[int, ...]) -> str:
    """A sentence for a scan that has points in the class of the ground, and else nothing."""
    if len(table.titles) != 3 or not table.plan:
        return ""
    start = " In a scan the ground joins everything:"
    if _GROUND in skipped:
        return f"{start} some of it may be unclassified."
    with suppress(ValueError):  # there is no such column, or it holds words
        at = names.find(source.columns, "classification", "The column")
        blocks = source.read([at], [], True) if source.columns[at].dtype else ()
        if any((values == _GROUND).any() for (values,), _ in blocks):
            return f"{start} try --skip-class {','.join(map(str, sorted([_GROUND, *skipped])))}."
    return ""


def _estimator(args: Namespace) -> Any:
    from gpu_dbscanpp._estimators import DBSCAN, DBSCANPP

    if args.hdbscan:
        from gpu_dbscanpp._hdbscan import HDBSCAN

        return HDBSCAN(**hdbscan_arguments(args))
    if args.weights is not None and args.eps is None:
        raise ValueError("--weights needs --eps, since a suggestion would ignore them. Give one.")
    implying = [flag(name) for name in IMPLY_EXACT if vars(args)[name] is not None]
    if not args.exact and not implying:
        return DBSCANPP(**estimator_arguments(args))
    asker = "--exact" if args.exact else f"{implying[0]}, which implies --exact,"
    params = exact_arguments(args, asker)
    if args.time is not None and args.eps is None:
        raise ValueError("--time needs --eps, since a suggestion would ignore the times. Give one.")
    if args.group_by is not None and args.eps is None:
        raise ValueError(
            "--group-by needs --eps, since a suggestion would mix the groups. suggest-eps on the "
            "rows of one group gives a start."
        )
    return DBSCAN(**params)
