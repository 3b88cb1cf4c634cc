"""The test of a `Window` in a traversal. Kernels for trees without times have none of this code."""

from cpu_fallback.compiled.distances import Queries
from cpu_fallback.compiled.simd import ALL, LANES, at_most, each_lane, load, splat
from cpu_fallback.compiled.tree import if_tree_has

_timed_of = if_tree_has("times")


@_timed_of(lambda s, node: ALL)
def meeting_in_time(s: Queries, node: int) -> int:
    """The queries whose window overlaps the times of `node`."""
    own, T = load(s.Q.times.values, s.a * LANES), s.T.times
    return at_most(own - T.highs[node], T.reach) & at_most(splat(T.lows[node]) - own, T.reach)


@_timed_of(lambda s, node: ALL)
def enclosing_in_time(s: Queries, node: int) -> int:
    """The queries whose window holds all the times of `node`."""
    own, T = load(s.Q.times.values, s.a * LANES), s.T.times
    return at_most(own - T.lows[node], T.reach) & at_most(splat(T.highs[node]) - own, T.reach)


@_timed_of(lambda s, lanes, b: None)
def keep_in_time(s: Queries, lanes: int, b: int) -> None:
    """Narrow `s.wanted` to the targets of leaf `b` that are in each query's window."""
    theirs, reach = load(s.T.times.values, b * LANES), s.T.times.reach
    for q in each_lane(lanes & ~enclosing_in_time(s, s.T.base + b)):
        steps = theirs - s.Q.times.values[s.a * LANES + q]
        s.wanted[q] &= at_most(steps, reach) & at_most(splat(-reach), steps)
