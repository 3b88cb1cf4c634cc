"""The tasks on one partition: cluster it, find merges with its neighbours, and label its rows.

Each is pure: it reads only its arguments and changes none. The *id* of a local cluster is the index
of its lowest core row in that partition, and -1 means none. Clusters that merge take their lowest
id, so final ids sort as DBSCAN's cluster numbers do. `merged` lists the ids that have been
replaced, as sorted (id, final id) rows.
"""

from typing import NamedTuple, TypeAlias

import numpy as np

from gpu_dbscanpp._algorithm.protocol import Clusters, Cores, RadiusIndex
from gpu_dbscanpp._inputs.box import ROUNDING
from gpu_dbscanpp._partitions.kdtree import HaloBox
from gpu_dbscanpp._partitions.rows import Rows, concatenate, in_any, select
from gpu_dbscanpp._partitions.searches import Params, components

HaloIds: TypeAlias = dict[int, tuple[np.ndarray, np.ndarray]]
"""By neighbour: the indices of its rows in a partition's halo, and the ids that they got there."""


class Labelled(NamedTuple):
    indices: np.ndarray
    is_core: np.ndarray
    labels: np.ndarray
    """Positions in `ids`, so that to renumber clusters need not touch every row."""
    ids: np.ndarray
    """In any order, and maybe repeated; -1 is noise."""


class LocalResult(NamedTuple):
    """What a partition can tell by itself. Its clusters may yet merge through other partitions."""

    labelled: Labelled
    """The label of an undecided row means nothing."""
    boundary: Rows
    """With the cluster id of each core, and -1 for other rows."""
    halo_ids: HaloIds
    undecided: Rows
    """Rows that are not cores, and that are on the boundary or within eps of two clusters."""
    edge_cores: Rows
    """The cores that later steps need: near an undecided row, or near a possible core outside."""
    backend: str


def cluster(
    params: Params,
    partition: Rows,
    boundary: Rows,
    boxes: list[HaloBox],
    halo: dict[int, Rows],
    counts: Rows | None,
) -> LocalResult:
    """Cluster a partition on one index, given either its whole `halo` or `counts`.

    `counts` has the total neighbour weight of every row that might not be a core. A halo row that
    has enough neighbours in this index is certainly a core, so it is linked too.
    """
    size, whole = partition.size, concatenate([partition, *halo.values()])
    at = slice(size) if boundary.size == size else partition.indices.searchsorted(boundary.indices)
    exposed = np.zeros(whole.size, bool)  # the rows that may have neighbours in other partitions
    exposed[size:], exposed[at] = True, in_any(boundary.points, boxes)

    def work(index: RadiusIndex) -> LocalResult:
        if counts is None:
            tested = np.arange(size) if params.signed else None
            cores = index.cores(tested, params.radius_sq, params.min_weight, whole.values)
        else:
            failed = counts.indices[counts.values < params.min_weight]
            cores = Cores(np.delete(np.arange(size), partition.indices.searchsorted(failed)))
        clusters, labels, firsts = _link(index, cores, params.radius_sq, size)
        is_core, ids = labels > 0, np.append(-1, partition.indices[firsts])
        ends = np.cumsum([size, *(rows.size for rows in halo.values())])
        halo_ids = {
            other: (rows.indices, ids[labels[ends[k] : ends[k + 1]]])
            for k, (other, rows) in enumerate(halo.items())
        }
        boundary_ids, undecided, edge = ids[labels[at]], exposed & ~is_core, is_core
        if clusters:
            inner = np.flatnonzero(~exposed & ~is_core)
            labels[inner], ambiguous = _assign(index, params, clusters, inner, bool(boxes))
            undecided[ambiguous] = True
            # Through the face of a box, rounding may differ between the two rows of a pair.
            near = _within_radius(index, undecided, params.radius_sq * (1 + 8 * ROUNDING))
            edge = is_core & (near | exposed & (counts is not None))
        bare, rows = Rows(whole.indices, whole.points), np.flatnonzero(edge)
        return LocalResult(
            Labelled(partition.indices, is_core[:size], labels[:size], ids),
            boundary._replace(values=boundary_ids),
            halo_ids,
            bare.take(np.flatnonzero(undecided[:size])),
            bare.take(rows)._replace(values=ids[labels[rows]]),
            index.name,
        )

    return params.run(whole.points, work)


def _link(
    index: RadiusIndex, cores: Cores, radius_sq: float, size: int
) -> tuple[Clusters | None, np.ndarray, np.ndarray]:
    """The clusters, 1 + each row's cluster number, and each cluster's first row.

    The first `size` rows are the partition's own. A cluster with none of them is left to its own
    partition: its rows get 0, as rows that are not cores do.
    """
    rows, labels = index.to_host(cores.rows), np.zeros(index.n, np.int32)
    if (own := np.searchsorted(rows, size)) == 0:
        return None, labels, rows[:0]
    clusters = index.link(cores, radius_sq)
    numbers = index.to_host(clusters.numbers).astype(np.int32)
    tops = np.maximum.accumulate(numbers[:own])
    numbers[own:][numbers[own:] > tops[-1]] = -1
    labels[rows] = np.add(numbers, 1, out=numbers)
    return clusters, labels, rows[np.searchsorted(tops, np.arange(tops[-1] + 1, dtype=np.int32))]


