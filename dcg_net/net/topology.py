"""The neighbor graph and its spanning tree, which every agent works out alike from the roster.

Only distances and the order of names decide, so no agent's library or hardware can change the
outcome.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from dcg_net.net.messages import Member
from dcg_net.problem.overlap import read_runs, spread
from dcg_net.solvers.collective import SELF, Tree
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
    tree: Tree


class _Covers(NamedTuple):
    """The indices, cut at every run's ends: each `agent` holds the `stretch` beside it."""

    agent: Indices
    stretch: Indices
    cuts: Indices


def find_place(name: str, members: Mapping[str, Member]) -> Place:
    names = sorted(members)
    rank = names.index(name)
    covers = _cut([members[n].runs or b"" for n in names])
    holds = sparse.csr_array(
        (np.ones(covers.agent.size), covers[:2]), shape=(len(names), covers.cuts.size + 1)
    )
    graph = holds @ holds.T  # agents that hold the same stretch are neighbors
    labels = csgraph.connected_components(graph, connection="strong")[1]
    leaders = np.sort(np.unique(labels, return_index=True)[1])
    group = np.flatnonzero(labels == labels[rank])
    depth = _depths_from_center(graph, group)
    parents = _parents(graph, depth)
    around = graph.indices[graph.indptr[rank] : graph.indptr[rank + 1]]
    neighbors = np.sort(around[around != rank]).tolist()
    tree = _tree_around(rank, neighbors, parents, covers)
    return Place(
        names=names,
        rank=rank,
        neighbors=[names[k] for k in neighbors],
        parent=None if tree.parent is None else names[parents[rank]],
        children=[names[neighbors[k]] for k in tree.children],
        depth=int(depth[rank]),
        group=int(np.searchsorted(leaders, group[0])),
        leaders=[names[k] for k in leaders],
        tree=tree,
    )


def _cut(runs: list[bytes]) -> _Covers:
    starts, stops = read_runs(b"".join(runs))
    agent = np.repeat(np.arange(len(runs)), [len(r) // 8 for r in runs])
    cuts = np.unique(np.concatenate([starts, stops]))
    first, last = np.searchsorted(cuts, starts), np.searchsorted(cuts, np.maximum(starts, stops))
    return _Covers(np.repeat(agent, last - first), spread(first, last), cuts)


def _parents(graph: Matrix, depth: np.ndarray) -> Indices:
    """The first by name of each agent's neighbors that are nearer the root; of a root, itself."""
    agents = np.arange(depth.size)
    below, above = np.repeat(agents, np.diff(graph.indptr)), graph.indices
    nearer, parents = depth[above] < depth[below], np.full(depth.size, depth.size)
    np.minimum.at(parents, below[nearer], above[nearer])
    return np.where(parents < depth.size, parents, agents)


def _tree_around(rank: int, neighbors: list[int], parents: Indices, covers: _Covers) -> Tree:
    number = {other: k for k, other in enumerate(neighbors)} | {rank: SELF}
    above = [None if parents[k] == k else number.get(int(parents[k])) for k in neighbors]
    parent = None if parents[rank] == rank else number[int(parents[rank])]

    def held(agents: np.ndarray) -> np.ndarray:
        return np.bincount(covers.stretch[agents[covers.agent]], minlength=covers.cuts.size) > 0

    def crossing_stretches(k: int) -> Indices:
        inside, ancestors = (
            np.arange(parents.size) == (rank if k == parent else neighbors[k]),
            parents,
        )
        for _ in range(parents.size.bit_length()):  # each turn looks twice as far up
            inside, ancestors = inside | inside[ancestors], ancestors[ancestors]
        return np.flatnonzero(held(inside) & held(~inside))

    def crossing(k: int) -> Indices:
        stretches = crossing_stretches(k)
        return spread(covers.cuts[stretches], covers.cuts[stretches + 1])

    relay = 0
    if parent is not None:
        ends = (held(np.arange(parents.size) == end) for end in (rank, parents[rank]))
        stretches = crossing_stretches(parent)
        relay = int(np.diff(covers.cuts)[stretches[~np.logical_and(*ends)[stretches]]].sum())
    return Tree(parent, [k for k, up in enumerate(above) if up == SELF], above, relay, crossing)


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
