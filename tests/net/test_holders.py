"""The links and trees of swarms in which some index has many holders."""

import itertools
import random
import tracemalloc

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dcg_net.net.holders import FANOUT, MAX_PAIRWISE
from dcg_net.net.messages import Member
from dcg_net.net.topology import find_place, plan_topology
from dcg_net.problem.overlap import to_runs
from tests.problems import WIDE


def roster(index_sets):
    runs = {f"{k:05}": to_runs(np.array(sorted(held), int)) for k, held in enumerate(index_sets)}
    return {name: Member(name, 0, 0, 0, "", held, 0, False) for name, held in runs.items()}


def places(index_sets):
    members = roster(index_sets)
    survey = plan_topology(members)
    return [find_place(name, members, survey) for name in members]


def links(found):
    return nx.Graph({place.rank: list(map(int, place.neighbors)) for place in found})


def check_trees(index_sets):
    """Each agent plans on its own, and all their plans fit together."""
    members = roster(index_sets)
    found = [find_place(name, members) for name in members]
    assert [place.neighbors for place in found] == [p.neighbors for p in places(index_sets)]
    spanning = nx.empty_graph(len(found))
    spanning.add_edges_from((p.rank, int(p.parent)) for p in found if p.parent)
    assert nx.is_forest(spanning)
    needed = nx.empty_graph(len(found))
    for index in set().union(*index_sets):
        holders = [k for k, held in enumerate(index_sets) if index in held]
        is_connected = nx.is_connected(spanning.subgraph(holders))
        assert all((index in found[k].tree.disconnected) != is_connected for k in holders)
        if len(holders) <= MAX_PAIRWISE:
            needed.add_edges_from(itertools.combinations(holders, 2))
            continue
        up, down = nx.empty_graph(holders, nx.DiGraph), set()
        for place in (found[k] for k in holders):
            (tree,) = (tree for tree in place.holder_trees if index in tree.entries)
            assert (tree.holders, tree.in_spanning_tree) == (len(holders), is_connected)
            down |= {(int(place.neighbors[k]), place.rank) for k in tree.children}
            if tree.parent is not None:
                parent = found[int(place.neighbors[tree.parent])]
                assert (parent.depth, parent.rank) < (place.depth, place.rank)
                assert not is_connected or parent.rank == int(place.parent)
                up.add_edge(place.rank, parent.rank)
        assert (sorted(up), set(up.edges), nx.is_tree(up)) == (holders, down, True)
        needed.add_edges_from(up.edges)
    assert [list(map(int, p.neighbors)) for p in found] == [sorted(needed[k]) for k in needed]
    assert sorted(map(sorted, nx.connected_components(spanning))) == sorted(
        map(sorted, nx.connected_components(needed))
    )


@pytest.mark.parametrize("shape", WIDE)
def test_a_wide_index_has_a_tree_among_its_holders_and_no_other_link(shape):
    check_trees(WIDE[shape])


@given(st.integers(0, 10**6))
@pytest.mark.slow
def test_random_overlaps_of_wide_and_other_indices_have_such_trees(seed):
    rng = random.Random(seed)
    held = [set() for _ in range(rng.randint(9, 24))]
    for index in range(rng.randint(1, 12)):
        for holder in rng.sample(held, rng.choice([2, 2, 3, 8, 9, rng.randint(9, len(held))])):
            holder.add(index)
    check_trees(held)


@pytest.mark.parametrize(("agents", "edges"), [(8, 28), (9, 8)])
def test_up_to_eight_holders_are_linked_in_pairs(agents, edges):
    assert links(places([range(3)] * agents)).number_of_edges() == edges


def test_the_tree_of_a_common_index_is_shallow_and_has_few_children_to_a_parent():
    found = places([range(10)] * 500)
    assert links(found).number_of_edges() == 499
    assert max(place.depth for place in found) == 5
    assert max(len(place.children) for place in found) == FANOUT


def test_a_chain_with_a_common_index_keeps_the_chain_as_its_exact_tree():
    found = places([{k, k + 1, 100} for k in range(41)])
    assert nx.utils.graphs_equal(links(found), nx.path_graph(41))
    assert max(place.depth for place in found) == 20
    assert not any(place.tree.relay for place in found)


def test_a_mesh_with_a_common_index_keeps_its_links_and_its_depth():
    grid = nx.grid_2d_graph(9, 7)
    held = [{k for k, edge in enumerate(grid.edges) if node in edge} for node in grid]
    before, after = places(held), places([one | {999} for one in held])
    assert nx.utils.graphs_equal(links(before), links(after))
    assert [place.depth for place in before] == [place.depth for place in after]


def test_the_spanning_tree_connects_those_of_a_chain_that_hold_the_common_index():
    found = places([{k, k + 1, *[999] * (k % 3 == 0)} for k in range(90)])
    assert all(tree.in_spanning_tree for place in found for tree in place.holder_trees)
    assert links(found).number_of_edges() == 89 + 29


def test_rows_and_columns_that_no_tree_connects_need_two_links_an_agent_and_few_hops():
    found = places([{row, 20 + column} for row in range(20) for column in range(20)])
    assert links(found).number_of_edges() == 2 * 20 * 19
    sweep = nx.DiGraph(
        (place.rank, int(place.neighbors[tree.parent]))
        for place in found
        for tree in place.holder_trees
        if tree.parent is not None
    )
    assert nx.dag_longest_path_length(sweep) <= 12
    assert max(len(place.neighbors) for place in found) <= 16


@given(st.integers(0, 10**6))
def test_wide_indices_that_are_held_along_some_tree_need_no_relay(seed):
    rng, held = random.Random(seed), [{0, 100, 101}]
    for k in range(1, 60):
        parent = rng.randrange(k)
        held.append({k, parent} | {index for index in held[parent] if rng.random() < 0.8})
    rng.shuffle(held)
    assert not any(place.tree.relay for place in places(held))


@pytest.mark.parametrize("ring", [False, True])
def test_planning_takes_memory_for_each_holder_and_not_for_each_pair(ring):
    agents = 4000
    members = roster([{agents, *[k, (k + 1) % agents] * ring} for k in range(agents)])
    tracemalloc.start()
    try:
        find_place("00007", members)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 4000 * agents  # one byte for each pair would be as much
