"""Sensor fusion on one agent: min Σ ½‖yᵢ − Mᵢθᵢ‖² with θᵢ = θⱼ on every edge.

A round solves the paper's Schur system for a step from the present (θ, λ), and one round is
enough when every sensor could estimate θ alone. A sensor that could not adds a small proximal
term, which makes the step slightly short. Further rounds remove that, and any other error.
"""

import dataclasses
import math
import time
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np
from scipy.linalg import norm, solve_triangular

from dcg_net.agent.api import Agent
from dcg_net.agent.counted import always_counted
from dcg_net.agent.embedded import Caller, whole_call
from dcg_net.apps.sensing.information import Information, pool
from dcg_net.apps.sensing.network import Coupling, Network
from dcg_net.errors import InputError
from dcg_net.net.codec import Portable
from dcg_net.problem.block import Block
from dcg_net.solvers.options import SolverKeywords, SolverOptions
from dcg_net.solvers.result import Result, Status, with_startup
from dcg_net.values.arrays import Matrix, Vector, as_dense, as_matrix, as_vector
from dcg_net.values.checked import checked
from dcg_net.values.names import listing

_BLIND = 1e-4
"""A sensor needs the proximal term if some singular value of its M is below this, relative to the
average sensor. Its block would otherwise have a condition number over 1e8."""

_PROXIMAL = 2e-5
"""The term's weight, relative to the average sensor. A round cuts the error by this factor, and
the Schur system's condition number grows with its inverse."""

_WORTH_REFINING = ("converged", "stagnated")


@dataclass(frozen=True, eq=False)
class Estimate(Portable):
    """What `fuse` returns.

    Attributes
    ----------
    theta : ndarray
        The estimate θ, which is the same at every sensor.
    error : float
        Its distance ‖θ − θ*‖₂ from the least-squares estimate θ* of all measurements.
    rounds : int
        How many Schur systems were solved.
    result : Result
        All those solves together. Its status also covers θ, and its `x` holds the multipliers.
    """

    theta: Vector
    error: float
    rounds: int
    result: Result

    @property
    def converged(self) -> bool:
        """Whether the last solve converged, and ‖θ − θ*‖₂ ≤ max(rtol·‖θ‖₂, atol)."""
        return self.result.converged


@always_counted
async def fuse(
    agent: Agent,
    M: Any,
    y: Any,
    edges: Iterable[Iterable[str]],
    *,
    x0: Any = None,
    step: int | None = None,
    deadline: float | None = None,
    **options: Unpack[SolverKeywords],
) -> Estimate:
    """Estimate θ from this sensor's y = Mθ + noise, together with all the other sensors.

    Parameters
    ----------
    agent : Agent
        A running agent, whose name is this sensor's in `edges`.
    M : array_like
        A row for each measurement, and a column for each parameter. It may have fewer rows than
        columns, as long as all sensors together determine θ.
    y : array_like
        This sensor's measurements.
    edges : iterable of pairs of str
        The whole topology, as pairs of agents' names.
    x0 : array_like, optional
        A starting θ, or all the multipliers. It must be the same at all sensors.
    step : int, optional
        The loop's step, which never decreases. Calls pair only within one step.
    deadline : float, optional
        Seconds from the call. The earliest of the agents' deadlines holds for all.
    **options
        The solver options of `SolverKeywords`, such as `rtol` and `relay`.

    Returns
    -------
    Estimate
        The least-squares estimate from all measurements. Check `converged`.

    Raises
    ------
    InputError
        If the input is unusable, here or at another agent.
    SwarmError
        If an agent is lost or does not come. A `StepMissed` if the call is too late for its step.

    Examples
    --------
    >>> estimate = await fuse(agent, M, y, edges=[("north", "south")])
    """
    with whole_call(agent, "fuse", step, deadline) as caller:
        return await _fuse(caller, M, y, edges, x0, options)


