"""The pendulums' real-time iteration by consensus ADMM, as a rival on the same daemons.

Each sample has the Gauss-Newton QP that `MPC` solves, and a fixed number of iterations with no stop
test. OSQP solves the local QPs. The plan, the prices and OSQP's duals are all shifted. The first
sample is solved beforehand, and ρ and the number of iterations are found beforehand too.
"""

from collections.abc import Awaitable, Callable
from functools import partial
from typing import Any, NamedTuple

import casadi
import numpy as np
import osqp
from scipy import sparse

from bench.plants import Pendulums
from bench.sampling import Log, closed_loop, on_daemons, simulate
from dcg_net import Agent
from dcg_net.agent.api import Caller
from dcg_net.agent.jobs.work import Work

RHOS, ITERATIONS = (1, 3, 10, 30, 100, 300, 1000), (1, 2, 3, 4, 6, 8, 12, 16, 24, 32)
LOCAL_TOLERANCE = 1e-3
"""OSQP's default."""
FIRST_QPS, FIRST_ITERATIONS = 10, 10
"""Enough for the first sample to settle."""


class Cart:
    """One cart's side of ADMM. `start` is another's `memory`."""

    def __init__(self, plant: Pendulums, part: dict[str, Any], rho: float, start: Any = ()) -> None:
        model, N, self._rho = casadi.Function.deserialize(part["model"]), plant.horizon, rho
        self._where = np.concatenate([at for _, at in part["shared"]])
        self.indices = np.concatenate([N * j + np.arange(N) for j, _ in part["shared"]])
        self._holders = 3 - np.isin(self.indices // N, (0, plant.agents - 1))
        w, state = model.sx_in()
        cost, rows = model(w, state)
        J, size = casadi.jacobian(rows, w), state.numel()
        A = casadi.vertcat(J, casadi.SX.eye(w.numel())[:N, :])
        linearized = casadi.Function("qp", [w, state], [A, casadi.densify(J @ w - rows)])
        self._w, self._state = np.array(part["guess"]), plant.first[0].copy()
        self._slopes, self._sides = np.zeros(A.nnz()), np.zeros(rows.numel())
        self._buffer, self._linearize = linearized.buffer()  # a plain call takes longer than OSQP
        for k, (given, result) in enumerate([(self._w, self._slopes), (self._state, self._sides)]):
            self._buffer.set_arg(k, memoryview(given))
            self._buffer.set_res(k, memoryview(result))

        self._most, self._duals = np.full(N, part["limit"]), np.zeros(A.size1())
        self._mean, self._price = self._w[self._where], np.zeros(self._where.size)
        for own, given in zip(self.memory, start, strict=False):
            own[:] = given
        self._next_shared = _next_stage(*[(N, 1)] * len(part["shared"]))
        self._next_w = _next_stage((N, 1), (N + 1, size), *[(N, 1)] * (len(part["shared"]) - 1))
        self._next_row = _next_stage((N + 1, size), (N, 1))

        penalty = sparse.diags_array(float(rho) * np.isin(np.arange(w.numel()), self._where))
        P = sparse.csc_matrix(casadi.evalf(casadi.hessian(cost, w)[0]).sparse() + penalty)
        self._q, self._local = np.zeros(w.numel()), osqp.OSQP()
        options = {"eps_abs": LOCAL_TOLERANCE, "eps_rel": LOCAL_TOLERANCE, "check_termination": 5}
        first = linearized(self._w, self._state)[0].sparse()
        self._local.setup(P, self._q, first, *self._limits(), verbose=False, **options)

    @property
    def memory(self) -> list[np.ndarray]:
        return [self._w, self._duals, self._mean, self._price]

    @property
    def force(self) -> np.ndarray:
        return np.clip(self._w[:1], -self._most[0], self._most[0])

    def begin(self, state: np.ndarray, shift: bool) -> None:
        """Set up a sample's QP."""
        if shift:
            orders = self._next_w, self._next_row, self._next_shared, self._next_shared
            for values, order in zip(self.memory, orders, strict=True):
                values[:] = values[order]
        self._state[:] = state
        self._linearize()
        lower, upper = self._limits()
        self._local.update(Ax=self._slopes, l=lower, u=upper)
        self._local.warm_start(self._w, self._duals)

    def propose(self) -> np.ndarray:
        """Solve the local QP, and return its values at `indices`."""
        self._q[self._where] = self._price - self._rho * self._mean
        self._local.update(q=self._q)
        answer = self._local.solve(raise_error=False)
        self._w[:], self._duals[:] = answer.x, answer.y
        return self._w[self._where]

    def settle(self, total: np.ndarray) -> None:
        """Take the sum of all holders' proposals."""
        self._mean[:] = total / self._holders
        self._price += self._rho * (self._w[self._where] - self._mean)

    def _limits(self) -> tuple[np.ndarray, np.ndarray]:
        return np.append(self._sides, -self._most), np.append(self._sides, self._most)


def _next_stage(*shapes: tuple[int, int]) -> np.ndarray:
    """The order that shifts tables of stages and entries, which lie one after the other."""
    orders, start = [], 0
    for stages, width in shapes:
        table = start + np.arange(stages * width).reshape(stages, width)
        orders, start = [*orders, table[1:].ravel(), table[-1]], start + table.size
    return np.concatenate(orders)


class Tuning(NamedTuple):
    rho: float
    iterations: int
    starts: list[Any]
    """Each cart's memory after the first sample."""


def _in_one_process(carts: list[Cart], iterations: int, sample: int, states: np.ndarray) -> Any:
    for cart, state in zip(carts, states, strict=True):
        cart.begin(state, shift=sample > 0)
    indices = np.concatenate([cart.indices for cart in carts])
    for _ in range(iterations):
        total = np.bincount(indices, np.concatenate([cart.propose() for cart in carts]))
        for cart in carts:
            cart.settle(total[cart.indices])
    return np.array([cart.force for cart in carts])


def tune(plant: Pendulums, optimum: float, excess: float) -> Tuning | None:
    """The fewest iterations that keep the closed-loop cost within `excess`, with their best ρ."""
    parts, simulation, starts = list(map(plant.part, range(plant.agents))), plant.simulation(), {}
    for rho in RHOS:
        carts = [Cart(plant, part, rho) for part in parts]
        for _ in range(FIRST_QPS):
            _in_one_process(carts, FIRST_ITERATIONS, 0, plant.first)
        starts[rho] = [cart.memory for cart in carts]

    def miss(iterations: int, rho: float) -> float:
        carts = [Cart(plant, p, rho, start) for p, start in zip(parts, starts[rho], strict=True)]
        log = simulate(simulation, partial(_in_one_process, carts, iterations))
        return np.nan_to_num(abs(plant.closed_loop_cost(**log) / optimum - 1), nan=np.inf)

    for iterations in ITERATIONS:
        least, rho = min((miss(iterations, rho), rho) for rho in RHOS)
        if least <= excess:
            return Tuning(rho, iterations, starts[rho])
    return None


class Iterations(Work[None]):
    """A sample's iterations. As one job, each costs only an exchange between neighbors."""

    terms, digest = "iterations", b""

    def __init__(self, cart: Cart, count: int) -> None:
        self.indices, self._cart, self._count = cart.indices, cart, count

    async def run(self, share: Callable[[np.ndarray], Awaitable[np.ndarray]]) -> None:
        for _ in range(self._count):
            self._cart.settle(await share(self._cart.propose()))

    async def perform(self, net: Any, *_: Any) -> None:
        async def share(values: np.ndarray) -> np.ndarray:
            await net.exchange(values)
            return values

        await self.run(share)


async def admm_agent(
    agent: Agent, i: int, simulation: list[Any], rho: float, count: int, start: Any, one_job: bool
) -> Log:
    plant = Pendulums()
    cart = Cart(plant, plant.part(i), rho, start)
    await agent.share(cart.indices, np.zeros(cart.indices.size))  # to bring the links up

    async def control(sample: int, state: np.ndarray) -> np.ndarray:
        cart.begin(state, shift=sample > 0)
        work = Iterations(cart, count)
        if one_job:
            await Caller(agent, None, None).do(work)
        else:
            await work.run(partial(agent.share, cart.indices))
        return cart.force

    return await closed_loop(agent, i, simulation, control)


def by_admm(plant: Pendulums, tuning: Tuning, one_job: bool) -> Log:
    common = {"rho": tuning.rho, "count": tuning.iterations, "one_job": one_job}
    each = [common | {"start": start} for start in tuning.starts]
    return on_daemons(admm_agent, plant.simulation(), each)
