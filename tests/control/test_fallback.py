"""A sample with no solution takes the last plan's next input."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from dcg_net import InputError, SwarmError
from tests.agent.calls import trio
from tests.control.swarm import agents, followers, integrator, other, plans_of, sample, u, x

MODES = pytest.mark.parametrize("real_time", [False, True], ids=["converged", "real time"])
STATES = [1.0, -0.8, 0.5]


async def fresh_inputs(states, controllers=None):
    """The followers are linear, so both modes must give these."""
    async with agents(3) as swarm:
        return [p.inputs for p in await plans_of(controllers or followers(False), swarm, states)]


@MODES
async def test_late_samples_use_the_plan_up_and_then_raise(real_time):
    controllers = followers(real_time)
    async with agents(3) as swarm:
        first = await plans_of(controllers, swarm, STATES, step=10)
        inputs = first[1].inputs.copy()
        first[1].inputs[:] = np.nan  # what the caller does to a plan does not matter
        for age in (1, 3):
            late = await plans_of(controllers, swarm, [2, 2, 2], step=10 + age, deadline=0)
            assert {plan.age for plan in late} == {age}
            assert {plan.status for plan in late} <= {"deadline", "incomplete_swarm", "peer_lost"}
            assert_array_equal(late[1].u, inputs[age])
            assert (late[1].inputs.shape, late[1].states.shape) == ((4, 1), (5, 1))
        errors = await sample(controllers, swarm, STATES, step=14, deadline=0)
        assert all(isinstance(error, SwarmError) for error in errors)
        again = await plans_of(controllers, swarm, STATES, step=15)
    assert_allclose(again[1].inputs, inputs, atol=1e-6)


@MODES
async def test_an_infeasible_sample_names_its_limits_and_stages(real_time):
    mpc = integrator(lbu=-1, ubu=1, real_time=real_time)
    async with agents(1) as (agent,):
        first = await mpc.control(agent, 3)
        plan = await mpc.control(agent, 3, ubx=[9, 0.5, 9, 9])
    assert (plan.age, plan.status, plan.u) == (1, "inconsistent", first.inputs[1])
    assert plan.solution.conflicts == [("lbu[0]", 0), ("lbu[0]", 1), ("ubx[0]", 2)]
    assert "ubx[0] at stage 2" in plan.message


async def test_an_infeasible_first_sample_raises_with_the_conflict():
    controllers = [integrator(lbu=1, coupling={"supply": u <= top}) for top in (1, 0.5)]
    async with agents(2) as swarm:
        errors = await sample(controllers, swarm, [0, 0])
    assert [(type(error), error.status) for error in errors] == [(SwarmError, "inconsistent")] * 2
    assert "coupling['supply'][0] at stage 0" in str(errors[0])


@MODES
async def test_a_missed_sample_returns_at_once(real_time):
    controllers = followers(real_time)
    async with agents(3) as swarm:
        first = await plans_of(controllers, swarm, STATES, step=0)
        alone = await plans_of(controllers[:2], swarm, STATES, step=1, deadline=0.05)
        missed = await controllers[2].control(swarm[2], STATES[2], step=1)
        with pytest.raises(InputError, match="must never decrease"):
            await controllers[2].control(swarm[2], STATES[2], step=0)
        fresh = await plans_of(controllers, swarm, STATES, step=2)
    for plan, before in zip([*alone, missed], first, strict=True):
        assert (plan.age, plan.solution, plan.u) == (1, None, before.inputs[1])
    assert "a2" in alone[0].message
    assert [plan.age for plan in fresh] == [0, 0, 0]


@MODES
async def test_a_restarted_controller_finds_its_way_back(real_time):
    controllers, later = followers(real_time), [0.7, -0.2, 0.9]
    async with trio() as swarm:
        await plans_of(controllers, swarm, STATES, step=0)
        await swarm.restart(1)
        controllers[1] = followers(real_time)[1]
        plans = await plans_of(controllers, swarm, later, step=1)
    assert [plan.age for plan in plans] == [0, 0, 0]
    assert_allclose([plan.inputs for plan in plans], await fresh_inputs(later), atol=1e-6)


@MODES
async def test_one_controller_is_built_anew_while_the_others_go_on(real_time):
    def last(real_time):
        cost = (x - other) ** 2 + u**2
        return integrator(cost=cost, reads={"x0": other}, real_time=real_time)

    controllers = followers(real_time)
    async with agents(3) as swarm:
        await plans_of(controllers, swarm, STATES)
        controllers[2] = last(real_time)
        expected = await fresh_inputs(STATES, [*followers(False)[:2], last(False)])
        for _ in range(2):
            plans = await plans_of(controllers, swarm, STATES)
            assert_allclose([plan.inputs for plan in plans], expected, atol=1e-6)


@MODES
async def test_one_agents_bad_measurement_leaves_the_others_an_input(real_time):
    controllers = followers(real_time)
    async with agents(3) as swarm:
        await plans_of(controllers, swarm, STATES)
        first, error, last = await sample(controllers, swarm, [1, np.nan, 1])
        fresh = await plans_of(controllers, swarm, STATES)
    assert (type(error), str(error)) == (InputError, "a1: state[0] is NaN.")
    assert (first.age, last.age, first.message) == (1, 1, str(error))
    assert [plan.age for plan in fresh] == [0, 0, 0]
