"""The links and the spanning tree, which every agent works out alike from the roster.

All holders of an index are linked in pairs, unless it is wide. Then it is added up along a tree
among its holders, which is a part of the spanning tree wherever that connects them.

Only counts and the order of names decide, so no agent's library or hardware can change the
outcome.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from dcg_net.net.holders import MAX_PAIRWISE, holder_sets, holder_trees
from dcg_net.net.messages import Member
from dcg_net.net.spanning import tree_of_pairs, tree_with_wide, undirected
from dcg_net.problem.overlap import HolderTree, read_runs, spread
from dcg_net.solvers.collective import Tree
from dcg_net.values.arrays import Indices, Matrix

_NOT_WIDE = -1


@dataclass(frozen=True)
class Place:
    """Where one agent stands."""

    names: list[str]
    rank: int
    neighbors: list[str]
    """The agents that it is linked to. Each shares an index with it."""
    parent: str | None
    children: list[str]
    depth: int
    group: int
    leaders: list[str]
    """The first agent by name of each group."""
    tree: Tree
    holder_trees: list[HolderTree]
    """Of its wide indices."""


class Topology(NamedTuple):
    """The whole swarm's links and trees, with the agents numbered in the order of their names."""

    agent: Indices
    stretch: Indices
    cuts: Indices
    """The indices, cut at every run's ends: each `agent` holds the `stretch` beside it."""
    starts: Indices
    adjacent: Indices
    """The links in compressed rows. An agent may be next to itself."""
    group: Indices
    leaders: Indices
    depth: Indices
    parents: Indices
    """In the spanning tree. That of a root is itself."""
    subtrees: Indices
    """Into how many connected parts of that tree each stretch's holders fall."""
    holder_set: Indices
    """For each wide stretch, the number of its set of holders."""
    set_starts: Indices
    set_holders: Indices
    set_parents: Indices
    """Those sets in compressed rows, and beside each holder its parent among them."""


def plan_topology(members: Mapping[str, Member], around: str | None = None) -> Topology:
    """With the tree of only the group `around` that agent, if one is named."""
    names, count = sorted(members), len(members)
    agent, stretch, cuts = _cut([members[name].runs or b"" for name in names])
    holders = np.bincount(stretch, minlength=cuts.size + 1)
    wide = holders[stretch] > MAX_PAIRWISE
    pairwise = agent[~wide], stretch[~wide]
    holds = sparse.csr_array((np.ones(pairwise[0].size), pairwise), (count, holders.size))
    graph = holds @ holds.T
    sets = holder_sets(agent[wide], stretch[wide])
    sizes = np.array([len(one) for one in sets], np.int64)
    set_starts, set_holders = np.append(0, np.cumsum(sizes)), np.fromiter(chain(*sets), np.int64)
    first_holders = np.repeat(set_holders[set_starts[:-1]], sizes)
    group, leaders = _groups(_with_links(graph, set_holders, first_holders))

    depth, parents = np.zeros(count, np.int64), np.arange(count)
    for number in np.flatnonzero(np.bincount(group) > 1):
        if around is None or number == group[names.index(around)]:
            inside, held = np.flatnonzero(group == number), group[agent] == number
            part = graph if inside.size == count else graph[inside][:, inside]
            if wide[held].any():
                every_set = holder_sets(np.searchsorted(inside, agent[held]), stretch[held])
                depth[inside], above = tree_with_wide(part, [s for s in every_set if len(s) > 1])
            else:
                depth[inside], above = tree_of_pairs(part, holders[np.unique(stretch[held])])
            parents[inside] = inside[above]

    holder_set, set_parents = np.full(holders.size, _NOT_WIDE), set_holders
    if sets:
        for label, stretches in enumerate(sets.values()):
            holder_set[stretches] = label
        trees = holder_trees(graph, list(sets), depth.tolist(), parents.tolist())
        set_parents = np.fromiter(chain(*trees), np.int64)
        graph = _with_links(graph, set_holders, set_parents)
    return Topology(
        agent=agent,
        stretch=stretch,
        cuts=cuts,
        starts=graph.indptr,
        adjacent=graph.indices,
        group=group,
        leaders=leaders,
        depth=depth,
        parents=parents,
        subtrees=_count_subtrees(agent, stretch, parents),
        holder_set=holder_set,
        set_starts=set_starts,
        set_holders=set_holders,
        set_parents=set_parents,
    )


