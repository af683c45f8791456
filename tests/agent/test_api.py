"""Agents over loopback sockets."""

import asyncio
import threading

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from scipy.sparse.linalg import cg as scipy_cg

from dcg_net import Agent, Block, InputError, SwarmError
from dcg_net.net.connection import Connection
from dcg_net.net.frames import SOLVER_MARK
from dcg_net.solvers.preconditioners import schwarz
from tests.agents import agents, joined, solve_on
from tests.problems import chain, random_blocks, relative_residual, rod, whole

RING = [[0, 1, 2, 3], [7, 6, 5, 4], [3, 2, 8, 9, 4], [10, 11, 0], [11, 7, 12], [12, 13, 9]]


async def test_classic_cg_matches_centralized_cg_iterate_by_iterate():
    blocks, expected = chain(5, length=12), []
    scipy_cg(*whole(blocks), rtol=0, maxiter=20, callback=lambda x: expected.append(x.copy()))
    assert len(expected) == 20
    async with agents(5) as swarm:
        for steps, x in enumerate(expected, 1):
            parts = await solve_on(swarm, blocks, method="cg-classic", rtol=0, max_iterations=steps)
            np.testing.assert_allclose(joined(parts), x, rtol=0, atol=1e-12)


@pytest.mark.parametrize(
    ("options", "sums", "exchanges"),
    [
        ({"preconditioner": "none"}, 1, 1),
        ({"preconditioner": "jacobi"}, 1, 1),
        ({"preconditioner": "block"}, 1, 1),
        ({"preconditioner": "schwarz"}, 1, 2),
        ({"method": "cg-classic"}, 2, 1),
        ({"method": "admm"}, 1 / 25, 1),
    ],
)
@pytest.mark.slow
async def test_rounds_per_iteration(options, sums, exchanges):
    blocks = rod(20, 20)
    fewer, more = (5, 30) if "method" in options else (10, 15)
    async with agents(20) as swarm:
        _, short, long = [
            (await solve_on(swarm, blocks, max_iterations=limit, **options))[0].traffic
            for limit in (1, fewer, more)
        ]
    assert long["global_sums"] - short["global_sums"] == pytest.approx(
        sums * (more - fewer), abs=0.5
    )
    assert long["exchanges"] - short["exchanges"] == exchanges * (more - fewer)


async def test_solver_traffic_crosses_only_links_between_neighbors(monkeypatch):
    """Each agent joins the one before it, and most of those are not its neighbors."""
    frames, send = [], Connection.send

    def tapped(connection, frame):
        if frame[4] == SOLVER_MARK:
            ends = frozenset((connection.local, connection.remote))
            frames.append((threading.current_thread().name.split()[1], ends, len(frame)))
        send(connection, frame)

    monkeypatch.setattr(Connection, "send", tapped)
    monkeypatch.setattr(Connection, "writer", property(lambda connection: connection.send))
    async with agents(6) as swarm:
        parts = await solve_on(swarm, random_blocks(RING))
    senders = {ends: frozenset(a for a, e, _ in frames if e == ends) for _, ends, _ in frames}
    overlapping = [
        {f"a{i}", f"a{j}"} for i in range(6) for j in range(i) if set(RING[i]) & set(RING[j])
    ]
    assert sorted(map(sorted, senders.values())) == sorted(map(sorted, overlapping))
    # A report is made before the closing wait, which is one frame each way on the tree's links.
    assert sum(part.traffic["messages"] for part in parts) == len(frames) - 2 * 5
    assert sum(part.traffic["bytes"] for part in parts) == sum(f[2] for f in frames) - 2 * 5 * 24


