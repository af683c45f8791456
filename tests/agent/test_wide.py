"""Indices with many holders over sockets: the answers, the links, and what the frames carry."""

import asyncio
from contextlib import AsyncExitStack

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from dcg_net import Agent, Block, Client, Swarm
from dcg_net.apps import QP, launch_qp, solve_qp
from dcg_net.deploy.certs import issue_certificates
from tests.agent.taps import marked_blocks, tap
from tests.agents import agents, joined, solve_on
from tests.daemons import until
from tests.problems import WIDE, random_blocks, relative_residual
from tests.regroup.swarms import company, together

PRECONDITIONERS = ["auto", "tree", "schwarz", "block", "jacobi", "none"]
OPTIONS = [
    *({"preconditioner": name} for name in PRECONDITIONERS),
    {"relay": 9},
    {"preconditioner": "none", "reorthogonalize": True},
    {"method": "cg-classic"},
    {"method": "admm"},
]


@pytest.mark.parametrize("shape", WIDE)
@pytest.mark.slow
async def test_every_method_and_share_give_all_holders_the_same_right_bits(shape):
    blocks = random_blocks(WIDE[shape])
    total = np.zeros(max(block.size for block in blocks))
    for block in blocks:
        total[block.indices] += block.s
    async with agents(len(blocks)) as swarm:
        for k, options in enumerate(OPTIONS):
            parts = await solve_on(swarm, blocks, total if k % 2 else None, **options)
            assert {part.status for part in parts} == {"converged"}, options
            assert relative_residual(blocks, joined(parts)) <= 1e-8, options
        sums = await asyncio.gather(
            *(a.share(b.indices, b.s) for a, b in zip(swarm, blocks, strict=True))
        )
    seen = {}
    for block, values in zip(blocks, sums, strict=True):
        assert_allclose(values, total[block.indices], rtol=0, atol=1e-14)
        for index, value in zip(block.indices, values, strict=True):
            assert seen.setdefault(index, value.tobytes()) == value.tobytes()


@pytest.mark.parametrize("name", ["schwarz", "block", "tree"])
async def test_large_blocks_with_many_wide_indices_are_set_up_beside_the_event_loop(name):
    rng, blocks = np.random.default_rng(0), []
    for k in range(9):
        S = sparse.diags_array([-1, 2.1 + k, -1], offsets=[-1, 0, 1], shape=(2400, 2400))
        indices = np.append(np.arange(300), 300 + 2099 * k + np.arange(2100))
        blocks.append(Block(indices, S, rng.normal(size=2400)))
    async with agents(9) as swarm:
        parts = await solve_on(swarm, blocks, preconditioner=name)
    assert relative_residual(blocks, joined(parts)) <= 1e-8


@pytest.mark.parametrize("shape", [shape for shape in WIDE if shape != "all hold the same"])
@pytest.mark.slow
async def test_only_with_a_relay_does_an_agent_receive_an_index_that_it_lacks(shape, monkeypatch):
    blocks, marks = marked_blocks(WIDE[shape])
    seen, held = tap(monkeypatch, marks), {f"a{k}": set(s) for k, s in enumerate(WIDE[shape])}
    async with agents(len(blocks)) as swarm:
        for name in PRECONDITIONERS:
            parts = await solve_on(swarm, blocks, preconditioner=name, rtol=1e-12)
            assert_allclose(joined(parts), 1)
        await asyncio.gather(*(a.share(b.indices, b.s) for a, b in zip(swarm, blocks, strict=True)))
        for name, indices in held.items():
            shared = {i for i in indices if sum(i in theirs for theirs in held.values()) > 1}
            assert seen[name] == shared
        await solve_on(swarm, blocks, preconditioner="tree", relay=9)
    assert any(seen[name] - held[name] for name in held) == (parts[0].exact_relay > 0)


async def test_a_common_index_is_added_up_over_tls(tmp_path):
    blocks, swarm = random_blocks([range(3)] * 10), []
    issue_certificates(names := [f"a{k}" for k in range(10)], tmp_path)
    async with AsyncExitStack() as stack:
        for name in names:
            agent = Agent(name, 10, join=[a.address for a in swarm[-1:]], tls=tmp_path / name)
            swarm.append(await stack.enter_async_context(agent))
        for name in ("auto", "schwarz"):
            parts = await solve_on(swarm, blocks, preconditioner=name)
            assert relative_residual(blocks, joined(parts)) <= 1e-8


async def test_regrouping_makes_an_index_wide_and_goes_on_without_the_root_of_its_tree():
    async def links():
        blocks = random_blocks([range(3)] * len(swarm.agents))
        parts = await solve_on(swarm.agents.values(), blocks, preconditioner="jacobi")
        assert relative_residual(blocks, joined(parts)) <= 1e-8
        return sum(len(at["neighbors"]) for part in parts for at in part.graph.values()) // 2

    async with company(8) as swarm:
        assert await links() == 28
        for name in ("a8", "a9"):
            await swarm.start(name, join=swarm["a0"].address)
        with Client(swarm["a0"].address) as client:
            await asyncio.to_thread(until, lambda: len(client.status(whole=True)["waiting"]) == 2)
        await swarm.regroup()
        assert await links() == 9
        for name, expected in (("a0", 8), ("a1", 28)):
            await swarm.crash(name)
            await together(agent.regroup(without=[name]) for agent in swarm.agents.values())
            assert await links() == expected


@pytest.mark.slow
def test_launched_daemons_with_common_indices_use_one_link_and_six_frames_each():
    blocks = random_blocks([range(10)] * 30)
    with Swarm(30) as swarm:
        result = swarm.solve(blocks)
    assert relative_residual(blocks, result.x) <= 1e-8
    assert sum(len(at["neighbors"]) for at in result.graph.values()) == 2 * 29
    assert (result.iterations, result.traffic["messages"]) == (1, 6 * 29)


@pytest.mark.parametrize("tightest", [0, 1, 11])
@pytest.mark.slow
async def test_a_variable_that_twelve_share_obeys_the_tightest_of_their_bounds(tightest):
    """The holder of that bound is the tree's root, an inner agent, or a leaf."""
    bounds = 1.0 + (np.arange(12) - tightest) % 12
    parts = [QP(B=[[1.0]], c=[-20.0], ub=ub, shared={"v": 0}) for ub in bounds]
    async with agents(12) as swarm:
        solutions = await asyncio.gather(*map(solve_qp, swarm, parts))
    assert {solution.status for solution in solutions} == {"converged"}
    assert len({solution.x.tobytes() for solution in solutions}) == 1
    assert_allclose(solutions[0].x, 1)
    assert_allclose([solution.z_box[0] for solution in solutions], 12 * 19 * (bounds == 1))


@pytest.mark.slow
def test_sixty_generators_meet_one_load():
    """Each gives min(λ / curvature, 1) at the price λ, which is 2 for this load."""
    curvatures = np.linspace(1, 4, 60)
    expected = np.minimum(2 / curvatures, 1)
    parts = {
        f"g{k:02}": QP(B=[[curvature]], lb=0, ub=1, A=[[1.0]], b=[expected.mean()])
        for k, curvature in enumerate(curvatures)
    }
    solutions = launch_qp(parts)
    assert {solution.status for solution in solutions.values()} == {"converged"}
    assert_allclose([solutions[name].x[0] for name in parts], expected, atol=1e-6)
