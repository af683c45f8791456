"""Whether a point solves the user's problem. Nothing here knows how the point was found.

Each row of the KKT conditions is held against the size of its own terms, so that the user's units
do not matter, and a huge entry in one row excuses nothing in another. Two kinds of row need more:

- Its terms may all vanish at the solution. So its size is at least a fraction of its *unit*,
  which is what the least constant in the problem comes to in that row.
- Its terms may be huge and cancel, as when x has run off along a flat direction, or multipliers of
  dependent rows have. So terms count in full only up to a multiple of the usual constant.
"""

from typing import Any, NamedTuple

import numpy as np

from dcg_net.optimize.communicator import Communicator
from dcg_net.optimize.formulation.problem import Point, Problem
from dcg_net.optimize.problems.part import Slopes, Values
from dcg_net.solvers.stopping import EPSILON
from dcg_net.values.arrays import ROUNDING, Matrix, Vector

FLOOR = 1e-2
"""The least size of a row, in its small unit."""

OWN_FLOOR = 1e-6
"""The same for a row whose own constant says how large it is."""

NOISE = 1e-12
"""A constant this small may be a zero that was computed, and says nothing of its row's size."""

CAP = 1e4
"""The most that terms count in full, in the usual unit. Beyond it only their rounding counts."""

RUNAWAY = 1e6
"""Beyond so many times the large unit, not even that does."""


class Terms(NamedTuple):
    """The sums of the magnitudes of what is added up in each row."""

    x: Vector
    rows: Vector
    gradient: Vector
    jacobian: Matrix
    cost: float
    linear: Vector
    """The gradient's constant, with its sign."""
    excused: Vector | None = None
    """So much of each variable's stationarity may be noise. Given by all agents or by none."""


class Units(NamedTuple):
    """What the least, the usual and the largest constant of the problem come to, in three rows."""

    own: Matrix
    """For the variables, and then the agent's own rows."""
    summed: Matrix
    """For stationarity, and then the coupling rows."""
    cost: float


class Tolerance(NamedTuple):
    rtol: float
    atol: float

    def size(self, terms: Vector, constant: Vector, units: Matrix) -> Vector:
        small, usual, large = units
        floor = np.where(constant > NOISE, OWN_FLOOR, FLOOR) * small
        slack = self.atol + ROUNDING * np.minimum(terms, RUNAWAY * large)
        counted: Vector = constant + floor + np.minimum(terms, CAP * usual)
        return counted + (slack / self.rtol + 1e-300)  # type: ignore[no-any-return]


class Report(NamedTuple):
    """The same at all agents. Each residual is that of the swarm's worst row."""

    cost: float
    primal: float
    dual: float
    gap: float

    @property
    def error(self) -> float:
        return max(self[1:])


async def judge(
    comm: Communicator,
    problem: Problem,
    point: Point,
    at: tuple[Values, Slopes, Terms],
    units: Units,
    tolerance: Tolerance,
    *flags: Any,
) -> tuple[Report, list[float]]:
    """The greatest of each of the caller's `flags` comes back with the report."""
    (x, y, lam, z), (values, slopes, terms), ties = point, at, problem.ties
    n, abs_J, abs_lam = x.size, terms.jacobian, abs(lam)
    # Stationarity, and then the coupling rows: both are sums over agents.
    pull = slopes.gradient + y @ slopes.jacobian + lam @ ties.A
    residual = np.concatenate([pull, ties.A @ x - ties.L @ (lam @ ties.L) - problem.b])
    sums = np.concatenate(
        [
            terms.gradient + abs(y) @ abs_J + abs_lam @ ties.abs_A,
            ties.abs_A @ terms.x + ties.abs_L @ (abs_lam @ ties.abs_L),
        ]
    )
    # The agents' constants may cancel too.
    constants = np.concatenate([terms.linear, problem.b])
    sums += ROUNDING / tolerance.rtol * abs(constants)
    excused = [] if terms.excused is None else [np.append(terms.excused, 0 * lam)]
    await comm.add_up(ties.both, residual, sums, constants, *excused)
    residual[:n] += z
    sums[:n] += abs(z)
    sizes = tolerance.size(sums, abs(constants), units.summed)

    # Bounds, own rows and coupling rows, each as lower ≤ value ≤ upper with a multiplier.
    value, multiplier = np.concatenate([x, values.rows, residual[n:]]), np.concatenate([z, y, lam])
    lower = np.concatenate([problem.lb, problem.lower, np.where(ties.at_most, -np.inf, 0)])
    upper = np.concatenate([problem.ub, problem.upper, np.zeros(lam.size)])
    below, above, own = value - lower, upper - value, slice(n + y.size)
    nearest: Vector = np.abs(np.where(below < above, lower, upper)[own])
    nearest[nearest == np.inf] = 0
    own_terms = np.concatenate([terms.x, terms.rows])
    size = np.concatenate([tolerance.size(own_terms, nearest, units.own), sizes[n:]])
    # Huge terms may have swallowed a small one, so a residual is no less than their rounding.
    blur = EPSILON * np.concatenate([np.zeros(n), terms.rows, sums[n:]])
    violation = np.maximum(blur - np.minimum(below, above), 0)
    unmet = np.maximum(abs(residual[:n]) - (excused[0][:n] if excused else 0), 0)
    stationarity = unmet + EPSILON * sums[:n]

    # A multiplier must be negligible in every row that it enters, or else its limit be reached.
    inverse = 1 / sizes[:n]
    softened = ties.abs_L @ (1 / sizes[n:] @ ties.abs_L)
    weight = np.concatenate([inverse, abs_J @ inverse, ties.abs_A @ inverse + softened])
    distance = np.where(lower == upper, 0, np.maximum(np.where(multiplier < 0, below, above), 0))
    slackness = np.minimum(abs(multiplier) * weight, 1) * np.minimum(distance / size, 1)

    # What all that may do to the cost, in sum: the duality gap.
    counts = np.concatenate([ties.weights, np.ones(y.size), ties.row_weights])
    apart = np.where(distance < np.inf, distance, 0) + np.maximum(violation - blur, 0)
    gap = (counts * abs(multiplier)) @ apart + (ties.weights * abs(x)) @ unmet
    (cost, cost_terms, gap), (primal, dual, worst, *highs) = await comm.combine(
        (values.cost, terms.cost, gap),
        (_worst(violation / size), _worst(stationarity * inverse), _worst(slackness), *flags),
    )
    whole = gap / (cost_terms + FLOOR * units.cost + tolerance.atol / tolerance.rtol)
    return Report(cost, primal, dual, max(worst, whole if whole == whole else np.inf)), highs


def _worst(errors: Vector) -> float:
    return float(errors.max(initial=0))