def _assign(
    index: RadiusIndex, params: Params, clusters: Clusters, rows: np.ndarray, may_merge: bool
) -> tuple[np.ndarray, np.ndarray]:
    """1 + each row's label; and the rows near two clusters, whose order a merge could change."""
    if len(rows) == 0:
        return rows, rows
    labels = index.to_host(index.assign(clusters, params.radius_sq, params.lowest, rows))
    border, last = rows[labels >= 0], clusters.size - 1
    if not (may_merge and params.lowest and last and len(border)):
        return labels + 1, rows[:0]
    backwards = Clusters(clusters.cores, last - clusters.numbers, clusters.size)
    highest = last - index.to_host(index.assign(backwards, params.radius_sq, True, border))
    return labels + 1, border[labels[labels >= 0] != highest]


def _within_radius(index: RadiusIndex, mask: np.ndarray, radius_sq: float) -> np.ndarray:
    """Whether each row is within the radius of a row of `mask`."""
    if len(rows := np.flatnonzero(mask)) == 0:
        return mask
    return index.to_host(index.assign(Clusters.of(Cores(rows), rows * 0), radius_sq, True) >= 0)


def missed_cores(
    boundary: Rows, box: HaloBox, halo_ids: HaloIds, owner: int, with_shared: bool
) -> Rows:
    """The cores of partition `owner` that are in a neighbour's halo, but that it did not link.

    `halo_ids` are that neighbour's. For each two clusters that share a core, `with_shared` adds
    one such core under both ids, so that `find_merges` merges them.
    """
    if owner not in halo_ids:
        is_core = boundary.values >= 0
        return boundary.take(np.flatnonzero(is_core & in_any(boundary.points, [box])))
    indices, theirs = halo_ids[owner]
    rows = np.searchsorted(boundary.indices, indices[theirs < 0])
    missed = boundary.take(rows[boundary.values[rows] >= 0])
    if not with_shared:
        return missed
    rows = np.searchsorted(boundary.indices, indices)
    some = _unique_pairs(boundary.values[rows], theirs)
    some = some[theirs[some] >= 0]
    shared = boundary.take(rows[some])
    return concatenate([missed, shared, shared._replace(values=theirs[some])])


def _unique_pairs(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """One position for each distinct pair (a, b)."""

    def changes(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.flatnonzero(np.append(len(a) > 0, (a[1:] != a[:-1]) | (b[1:] != b[:-1])))

    some = changes(a, b)  # few, where one cluster has most of the rows
    some = some[np.lexsort((a[some], b[some]))]
    return some[changes(a[some], b[some])]


def find_merges(params: Params, cores: Rows, boxes: list[HaloBox], halo: list[Rows]) -> np.ndarray:
    """Pairs of ids that are one cluster, among a partition's `cores` and those of its `halo`."""
    if not any(rows.size for rows in halo):
        return np.empty((0, 2), np.int64)
    _, points, ids = concatenate([select(cores, boxes), *halo])
    numbers = components(params.run, points, params.radius_sq)
    least = np.full(numbers.max() + 1, ids.max())
    np.minimum.at(least, numbers, ids)
    some = _unique_pairs(ids, numbers)
    pairs = np.column_stack([ids[some], least[numbers[some]]])
    return pairs[pairs[:, 0] != pairs[:, 1]]


def resolve_ids(ids: np.ndarray, merged: np.ndarray) -> np.ndarray:
    """The final id for each of `ids`."""
    if len(merged) == 0:
        return ids
    places = np.searchsorted(merged[:, 0], ids).clip(None, len(merged) - 1)
    return np.where(merged[places, 0] == ids, merged[places, 1], ids)


def final_labels(result: LocalResult, best: Rows | None, merged: np.ndarray) -> Labelled:
    """The partition's rows with final ids. `best` has the best core of each undecided row."""
    indices, is_core, labels, ids = result.labelled
    labels, ids = labels.copy(), resolve_ids(ids, merged)
    if best is not None:
        more, places = np.unique(best.values["id"], return_inverse=True)
        labels[np.searchsorted(indices, best.indices)] = len(ids) + places
        ids = np.append(ids, more)
    return Labelled(indices, is_core, labels, ids)


def renumber(ids: np.ndarray, sorted_ids: np.ndarray, offset: int = 0) -> np.ndarray:
    """Replace each id in the range of `sorted_ids` by its cluster number: `offset` + its rank.

    No number is above its id, so later calls for higher ranges of ids leave these as they are.
    """
    if len(sorted_ids) == 0:
        return ids
    listed = (ids >= sorted_ids[0]) & (ids <= sorted_ids[-1])
    return np.where(listed, offset + np.searchsorted(sorted_ids, ids), ids)
