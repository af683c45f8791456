import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dcg_net.net.messages import Member
from dcg_net.net.topology import find_place
from dcg_net.problem.overlap import to_runs


def places(index_sets):
    members = {
        f"{k:03}": Member(f"{k:03}", 0, k, 0, "", to_runs(np.array(sorted(c), int)), 0, False)
        for k, c in enumerate(index_sets)
    }
    return {name: find_place(name, members) for name in members}


@given(st.lists(st.sets(st.integers(0, 25), max_size=5), min_size=1, max_size=8))
def test_all_agents_find_one_spanning_forest_of_the_overlaps(index_sets):
    found, graph = places(index_sets), nx.Graph()
    for (a, first), (b, second) in (
        (x, y)
        for x in zip(found, index_sets, strict=True)
        for y in zip(found, index_sets, strict=True)
    ):
        graph.add_node(a)
        if a != b and first & second:
            graph.add_edge(a, b)
    firsts = sorted(map(min, nx.connected_components(graph)))
    assert sum(place.parent is None for place in found.values()) == len(firsts)
    for name, place in found.items():
        assert place.neighbors == sorted(graph[name])
        assert place.children == [other for other in found if found[other].parent == name]
        assert place.leaders == firsts
        assert firsts[place.group] == min(nx.node_connected_component(graph, name))
        if place.parent is not None:
            assert place.parent in place.neighbors
            assert found[place.parent].depth == place.depth - 1


@pytest.mark.parametrize(
    "graph", [nx.path_graph(21), nx.star_graph(9), nx.grid_2d_graph(7, 5), nx.lollipop_graph(6, 9)]
)
def test_the_root_is_at_the_center(graph):
    edges = list(graph.edges)
    found = places([{k for k, edge in enumerate(edges) if node in edge} for node in graph])
    assert max(place.depth for place in found.values()) == nx.radius(graph)


def test_a_tree_that_connects_the_holders_of_each_index_is_preferred_to_a_shallower_one():
    band = places([range(k, k + 3) for k in range(11)])
    assert [place.tree.relay for place in band.values()] == [0] * 11
    assert max(place.depth for place in band.values()) == 5


def test_but_not_if_it_is_far_deeper():
    band = places([range(k, k + 8) for k in range(141)])
    assert max(place.depth for place in band.values()) == 11  # the path would be 70 deep


@given(st.lists(st.integers(0, 100), min_size=2, max_size=9), st.randoms(use_true_random=False))
def test_indices_that_are_held_along_some_tree_need_no_relay(choices, random):
    parents = [choice % (k + 1) for k, choice in enumerate(choices)]
    held = [{0}]
    for k, parent in enumerate(parents, 1):
        held.append({k, parent} | {index for index in held[parent] if random.random() < 0.5})
    random.shuffle(held)
    assert not any(place.tree.relay for place in places(held).values())
