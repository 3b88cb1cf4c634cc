"""The definition, by brute force. Shares no code with the library."""

import math
from typing import NamedTuple

import numpy as np


class Answer(NamedTuple):
    sample: np.ndarray
    cores: np.ndarray
    labels: np.ndarray


def squared(A, B):
    A, B = np.asarray(A, dtype=np.float64), np.asarray(B, dtype=np.float64)
    total = np.zeros((len(A), len(B)))
    for column in range(A.shape[1]):
        total += (A[:, None, column] - B[None, :, column]) ** 2
    return total


def share_a_cell(cells):
    member = np.zeros((len(cells), cells.max() + 2), np.float32)
    member[np.arange(len(cells))[:, None], cells] = 1
    return (member[:, :-1] @ member[:, :-1].T > 0) | np.eye(len(cells), dtype=bool)


def greedy(order, distance, m=None, radius=None, start=0):
    """K-center picks. `order` ranks pairs (d² under the Euclidean metric)."""
    n = len(order)
    picks = [start]
    rank, nearest = order[:, start].copy(), distance[:, start].copy()
    while len(picks) < min(n, m or n) and (radius is None or nearest.max() > radius):
        rank[picks] = -1
        picks.append(int(rank.argmax()))
        rank = np.minimum(rank, order[:, picks[-1]])
        nearest = np.minimum(nearest, distance[:, picks[-1]])
    return np.array(picks)


def k_center(X, m=None, radius=None):
    d2 = squared(X, X)
    return greedy(d2, np.sqrt(d2), m, radius)


def deduplicate(order, distance, radius, priority=None, labels=None):
    """(keep, match, distance). The matrices have a column for each row, and then for each row of
    `against`. `order` ranks pairs. With `labels`, only rows of one cluster can drop each other."""
    n = len(order)
    match, measured = np.arange(n), np.zeros(n)
    is_kept = np.arange(order.shape[1]) >= n
    for row in range(n) if priority is None else sorted(range(n), key=lambda row: -priority[row]):
        near = is_kept & (distance[row] <= radius)
        if labels is not None:
            near[:n] &= (labels == labels[row]) & (labels >= 0)
        if near.any():
            match[row] = np.flatnonzero(near)[order[row, near].argmin()]
            measured[row] = distance[row, match[row]]
        else:
            is_kept[row] = True
    return is_kept[:n], match, measured


def components(joined):
    """Component numbers of a boolean adjacency matrix, in order of lowest member."""
    numbers = np.full(len(joined), -1)
    count = 0
    for start in range(len(joined)):
        if numbers[start] < 0:
            numbers[start] = count
            todo = [start]
            while todo:
                found = np.flatnonzero(joined[todo.pop()] & (numbers < 0))
                numbers[found] = count
                todo.extend(found)
            count += 1
    return numbers


def cluster(
    X,
    eps,
    min_samples,
    m=None,
    *,
    sample=None,
    linkage="core",
    link_eps=None,
    assign_all=False,
    grow=False,
    sample_weight=None,
    lowest=False,
    distance=None,
    cells=None,
):
    """DBSCAN++. `m` is a count, "cover" or None (every row); `sample` gives the rows outright.

    `lowest` is DBSCAN's rule for border rows. `distance` replaces the Euclidean matrix.
    `cells` lists those of each row, padded with -1: two rows that share none are infinitely far.
    """
    order = squared(X, X) if distance is None else distance
    if cells is not None:
        order = np.where(share_a_cell(cells), order, np.inf)
    distance = np.sqrt(order) if distance is None else order
    n = len(order)
    if sample is None and m is not None:
        size = {"radius": eps / 2} if m == "cover" else {"m": m}
        sample = greedy(order, distance, **size)
    if sample is None or len(sample) == n:
        sample = np.arange(n)

    near = distance <= eps
    weights = np.ones(n) if sample_weight is None else np.asarray(sample_weight, dtype=float)
    dense = np.array([math.fsum(weights[reached]) >= min_samples for reached in near])
    cores = np.array([row for row in sorted(sample) if dense[row]], dtype=int)
    if grow:
        every = np.flatnonzero(dense)
        exact = components(near[np.ix_(every, every)])
        cores = every[np.isin(exact, exact[np.isin(every, cores)])]
    labels = np.full(n, -1)
    if len(cores) == 0:
        return Answer(sample, cores, labels)

    if linkage == "ball":
        balls = near[cores].astype(np.float32)
        clusters = components(balls @ balls.T > 0)
    else:
        clusters = components(distance[np.ix_(cores, cores)] <= (link_eps or eps))

    for row in range(n):
        reached = near[row, cores]
        if lowest and reached.any():
            labels[row] = clusters[reached].min()
        elif reached.any() or assign_all:
            labels[row] = clusters[order[row, cores].argmin()]
    return Answer(sample, cores, labels)
