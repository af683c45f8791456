"""Coupling rows as shared variables.

The swarm solves either for the rows' multipliers or for variables, never for both. In the second
case a row with k holders becomes k rows of their own, along a tree among the holders:

    own term + Σ children's partial sums − own partial sum = 0.

The root, which is the row's *head*, has no sum of its own. Each sum is shared by one child and its
parent, so no agent's matrix grows with the swarm. The tree follows the links of the shared
variables where it can, and then closes no cycle.
"""

from typing import NamedTuple

import numpy as np

from dcg_net.net.holders import holder_sets, holder_trees, junction_tree
from dcg_net.net.messages import Member
from dcg_net.net.spanning import undirected
from dcg_net.net.topology import plan_topology
from dcg_net.problem.overlap import to_runs
from dcg_net.values.arrays import Indices
from dcg_net.values.names import numbered


class Entries(NamedTuple):
    """Who holds which index, for the whole swarm in the order of the agents."""

    agent: Indices
    number: Indices


def partial_sums(rows: Entries, shared: Entries, agents: int) -> tuple[Indices, Indices]:
    """Return for each of `rows` its holder's parent, and the index of the sum that the two share.

    A head is its own parent. One sum of each row takes the row's own index.
    """
    parent, sets = rows.agent.copy(), holder_sets(*rows)
    trees = [[holders[0]] * len(holders) for holders in sets]
    if any(len(holders) > 2 for holders in sets):
        parents = junction_tree(agents, [*sets, *holder_sets(*shared)]) or _forest(shared, agents)
        trees = holder_trees(undirected(agents, [], []), list(sets), _depths(parents), parents)
    order = np.lexsort(rows)
    ascending = rows.number[order]
    for numbers, above in zip(sets.values(), trees, strict=True):
        starts = np.searchsorted(ascending, numbers)
        parent[order[starts[:, None] + np.arange(len(above))]] = above
    sums, index = np.flatnonzero(parent != rows.agent), rows.number.copy()
    further = np.delete(sums, np.unique(rows.number[sums], return_index=True)[1])
    start = max(rows.number.max(initial=-1), shared.number.max(initial=-1)) + 1
    index[further] = start + np.arange(further.size)
    return parent, index


def _forest(shared: Entries, agents: int) -> list[int]:
    """Return the parents in the spanning trees that the shared variables alone would have."""
    members = {
        name: Member(name, 0, 0, 0, "", to_runs(shared.number[shared.agent == k]), 0, False)
        for k, name in enumerate(numbered(agents))
    }
    return list(map(int, plan_topology(members).parents))


def _depths(parents: list[int]) -> list[int]:
    """By pointer jumping, in which each turn looks twice as far up."""
    above = np.array(parents)
    depth = 1 * (above != np.arange(above.size))
    for _ in range(above.size.bit_length()):
        depth, above = depth + depth[above], above[above]
    return list(map(int, depth))
