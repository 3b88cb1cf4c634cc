"""`gpu-dbscanpp predict`."""

import time
from argparse import Namespace

from gpu_dbscanpp._cli.files.source import recall_columns
from gpu_dbscanpp._cli.inputs import find_files, read_input
from gpu_dbscanpp._cli.options import arguments_for
from gpu_dbscanpp._cli.outputs import Labelling, drafts
from gpu_dbscanpp._cli.report import Sizes, in_flags, say, summary
from gpu_dbscanpp._tools.loading import load


def run(args: Namespace) -> int:
    started = time.perf_counter()
    inputs = find_files(args)
    out = Labelling(args, inputs)
    with drafts(out.names, [args.model, *inputs]) as files:
        kind = type(model := load(args.model))
        params = arguments_for(kind, args, f"{args.model} runs {kind.__name__}")
        fitted = recall_columns(model.set_params(**params))
        metric = str(model.metric)  # a file holds no callable
        with read_input(args, inputs, metric, fitted, out.copies) as (source, table, rows):
            if rows.shape[1] != model.n_features_in_:
                raise ValueError(
                    f"The model was fitted on {model.n_features_in_} column(s), but "
                    f"{rows.shape[1]} were read. Name the matching ones, in order, with --columns."
                )
            out.prepare(source, table, metric)
            with in_flags():
                labels = model.predict(rows)
            out.write(files, labels)
    say(summary(Sizes.of(labels), time.perf_counter() - started, table.kept))
    return 0