def find_place(name: str, members: Mapping[str, Member], topology: Topology | None = None) -> Place:
    names, topology = sorted(members), topology or plan_topology(members, name)
    rank, parents = names.index(name), topology.parents
    around = topology.adjacent[topology.starts[rank] : topology.starts[rank + 1]].tolist()
    neighbors = sorted(set(around) - {rank})
    tree = _tree_around(rank, neighbors, topology)
    return Place(
        names=names,
        rank=rank,
        neighbors=[names[k] for k in neighbors],
        parent=None if tree.parent is None else names[parents[rank]],
        children=[names[neighbors[k]] for k in tree.children],
        depth=int(topology.depth[rank]),
        group=int(topology.group[rank]),
        leaders=[names[k] for k in topology.leaders],
        tree=tree,
        holder_trees=_holder_trees_around(rank, neighbors, topology),
    )


def _cut(runs: list[bytes]) -> tuple[Indices, Indices, Indices]:
    starts, stops = read_runs(b"".join(runs))
    agent = np.repeat(np.arange(len(runs)), [len(r) // 8 for r in runs])
    cuts = np.unique(np.concatenate([starts, stops]))
    first, last = np.searchsorted(cuts, starts), np.searchsorted(cuts, np.maximum(starts, stops))
    return np.repeat(agent, last - first), spread(first, last), cuts


def _indices_in(stretches: Indices, topology: Topology) -> Indices:
    return spread(topology.cuts[stretches], topology.cuts[stretches + 1])


def _with_links(graph: Matrix, ones: Indices, others: Indices) -> Matrix:
    return graph + undirected(graph.shape[0], ones, others) if ones.size else graph


def _groups(graph: Matrix) -> tuple[Indices, Indices]:
    """Each agent's group, and each group's first agent."""
    labels = csgraph.connected_components(graph, connection="strong")[1]
    firsts = np.unique(labels, return_index=True)[1]
    leaders = np.sort(firsts)
    return np.searchsorted(leaders, firsts)[labels], leaders


def _count_subtrees(agent: Indices, stretch: Indices, parents: Indices) -> Indices:
    """Each subtree of a stretch's holders has one at its top, whose parent is no holder."""
    above, row = parents[agent], stretch * parents.size
    is_top = (above == agent) | ~np.isin(row + above, row + agent)
    return np.bincount(stretch[is_top])


def _holder_trees_around(rank: int, neighbors: list[int], topology: Topology) -> list[HolderTree]:
    own = topology.stretch[topology.agent == rank]
    own = own[topology.holder_set[own] != _NOT_WIDE]
    number, labels, trees = {n: k for k, n in enumerate(neighbors)}, topology.holder_set[own], []
    for label in np.unique(labels):
        row, stretches = slice(*topology.set_starts[label : label + 2]), own[labels == label]
        holders, above = topology.set_holders[row], topology.set_parents[row]
        tree = HolderTree(
            entries=_indices_in(stretches, topology),
            holders=holders.size,
            parent=number.get(int(above[np.searchsorted(holders, rank)])),
            children=[number[k] for k in holders[above == rank].tolist() if k != rank],
            in_spanning_tree=bool(topology.subtrees[stretches[0]] == 1),
        )
        trees.append(tree)
    return trees


def _tree_around(rank: int, neighbors: list[int], topology: Topology) -> Tree:
    parents = topology.parents
    parent = None if parents[rank] == rank else neighbors.index(int(parents[rank]))
    children = [k for k, other in enumerate(neighbors) if parents[other] == rank]

    def held(agents: np.ndarray) -> np.ndarray:
        return (
            np.bincount(topology.stretch[agents[topology.agent]], minlength=topology.cuts.size) > 0
        )

    def crossing_stretches(k: int) -> Indices:
        inside, ancestors = (
            np.arange(parents.size) == (rank if k == parent else neighbors[k]),
            parents,
        )
        for _ in range(parents.size.bit_length()):  # each turn looks twice as far up
            inside, ancestors = inside | inside[ancestors], ancestors[ancestors]
        return np.flatnonzero(held(inside) & held(~inside))

    def crossing(k: int) -> Indices:
        return _indices_in(crossing_stretches(k), topology)

    relay = 0
    if parent is not None:
        ends = (held(np.arange(parents.size) == end) for end in (rank, parents[rank]))
        stretches = crossing_stretches(parent)
        relay = int(np.diff(topology.cuts)[stretches[~np.logical_and(*ends)[stretches]]].sum())
    own = topology.stretch[topology.agent == rank]
    disconnected = _indices_in(own[topology.subtrees[own] > 1], topology)
    return Tree(parent, children, disconnected, relay, crossing)
