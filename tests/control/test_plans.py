"""Plans agree with those of one central controller, written apart from the product."""

import casadi
import numpy as np
import pendulums
import pytest
import robots
from numpy.testing import assert_allclose

from dcg_net import launch
from dcg_net.apps import MPC
from tests.control.swarm import agents, integrator, plans_of, solved, u, x

MODES = pytest.mark.parametrize("real_time", [False, True], ids=["converged", "real time"])


def central_forces(states):
    """The pendulums' first inputs."""
    opti, count, N, cost = casadi.Opti(), len(states), pendulums.HORIZON, 0
    X, U, h = [opti.variable(4, N + 1) for _ in states], opti.variable(count, N), pendulums.DT
    for i, state in enumerate(states):
        opti.subject_to([X[i][:, 0] == state, opti.bounded(-15, U[i, :], 15)])
        opti.set_initial(X[i], np.tile(state, (N + 1, 1)).T)
        for k in range(N):
            held = U[i, k], [X[j][0, k] for j in pendulums.neighbors(i, count)]
            now, slopes = X[i][:, k], [0]
            for share in (0, 0.5, 0.5, 1):
                slopes.append(pendulums.rate(now + share * h * slopes[-1], *held))
            change = h / 6 * (slopes[1] + 2 * slopes[2] + 2 * slopes[3] + slopes[4])
            opti.subject_to(X[i][:, k + 1] == now + change)
            cost += casadi.dot(pendulums.Q, now**2) + pendulums.R * U[i, k] ** 2
        cost += 10 * casadi.dot(pendulums.Q, X[i][:, N] ** 2)
    opti.minimize(cost)
    return solved(opti).value(U)[:, 0]


def closed_loop(program, count, key, real_time):
    arguments = {f"a{i}": {"i": i, key: count, "real_time": real_time} for i in range(count)}
    return np.array([*launch(program, arguments).values()])


@pytest.mark.slow
def test_the_pendulums_get_ipopts_inputs_and_in_real_time_its_cost():
    converged, real_time = (closed_loop(pendulums.cart, 5, "carts", mode) for mode in (False, True))
    for sample in (0, 1, 10, 25, 39):
        assert_allclose(
            converged[:, sample, 4], central_forces(converged[:, sample, :4]), atol=1e-5
        )
    assert abs(converged[:, :, 4]).max() == pytest.approx(pendulums.MAX_FORCE)
    costs = map(pendulums.closed_loop_cost, (real_time, converged))
    assert next(costs) == pytest.approx(next(costs), rel=0.01)


@pytest.mark.slow
def test_the_robots_keep_their_distance_in_real_time_at_the_converged_cost():
    converged, real_time = (closed_loop(robots.robot, 4, "robots", mode) for mode in (False, True))
    assert 0.57 <= robots.nearest(real_time) < 0.65
    assert_allclose(real_time[:, -1, :2], -real_time[:, 0, :2], atol=0.35)
    costs = map(robots.closed_loop_cost, (real_time, converged))
    assert next(costs) == pytest.approx(next(costs), rel=0.01)


async def test_a_real_time_sample_of_the_pendulums_takes_few_sweeps():
    controllers = [pendulums.controller(i, 2, real_time=True) for i in range(2)]
    states, sweeps = [pendulums.first_state(i) for i in range(2)], []
    async with agents(2) as swarm:
        for _ in range(6):
            plans = await plans_of(controllers, swarm, states)
            sweeps.append(plans[0].solution.traffic["global_sums"])
            states = [plan.states[1] for plan in plans]
    assert max(sweeps[2:]) <= 4


def tank(kind, k, real_time, soft):
    """It has every kind of row. The first fills a store that the second is limited by."""
    level, flow, goal, seen = kind.sym("x", 2), kind.sym("u"), kind.sym("p"), kind.sym("seen", 2)
    shared = {"reads": {"first": seen}} if k else {"publishes": {"first": [level[0], flow]}}
    return MPC(
        x=level,
        u=flow,
        p=goal,
        next=casadi.vertcat(0.9 * level[0] + flow + k * 0.1 * seen[1], level[1] + level[0])
        if k
        else casadi.vertcat(0.9 * level[0] + flow, level[1] + level[0]),
        cost=(level[0] - goal) ** 2 + 0.1 * flow**2,
        final_cost=3 * (level[0] - goal) ** 2 + (0.1 * (seen[1] - 0.2) ** 2 if k else 0),
        horizon=5,
        ubx=[np.inf, 3],
        g=[flow - level[0], level[0] - seen[0] if k else level[0]],
        ubg=[0.6, 0.9],
        soft=soft,
        coupling={"supply": (0.2 * level[0] if k else flow) <= 0.35, "store": level[1] <= 2.8},
        real_time=real_time,
        **shared,
    )


