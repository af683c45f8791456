"""An optimization inside a control loop: warm starts, deadlines and faults."""

import asyncio

import mpc
import numpy as np
import pytest
from numpy.testing import assert_allclose

from dcg_net.apps import NLP, QP, solve_nlp, solve_qp, split_qp
from dcg_net.optimize.kkt import system
from tests.agent.calls import eventually, outcomes, trio
from tests.agent.gates import Gate
from tests.optimize.memory import optimize, whole
from tests.optimize.problems import central, chain_of_masses, random_qp

HORIZON = 8
CHAIN = {f"a{i}": QP(**mpc.planning_problem(i, 3, HORIZON)) for i in range(3)}


def chain_at(*positions):
    parts = zip(CHAIN.items(), positions, strict=True)
    return {k: qp.with_vectors(e=np.r_[at, np.zeros(2 * HORIZON - 1)]) for (k, qp), at in parts}


def check(solutions, *positions):
    assert all(solution.converged for solution in solutions)
    forces = central(chain_of_masses(np.r_[positions, 0, 0, 0], HORIZON)).reshape(HORIZON, 3).T
    assert_allclose([solution.x[:HORIZON] for solution in solutions], forces, rtol=0, atol=1e-6)


@pytest.fixture
async def swarm():
    async with trio() as agents:
        yield agents


def test_an_unchanged_active_set_keeps_its_factors(monkeypatch):
    memories = {}
    plan = optimize(chain_at(0.8, -0.6, 0.5), memories=memories)
    assert np.count_nonzero(plan["a0"].z_box) > 1
    monkeypatch.delattr(system, "LocalFactor")
    plan = optimize(chain_at(0.801, -0.6, 0.5), plan, memories=memories)
    check(plan.values(), 0.801, -0.6, 0.5)
    assert plan["a0"].steps == 1


@pytest.mark.parametrize("positions", [(-0.7, 0.7, 0), (0, 0, 0), (1e-17, 0, 1e-17), (1e-17, 1, 0)])
def test_a_start_that_is_far_off_does_no_harm(positions):
    memories = {}
    plan = optimize(chain_at(0.8, -0.6, 0.5), memories=memories)
    check(optimize(chain_at(*positions), plan, memories=memories).values(), *positions)


def test_a_start_that_its_owner_has_changed_is_agreed_on_again():
    memories = {}
    plan = optimize(chain_at(0.8, -0.6, 0.5), memories=memories)
    plan["a1"].x[:] = np.roll(plan["a1"].x, -1)
    plan = optimize(chain_at(0.8, -0.6, 0.5), plan, memories=memories)
    check(plan.values(), 0.8, -0.6, 0.5)
    own, copy = plan["a1"].x[2 * HORIZON : 3 * HORIZON], plan["a0"].x[3 * HORIZON :]
    assert own.tobytes() == copy.tobytes()


def test_new_limits():
    qp, memories = QP(B=np.eye(2), c=[-2, 2], lb=-1, ub=1, F=[1, 1], upper=9), {}
    plan = optimize({"a": qp}, memories=memories)
    changes = {"lb": [-np.inf, -0.5], "ub": np.inf, "lower": 1.8}
    plan = optimize({"a": qp.with_vectors(**changes)}, plan, memories=memories)["a"]
    assert_allclose([*plan.x, *plan.z, *plan.z_box], [2.3, -0.5, -0.3, 0, -1.2], atol=1e-8)


