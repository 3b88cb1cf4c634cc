"""`gpu-dbscanpp cluster`."""

import time
from argparse import Namespace
from importlib import import_module

import numpy as np

from gpu_dbscanpp._cli.inputs import read_input
from gpu_dbscanpp._cli.options import estimator_arguments, format_radius, parse_radius
from gpu_dbscanpp._cli.outputs import Labelling, drafts
from gpu_dbscanpp._cli.report import say, summary
from gpu_dbscanpp._estimators import DBSCANPP
from gpu_dbscanpp._tools.suggest import suggest_eps


def run(args: Namespace) -> int:
    if args.scheduler is not None:
        return import_module("gpu_dbscanpp._cli.scheduler").run(args)
    started = time.perf_counter()
    params, out = estimator_arguments(args), Labelling(args)
    with drafts([out.output, out.plot, args.save_model], [args.file]) as (output, picture, saved):
        table, rows = read_input(args, args.metric)
        if "eps" not in params:
            # What is printed is what is used, so that passing it gives the same labels.
            eps = format_radius(
                suggest_eps(rows, args.min_samples, metric=args.metric), args.metric
            )
            say(f"No --eps was given: using the suggestion, --eps {eps}")
            params["eps"] = parse_radius(eps, args.metric)
        model = DBSCANPP(**params).fit(rows)
        if saved:
            if table.names is not None:
                model.feature_names_in_ = np.array(table.names, dtype=object)
            model.save(saved)
        if picture:
            out.draw(picture, table, model.labels_, args.metric)
        out.write(output, table, model.labels_)
    noise, seconds = int((model.labels_ < 0).sum()), time.perf_counter() - started
    say(summary(len(rows), model.n_clusters_, noise, seconds, m=model.m_, backend=model.backend_))
    if model.n_clusters_ == 0:
        say("Every row is noise. Raise --eps or lower --min-samples; suggest-eps gives a start.")
    return 0
