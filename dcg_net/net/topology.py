"""The neighbor graph and its spanning tree, which every agent works out alike from the roster.

Only distances and the order of names decide, so no agent's library or hardware can change the
outcome.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from dcg_net.net.messages import Member
from dcg_net.problem.overlap import read_runs, spread
from dcg_net.values.arrays import Indices, Matrix

SWEEPS = 4
"""Tries at the graph's center. Each costs two searches."""


@dataclass(frozen=True)
class Place:
    """Where one agent stands."""

    names: list[str]
    rank: int
    neighbors: list[str]
    parent: str | None
    children: list[str]
    depth: int
    group: int
    leaders: list[str]
    """The first agent by name of each group."""


def find_place(name: str, members: Mapping[str, Member]) -> Place:
    names = sorted(members)
    rank = names.index(name)
    graph = _neighbor_graph([members[n].runs or b"" for n in names])
    labels = csgraph.connected_components(graph, connection="strong")[1]
    leaders = np.sort(np.unique(labels, return_index=True)[1])
    group = np.flatnonzero(labels == labels[rank])
    depth = _depths_from_center(graph, group)

    def adjacent(k: int) -> Indices:
        row = graph.indices[graph.indptr[k] : graph.indptr[k + 1]]
        return np.sort(row[row != k])

    def parent(k: int) -> int | None:
        above = (around := adjacent(k))[depth[around] < depth[k]]
        return int(above[0]) if above.size else None

    neighbors, up = adjacent(rank).tolist(), parent(rank)
    return Place(
        names=names,
        rank=rank,
        neighbors=[names[k] for k in neighbors],
        parent=None if up is None else names[up],
        children=[names[k] for k in neighbors if parent(k) == rank],
        depth=int(depth[rank]),
        group=int(np.searchsorted(leaders, group[0])),
        leaders=[names[k] for k in leaders],
    )


def _neighbor_graph(runs: list[bytes]) -> Matrix:
    """Cut the indices at every run's ends; agents that cover the same stretch are neighbors."""
    starts, stops = read_runs(b"".join(runs))
    agent = np.repeat(np.arange(len(runs)), [len(r) // 8 for r in runs])
    cuts = np.unique(np.concatenate([starts, stops]))
    first, last = np.searchsorted(cuts, starts), np.searchsorted(cuts, np.maximum(starts, stops))
    where = np.repeat(agent, last - first), spread(first, last)
    covers = sparse.csr_array((np.ones(where[0].size), where), shape=(len(runs), cuts.size + 1))
    return covers @ covers.T


def _depths_from_center(graph: Matrix, group: Indices) -> np.ndarray:
    """Hops from a root near the center of `group`: the tree's depth sets the time of a sum."""

    def hops(source: int) -> np.ndarray:
        return np.asarray(csgraph.dijkstra(graph, indices=source, unweighted=True))

    best = latest = hops(group[0])
    least_radius = np.zeros(group.size)  # a lower bound for each agent, which the sweeps raise
    for _ in range(SWEEPS):
        rim = hops(group[latest[group].argmax()])
        least_radius = np.maximum.reduce([least_radius, latest[group], rim[group]])
        if least_radius.min() >= best[group].max():
            break
        latest = hops(group[least_radius.argmin()])
        if latest[group].max() < best[group].max():
            best = latest
    return best
