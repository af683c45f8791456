"""Calls pair only within one step."""

import asyncio
import pickle
import random

import numpy as np
import pytest

from dcg_net import Agent, InputError, StepMissed, SwarmError
from tests.agent.calls import CALLS, SOLVE, SUM, each, eventually, outcomes
from tests.agent.gates import Gate
from tests.problems import chain


def missed(errors):
    """The steps that they are told to go on with."""
    assert all(isinstance(error, StepMissed) for error in errors), errors
    return [error.step for error in errors]


@each(CALLS)
@pytest.mark.parametrize("is_first", [True, False])
async def test_when_one_agent_skips_a_step_the_others_miss_it(swarm, call, is_first):
    if not is_first:
        await call.works(swarm, 0, step=0)
    ahead = asyncio.create_task(call(swarm[2], 5, step=5))
    assert missed(await call.on(swarm[:2], 1, step=1)) == [5, 5]
    assert [agent.step for agent in swarm] == [5] * 3
    assert missed(await call.on(swarm[:1], 2, step=2)) == [5]
    call.check(await outcomes([call(swarm[0], 5, step=5), call(swarm[1], 5, step=5), ahead]), 5)
    await call.works(swarm, 6, step=6)


@each(CALLS)
@pytest.mark.parametrize("victim", [0, 1])
async def test_a_restarted_agent_finds_its_place(swarm, call, victim):
    for step in range(2):
        await call.works(swarm, step, step=step)
    await swarm.crash(victim)
    calls = [agent and asyncio.create_task(call(agent, 2, step=2)) for agent in swarm]
    back = await swarm.start(victim)
    assert missed(await call.on([back], 0, step=0)) == [2]
    calls[victim] = call(back, 2, step=2)
    call.check(await outcomes(calls), 2)


async def test_an_agent_that_restarts_at_the_step_that_it_has_done_does_not_do_it_again(swarm):
    await SOLVE.works(swarm, 0, step=7)
    back = await swarm.restart(1)
    assert missed(await SOLVE.on([back], 0, step=7)) == [8]
    await SOLVE.works(swarm, 1, step=8)


@pytest.mark.slow
async def test_calls_of_one_step_pair_in_their_order(swarm):
    for step in (-3, 0, 2**63 - 2):
        for seed, call in enumerate(CALLS.values()):
            await call.works(swarm, seed, step=step)
        await SUM.works(swarm, 9)
        assert [agent.step for agent in swarm] == [step] * 3


@each(CALLS)
async def test_an_agent_that_leaves_out_the_last_call_of_a_step(swarm, call):
    await call.works(swarm, 0, step=0)
    ahead = asyncio.create_task(call(swarm[0], 2, step=1))
    assert missed(await call.on(swarm[1:], 1, step=0)) == [1, 1]
    call.check(await outcomes([ahead, *(call(agent, 2, step=1) for agent in swarm[1:])]), 2)


@each(CALLS)
async def test_a_restart_in_mid_step_never_pairs_a_first_call_with_a_second(swarm, call):
    await call.works(swarm, 0, step=4)
    await swarm.crash(2)
    second = [asyncio.create_task(call(agent, 1, step=4)) for agent in swarm[:2]]
    back = await swarm.start(2)
    for seed in (0, 1):
        assert missed(await call.on([back], seed, step=4)) == [5]
    assert missed(await outcomes(second)) == [5, 5]
    await call.works(swarm, 2, step=5)


async def test_a_restart_in_mid_solve_may_bring_a_new_block_for_that_step(swarm):
    blocks = chain(3)
    with Gate(3) as gate:
        stale = gate.operator(blocks[2].with_rhs(np.ones(6)))
        lost = asyncio.create_task(swarm[2].solve(stale, step=3))
        others = [asyncio.create_task(SOLVE(agent, 0, step=3)) for agent in swarm[:2]]
        await gate.reached()
        back = await swarm.restart(2)
        await outcomes([lost])
        SOLVE.check(await outcomes([*others, SOLVE(back, 0, step=3)]), 0)


@each(CALLS)
async def test_a_step_that_was_given_up_before_an_agent_came_is_missed(swarm, call):
    await call.works(swarm, 0, step=0)
    for error in await call.on(swarm[:2], 1, step=1, deadline=0.05):
        assert (type(error), error.missing) in [(SwarmError, ("a2",)), (StepMissed, ())]
    assert missed(await call.on(swarm[2:], 1, step=1)) == [2]
    await call.works(swarm, 2, step=2)


