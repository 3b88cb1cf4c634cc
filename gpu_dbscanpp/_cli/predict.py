"""`gpu-dbscanpp predict`."""

import time
from argparse import Namespace

import numpy as np

from gpu_dbscanpp._cli.inputs import read_input
from gpu_dbscanpp._cli.options import estimator_arguments
from gpu_dbscanpp._cli.outputs import Labelling, drafts
from gpu_dbscanpp._cli.report import say, summary
from gpu_dbscanpp._estimators import load


def run(args: Namespace) -> int:
    started = time.perf_counter()
    params, out = estimator_arguments(args), Labelling(args)
    with drafts([out.output, out.plot], [args.model, args.file]) as (output, picture):
        model = load(args.model).set_params(**params)
        # The reader matches the names, more leniently than the estimator would.
        names = vars(model).pop("feature_names_in_", None)
        table, rows = read_input(args, model.metric, names)
        if rows.shape[1] != model.n_features_in_:
            raise ValueError(
                f"The model was fitted on {model.n_features_in_} column(s), but {rows.shape[1]} "
                "were read. Name the matching ones, in order, with --columns."
            )
        labels = model.predict(rows)
        if picture:
            out.draw(picture, table, labels, model.metric)
        out.write(output, table, labels)
    sizes = np.bincount(labels + 1)
    say(summary(len(rows), int((sizes[1:] > 0).sum()), sizes[0], time.perf_counter() - started))
    return 0
