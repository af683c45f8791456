"""An error names the agent and the argument."""

import subprocess
import sys

import casadi
import numpy as np
import pytest

from dcg_net import InputError
from tests.agent.calls import outcomes
from tests.control.swarm import agents, integrator, other, plans_of, sample, u, x

pair = casadi.SX.sym("pair", 2)
MX = {"x": casadi.MX.sym("x"), "u": casadi.MX.sym("u"), "cost": 0}
MX["next"] = MX["x"] + MX["u"]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"cost": x * other}, "cost has the free symbol other"),
        ({"g": other, "ubg": 1}, "g has the free symbol other"),
        ({"final_cost": u**2}, "final_cost cannot depend on u"),
        ({"publishes": {"y": other}, "reads": {"z": other}}, r"publishes\['y'\] cannot depend on"),
        ({"publishes": {"y": x}, "reads": {"y": other}}, "'y' is in both publishes and reads"),
        ({"reads": {"y": x}}, "must be different symbols"),
        ({"reads": {"y": 2 * other}}, r"reads\['y'\] must be a CasADi symbol"),
        ({"next": [x, u]}, "next has 2 entries, but must have 1"),
        ({"next": casadi.MX.sym("y")}, "next must be a CasADi expression, of x's kind SX"),
        ({"ode": u}, "either ode with dt, or next"),
        ({"ode": u, "next": None}, "ode needs dt"),
        ({"x": [0.0]}, "x must be a CasADi symbol"),
        ({"horizon": 0}, "horizon"),
        ({"soft": -1}, "soft must be a number above 0"),
        ({"coupling": {"y": u}}, r"coupling\['y'\] must compare"),
        ({"g": x <= 2}, r"g has a comparison .* g=x\[0\], ubg=2"),
        ({"g": [u, x >= 2], "lbg": 0}, "g has a comparison"),
        ({"g": casadi.logic_and(x > 0, x < 1)}, "g has a comparison"),
        (MX | {"g": casadi.vertcat(MX["u"], MX["x"] == 2)}, "g has a comparison"),
        (MX | {"g": [MX["u"], casadi.repmat(MX["x"], 2, 2) <= 2]}, "g has a comparison"),
        ({"coupling": {"y": (u >= 0) <= 1 + x}}, r"coupling\['y'\] compares a comparison"),
        ({"lbu": [1, 2]}, r"lbu has shape \(2, 1\), but must have 1 value, or 4 rows"),
        ({"lbu": 2, "ubu": 1}, r"lbu\[0\] = 2.0 leaves no room"),
        ({"ubu": other, "p": other}, "ubu must hold numbers, not CasADi symbols. .* belongs in g"),
        ({"next": lambda x, u: x + u}, r"Call the function on the symbols, as in f\(x, u\)"),
        ({"x": 2 * x}, "x must be a CasADi symbol, not an expression"),
        ({"next": x + u * np.nan}, "next has the constant NaN.*casadi.exp for math.exp"),
        ({"ubx": np.nan}, "ubx is NaN"),
        ({"ubg": 1}, "ubg is given, but the model has no g"),
    ],
)
def test_a_bad_argument_is_refused_at_once(change, cause):
    with pytest.raises(InputError, match=cause):
        integrator(**change)


@pytest.mark.parametrize(
    ("first", "second", "cause"),
    [
        ({}, {"reads": {"y": other}}, "a1: reads has 'y', which no agent publishes"),
        ({"publishes": {"y": x}}, {"publishes": {"y": u}}, "publishes has 'y', at a0, a1"),
        ({"publishes": {"y": x}}, {"reads": {"y": pair}}, r"a1: reads\['y'\] has 2 values, but a0"),
        ({}, {"horizon": 5}, "horizon=5 at a1, but horizon=4 at a0"),
        ({}, {"real_time": True}, "real_time=True at a1"),
        ({"dt": 0.1}, {"dt": 0.2}, r"a\d: dt is 0.\d, but 0.\d at a\d"),
        ({"coupling": {"y": u <= 1}}, {"coupling": {"y": u == 1}}, "'y' is ≤ at a0, but = at a1"),
        (
            {"coupling": {"y": u <= 1}},
            {"coupling": {"y": [u <= 1, x <= 1]}},
            r"coupling\['y'\] has",
        ),
        ({}, {"p": other}, "a1: the model has parameters, so control needs their values as p"),
    ],
)
async def test_models_that_do_not_fit_together_are_refused_at_every_agent(first, second, cause):
    async with agents(2) as swarm:
        errors = await sample([integrator(**first), integrator(**second)], swarm, [0, 0])
    for error in errors:
        with pytest.raises(InputError, match=cause):
            raise error


