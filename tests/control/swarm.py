"""Controllers on agents that are linked over loopback."""

from contextlib import AsyncExitStack, asynccontextmanager

import casadi

from dcg_net import Agent
from dcg_net.apps import MPC
from tests.agent.calls import outcomes

x, u, other = casadi.SX.sym("x"), casadi.SX.sym("u"), casadi.SX.sym("other")


@asynccontextmanager
async def agents(count):
    async with AsyncExitStack() as stack:
        swarm = []
        for k in range(count):
            agent = Agent(f"a{k}", count, join=[first.address for first in swarm[:1]])
            swarm.append(await stack.enter_async_context(agent))
        yield swarm


async def sample(controllers, swarm, states, **arguments):
    """Each agent's plan, or its error."""
    calls = zip(controllers, swarm, states, strict=False)
    return await outcomes(mpc.control(agent, state, **arguments) for mpc, agent, state in calls)


async def plans_of(controllers, swarm, states, **arguments):
    plans = await sample(controllers, swarm, states, **arguments)
    for error in (plan for plan in plans if isinstance(plan, Exception)):
        raise error
    return plans


def integrator(**more):
    usual = {"x": x, "u": u, "next": x + u, "cost": x**2 + u**2, "horizon": 4}
    return MPC(**usual | more)


def followers(real_time, **more):
    """Three integrators, each of which keeps near the one before it."""
    return [
        integrator(
            cost=x**2 + u**2 + bool(k) * (x - other) ** 2,
            publishes={f"x{k}": x},
            reads={f"x{k - 1}": other} if k else {},
            real_time=real_time,
            **{"lbu": -0.3, "ubu": 0.3} | more,
        )
        for k in range(3)
    ]


def solved(opti):
    options = {"print_level": 0, "sb": "yes", "tol": 1e-11, "bound_relax_factor": 0}
    opti.solver("ipopt", {"print_time": False, "expand": True}, options)
    return opti.solve()