@each(CALLS)
async def test_a_call_that_is_cancelled_before_it_starts_gives_up_its_own_step(swarm, call):
    await call.works(swarm, 0, step=0)
    with pytest.raises(TimeoutError):
        await asyncio.wait_for(call(swarm[0], 1, step=1), 0)
    assert all(isinstance(error, SwarmError) for error in await call.on(swarm[1:], 1, step=1))
    await call.works(swarm, 2, step=2)


async def test_a_call_with_no_step_does_not_pair_with_one_that_has(swarm):
    ahead = [asyncio.create_task(SUM(agent, 0, step=0)) for agent in swarm[:2]]
    assert missed(await SUM.on(swarm[2:], 1)) == [0]
    SUM.check(await outcomes([*ahead, SUM(swarm[2], 0, step=0)]), 0)


async def test_an_agent_knows_the_step_without_making_a_call(swarm):
    assert Agent("idle", 1).step is None
    await SUM.works(swarm, 0)
    assert [agent.step for agent in swarm] == [None] * 3
    await SUM.works(swarm, 0, step=np.int32(41))
    back = await swarm.restart(0)
    assert await eventually(lambda: back.step) == 41
    waiting = asyncio.create_task(SUM(swarm[2], 1, step=50))
    await eventually(lambda: back.step == 50)
    SUM.check(await outcomes([SUM(back, 1, step=50), SUM(swarm[1], 1, step=50), waiting]), 1)


@each(CALLS)
async def test_bad_steps_and_deadlines_are_refused_and_do_not_count(swarm, call):
    await call.works(swarm, 0, step=3)
    for step in (2, 3.0, 3.5, "4", True, 2**63, -(2**63), [4], float("nan")):
        with pytest.raises(InputError, match=r"^step "):
            await call(swarm[0], 1, step=step)
    for deadline in (-1, float("nan"), "1", True, [1], 1j, -float("inf")):
        with pytest.raises(InputError, match=r"^deadline "):
            await call(swarm[0], 1, step=3, deadline=deadline)
    await call.works(swarm, 1, step=3)


def test_a_missed_step_survives_pickling():
    error = pickle.loads(pickle.dumps(StepMissed("Too late.", 7)))
    assert (type(error), str(error), error.step) == (StepMissed, "Too late.", 7)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
async def test_a_loop_of_unreliable_agents_solves_only_what_was_posed(swarm, seed):
    """Each skips, cancels, hurries and restarts at random. The last steps are left in peace."""
    kinds, answers, last = list(CALLS.values()), {}, 60

    async def live(k, rng):
        step = 0
        while step <= last:
            mishap = rng.random() if step < last - 5 else 1
            try:
                for place in range(2 * (mishap >= 0.05)):
                    data = 2 * step + place
                    deadline = rng.choice([0, 0.002, 0.02]) if 0.05 <= mishap < 0.15 else None
                    call = kinds[data % 7 % 6](swarm[k], data, step=step, deadline=deadline)
                    limit = rng.choice([0, 0.001, 0.005]) if 0.15 <= mishap < 0.25 else None
                    answer = await asyncio.wait_for(call, limit)
                    answers.setdefault(data, {})[k] = answer
                    if 0.25 <= mishap < 0.28:
                        await swarm.restart(k)
                        raise StepMissed("It has forgotten its step.", 0)
                step += 1
            except StepMissed as error:
                step = error.step
            except (SwarmError, TimeoutError):
                step += 1

    assert await outcomes(live(k, random.Random(3 * seed + k)) for k in range(3)) == [None] * 3
    assert 2 * last + 1 in answers
    for data, given in answers.items():
        call = kinds[data % 7 % 6]
        if data >= 2 * last or all(getattr(a, "converged", True) for a in given.values()):
            if len(given) < 3 and data < 2 * last:  # some were cut off as the others got theirs
                call.check(anew := await call.on(swarm, data), data)
                for k in given:
                    np.testing.assert_allclose(values(given[k]), values(anew[k]), atol=1e-5)
            else:
                call.check([given[k] for k in range(3)], data)


def values(answer):
    return getattr(answer, "theta", getattr(answer, "x", answer))