@pytest.mark.parametrize(
    ("kind", "seed", "max_steps"),
    [
        pytest.param(kind, seed, 1 + seed % 2, marks=[pytest.mark.slow] * (seed != 1))
        for kind in ("feasible", "degenerate")
        for seed in range(8)
    ],
)
def test_a_solve_that_is_stopped_again_and_again_gets_there(kind, seed, max_steps):
    problem, memories, plan = random_qp(kind, seed), {}, None
    parts = split_qp(*problem, 3)
    for _ in range(40 // max_steps):
        plan = optimize(parts, plan, max_steps=max_steps, memories=memories)
        if all(solution.converged for solution in plan.values()):
            break
    else:
        pytest.fail("it did not converge in 40 steps")
    # At a limit that is reached idly, the verdict pins x down only to the root of its tolerance.
    assert_allclose(whole(parts, plan), central(problem), atol=1e-6 if kind == "feasible" else 1e-4)


def stopped_in_the_interior():
    """The active set alone solves some problems, and which ones may depend on rounding."""
    for seed in range(20):
        parts, memories, plan = split_qp(*random_qp("feasible", seed), 3), {}, None
        while not (plan and plan[min(parts)].converged):
            plan = optimize(parts, plan, max_steps=2, memories=memories)
            if all(memory.paused and memory.paused.state for memory in memories.values()):
                return parts, memories, plan
    pytest.fail("no problem needed the interior point")


def test_a_stopped_solve_is_not_gone_on_with_once_one_agents_limits_have_changed():
    parts, memories, plan = stopped_in_the_interior()
    name = min(parts)
    parts[name] = parts[name].with_vectors(lb=-1e3, ub=np.inf)
    for _ in range(20):
        plan = optimize(parts, plan, max_steps=2, memories=memories)
    assert all(solution.converged for solution in plan.values())
    assert_allclose(whole(parts, plan), whole(parts, optimize(parts)), atol=1e-6)


async def test_it_is_one_job_and_shows_each_step(swarm):
    parts, lines = chain_at(0.8, -0.6, 0.5), []
    await outcomes(solve_qp(agent, parts[agent.name]) for agent in swarm)
    neighborhood = swarm[0]._parts()[0].membership.neighborhood
    before = neighborhood.tag, neighborhood.jobs_begun + 1
    shown = {"a0": lines.append}
    plans = await outcomes(solve_qp(a, parts[a.name], progress=shown.get(a.name)) for a in swarm)
    check(plans, 0.8, -0.6, 0.5)
    assert (neighborhood.tag, neighborhood.jobs_begun) == before
    assert lines == plans[1].history
    assert [line["step"] for line in lines] == list(range(plans[0].steps + 1))


async def test_at_the_deadline_all_return_one_point_with_its_true_residuals(swarm):
    parts = chain_at(0.8, -0.6, 0.5)
    await outcomes(solve_qp(agent, parts[agent.name]) for agent in swarm)
    plans = await outcomes(solve_qp(agent, parts[agent.name], deadline=0) for agent in swarm)
    assert {(plan.status, plan.steps) for plan in plans} == {("deadline", 0)}
    assert plans[0].residuals["primal"] > 0.1
    pairs = zip(swarm, plans, strict=True)
    check(
        await outcomes(solve_qp(a, parts[a.name], start=plan) for a, plan in pairs), 0.8, -0.6, 0.5
    )


def quartic(k, before=lambda function: function):
    gradient = before(lambda x: 4 * (x - k) ** 3)
    return NLP(x0=30, cost=lambda x: (x - k) ** 4, gradient=gradient, shared={"x": 0})


@pytest.mark.slow
async def test_a_deadline_in_a_callback_returns_the_last_point_that_all_have(swarm):
    await outcomes(solve_nlp(agent, quartic(k)) for k, agent in enumerate(swarm))
    with Gate(20) as gate:
        calls = [solve_nlp(swarm[0], quartic(0, gate.before))]
        calls += [solve_nlp(swarm[k], quartic(k)) for k in (1, 2)]
        running = asyncio.ensure_future(outcomes(calls))
        await gate.reached()
        node, loop = swarm[1]._parts()
        loop.call_soon_threadsafe(expire, node)
        plans = await running
    assert len({(p.status, p.steps, p.cost, p.x.tobytes()) for p in plans}) == 1
    assert (plans[0].status, plans[0].steps > 0) == ("deadline", True)
    assert plans[0].cost == pytest.approx(((plans[0].x - np.arange(3)) ** 4).sum())


def expire(node):
    """As if that agent's deadline came just now."""
    job = node.jobs.job
    job.clock.adopt(node.jobs._loop.time(), 1.0, node.settings.peer_timeout)
    node.jobs._time._arm(job)


@pytest.mark.parametrize("step", [None, 7])
async def test_an_agent_that_crashes_midway_rejoins(swarm, step):
    with Gate(20) as gate:
        first = asyncio.ensure_future(
            outcomes([solve_nlp(swarm[2], quartic(2, gate.before), step=step)])
        )
        others = asyncio.ensure_future(
            outcomes(solve_nlp(swarm[k], quartic(k), step=step) for k in (0, 1))
        )
        await gate.reached()
        await swarm.restart(2)
    await eventually(first.done)
    plans = [*await outcomes([solve_nlp(swarm[2], quartic(2), step=step)]), *await others]
    assert {(plan.status, plan.x.tobytes()) for plan in plans} == {
        ("converged", plans[0].x.tobytes())
    }
    assert_allclose(plans[0].x, 1)


async def test_a_callbacks_error_is_its_owners_and_the_others_hear_who_failed(swarm):
    def broken(function):
        return lambda x: {}["missing"]

    parts = quartic(0), quartic(1, broken), quartic(2)
    errors = await outcomes(map(solve_nlp, swarm, parts))
    assert isinstance(errors[1], KeyError)
    assert errors[0].missing == errors[2].missing == ("a1",)
