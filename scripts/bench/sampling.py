"""A closed loop with timed samples. This file runs on today's code and on the release's.

All daemons are on one machine, and so share a clock. They begin a sample at an instant that they
have agreed on, and it lasts until the last of them has its input. Between samples each simulates
the whole plant, which is not timed.
"""

import time
from collections.abc import Awaitable, Callable
from functools import partial
from typing import Any, NamedTuple

import casadi
import numpy as np

from bench.workloads import measured
from dcg_net import Agent, launch
from dcg_net.apps import NLP, solve_nlp

LEAD = 2
"""A sample begins so many times a sum's duration after the last agent is ready, so that all have
heard when."""
PROBES = 5
"""The sums that are timed for this. They also bring the links up."""

Log = dict[str, Any]
"""`states` and `inputs` by sample and agent, and each sample's `seconds` and `sweeps`."""


class Simulation(NamedTuple):
    """A plant as plain data, which a release can take without today's examples."""

    step: str
    """A serialized CasADi function."""
    first: list[Any]
    disturbances: list[Any]


def simulate(simulation: Simulation, control: Callable[[int, Any], Any]) -> Log:
    """The closed loop in this process. `control` takes the sample and all states."""
    step, states, inputs = casadi.Function.deserialize(simulation.step), [simulation.first], []
    for sample, disturbance in enumerate(simulation.disturbances):
        now = np.array(states[-1])
        inputs.append(control(sample, now))
        states.append(step(now.T, inputs[-1].T).full().T + disturbance)
    return {"states": np.array(states), "inputs": np.array(inputs)}


async def closed_loop(
    agent: Agent, i: int, simulation: list[Any], control: Callable[[int, Any], Awaitable[Any]]
) -> Log:
    """The closed loop in a daemon. `control` takes the sample and agent i's state."""
    serialized, first, disturbances = simulation
    step, own = casadi.Function.deserialize(serialized), np.eye(len(first))[i]
    states, inputs, seconds, sweeps = [np.array(first)], [], [], []

    async def gathered(*values: float) -> Any:
        return await agent.sum(np.outer(own, values))

    durations = [(await measured(agent, partial(gathered, 0)))[1]["seconds"] for _ in range(PROBES)]
    lead = LEAD * (await gathered(np.median(durations))).max()
    for sample, disturbance in enumerate(disturbances):
        start = (await gathered(time.perf_counter())).max() + lead
        time.sleep(max(start - time.perf_counter(), 0))  # noqa: ASYNC251 (asyncio's is coarser)
        began = time.perf_counter()
        u, used = await measured(agent, partial(control, sample, states[-1][i]))
        rows = await gathered(began, time.perf_counter(), used["sweeps"], *u)
        seconds.append(float(rows[:, 1].max() - rows[:, 0].min()))
        sweeps.append(float(rows[:, 2].max()))
        inputs.append(rows[:, 3:])
        states.append(step(states[-1].T, inputs[-1].T).full().T + disturbance)
    arrays = {"states": np.array(states).tolist(), "inputs": np.array(inputs).tolist()}
    return arrays | {"seconds": seconds, "sweeps": sweeps}


def on_daemons(program: Callable[..., Any], simulation: Any, each: list[dict[str, Any]]) -> Log:
    """Run `program`, which ends in `closed_loop`, with each agent's further arguments."""
    common = {"simulation": list(simulation)}
    arguments = {f"agent{i}": {"i": i} | common | own for i, own in enumerate(each)}
    return launch(program, arguments)["agent0"]


async def nlp_agent(agent: Agent, i: int, simulation: list[Any], part: dict[str, Any]) -> Log:
    """MPC as the release's users write it: `solve_nlp`, started from the last solution."""
    model = casadi.Function.deserialize(part["model"])
    w, state = model.sx_in()
    cost, rows = model(w, state)
    limits = np.where(np.arange(w.numel()) < part["horizon"], part["limit"], np.inf)
    nlp = NLP.from_casadi(
        {"x": w, "p": state, "f": cost, "g": rows},
        x0=part["guess"],
        p=np.zeros(state.numel()),
        lbx=-limits,
        ubx=limits,
        shared={f"cart {j}": at for j, at in part["shared"]},
    )
    solution = None

    async def control(sample: int, measurement: Any) -> Any:
        nonlocal solution
        solution = await solve_nlp(agent, nlp.with_parameters(measurement), start=solution)
        if not solution.converged:
            raise RuntimeError(solution.message)
        return solution.x[:1]

    return await closed_loop(agent, i, simulation, control)


def through_solve_nlp(simulation: list[Any], parts: list[dict[str, Any]]) -> Log:
    return on_daemons(nlp_agent, simulation, [{"part": part} for part in parts])