def central_tanks(states, goals, soft, most=3):
    opti, N, cost = casadi.Opti(), 5, 0
    X, U = [opti.variable(2, N + 1) for _ in range(2)], opti.variable(2, N)

    def limit(values, top):
        slack = opti.variable(1, N) if soft else 0
        opti.subject_to([values - slack <= top, *([slack >= 0] if soft else [])])
        return soft * casadi.sum2(slack) if soft else 0

    for k, (level, total) in enumerate((each[0, :], each[1, :]) for each in X):
        opti.subject_to([X[k][:, 0] == states[k], total[1:] == total[:-1] + level[:-1]])
        opti.subject_to(level[1:] == 0.9 * level[:-1] + U[k, :] + k * 0.1 * U[0, :])
        misses = level - goals[None]
        cost += casadi.sumsqr(misses[:-1]) + 3 * misses[-1] ** 2 + 0.1 * casadi.sumsqr(U[k, :])
        cost += limit(total[1:], most) + limit(U[k, :] - level[:-1], 0.6)
        cost += limit(level[1:] - k * X[0][0, 1:], 0.9)
    opti.subject_to([U[0, :] + 0.2 * X[1][0, :-1] <= 0.7, X[0][1, 1:] + X[1][1, 1:] <= 5.6])
    opti.minimize(cost + 0.1 * (U[0, -1] - 0.2) ** 2)
    solution = solved(opti)
    return solution.value(U), [solution.value(each).T for each in X]


@MODES
@pytest.mark.parametrize(("kind", "soft"), [(casadi.SX, None), (casadi.MX, 2.0)])
async def test_every_kind_of_row_holds_at_its_own_stages(kind, soft, real_time):
    controllers, states = [tank(kind, k, real_time, soft) for k in range(2)], [[0, 0], [0.2, 0]]
    async with agents(2) as swarm:
        for step, most in enumerate((3, 3, 2.5)):
            goals = np.linspace(1, 2 - step, 6)
            plans = await plans_of(controllers, swarm, states, p=goals, ubx=[np.inf, most])
            inputs, paths = central_tanks(states, goals, soft, most)
            assert_allclose([plan.inputs[:, 0] for plan in plans], inputs, atol=1e-5)
            assert_allclose([plan.states for plan in plans], paths, atol=1e-5)
            states = [0.8 * plan.states[1] for plan in plans]


@MODES
async def test_references_and_limits_stay_until_others_are_given(real_time):
    goal = casadi.SX.sym("goal")
    mpc = integrator(p=goal, cost=1e-6 * u**2, final_cost=(x - goal) ** 2, real_time=real_time)
    async with agents(1) as (agent,):
        changes = {"p": 8}, {"ubu": 1}, {}, {"p": -2}, {"lbu": [0, 0, -1, 0]}
        ends = [(await mpc.control(agent, 0, **change)).states[-1, 0] for change in changes]
    assert_allclose(ends, [8, 4, 4, -2, -1], atol=1e-4)


@MODES
async def test_a_state_gets_its_first_soft_limit_at_run_time(real_time):
    mpc = integrator(lbu=-1, ubu=1, soft=100, real_time=real_time)
    async with agents(1) as (agent,):
        await mpc.control(agent, 0)
        plan = await mpc.control(agent, 0, lbx=2.5)
    assert (plan.age, plan.status) == (0, "converged")
    assert_allclose(plan.states[:, 0], [0, 1, 2, 2.5, 2.5], atol=1e-6)


async def test_substeps_bring_the_model_nearer_the_ode():
    errors = []
    async with agents(1) as (agent,):
        for substeps in (1, 4):
            mpc = integrator(next=None, ode=u - x, dt=1, substeps=substeps, lbu=0, ubu=0)
            errors.append((await mpc.control(agent, 1)).states[1, 0] - np.exp(-1))
    assert errors[0] == pytest.approx(0.375 - np.exp(-1))
    assert 0 < errors[1] < errors[0] / 4**4


async def test_real_time_samples_reach_the_minimum_of_a_cost_that_is_not_convex():
    mpc, state = integrator(cost=(x**2 - 1) ** 2 + 5 * u**2, ubu=0.1, real_time=True), 0.1
    async with agents(1) as (agent,):
        for _ in range(30):
            plan = await mpc.control(agent, state)
            assert plan.age == 0
            state = plan.states[1]
    assert state == pytest.approx(1, abs=1e-3)


@MODES
@pytest.mark.parametrize("kind", [casadi.SX, casadi.MX])
async def test_an_equality_couples_inputs_to_numbers_and_parameters(kind, real_time):
    x, u, p = kind.sym("x"), kind.sym("u"), kind.sym("p")
    model = {"x": x, "u": u, "p": p, "next": x + u, "real_time": real_time}
    controllers = [
        integrator(cost=weight * u**2, coupling={"load": u == load}, **model)
        for weight, load in ((1, 2), (2, p))
    ]
    async with agents(2) as swarm:
        for _ in range(2):
            plans = await plans_of(controllers, swarm, [0, 0], p=1)
            assert_allclose([plan.u for plan in plans], [[2], [1]])
