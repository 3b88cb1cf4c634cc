"""The one sequential loop of HDBSCAN. It is compiled where Numba is in use, and else runs as it is.

So it takes flat arrays or lists, allocates nothing, and calls nothing. Its time is that of its
cache misses, so it reads few arrays at random.
"""

from collections.abc import MutableSequence

Ints = MutableSequence[int]
Floats = MutableSequence[float]

_BLOCK = 256
_SAME_LEVEL = 3
"""In place of a node's count of pieces, once it is known to be part of its parent."""


def condense_edges(
    looks_ahead: int,
    n: int,
    n_edges: int,
    min_size: int,
    first: Ints,
    second: Ints,
    is_tied: Ints,
    lambdas: Floats,
    row_sizes: Ints,
    links: Ints,
    exits: Ints,
    above: Ints,
    sizes: Ints,
    pieces: Ints,
    parents: Ints,
    births: Ints,
    firsts: Ints,
    lasts: Ints,
    stabilities: Floats,
) -> int:
    """Merge the rows along ascending edges, then split them again. Returns the cluster count.

    Each edge is a node of the dendrogram. A child node at its parent's own level is part of the
    parent, since edges of equal length are removed together. Others are *pieces*.

    Given, by edge: its rows `first` and `second`, which are equal for the edge at which a heavy row
    leaves itself; whether it `is_tied` with the edge before; and its λ. `row_sizes` is empty for 1
    each. `links`, by row, starts at -1, and the other arrays at 0. `looks_ahead` is only for speed.

    Results: each row's entry of `exits` is the node at whose level it leaves its last cluster, and
    that node's entry of `first` is the cluster. By cluster: its parent; the node at which it is
    born; its highest and its lowest node; and its stability.
    """
    # `links` is a union-find, in which a root holds -2 less its node, or -1 while it has none.
    # `exits` and `above` get the node above each row and node, and `pieces` counts up to two
    # pieces of `min_size`.
    level_start, is_weighted = 0, len(row_sizes) > 0
    for start in range(0, n_edges, _BLOCK):
        stop = min(start + _BLOCK, n_edges)
        if looks_ahead:
            # Two steps towards each root, and then a read of its size that only fills the cache.
            # Unlike those below, these reads are independent, so their misses overlap.
            for _ in range(2):
                for edge in range(start, stop):
                    a, b = links[first[edge]], links[second[edge]]
                    first[edge] = first[edge] if a < 0 else a
                    second[edge] = second[edge] if b < 0 else b
            for edge in range(start, stop):
                a, b = -2 - links[first[edge]], -2 - links[second[edge]]
                sizes[edge] = sizes[a if a > 0 else 0] + sizes[b if b > 0 else 0]
        for edge in range(start, stop):
            level_start = level_start if is_tied[edge] else edge
            root, size, found = -1, 0, 0
            for side in range(2):
                row = second[edge] if side else first[edge]
                while links[row] >= 0:
                    link = links[row]
                    if links[link] >= 0:
                        links[row] = link = links[link]
                    row = link
                if row == root:
                    break
                child = -2 - links[row]
                if child < 0:
                    exits[row], more = edge, row_sizes[row] if is_weighted else 1
                else:
                    above[child], more = edge, sizes[child]
                    if child < level_start:
                        found += more >= min_size
                    else:
                        found, pieces[child] = found + pieces[child], _SAME_LEVEL
                if side and more <= size:
                    links[row] = root
                else:
                    if side:
                        links[root] = row
                    root = row
                size += more
            links[root], sizes[edge], pieces[edge] = -2 - edge, size, 2 if found > 2 else found

    # On the way down, `above` becomes the node at which all the rows of a node leave their cluster.
    top, count, clusters = n_edges - 1, 1, first
    above[top], clusters[top] = top, 0
    parents[0], births[0], firsts[0], lasts[0] = -1, -1, top, top
    stabilities[0] = sizes[top] * lambdas[top]
    for node in range(top - 1, -1, -1):
        parent = above[node]
        if sizes[node] < min_size:
            above[node] = above[parent]
            continue
        above[node], cluster = node, clusters[parent]
        if pieces[node] == _SAME_LEVEL:
            pieces[node] = pieces[parent]
        else:
            if pieces[parent] == 2:
                parents[count], births[count], firsts[count] = cluster, parent, node
                cluster, count = count, count + 1
            # One term for each level, in their order: the order of the rows cannot round it.
            stabilities[cluster] += sizes[node] * (lambdas[node] - lambdas[parent])
            lasts[cluster] = node
        clusters[node] = cluster
    for row in range(n):
        exits[row] = above[exits[row]]
    return count
