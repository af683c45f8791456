"""Trees among the holders of a wide index, which is one with too many to link them all in pairs.

This works on *holder sets*: the ascending ranks of the agents that hold an index. Indices with the
same holders count once, and no step goes through all pairs of one set.
"""

from collections import Counter
from collections.abc import Iterable
from heapq import heapify, heappop, heappush, heapreplace
from itertools import pairwise
from typing import TypeAlias

import numpy as np

from dcg_net.values.arrays import Indices, Matrix

MAX_PAIRWISE = 8
"""An index with more holders is wide.

Links between all pairs add an index up in one hop, but their number grows with the square of the
holders. Eight is as many as meet at a corner of a solid grid that is cut into boxes.
"""

FANOUT = 4
"""Children of one parent, where there is a choice. With four, 1,365 agents are five levels deep."""

HolderSet: TypeAlias = tuple[int, ...]


def holder_sets(agent: Indices, stretch: Indices) -> dict[HolderSet, list[int]]:
    """The stretches of each distinct set, given that each `agent` holds the `stretch` beside it."""
    order = np.lexsort((agent, stretch))
    numbers, starts = np.unique(stretch[order], return_index=True)
    holders, bounds = agent[order].tolist(), pairwise([*starts.tolist(), agent.size])
    sets: dict[HolderSet, list[int]] = {}
    for number, (start, stop) in zip(numbers.tolist(), bounds, strict=True):
        sets.setdefault(tuple(holders[start:stop]), []).append(number)
    return sets


def sets_by_agent(agents: int, sets: Iterable[HolderSet]) -> list[set[int]]:
    """The numbers of the sets that each agent is in."""
    held: list[set[int]] = [set() for _ in range(agents)]
    for number, holders in enumerate(sets):
        for agent in holders:
            held[agent].add(number)
    return held


def junction_tree(agents: int, sets: list[HolderSet]) -> list[int] | None:
    """The parents in a spanning tree of one group that connects every set, or None if none does.

    This is Tarjan and Yannakakis's maximum cardinality search. The next agent is the one with the
    most sets that the tree has reached, which are its separator. Any agent in the tree that is in
    all of those will do as its parent, and the shallowest with room for a child is taken.
    """
    held = sets_by_agent(agents, sets)
    parents, depth, children, reached = [-1] * agents, [0] * agents, [0] * agents, [0] * agents
    placed: list[list[int]] = [[] for _ in sets]
    candidates: dict[frozenset[int], list[tuple[int, int, int]]] = {}
    examined: Counter[frozenset[int]] = Counter()

    def cost(agent: int) -> tuple[int, int, int]:
        return children[agent] // FANOUT, depth[agent], agent

    def parent_for(separator: frozenset[int]) -> int | None:
        heap = candidates.setdefault(separator, [])
        rarest = placed[min(separator, key=lambda number: (len(sets[number]), number))]
        for other in rarest[examined[separator] :]:
            if separator <= held[other]:
                heappush(heap, cost(other))
        examined[separator] = len(rarest)
        while heap and heap[0] != (now := cost(heap[0][-1])):
            heapreplace(heap, now)
        return heap[0][-1] if heap else None

    queue = [(0, -len(held[agent]), agent) for agent in range(agents)]
    heapify(queue)
    while queue:
        if parents[agent := heappop(queue)[-1]] >= 0:
            continue
        parents[agent] = agent
        if separator := frozenset(number for number in held[agent] if placed[number]):
            if (parent := parent_for(separator)) is None:
                return None
            parents[agent], depth[agent] = parent, depth[parent] + 1
            children[parent] += 1
        news = Counter(other for number in held[agent] - separator for other in sets[number])
        for other, count in news.items():
            reached[other] += count
            heappush(queue, (-reached[other], -len(held[other]), other))
        for number in held[agent]:
            placed[number].append(agent)
    return parents


def connecting_links(graph: Matrix, sets: list[HolderSet]) -> list[tuple[int, int]]:
    """The links of `graph`, and enough more that each set is connected through its own holders.

    Small sets go first, so that the links of one serve the sets that contain it.
    """
    linked = _adjacency(graph)
    for holders in sorted(sets, key=len):
        unseen, heads = set(holders), []
        for head in sorted(holders, key=lambda agent: len(linked[agent])):
            if head in unseen:
                heads.append(head)
                unseen.remove(head)
                component = [head]
                for agent in component:
                    unseen -= (found := linked[agent] & unseen)
                    component += found
        for k, head in enumerate(heads[1:]):
            _link(linked, head, heads[k // FANOUT])
    return [(one, other) for one, others in enumerate(linked) for other in others if one < other]


def holder_trees(
    graph: Matrix, sets: list[HolderSet], depth: list[int], parents: list[int]
) -> list[list[int]]:
    """For each set, each holder's parent among the holders. That of the root is itself.

    It is the parent in the spanning tree if that is a holder, or else a holder that is linked
    already, or else one with room for a child. A parent always comes before its child by depth and
    rank, so one sweep up and down that order serves all these trees and the spanning tree at once.
    """
    linked, trees = _adjacency(graph), []
    for agent, parent in enumerate(parents):
        _link(linked, agent, parent)

    def seniority(agent: int) -> tuple[int, int]:
        return depth[agent], agent

    for holders in sets:
        order, roomy = sorted(holders, key=seniority), 0
        above, children = {order[0]: order[0]}, dict.fromkeys(holders, 0)
        for agent in order[1:]:
            if parents[agent] in above:
                parent = parents[agent]
            elif known := above.keys() & linked[agent]:
                parent = min(known, key=seniority)
            else:
                while children[order[roomy]] >= FANOUT:
                    roomy += 1
                _link(linked, agent, parent := order[roomy])
            above[agent] = parent
            children[parent] += 1
        trees.append([above[agent] for agent in holders])
    return trees


def _adjacency(graph: Matrix) -> list[set[int]]:
    others, rows = graph.indices.tolist(), pairwise(graph.indptr.tolist())
    return [set(others[start:stop]) - {agent} for agent, (start, stop) in enumerate(rows)]


def _link(linked: list[set[int]], one: int, other: int) -> None:
    linked[one].add(other)
    linked[other].add(one)
