"""`gpu-dbscanpp segment`."""

from argparse import Namespace

import numpy as np

from gpu_dbscanpp._algorithm.memory import require_memory
from gpu_dbscanpp._atomic import writing
from gpu_dbscanpp._cli.options import arguments_for
from gpu_dbscanpp._cli.outputs import drafts
from gpu_dbscanpp._cli.pictures import paint, picture_format, segment
from gpu_dbscanpp._cli.report import say
from gpu_dbscanpp._estimators import DBSCANPP
from gpu_dbscanpp._tools.segment import as_colours


def run(args: Namespace) -> int:
    params = arguments_for(DBSCANPP, args)
    form = None if args.output.lower().endswith(".npy") else picture_format(args.output)
    with drafts([args.output], [args.file]) as (draft,):
        assert draft is not None
        colours = as_colours(args.file)
        require_memory(colours[..., 0].size, 2 + colours.shape[2], 4)
        labels, line = segment(colours, params)
        with writing(draft) as file:
            if form is None:
                np.save(file, labels)
            else:
                paint(colours, labels).save(file, form)
    say(line)
    return 0
