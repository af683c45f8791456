"""The three plants of the part `control`: each agent's controller, and the plant as a whole.

In an expression, `states`, `inputs` and `parameters` have a column for each agent. Arrays of
numbers have a row for each.
"""

from collections.abc import Callable
from typing import Any

import casadi
import numpy as np
import pendulums
import robots
from households import LOSS

from bench.sampling import Simulation
from dcg_net.apps import MPC
from dcg_net.apps.households import FEEDER, HOURS, POWER, PRICE, WEAR, households


def runge_kutta(rate: Callable[[Any], Any], x: Any, dt: float) -> Any:
    k1 = rate(x)
    k2 = rate(x + dt / 2 * k1)
    k3 = rate(x + dt / 2 * k2)
    return x + dt / 6 * (k1 + 2 * k2 + 2 * k3 + rate(x + dt * k3))


class Plant:
    agents: int
    horizon: int
    samples: int
    input_limits: np.ndarray
    """Of one agent's inputs, in either direction."""
    first: np.ndarray
    disturbances: np.ndarray
    """What is added to the states after each sample."""
    soft = 0.0

    def controller(self, i: int, real_time: bool) -> MPC:
        raise NotImplementedError

    def following(self, i: int, states: Any, u: Any) -> Any:
        """Agent i's state one sample later."""
        raise NotImplementedError

    def cost(self, x: Any, u: Any, p: Any) -> Any:
        raise NotImplementedError

    def final_cost(self, x: Any, p: Any) -> Any:
        return 0

    def parameters(self, sample: int) -> np.ndarray:
        """By stage, agent and entry."""
        return np.zeros((self.horizon + 1, self.agents, 0))

    def arguments(self, i: int, sample: int) -> dict[str, Any]:
        """Those of `MPC.control`."""
        p = self.parameters(sample)[:, i]
        return {"p": p} if p.size else {}

    def state_limits(self) -> np.ndarray:
        """The lower and the upper, by stage from 1 on, agent and entry."""
        return np.multiply.outer([-np.inf, np.inf], np.ones((self.horizon, *self.first.shape)))

    def margins(self, states: Any) -> list[Any]:
        """Each costs `soft` for a unit below zero."""
        return []

    def reserves(self, inputs: Any, parameters: Any) -> list[Any]:
        """None may be below zero."""
        return []

    def step(self) -> Any:
        """The function from all states and inputs to the next states."""
        states = casadi.SX.sym("x", *self.first.T.shape)
        inputs = casadi.SX.sym("u", self.input_limits.size, self.agents)
        following = (self.following(i, states, inputs[:, i]) for i in range(self.agents))
        return casadi.Function("step", [states, inputs], [casadi.horzcat(*following)])

    def simulation(self) -> Simulation:
        return Simulation(self.step().serialize(), self.first.tolist(), self.disturbances.tolist())

    def closed_loop_cost(self, states: np.ndarray, inputs: np.ndarray) -> float:
        return sum(
            float(self.cost(*map(casadi.DM, own)))
            for sample in range(self.samples)
            for own in zip(states[sample], inputs[sample], self.parameters(sample)[0], strict=True)
        )


class Pendulums(Plant):
    agents, horizon, samples = 5, pendulums.HORIZON, pendulums.SAMPLES
    input_limits = np.array([pendulums.MAX_FORCE])

    def __init__(self) -> None:
        carts, later = range(self.agents), range(1, self.samples + 1)
        self.first = np.array([pendulums.first_state(i) for i in carts])
        pushes = [[pendulums.push(i, self.agents, sample) for i in carts] for sample in later]
        self.disturbances = np.array(pushes)

    def controller(self, i: int, real_time: bool) -> MPC:
        return pendulums.controller(i, self.agents, real_time)

    def following(self, i: int, states: Any, u: Any) -> Any:
        others = [states[0, j] for j in pendulums.neighbors(i, self.agents)]
        return runge_kutta(lambda x: pendulums.rate(x, u, others), states[:, i], pendulums.DT)

    def cost(self, x: Any, u: Any, p: Any) -> Any:
        return casadi.dot(pendulums.Q, x**2) + pendulums.R * u**2

    def final_cost(self, x: Any, p: Any) -> Any:
        return 10 * casadi.dot(pendulums.Q, x**2)

    def part(self, i: int) -> dict[str, Any]:
        """One cart's NLP by multiple shooting, for the solvers that have no `MPC`.

        `model` gives the cost and the rows, which must be zero, from the variables and the state.
        The variables are the forces, the states, and the neighbors' positions, each by stage.
        """
        N, size, others = self.horizon, self.first.shape[1], pendulums.neighbors(i, self.agents)
        u, x = casadi.SX.sym("u", 1, N), casadi.SX.sym("x", size, N + 1)
        read, state = casadi.SX.sym("read", N, len(others)), casadi.SX.sym("state", size)
        rows, cost = [x[:, 0] - state], self.final_cost(x[:, N], None)
        for k in range(N):
            states = casadi.SX(size, self.agents)
            states[:, i], states[0, others] = x[:, k], read[k, :]
            rows.append(x[:, k + 1] - self.following(i, states, u[k]))
            cost += self.cost(x[:, k], u[k], None)
        w, stages = casadi.veccat(u, x, read), np.arange(N)
        shared = {i: N + size * stages}
        shared |= {j: N + x.numel() + N * k + stages for k, j in enumerate(others)}
        guess = np.r_[np.zeros(N), np.tile(self.first[i], N + 1), self.first[others, 0].repeat(N)]
        return {
            "model": casadi.Function("cart", [w, state], [cost, casadi.vertcat(*rows)]).serialize(),
            "guess": guess.tolist(),
            "limit": pendulums.MAX_FORCE,
            "horizon": N,
            "shared": [[j, at.tolist()] for j, at in shared.items()],
        }


