"""A cancelled call counts, and leaves nothing behind. A refused one does not count."""

import asyncio
import inspect

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from dcg_net import Agent, Block, InputError, SwarmError
from dcg_net.apps import fuse, solve_nlp, solve_qp
from dcg_net.solvers.preconditioners import superlu
from tests.agent.calls import CALLS, SOLVE, SUM, each, eventually, outcomes
from tests.agent.gates import Gate
from tests.agents import agents, joined, solve_on
from tests.problems import relative_residual, rod


async def by_wait_for(call):
    with pytest.raises(TimeoutError):
        await asyncio.wait_for(call, 0)


async def by_timeout(call):
    with pytest.raises(TimeoutError):
        async with asyncio.timeout(0):
            await call


@each(CALLS)
@pytest.mark.parametrize("cancel", [by_wait_for, by_timeout])
@pytest.mark.parametrize("is_first", [True, False])
async def test_a_call_that_is_cancelled_at_once_counts(swarm, call, cancel, is_first):
    if not is_first:
        await call.works(swarm, 0)
    await cancel(call(swarm[0], 1))
    ahead = asyncio.create_task(call(swarm[0], 2))
    for error in await call.on(swarm[1:], 1):
        assert isinstance(error, SwarmError)
        assert "a0 had its call cancelled" in str(error)
    call.check(await outcomes([ahead, call(swarm[1], 2), call(swarm[2], 2)]), 2)


@pytest.mark.slow
async def test_many_cancelled_calls_in_a_row_all_count(swarm):
    await SUM.works(swarm, 0)
    for seed in range(100):
        await by_wait_for(SUM(swarm[0], seed))
    ahead = asyncio.create_task(SUM(swarm[0], 100))
    for seed in range(100):
        assert all(isinstance(error, SwarmError) for error in await SUM.on(swarm[1:], seed))
    SUM.check(await outcomes([ahead, SUM(swarm[1], 100), SUM(swarm[2], 100)]), 100)


@each(CALLS)
async def test_a_second_call_at_once_is_refused_and_spares_the_first(swarm, call):
    first = asyncio.create_task(call(swarm[0], 1))
    await asyncio.sleep(0)
    with pytest.raises(InputError, match="already at a job"):
        await call(swarm[0], 2)
    await by_wait_for(call(swarm[0], 3))
    call.check(await outcomes([first, call(swarm[1], 1), call(swarm[2], 1)]), 1)
    await call.works(swarm, 4)


@pytest.mark.parametrize("free", [0, 1, 2])
@pytest.mark.parametrize("ends_first", [True, False])
async def test_a_cancelled_operator_does_not_reach_into_the_next_solve(free, ends_first):
    """The operator wakes while north waits for south, or only after their solve."""
    block = Block([0, 1], np.eye(2), [1, 1])
    async with agents(2) as (north, south):
        with Gate(free) as gate:
            slow = gate.operator(Block([0, 1], 9 * np.eye(2), [1, 1]))
            doomed = asyncio.create_task(north.solve(slow, preconditioner="none"))
            other = asyncio.create_task(south.solve(block, preconditioner="none"))
            await gate.reached()
            doomed.cancel()
            assert isinstance((await outcomes([doomed, other]))[1], SwarmError)
            early = asyncio.create_task(north.solve(block, preconditioner="none"))
            await asyncio.sleep(0)
            if ends_first:
                gate.open()
                await eventually(lambda: not gate.holds)
            parts = await outcomes([early, south.solve(block, preconditioner="none")])
        again = await solve_on([north, south], [block] * 2, preconditioner="none")
    assert_allclose([joined(parts), joined(again)], np.ones((2, 2)))
    assert gate.calls == free + 1


@pytest.mark.parametrize("options", [{"preconditioner": "schwarz"}, {"method": "admm"}])
async def test_a_cancelled_factorization_is_not_taken_for_the_next(monkeypatch, options):
    old, new = (
        [Block(b.indices, b.S + shift * sparse.eye_array(301), b.s) for b in rod(2, 300)]
        for shift in (9, 1)
    )
    async with agents(2) as swarm:
        with Gate() as gate:
            monkeypatch.setattr(superlu, "splu", gate.before(superlu.splu))
            calls = [asyncio.create_task(swarm[k].solve(old[k], **options)) for k in range(2)]
            await gate.reached()
            calls[0].cancel()
            await outcomes(calls)
            solving = asyncio.create_task(solve_on(swarm, new, **options))
        assert relative_residual(new, joined(await solving)) <= 1e-8


@pytest.mark.parametrize("values", [[None], [1j], ["1"], [[1], [1, 2]], None, np.array([1 + 0j])])
async def test_what_is_no_real_number_is_refused_and_does_not_count(swarm, values):
    with pytest.raises(InputError, match="values"):
        await swarm[0].sum(values)
    with pytest.raises(InputError, match="values"):
        await swarm[0].share([0], values)
    with pytest.raises(InputError, match="x0"):
        await swarm[0].solve(Block([0], [[1]], [1]), x0=[None] if values is None else values)
    await SOLVE.works(swarm, 0)


@pytest.mark.parametrize(
    "function", [Agent.solve, Agent.sum, Agent.share, solve_qp, solve_nlp, fuse]
)
def test_calls_are_still_async_functions(function):
    assert inspect.iscoroutinefunction(function)
    assert {"step", "deadline"} <= inspect.signature(function).parameters.keys()