@pytest.mark.parametrize(
    ("state", "cause"),
    [([1, 2], "a0: state has 2 values, but x has 1"), (np.inf, r"a0: state\[0\] is infinite")],
)
async def test_a_bad_state_is_refused(state, cause):
    async with agents(1) as (agent,):
        with pytest.raises(InputError, match=cause):
            await integrator().control(agent, state)


@pytest.mark.parametrize(
    "cost", [casadi.sqrt(x - 1), casadi.if_else(x > 1, x**2, np.nan), casadi.if_else(x > 1, x, 0)]
)
def test_a_model_may_be_undefined_at_zero_or_have_a_comparison_inside(cost):
    integrator(cost=cost, g=cost, ubg=5)


@pytest.mark.parametrize(
    ("first", "second", "warnings"),
    [
        ({"g": x - 1}, {}, ["g has neither lbg nor ubg, so it limits nothing."]),
        ({"g": x - 1, "ubg": np.inf}, {}, []),
        (
            {"coupling": {"supply": u <= 1}},
            {"coupling": {"Supply": u <= 1}},
            ["Only a0 uses the coupling 'supply'.", "Only a1 uses the coupling 'Supply'."],
        ),
        ({"coupling": {"supply": u <= 1}}, {"coupling": {"supply": u <= 1}}, []),
    ],
)
async def test_a_limit_that_may_be_a_slip_gets_one_warning(first, second, warnings, caplog):
    controllers = [integrator(**first), integrator(**second)]
    async with agents(2) as swarm:
        for step in range(3):
            await plans_of(controllers, swarm, [0, 0], step=step)
        assert len(caplog.messages) == len(warnings)
        assert all(map(str.startswith, sorted(caplog.messages), warnings))


def test_without_casadi_only_its_use_is_refused():
    code = "import sys; sys.modules['casadi'] = None\nfrom dcg_net.apps import *\n"
    code += "MPC(x=0, u=0, horizon=1)"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=False)
    assert "line 3" in done.stderr
    assert "pip install 'dcg-net[casadi]'" in done.stderr


async def test_the_state_in_the_agents_place_is_refused():
    async with agents(1) as (agent,):
        with pytest.raises(InputError, match="must be an Agent, not a float"):
            await integrator().control(1.0, agent)


async def test_an_option_that_only_one_gives_is_set_against_the_defaults():
    async with agents(2) as swarm:
        calls = integrator().control(swarm[0], 1), integrator().control(swarm[1], 1, relay="all")
        for error in await outcomes(calls):
            assert "the defaults at a0" in str(error)


async def test_controllers_that_share_nothing_leave_without_a_warning(caplog):
    async with agents(2) as swarm:
        await plans_of([integrator(), integrator()], swarm, [1, 1])
    assert not caplog.messages


@pytest.mark.parametrize(("relay", "warnings"), [(0, 3), ("all", 0)])
async def test_controllers_on_a_cycle_each_mention_the_relay_once(relay, warnings, caplog):
    controllers = [
        integrator(
            next=x + u + other,
            horizon=10,
            publishes={f"x{k}": x},
            reads={f"x{(k + 1) % 3}": other},
        )
        for k in range(3)
    ]
    async with agents(3) as swarm:
        for _ in range(2):
            await plans_of(controllers, swarm, [1, 2, 3], relay=relay)
    assert sum('relay="all"' in message for message in caplog.messages) == warnings