@settings(max_examples=25)
@given(
    st.lists(st.lists(st.integers(0, 14), unique=True, max_size=7), min_size=1, max_size=6),
    st.integers(0, 1000),
)
@pytest.mark.slow
def test_sums_and_exchanges_on_random_overlaps(index_sets, seed):
    rng = np.random.default_rng(seed)
    vectors = [rng.normal(size=len(c)) * 10.0 ** rng.integers(-4, 4) for c in index_sets]
    terms, expected = rng.normal(size=(len(index_sets), 3)), np.zeros(15)
    for indices, vector in zip(index_sets, vectors, strict=True):
        expected[indices] += vector  # in the order of the names, so to the last bit

    async def one(agent, indices, vector, term):
        return await agent.share(indices, vector), await agent.sum(term)

    async def everyone():
        async with agents(len(index_sets)) as swarm:
            return await asyncio.gather(*map(one, swarm, index_sets, vectors, terms))

    answers = asyncio.run(everyone())
    for indices, (shared, total) in zip(index_sets, answers, strict=True):
        assert shared.tobytes() == expected[indices].tobytes()
        assert total.tobytes() == answers[0][1].tobytes()
        np.testing.assert_allclose(total, terms.sum(axis=0), atol=1e-14)


@pytest.mark.parametrize("options", [{}, {"method": "cg-classic"}, {"method": "admm"}])
@pytest.mark.parametrize(
    "tolerances", [{}, {"rtol": 0, "atol": 1e-3}, {"rtol": 1e-4, "atol": 3e-4}]
)
async def test_separate_groups_meet_the_tolerance_as_a_whole(options, tolerances):
    blocks = random_blocks(
        [range(9), range(20, 29), [], range(7, 16), range(27, 36), range(40, 49)]
    )
    async with agents(6) as swarm:
        parts = await solve_on(swarm, blocks, **options, **tolerances)
    S, s = whole(blocks)
    norm = np.linalg.norm(S @ joined(parts) - s)
    assert norm <= max(tolerances.get("rtol", 1e-8) * np.linalg.norm(s), tolerances.get("atol", 0))
    for part in parts:
        assert part.converged
        assert part.residual_norm == pytest.approx(norm, abs=1e-13)
        assert part.history == parts[0].history


async def test_one_failing_group_fails_the_solve_everywhere():
    async with agents(2) as swarm:
        parts = await solve_on(swarm, [Block([0], [[2]], [1]), Block([1], [[0]], [1])])
    assert [part.status for part in parts] == ["inconsistent"] * 2


async def test_starting_points_that_disagree_are_reconciled():
    blocks = chain(3)
    async with agents(3) as swarm:
        starts = [np.ones(6), None, -np.ones(6)]
        calls = (a.solve(b, x0=x0) for a, b, x0 in zip(swarm, blocks, starts, strict=True))
        assert relative_residual(blocks, joined(await asyncio.gather(*calls))) <= 1e-8


async def test_factors_are_kept_until_some_matrix_changes(monkeypatch):
    made, approximate = [], schwarz.approximate
    monkeypatch.setattr(schwarz, "approximate", lambda *a: made.append(1) or approximate(*a))
    first = chain(3)
    new_rhs = [Block(b.indices, b.S.copy(), -2 * b.s) for b in first]
    new_matrix = [*first[:2], Block(first[2].indices, 3 * first[2].S, first[2].s)]
    reordered = [*first[:2], Block(first[2].indices[::-1], first[2].S, first[2].s)]
    new_indices = random_blocks([[0, 1], [2, 3], [3, 0]])
    async with agents(3) as swarm:
        for blocks, factors in [
            (first, 3),
            (new_rhs, 3),
            (new_matrix, 6),
            (reordered, 9),
            (new_indices, 12),
        ]:
            parts = await solve_on(swarm, blocks, preconditioner="schwarz")
            assert relative_residual(blocks, joined(parts)) <= 1e-8
            assert len(made) == factors
    assert parts[0].graph == {"a0": {"neighbors": ["a2"], "parent": "a2"}}


