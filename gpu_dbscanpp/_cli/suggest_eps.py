"""`gpu-dbscanpp suggest-eps`."""

import math
from argparse import Namespace

from gpu_dbscanpp._cli.inputs import find_files, read_input
from gpu_dbscanpp._cli.options import EARTH_RADIUS, arguments_for, format_radius
from gpu_dbscanpp._cli.outputs import check_plot, drafts, drawing
from gpu_dbscanpp._cli.report import in_flags, say, show
from gpu_dbscanpp._estimators import DBSCAN
from gpu_dbscanpp._tools.k_distance import draw_curve
from gpu_dbscanpp._tools.suggest import suggest


def run(args: Namespace) -> int:
    params, inputs = arguments_for(DBSCAN, args), find_files(args)
    check_plot(args.plot)
    with drafts([args.plot], inputs) as (picture,):
        with read_input(args, inputs, args.metric) as (_, table, rows), in_flags():
            curve, at = suggest(rows, **params)
        eps = format_radius(curve[at], args.metric, table.in_sky)
        if picture:
            scale, unit = (EARTH_RADIUS / 1000, " (km)") if args.metric == "haversine" else (1, "")
            if table.in_sky:
                scale, unit = math.degrees(1), " (degrees)"
            with drawing(picture, args.plot) as axes:
                draw_curve(axes, curve * scale, at, args.min_samples, eps, unit)
    share = (curve <= curve[at]).mean()
    # With 1, every row is core at any eps, and the curve is that of the nearest other row.
    state = "are core" if args.min_samples > 1 else "have a neighbour"
    say(f"At this eps about {share:.0%} of the rows {state}, with --min-samples {args.min_samples}")
    show(eps)
    return 0
