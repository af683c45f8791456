"""Choosing the spanning tree of one group. A tree is given as each agent's depth and parent.

Elimination along a tree is exact if it connects the holders of every index, and a sum takes a time
that grows with its depth.
"""

from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse import csgraph

from dcg_net.net.holders import (
    MAX_PAIRWISE,
    HolderSet,
    connecting_links,
    junction_tree,
    sets_by_agent,
)
from dcg_net.values.arrays import Indices, Matrix

SWEEPS = 4
"""Tries at the graph's center. Each costs two searches."""

Rooted: TypeAlias = tuple[np.ndarray, Indices]


def tree_of_pairs(graph: Matrix, holders: Indices) -> Rooted:
    """Choose the tree of a group with no wide index, given each stretch's number of holders."""
    return _rooted(graph) if holders.max() < 3 else _connecting(graph, (holders - 1).sum())


def tree_with_wide(graph: Matrix, sets: list[HolderSet]) -> Rooted:
    """Choose the tree of a group with wide indices.

    `graph` links the holders of the other indices, and `sets` has the holders of all. A tree that
    connects the holders of every index is taken however deep it is, since it needs no link beside
    it for a wide index. Failing that, one is sought that connects the wide ones.
    """
    agents = graph.shape[0]
    if parents := junction_tree(agents, sets):
        return _rooted(undirected(agents, np.arange(agents), parents))
    wide = [holders for holders in sets if len(holders) > MAX_PAIRWISE]
    held, pairs = sets_by_agent(agents, wide), connecting_links(graph, wide)
    ones, others = np.transpose(pairs)
    # The whole group counts as one more set, so that no link has a weight of zero.
    links = undirected(agents, ones, others, [1 + len(held[a] & held[b]) for a, b in pairs])
    return _connecting(links, agents - 1 + sum(len(holders) - 1 for holders in wide))


def undirected(agents: int, ones: ArrayLike, others: ArrayLike, weights: ArrayLike = 1) -> Matrix:
    """The graph with a link between each of `ones` and the one of `others` beside it."""
    ends = np.asarray(ones, np.int32), np.asarray(others, np.int32)
    half = sparse.csr_array((np.full(ends[0].size, weights, float), ends), (agents, agents))
    return sparse.csr_array(half + half.T)


def _rooted(graph: Matrix) -> Rooted:
    depth = _depths_from_center(graph)
    return depth, _parents(graph, depth)


def _connecting(graph: Matrix, needed: int) -> Rooted:
    """The shallowest tree, or one that connects certain sets of agents and is not far deeper.

    A link weighs as much as there are sets with both its ends. Connecting a set takes one link
    fewer than it has agents, and `needed` is the sum of those. If any tree weighs that much, the
    heaviest does.
    """
    shallowest = depth, parents = _rooted(graph)
    if graph[np.arange(depth.size), parents][depth > 0].sum() == needed:
        return shallowest
    links = sparse.triu(graph, 1, "coo")
    # With no two links of equal rank, there is one answer.
    order = np.lexsort((links.col, links.row, depth[links.row] + depth[links.col], -links.data))
    ends = tuple(end.astype(np.int32) for end in links.coords)  # SciPy 1.15 takes no others here
    ranks = sparse.csr_array((np.argsort(order) + 1.0, ends), graph.shape)
    heaviest = csgraph.minimum_spanning_tree(ranks)
    if links.data[order[heaviest.data.astype(np.int64) - 1]].sum() < needed:
        return shallowest
    deeper = _rooted(sparse.csr_array(heaviest + heaviest.T))
    return deeper if deeper[0].max() <= 4 * depth.max() + 8 else shallowest


def _parents(graph: Matrix, depth: np.ndarray) -> Indices:
    """The first by name of each agent's neighbors that are nearer the root; of a root, itself."""
    agents = np.arange(depth.size)
    below, above = np.repeat(agents, np.diff(graph.indptr)), graph.indices
    nearer, parents = depth[above] < depth[below], np.full(depth.size, depth.size)
    np.minimum.at(parents, below[nearer], above[nearer])
    return np.where(parents < depth.size, parents, agents)


def _depths_from_center(graph: Matrix) -> np.ndarray:
    """Hops from a root near the center: the tree's depth sets the time of a sum."""

    def hops(source: int) -> np.ndarray:
        return np.asarray(csgraph.dijkstra(graph, indices=source, unweighted=True))

    best = latest = hops(0)
    least_radius = np.zeros(best.size)  # a lower bound for each agent, which the sweeps raise
    for _ in range(SWEEPS):
        rim = hops(int(latest.argmax()))
        least_radius = np.maximum.reduce([least_radius, latest, rim])
        if least_radius.min() >= best.max():
            break
        latest = hops(int(least_radius.argmin()))
        if latest.max() < best.max():
            best = latest
    return best
