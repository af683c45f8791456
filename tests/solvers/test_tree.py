"""Elimination along the tree, against direct solves."""

import itertools

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse.linalg import spsolve

from dcg_net import Block, InputError, split
from dcg_net.apps import sensor_problem
from dcg_net.net.messages import Member
from dcg_net.net.topology import find_place
from dcg_net.problem.overlap import to_runs
from dcg_net.solvers.elimination import fronts, partial
from dcg_net.values.names import numbered
from tests.problems import chain, random_blocks, relative_residual, rod, whole
from tests.solvers.memory import solve_in_memory
from tests.solvers.test_methods import poisson

RING = [[k, 10 + k, 10 + (k + 1) % 6] for k in range(6)]
overlaps = st.lists(st.lists(st.integers(0, 24), unique=True, max_size=7), min_size=1, max_size=9)


def least_relay(index_sets):
    """From the definition: cut each link of the tree, and see what both sides hold."""
    held = dict(zip(numbered(len(index_sets)), map(set, index_sets), strict=True))
    runs = {name: to_runs(np.array(sorted(held[name]), int)) for name in held}
    members = {name: Member(name, 0, 0, 0, "", runs[name], 0, False) for name in held}
    links = [(name, up) for name in held if (up := find_place(name, members).parent)]
    most = 0
    for child, parent in links:
        rest = nx.Graph([link for link in links if link != (child, parent)])
        rest.add_nodes_from(held)
        inside = nx.node_connected_component(rest, child)
        sides = (set().union(*(held[n] for n in side)) for side in (inside, held.keys() - inside))
        most = max(most, len(set.intersection(*sides) - (held[child] & held[parent])))
    return most


def disguised(blocks, seed):
    """The same sum, from blocks that are indefinite and in units from 1e-5 to 1e5."""
    rng = np.random.default_rng(seed)
    matrices, units = [block.S.copy() for block in blocks], 10 ** rng.uniform(-5, 5, 25)
    for (a, first), (b, second) in itertools.combinations(enumerate(blocks), 2):
        _, here, there = np.intersect1d(first.indices, second.indices, return_indices=True)
        noise = 5 * rng.normal(size=(here.size,) * 2)
        matrices[a][np.ix_(here, here)] += noise + noise.T
        matrices[b][np.ix_(there, there)] -= noise + noise.T
    return [
        Block(b.indices, S * np.outer(*[units[b.indices]] * 2), b.s * units[b.indices])
        for b, S in zip(blocks, matrices, strict=True)
    ], units


@settings(max_examples=100)
@given(overlaps.filter(any), st.integers(0, 1000), st.booleans())
def test_with_its_relay_it_is_a_direct_solve_on_any_overlaps(index_sets, seed, as_sparse):
    plain = random_blocks(index_sets, seed)
    blocks, units = disguised(plain, seed)
    if as_sparse:
        blocks = [Block(b.indices, sparse.csr_array(b.S), b.s) for b in blocks]
    relay = least_relay(index_sets)
    result = solve_in_memory(blocks, relay=relay)
    assert (result.status, result.preconditioner) == ("converged", "tree")
    assert (result.exact_relay, result.iterations <= 2) == (relay, True)
    expected = np.linalg.lstsq(*whole(plain))[0]
    np.testing.assert_allclose(result.x * units[: result.x.size], expected, atol=1e-9)


@given(overlaps.filter(any), st.integers(0, 1000), st.sampled_from(["auto", "tree"]))
def test_with_no_relay_it_is_right_on_any_overlaps(index_sets, seed, name):
    blocks = random_blocks(index_sets, seed)
    result = solve_in_memory(blocks, preconditioner=name, rtol=1e-11)
    assert result.converged
    assert result.preconditioner == "tree" or name == "auto"
    np.testing.assert_allclose(result.x, np.linalg.lstsq(*whole(blocks))[0], atol=1e-9)


@pytest.mark.parametrize("topology", ["path", "star", "weak", "strong", "random"])
@pytest.mark.parametrize("seed", range(3))
def test_the_sensor_problem_needs_no_relay_on_any_graph(topology, seed):
    blocks = sensor_problem(topology, sensors=10 + 15 * seed, seed=seed).blocks()
    result = solve_in_memory(blocks)
    assert (result.preconditioner, result.iterations <= 2) == ("tree", True)
    assert (result.exact_relay > 0) == (topology not in ("path", "star"))
    assert relative_residual(blocks, result.x) <= 1e-8


@pytest.mark.parametrize("form", ["tocsr", "toarray"], ids=["not tried", "tried"])
def test_where_a_pass_does_not_help_auto_is_schwarz_and_names_the_relay(form):
    parts = split(poisson(20, 20), np.cos(np.arange(400.0)), 9)
    blocks = [Block(part.indices, getattr(part.S, form)(), part.s) for part in parts]
    result, schwarz = solve_in_memory(blocks), solve_in_memory(blocks, preconditioner="schwarz")
    assert (result.preconditioner, result.history) == ("schwarz", schwarz.history)
    assert f"--relay {result.exact_relay} " in result.message
    assert "--relay" not in schwarz.message
    assert solve_in_memory(blocks, relay=result.exact_relay - 1).history == result.history
    exact = solve_in_memory(blocks, relay=result.exact_relay)
    assert (exact.iterations, "--relay" in exact.message) == (1, False)
    assert relative_residual(blocks, exact.x) <= 1e-8


