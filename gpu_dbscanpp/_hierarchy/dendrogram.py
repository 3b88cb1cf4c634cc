"""The one sequential loop of HDBSCAN. It is compiled where Numba is in use, and else runs as it is.

So it takes flat arrays or lists, allocates nothing, and calls nothing.
"""

from collections.abc import MutableSequence

Ints = MutableSequence[int]
Floats = MutableSequence[float]


def condense_edges(
    n: int,
    min_size: int,
    left: Ints,
    right: Ints,
    levels: Floats,
    lambdas: Floats,
    sizes: Ints,
    pieces: Ints,
    clusters: Ints,
    exits: Ints,
    parents: Ints,
    births: Ints,
    firsts: Ints,
    lasts: Ints,
    stabilities: Floats,
) -> int:
    """Merge the rows along n - 1 ascending edges, then split them again. Returns the cluster count.

    Node i < n is row i, at the level of its core distance. Node n + e is the merge along edge e,
    whose rows `left` and `right` become its child nodes. A child at its parent's own level is
    part of the parent, since edges of equal length are removed together. Others are *pieces*.

    By node: `levels`, `lambdas` and the rows' `sizes` are given. `pieces` starts at 0, and counts
    up to two pieces of `min_size`. Each row gets its last cluster, and in `exits` the node at whose
    level it leaves that. By cluster: its parent; the node at which it is born; its highest and its
    lowest node; and its stability.
    """
    # Until the way down, `clusters` is a union-find over rows, and `exits` the node of each root.
    for row in range(n):
        clusters[row] = exits[row] = row
    for edge in range(n - 1):
        node, a, b = n + edge, left[edge], right[edge]
        while clusters[a] != a:
            clusters[a] = clusters[clusters[a]]
            a = clusters[a]
        while clusters[b] != b:
            clusters[b] = clusters[clusters[b]]
            b = clusters[b]
        one, other = exits[a], exits[b]
        left[edge], right[edge] = one, other
        sizes[node] = sizes[one] + sizes[other]
        found = pieces[one] if levels[one] == levels[node] else sizes[one] >= min_size
        found += pieces[other] if levels[other] == levels[node] else sizes[other] >= min_size
        pieces[node] = 2 if found > 2 else found
        if sizes[one] < sizes[other]:
            a, b = b, a
        clusters[b], exits[a] = a, node

    root, count = 2 * n - 2, 1
    clusters[root], exits[root] = 0, -1 if n > 1 else root
    parents[0], births[0], firsts[0], lasts[0] = -1, -1, root, root
    stabilities[0] = sizes[root] * lambdas[root]
    for node in range(root, n - 1, -1):
        for side in range(2):
            child, cluster = right[node - n] if side else left[node - n], clusters[node]
            clusters[child], exits[child] = cluster, exits[node]
            if exits[node] >= 0:
                continue
            if levels[child] == levels[node] and child >= n:
                pieces[child] = pieces[node]
            elif levels[child] == levels[node] or sizes[child] < min_size:
                exits[child] = node
            else:
                if pieces[node] == 2:
                    parents[count], births[count], firsts[count] = cluster, node, child
                    stabilities[count] = 0.0
                    clusters[child] = cluster = count
                    count += 1
                # One term for each level, in their order: the order of the rows cannot round it.
                stabilities[cluster] += sizes[child] * (lambdas[child] - lambdas[node])
                lasts[cluster] = child
                if child < n:  # a row that weighs as much as a cluster
                    exits[child] = child
    return count
