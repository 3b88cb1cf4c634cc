"""The nearest neighbours of all rows, and those of new rows among them.

Rows with equal codes are one *node*, so that copies do not fill one another's places. The first
inverted file has all rows. Each tight group gets another, with codes at a scale of its own, and may
have tight groups in turn. Nodes are numbered through all files.
"""

import math
from typing import NamedTuple

import numpy as np

from gpu_dbscanpp._algorithm.progress import Progress
from gpu_dbscanpp._algorithm.protocol import Array, silent
from gpu_dbscanpp._cells import sampling
from gpu_dbscanpp._cells.centres import rows_of
from gpu_dbscanpp._cells.codes import Quantiser, zero_vectors
from gpu_dbscanpp._cells.planning import fit_quantiser
from gpu_dbscanpp._cells.protocol import CodedRows
from gpu_dbscanpp._diffusion import inverted_file, recall
from gpu_dbscanpp._diffusion.inverted_file import InvertedFile
from gpu_dbscanpp._diffusion.tight_groups import cut_at_gaps, members_by_key, unranked_groups
from gpu_dbscanpp._inputs.data import Data
from gpu_dbscanpp._inputs.device import like, to_host


class Search(NamedTuple):
    """What it takes to look up new rows."""

    files: list[InvertedFile]
    finer: np.ndarray
    """For each node, the later file that has its rows; or 0."""
    n_neighbors: int
    """Those that a node got, itself included."""


class Neighbours(NamedTuple):
    table: Array
    """The nearest nodes to each node, or to each new row."""
    nodes: np.ndarray
    """The node of each row; -1 for a zero vector under cosine, or a new row that equals no node."""


class Found(NamedTuple):
    neighbours: Neighbours
    search: Search
    recall: float
    unresolved: int
    """How many rows share the code of another, in tight groups that no finer scale can hold."""


def quantiser_for(data: Data, rows: np.ndarray | None = None) -> Quantiser:
    """A far group is not clipped, which could put it beside the rest."""
    rows = _coded_rows(zero_vectors(data)) if rows is None else rows
    return fit_quantiser(len(rows), lambda some: data.select(rows[some]), clips_far_rows=False)


def _coded_rows(zero: np.ndarray) -> np.ndarray:
    return np.arange(1) if zero.all() else np.flatnonzero(~zero)  # a file is never empty


def find(coded: CodedRows, n_neighbors: int, progress: Progress) -> Found:
    data, zero = coded.data, zero_vectors(coded.data)
    every = _coded_rows(zero)
    probes = every[sampling.sample_rows(len(every), recall.PROBES, sampling.PROBES)]
    nodes, first, unresolved = np.full(data.n, -1), 0, 0
    files: list[InvertedFile] = []
    tables, finer, stand_ins, recalls = [], [], [], []

    pending = [(every, coded.quantiser)]
    for rows, quantiser in pending:  # which grows
        shown = Progress() if files else progress
        tick, coded = silent if files else progress.tick, coded.with_quantiser(quantiser)
        with shown.stage("cells"):
            file, places, cells = inverted_file.build(coded, rows, tick)
        with shown.stage("graph"):
            table = file.search(coded, file.codes.codes, cells, n_neighbors, tick)
        nodes[rows] = first + places
        own_rows = np.empty(len(table), np.int64)
        own_rows[places[::-1]] = rows[::-1]  # of repeated writes, NumPy keeps the last

        later = np.zeros(len(table), np.int32)
        for group in unranked_groups(coded, file, table, places):
            if _are_copies(data, rows[group]):
                continue
            closer = quantiser_for(data, rows[group])
            # Either condition bounds the depth.
            if closer.scale >= 2 * quantiser.scale or 2 * len(group) <= len(rows):
                later[places[group]] = len(pending)
                pending.append((rows[group], closer))
            else:
                unresolved += len(group) - len(np.unique(places[group]))

        here = nodes[probes][nodes[probes] >= first] - first
        if len(here := here[later[here] == 0]):
            recalls.append(recall.recalls(coded, file.codes.codes, own_rows, table, here))
        cut_at_gaps(coded, file, file.codes.codes, table)
        table += first
        first += len(table)
        files.append(file)
        tables.append(table)
        finer.append(later)
        stand_ins.append(own_rows[later > 0])

    # Among few nodes, more neighbours would reach across all of them in a step or two.
    count = min(n_neighbors, math.isqrt(first - sum(map(len, stand_ins))) + 1)
    search = Search(files, np.concatenate(finer), count)
    table = _joined(tables, np.flatnonzero(search.finer), nodes[np.concatenate(stand_ins)])
    table = table if count == n_neighbors else table[:, :count].copy()
    nodes[zero] = -1
    found = np.concatenate(recalls)
    return Found(Neighbours(table, nodes), search, math.fsum(found) / len(found), unresolved)


def _are_copies(data: Data, rows: np.ndarray) -> bool:
    step = (1 << 20) // data.rows.shape[1] + 1
    first = data.select(rows[:1]).rows
    batches = (data.select(rows[start : start + step]).rows for start in range(0, len(rows), step))
    return not any((values != first).any() for values in batches)


def _joined(tables: list[Array], coarse: np.ndarray, fine: np.ndarray) -> Array:
    """One table, in which each of the `coarse` nodes has the neighbours of one of its rows.

    Such nodes stay in the graph, since the edges from outside a tight group end at them.
    """
    if len(tables) == 1:
        return tables[0]
    table = np.concatenate(tables)
    table[like(coarse, table)] = rows_of(table, fine)
    return table


def look_up(coded: CodedRows, search: Search, rows: np.ndarray) -> Neighbours:
    """The neighbours of these ascending new rows. A row follows its nearest node to finer files."""
    template = coded.to_backend(np.empty(0, np.int32))
    table = np.zeros_like(template, shape=(coded.data.n, search.n_neighbors))
    nodes, pending, first = np.full(coded.data.n, -1), {0: rows}, 0
    for number, file in enumerate(search.files):
        if (rows := pending.pop(number, rows[:0])).size:
            coded = coded.with_quantiser(file.quantiser)
            codes, cells, keys = inverted_file.locate(coded, rows, file.centres, silent)
            order = np.argsort(keys, kind="stable")  # rows of one cell search the same buckets
            codes = codes[order]
            found = file.search(coded, codes, cells[order], search.n_neighbors, silent)
            cut_at_gaps(coded, file, codes, found)
            found += first
            rows, places = rows[to_host(order)], file.places_of(to_host(keys[order]))
            table[like(rows, table)] = found
            nodes[rows] = np.where(places < 0, -1, first + places)
            later = search.finer[np.where(places < 0, to_host(found[:, 0]), nodes[rows])]
            for some in members_by_key(later, later > 0):
                pending[int(later[some[0]])] = np.sort(rows[some])
        first += len(file.keys)
    return Neighbours(table, nodes)