@pytest.mark.parametrize("options", [{}, {"preconditioner": "schwarz"}, {"method": "admm"}])
async def test_an_operator_may_change_between_solves(options):
    blocks = chain(2)
    S = blocks[0].S.copy()
    operator = Block(blocks[0].indices, LinearOperator(S.shape, S.dot), blocks[0].s)
    async with agents(2) as swarm:
        for _ in range(2):
            x = joined(await solve_on(swarm, [operator, blocks[1]], **options))
            assert relative_residual([Block(operator.indices, S, operator.s), blocks[1]], x) <= 1e-8
            S *= 5


async def test_a_nan_in_a_live_swarm_stops_every_agent_and_names_its_source():
    blocks, calls = chain(3), []

    def product(v):
        calls.append(1)
        return blocks[2].S @ v * (np.nan if len(calls) > 3 else 1)

    poisoned = Block(blocks[2].indices, LinearOperator((6, 6), product, dtype=float), blocks[2].s)
    async with agents(3) as swarm:
        for error in await solve_on(swarm, [*blocks[:2], poisoned]):
            assert isinstance(error, InputError)
            assert str(error).startswith("a2: the product of its operator S holds nan")
        healthy = [Block(b.indices, aslinearoperator(b.S), b.s) for b in blocks]
        assert relative_residual(blocks, joined(await solve_on(swarm, healthy))) <= 1e-8


async def test_an_owners_exception_reaches_the_others_with_its_name():
    async def careless(address):
        async with Agent("south", agents=2, join=address) as south:
            await south.sum(1)
            await south.solve(Block([0], [[np.nan]], [1]))

    async with Agent("north", agents=2) as north:
        other = asyncio.create_task(careless(north.address))
        assert await north.sum(2) == 3
        with pytest.raises(InputError, match=r"^south: S holds nan"):
            await north.solve(Block([0], [[1]], [1]))
        with pytest.raises(InputError):
            await other


async def test_a_cancelled_call_fails_everywhere_and_the_next_one_works():
    blocks = chain(2)
    async with agents(2) as (north, south):
        await asyncio.gather(north.sum(1), south.sum(1))
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(north.solve(blocks[0]), 0.05)
        with pytest.raises(SwarmError, match="a0 had its call cancelled"):
            await south.solve(blocks[1])
        assert relative_residual(blocks, joined(await solve_on([north, south], blocks))) <= 1e-8


async def test_a_call_that_is_refused_at_once_may_be_made_again():
    blocks = chain(2)
    async with agents(2) as (north, south):
        waiting = asyncio.create_task(south.solve(blocks[1]))
        with pytest.raises(InputError, match="x0 has 1 entries"):
            await north.solve(blocks[0], x0=[1])
        assert (
            relative_residual(blocks, joined([await north.solve(blocks[0]), await waiting])) <= 1e-8
        )


async def test_different_calls_are_named():
    async with agents(2) as (north, south):
        calls = north.solve(chain(2)[0]), south.sum(1)
        for error in await asyncio.gather(*calls, return_exceptions=True):
            assert "calls differ: sum at a1, but solve at a0" in str(error)


async def test_a_failed_swarm_hands_back_the_starting_point():
    async with Agent("north", agents=2, patience=0.2) as north:
        with pytest.raises(SwarmError, match=r"Only 1 of 2 .*north") as failure:
            await north.solve(Block([0], [[1]], [1]), x0=[5])
    assert (failure.value.result.status, failure.value.result.x) == ("incomplete_swarm", [5])


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"agents": 0}, "agents cannot be 0"),
        ({"listen": "7001"}, "not HOST:PORT"),
        ({"listen": 7001}, "not HOST:PORT"),
        ({"listen": "0.0.0.0:7001"}, "--tls"),
        ({"advertise": "0.0.0.0:7001"}, "wildcard"),
        ({"join": ["::1:7001"]}, "brackets"),
        ({"peer_timeout": float("nan")}, "peer_timeout"),
        ({"name": "a\nb"}, "printable"),
    ],
)
def test_bad_settings(settings, cause):
    with pytest.raises(InputError, match=cause):
        Agent(**{"name": "north", "agents": 2, **settings})