async def _fuse(
    agent: Caller, M: Any, y: Any, edges: Iterable[Iterable[str]], x0: Any, options: SolverKeywords
) -> Estimate:
    began = time.perf_counter()
    settings = checked(SolverOptions, options)
    M, y = as_dense(as_matrix(M, f"{agent.name}: M")), as_vector(y, f"{agent.name}: y")
    n = M.shape[1]
    if len(M) != y.size or n == 0:
        raise InputError(
            f"{agent.name}: M is {len(M)} × {n} and y has {y.size} entries. "
            "Give one row for each measurement, and one column for each parameter."
        )
    network = Network([agent.name], edges)
    await _agree(agent, network, n)
    information = await pool(agent, M, y, len(network.sensors))
    sensor = _Sensor(M, y, network.coupling(agent.name, n), information, agent.name)
    theta, start = _start(x0, n, len(network.edges) * n, sensor.block)
    theta = await agent.sum(theta) / information.sensors
    multipliers = np.zeros(sensor.block.indices.size)
    rtol, atol = settings.rtol, settings.atol
    budget = settings.iteration_limit(len(network.edges) * n)
    solves: list[Result] = []
    error = await information.error(agent, M, y, theta)
    previous = math.inf

    while True:
        # A start that is already right needs no step, and the solver says so for s = 0.
        settled = not solves and x0 is not None and information.accepts(theta, error, rtol, atol)
        block = sensor.block
        if not settled:
            block = block.with_rhs(-sensor.A @ sensor.step(theta, multipliers))
        solves.append(await agent.solve(block, x0=start, **options | {"max_iterations": budget}))
        last = solves[-1]
        budget -= last.iterations
        multipliers = multipliers + last.x
        if not settled:
            step = await agent.sum(sensor.step(theta, multipliers))
            theta = theta + sensor.T @ step / information.sensors
            error = await information.error(agent, M, y, theta)

        size, status, message = float(norm(information.units * error)), last.status, last.message
        if information.accepts(theta, error, rtol, atol) or status not in _WORTH_REFINING:
            break
        if not size < previous / 2:
            status = "stagnated"
            message = (
                f"θ stays {norm(error):.2g} away from the least-squares estimate, because "
                "rounding allows no better on these data: raise --rtol, or add measurements."
            )
            break
        # The next right-hand side is as small as the error, and may start below atol.
        previous, start = size, None
        options = options | {"rtol": settings.rtol or 1e-8, "atol": 0.0}

    result = _total(solves, multipliers, status, message, time.perf_counter() - began)
    return Estimate(theta, float(norm(error)), len(solves), result)


class _Sensor:
    """One QR factorization, in the variables θ = Tφ, for the block and for every step."""

    def __init__(
        self, M: Matrix, y: Vector, coupling: Coupling, information: Information, name: str
    ) -> None:
        self._M, self._y, self.A = M, y, coupling.A
        W = information.W
        self.T = np.eye(len(W)) if information.well_scaled else W
        rows = M @ self.T
        if len(M) < len(W) or np.linalg.svd(M @ W, compute_uv=False)[-1] < _BLIND:
            average = np.linalg.inv(W) if information.well_scaled else np.eye(len(W))
            rows = np.vstack([rows, math.sqrt(_PROXIMAL) * average])
        Q, self._R = np.linalg.qr(rows)
        self._Q = Q[: len(M)]
        self.block = Block(
            coupling.indices, coupling.schur(self._R), np.zeros(len(self.A)), name=name
        )

    def step(self, theta: Vector, multipliers: Vector) -> Vector:
        """(MᵀM)⁻¹(Mᵀ(y − Mθ) + Aᵀλ), which takes this sensor from θ to its own θᵢ."""
        pull = solve_triangular(self._R, self.A.T @ multipliers, trans="T")
        misfit = self._Q.T @ (self._y - self._M @ theta)
        return np.asarray(solve_triangular(self._R, misfit + pull))


async def _agree(agent: Caller, network: Network, n: int) -> None:
    """Make sure that all sensors have the same topology and the same number of parameters."""
    checksum, count = network.checksum(), len(network.sensors)
    present, checksums, total, squares = await agent.sum([1, checksum, n, n * n])
    if checksums != present * checksum:
        raise InputError("The sensors have different topologies. Give them all the same one.")
    if present != count:
        raise InputError(
            f"The topology has {count} sensors but the swarm has {present:.0f} agents. "
            "Run one agent for each sensor."
        )
    if total * total != count * squares:
        sizes = await agent.sum([n * (name == agent.name) for name in network.sensors])
        usual = np.bincount(sizes.astype(int)).argmax()
        odd = [
            f"{a} has {k:.0f}" for a, k in zip(network.sensors, sizes, strict=True) if k != usual
        ]
        raise InputError(
            f"M has {usual} columns at the other sensors, but {listing(odd)}. "
            "Give every sensor one column for each parameter."
        )


def _start(x0: Any, n: int, unknowns: int, block: Block) -> tuple[Vector, Vector | None]:
    """The starting θ, and this sensor's part of the starting multipliers."""
    given = np.zeros(n) if x0 is None else as_vector(x0, "x0")
    if given.size == n:
        return given, None
    if given.size == unknowns:
        return np.zeros(n), given[block.indices]
    raise InputError(
        f"x0 has {given.size} entries. Give the {n} of θ, or all {unknowns} multipliers."
    )


def _total(
    solves: list[Result], multipliers: Vector, status: Status, message: str, elapsed: float
) -> Result:
    last, iterations = solves[-1], sum(solve.iterations for solve in solves)
    if status == "converged" and len(solves) > 1:
        message = f"Converged in {iterations} iterations, over {len(solves)} rounds."
    elif status == "max_iterations" and len(solves) > 1:
        message = f"Stopped at the limit of {iterations} iterations; raise --max-iterations."
    seconds = {key: sum(solve.seconds[key] for solve in solves) for key in last.seconds}
    return dataclasses.replace(
        last,
        x=multipliers,
        status=status,
        message=message,
        iterations=iterations,
        history=solves[0].history[:1] + [r for solve in solves for r in solve.history[1:]],
        seconds=with_startup(seconds, elapsed),
        traffic={key: sum(solve.traffic[key] for solve in solves) for key in last.traffic},
        recoveries=sum(solve.recoveries for solve in solves),
    )