class Robots(Plant):
    agents, horizon, samples = 4, robots.HORIZON, robots.SAMPLES
    input_limits, soft = robots.LIMITS, robots.PRICE

    def __init__(self) -> None:
        self.first = np.array([robots.first_state(i, self.agents) for i in range(self.agents)])
        shape, generators = (self.samples, 3), map(np.random.default_rng, range(self.agents))
        self.disturbances = np.stack([g.normal(0, robots.NOISE, shape) for g in generators], 1)

    def controller(self, i: int, real_time: bool) -> MPC:
        return robots.controller(i, real_time)

    def following(self, i: int, states: Any, u: Any) -> Any:
        return runge_kutta(lambda x: robots.rate(x, u), states[:, i], robots.DT)

    def cost(self, x: Any, u: Any, p: Any) -> Any:
        return self.final_cost(x, p) + robots.EFFORT * casadi.sumsqr(u)

    def final_cost(self, x: Any, p: Any) -> Any:
        return casadi.sumsqr(x[:2] - p)

    def parameters(self, sample: int) -> np.ndarray:
        return np.tile(-self.first[:, :2], (self.horizon + 1, 1, 1))

    def arguments(self, i: int, sample: int) -> dict[str, Any]:
        return super().arguments(i, sample) | {"relay": "all"}

    def margins(self, states: Any) -> list[Any]:
        gaps = (states[:2, i] - states[:2, j] for i in range(self.agents) for j in range(i))
        return [casadi.sumsqr(gap) - robots.DISTANCE**2 for gap in gaps]


class Households(Plant):
    """Each plans a day ahead, to end at least half full. p is the price and the load."""

    agents, horizon, samples = 10, HOURS, HOURS // 2
    input_limits = np.array([POWER])
    NOISE = 0.02
    """Of a battery's energy, in kWh an hour."""

    def __init__(self) -> None:
        self._homes = list(households(self.agents).values())
        self.first = np.array([[home.capacity / 2] for home in self._homes])
        shape = self.samples, self.agents, 1
        self.disturbances = np.random.default_rng(0).normal(0, self.NOISE, shape)

    def controller(self, i: int, real_time: bool) -> MPC:
        x, u, p = casadi.SX.sym("energy"), casadi.SX.sym("power"), casadi.SX.sym("p", 2)
        lower, upper = self.state_limits()[:, :, i]
        return MPC(
            x=x,
            u=u,
            p=p,
            next=self.following(0, x, u),
            horizon=self.horizon,
            cost=self.cost(x, u, p),
            lbu=-POWER,
            ubu=POWER,
            lbx=lower,
            ubx=upper,
            coupling={"feeder": u + p[1] <= FEEDER},
            real_time=real_time,
        )

    def following(self, i: int, states: Any, u: Any) -> Any:
        return states[:, i] + u - LOSS * u**2

    def cost(self, x: Any, u: Any, p: Any) -> Any:
        return p[0] * (u + p[1]) + WEAR * u**2

    def parameters(self, sample: int) -> np.ndarray:
        day = np.array([[PRICE, home.load] for home in self._homes]).transpose(2, 0, 1)
        return day[(sample + np.arange(self.horizon + 1)) % HOURS]

    def state_limits(self) -> np.ndarray:
        return np.array([home.bounds for home in self._homes]).transpose(1, 2, 0)[
            :, HOURS:, :, None
        ]

    def reserves(self, inputs: Any, parameters: Any) -> list[Any]:
        return [casadi.sum2(FEEDER - inputs - parameters[1, :])]


PLANTS: dict[str, type[Plant]] = {
    "pendulums": Pendulums,
    "robots": Robots,
    "households": Households,
}