@pytest.mark.parametrize("form", ["back-solved", "bordered", "dense"])
@pytest.mark.parametrize("singular", [False, True])
def test_large_blocks_eliminate_their_private_indices_first(form, singular, monkeypatch):
    monkeypatch.setattr(partial, "MAX_BACK_SOLVED", 0 if form == "bordered" else 10**9)
    S = poisson(45, 40)
    if singular:
        S = S - sparse.diags_array(S.sum(axis=1))
    s = S @ np.cos(np.arange(1800.0))
    blocks = split(S, s, 4)
    if form == "dense":
        fill = [np.outer(*[np.sin(b.indices)] * 2) for b in blocks]
        blocks = [Block(b.indices, b.S + f, b.s) for b, f in zip(blocks, fill, strict=True)]
    result = solve_in_memory(blocks, relay=1000)
    assert (result.preconditioner, result.iterations <= 2) == ("tree", True)
    assert relative_residual(blocks, result.x) <= 1e-8
    if form != "dense" and not singular:
        np.testing.assert_allclose(result.x, spsolve(S.tocsc(), s), atol=1e-9)


@pytest.mark.parametrize("blocks", [chain(4), rod(3, 300), random_blocks(RING)])
def test_a_sum_that_is_indefinite_is_reported(blocks):
    last = blocks[-1]
    lowered = (
        last.S - 50 * sparse.eye_array(last.s.size, k=1) - 50 * sparse.eye_array(last.s.size, k=-1)
    )
    blocks = [*blocks[:-1], Block(last.indices, lowered, last.s)]
    assert np.linalg.eigvalsh(whole(blocks)[0])[0] < 0
    for name in ("auto", "tree"):
        assert solve_in_memory(blocks, preconditioner=name, relay=9).status == "indefinite"


def test_a_sum_that_rounding_has_made_slightly_indefinite_takes_a_larger_shift():
    S = np.array([[1, 1], [1, 1 - 1e-11]])
    blocks = [Block([0, 1], S, [1, 1]), Block([1, 2], np.diag([0.0, 1]), [0, 1])]
    result = solve_in_memory(blocks, preconditioner="tree")
    assert result.converged
    assert relative_residual(blocks, result.x) <= 1e-8


@pytest.mark.parametrize("limit", ["MAX_DENSE", "memory_room"])
def test_a_front_that_is_too_large_is_avoided_or_refused_before_it_is_built(limit, monkeypatch):
    monkeypatch.setattr(fronts, limit, 250 if limit == "MAX_DENSE" else lambda: 32 * 250**2)
    monkeypatch.delattr(partial, "_Dense")
    blocks = random_blocks([range(300), range(20, 320)])
    assert solve_in_memory(blocks).preconditioner == "schwarz"
    with pytest.raises(InputError, match="a dense front of 280 rows"):
        solve_in_memory(blocks, preconditioner="tree")


def test_a_start_at_the_answer_is_returned_as_it_is():
    blocks = chain(3)
    x = solve_in_memory(blocks, preconditioner="none", rtol=1e-12).x
    result = solve_in_memory(blocks, x0=x)
    assert (result.iterations, result.x.tobytes()) == (0, x.tobytes())
    assert not solve_in_memory(blocks, max_iterations=0).x.any()


def free_grid(side, agents, offset=0.0):
    """A Laplacian with no ground, whose null space is the constants."""
    S = poisson(side, side)
    s = np.cos(np.arange(side * side))
    return split(S - sparse.diags_array(S.sum(axis=1)), s - s.mean() + offset, agents)


GRIDS = pytest.mark.parametrize(("side", "agents"), [(4, 2), (30, 1), (30, 2), (70, 2)])


@GRIDS
@pytest.mark.parametrize(("offset", "rtol"), [(2e-9, 1e-8), (1e-6, 1e-5), (1e-3, 1e-8)])
def test_what_s_has_outside_the_range_does_not_blow_x_up(side, agents, offset, rtol):
    right = solve_in_memory(free_grid(side, agents), preconditioner="none").x
    result = solve_in_memory(free_grid(side, agents, offset), rtol=rtol)
    assert result.converged == (offset < rtol)
    schwarz = solve_in_memory(free_grid(side, agents, offset), rtol=rtol, preconditioner="schwarz")
    assert result.converged or result.status == schwarz.status
    assert abs(result.x).max() <= 3 * max(
        abs(right).max(), 0 if offset < rtol else abs(schwarz.x).max()
    )


@GRIDS
def test_a_warm_start_keeps_its_part_in_the_null_space(side, agents):
    blocks = free_grid(side, agents)
    x0 = solve_in_memory(blocks).x + 100
    changed = [block.with_rhs(1.001 * block.s) for block in blocks]
    result = solve_in_memory(changed, x0=x0)
    assert (result.preconditioner, result.iterations) == ("tree", 1)
    assert relative_residual(changed, result.x) <= 1e-8
    np.testing.assert_allclose(result.x, x0, atol=0.1)
