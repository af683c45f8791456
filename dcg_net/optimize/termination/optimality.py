"""Whether a point solves the user's problem. Nothing here knows how the point was found.

Each row of the KKT conditions is held against the size of its own terms, so that the user's units
do not matter, and a huge entry in one row excuses nothing in another. Two kinds of row need more:

- Its terms may all vanish at the solution. So its size is at least a fraction of its *unit*,
  which is what the least constant in the problem comes to in that row.
- Its terms may be huge and cancel, as when x has run off along a flat direction, or multipliers of
  dependent rows have. So terms count in full only up to a multiple of the usual constant.
"""

from typing import NamedTuple

import numpy as np

from dcg_net.optimize.communicator import Communicator
from dcg_net.optimize.formulation.problem import Point, Problem
from dcg_net.optimize.parameters import Optimality
from dcg_net.optimize.problems.part import Derivatives, Values
from dcg_net.solvers.reduction import Max, Sum
from dcg_net.solvers.stopping import EPSILON
from dcg_net.values.arrays import ROUNDING, Matrix, Vector


class Terms(NamedTuple):
    """The sums of the magnitudes of what is added up in each row."""

    x: Vector
    rows: Vector
    gradient: Vector
    jacobian: Matrix
    cost: float
    linear: Vector
    """The gradient's constant, with its sign."""
    noise_allowance: Vector | None = None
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
        has_own = constant > Optimality.NOISE
        floor = np.where(has_own, Optimality.OWN_FLOOR, Optimality.FLOOR) * small
        slack = self.atol + ROUNDING * np.minimum(terms, Optimality.RUNAWAY * large)
        slack += np.minimum(ROUNDING * large, Optimality.NOISE) * ~has_own
        counted: Vector = constant + floor + np.minimum(terms, Optimality.CAP * usual)
        return counted + (slack / self.rtol + Optimality.TINY)  # type: ignore[no-any-return]


class Report(NamedTuple):
    """The same at all agents. Each residual is that of the swarm's worst row."""

    cost: float
    primal: float
    dual: float
    gap: float

    @property
    def error(self) -> float:
        return max(self[1:])

    def repeats(self, earlier: "Report") -> bool:
        """Whether the cost is the same and the violation no more, but for rounding.

        The other residuals depend on whether noise was excused.
        """
        is_same = is_same_cost(self.cost, earlier.cost)
        return is_same and self.primal <= earlier.primal + Optimality.NOISE


def is_same_cost(now: float, earlier: float) -> bool:
    return abs(now - earlier) <= Optimality.NOISE * abs(earlier)


class Residuals(NamedTuple):
    """One agent's figures for a `Report`, or after a reduction the swarm's."""

    cost: Sum[float]
    cost_size: Sum[float]
    gap: Sum[float]
    primal: Max[float]
    dual: Max[float]
    complementarity: Max[float]

    def report(self) -> Report:
        gap = self.gap / (self.cost_size + Optimality.TINY)
        errors = self.primal, self.dual, gap if gap != gap else max(self.complementarity, gap)
        return Report(self.cost, *(error if error == error else np.inf for error in errors))


async def residuals_at(
    comm: Communicator,
    problem: Problem,
    point: Point,
    at: tuple[Values, Derivatives, Terms],
    units: Units,
    tolerance: Tolerance,
) -> tuple[Point, Residuals]:
    """Measure a point with one exchange. The record can ride on any sweep.

    Also returns the point, with each fixed variable's multiplier set to what the others leave.
    """
    (x, y, lam, z), (values, slopes, terms), coupling = point, at, problem.coupling
    n, abs_J, abs_lam = x.size, terms.jacobian, abs(lam)
    # Stationarity, and then the coupling rows: both are sums over agents.
    pull = slopes.gradient + y @ slopes.jacobian + lam @ coupling.A
    residual = np.concatenate([pull, coupling.A @ x - coupling.L @ (lam @ coupling.L) - problem.b])
    sums = np.concatenate(
        [
            terms.gradient + abs(y) @ abs_J + abs_lam @ coupling.abs_A,
            coupling.abs_A @ terms.x + coupling.abs_L @ (abs_lam @ coupling.abs_L),
        ]
    )
    # The agents' constants may cancel too.
    constants = np.concatenate([terms.linear, problem.b])
    sums += ROUNDING / tolerance.rtol * abs(constants)
    noise_allowance = (
        [] if terms.noise_allowance is None else [np.append(terms.noise_allowance, 0 * lam)]
    )
    await comm.add_up(coupling.both, residual, sums, constants, *noise_allowance)
    z = np.where(problem.lb == problem.ub, -residual[:n], z)
    residual[:n] += z
    sums[:n] += abs(z)
    sizes = tolerance.size(sums, abs(constants), units.summed)

    # Bounds, own rows and coupling rows, each as lower ≤ value ≤ upper with a multiplier.
    value, multiplier = np.concatenate([x, values.rows, residual[n:]]), np.concatenate([z, y, lam])
    lower = np.concatenate([problem.lb, problem.lower, np.where(coupling.at_most, -np.inf, 0)])
    upper = np.concatenate([problem.ub, problem.upper, np.zeros(lam.size)])
    below, above, own = value - lower, upper - value, slice(n + y.size)
    nearest: Vector = np.abs(np.where(below < above, lower, upper)[own])
    nearest[nearest == np.inf] = 0
    own_terms = np.concatenate([terms.x, terms.rows])
    size = np.concatenate([tolerance.size(own_terms, nearest, units.own), sizes[n:]])
    # Huge terms may have swallowed a small one, so a residual is no less than their rounding.
    rounding = EPSILON * np.concatenate([np.zeros(n), terms.rows, sums[n:]])
    violation = rounding - np.minimum(below, above)
    # A row that depends on no variable has no terms by which to judge its rounding.
    violation[n : own.stop] -= Optimality.NOISE * (abs_J @ np.ones(n) == 0)
    violation = np.maximum(violation, 0)
    unmet = np.maximum(abs(residual[:n]) - (noise_allowance[0][:n] if noise_allowance else 0), 0)
    stationarity = unmet + EPSILON * sums[:n]

    # A multiplier must be negligible in every row that it enters, or else its limit be reached.
    inverse = 1 / sizes[:n]
    softened = coupling.abs_L @ (1 / sizes[n:] @ coupling.abs_L)
    weight = np.concatenate([inverse, abs_J @ inverse, coupling.abs_A @ inverse + softened])
    distance = np.where(lower == upper, 0, np.maximum(np.where(multiplier < 0, below, above), 0))
    slackness = np.minimum(abs(multiplier) * weight, 1) * np.minimum(distance / size, 1)

    # What all that may do to the cost, in sum: the duality gap.
    counts = np.concatenate([coupling.weights, np.ones(y.size), coupling.row_weights])
    apart = np.where(distance < np.inf, distance, 0) + np.maximum(violation - rounding, 0)
    gap = (counts * abs(multiplier)) @ apart + (coupling.weights * abs(x)) @ unmet
    least = Optimality.FLOOR * units.cost + tolerance.atol / tolerance.rtol
    cost_size = terms.cost + least / len(comm.net.names)
    worst = map(_worst, (violation / size, stationarity * inverse, slackness))
    return Point(x, y, lam, z), Residuals(values.cost, cost_size, float(gap), *worst)


def _worst(errors: Vector) -> float:
    return float(errors.max(initial=0))
