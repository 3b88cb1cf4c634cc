"""`gpu-dbscanpp predict`."""

import time
from argparse import Namespace
from typing import Any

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
        steps = _steps(args)
        first, last = steps[0], steps[-1]
        fitted, metric = recall_columns(first), str(first.metric)  # a file holds no callable
        with read_input(args, inputs, metric, fitted, out.copies) as (source, table, rows):
            if rows.shape[1] != first.n_features_in_:
                raise ValueError(
                    f"The model was fitted on {first.n_features_in_} column(s), but "
                    f"{rows.shape[1]} were read. Name the matching ones, in order, with --columns."
                )
            out.prepare(source, table, metric)
            with in_flags():
                reduced = None if first is last else first.transform(rows)
                labels = last.predict(rows if reduced is None else reduced)
            out.write(files, labels, reduced)
    say(summary(Sizes.of(labels), time.perf_counter() - started, table.kept))
    return 0


def _steps(args: Namespace) -> list[Any]:
    """The saved estimators, in order, set up as the flags ask."""
    model = load(args.model)
    if not hasattr(model, "predict"):
        raise ValueError(
            f"{args.model} is a DiffusionEmbedding, which has no clusters. Make a model with "
            "cluster --hdbscan --diffuse --save-model."
        )
    steps = [step for _, step in model.steps] if hasattr(model, "steps") else [model]
    for step in steps:
        why = f"{args.model} runs {type(step).__name__}"
        step.set_params(**arguments_for(type(step), args, why))
    return steps
