"""What the termination test needs of an NLP at one point, found by calling its functions nearby."""

from typing import NamedTuple

import numpy as np

from dcg_net.optimize.communicator import Communicator
from dcg_net.optimize.formulation.layout import irregular_signs
from dcg_net.optimize.formulation.problem import Point, Problem
from dcg_net.optimize.nlp.evaluator import Evaluator
from dcg_net.optimize.parameters import Probing
from dcg_net.optimize.problems.part import Slopes, Values
from dcg_net.optimize.termination.optimality import Report, Terms, Tolerance, Units, residuals_at
from dcg_net.optimize.termination.units import Exponents
from dcg_net.solvers.reduction import Max
from dcg_net.solvers.stopping import EPSILON
from dcg_net.values.arrays import ROUNDING, Vector, largest

_DIGITS = Probing.DIGITS * EPSILON


class Survey(NamedTuple):
    """Of one point, in the user's units."""

    values: Values
    slopes: Slopes
    terms: Terms
    changes: Vector
    """Of the gradient, were x to move by its own size."""

    @property
    def steepest(self) -> float:
        """Of the cost, here and nearby."""
        return largest(abs(self.slopes.gradient) + self.changes)


class _Slopes(NamedTuple):
    exponents: Exponents
    steepest: Max[float]


def reach_of(problem: Problem, x: Vector, unit: float, rtol: float) -> Vector:
    """Return the size that each variable counts as having."""
    size, rounding = abs(x), ROUNDING / rtol
    least = max(Probing.SMALL_X, rounding) * np.minimum(unit, problem.ub - problem.lb)
    return np.minimum(size, Probing.LARGE_X) + size * rounding + least


def survey(
    functions: Evaluator, problem: Problem, x: Vector, rtol: float, values: Values, slopes: Slopes
) -> Survey:
    """A callback shows no terms, so a row's size is taken from how it changes with x.

    Derivatives would not do: beside a pole they are so large that they excuse anything. So x is
    really moved, by √rtol of itself and both ways, and the lesser change counts.

    A stiff term makes a gradient change so much that a gentle slope along its valley would pass.
    So only the rounding of that change counts.
    """
    reach, fraction, n = reach_of(problem, x, functions.unit, rtol), np.sqrt(rtol), x.size
    here = np.append(slopes.gradient, values.rows)

    def change(move: Vector) -> Vector:
        return abs(functions.probe(*_walk(problem, x, move)) - here)

    # Two patterns of signs, lest a row's terms cancel in one.
    moves = fraction * reach * np.random.default_rng(0).uniform(0.5, 1, (2, n))
    moves[1] *= -irregular_signs(np.arange(n))
    changes = np.fmax(*(np.fmin(change(move), change(-move)) for move in moves))
    changes = np.where(np.isfinite(changes), changes, 0) / fraction
    abs_J, slope = abs(slopes.jacobian), abs(slopes.gradient)
    rows = np.minimum(abs_J @ reach, Probing.ROW_CHANGE * changes[n:]) + abs(values.rows)
    cost = abs(values.cost) + (slope + max(Probing.CURVED, ROUNDING / rtol) * changes[:n]) @ reach
    size = slope + _DIGITS / rtol * changes[:n]
    terms = Terms(reach, rows, np.zeros(n), abs_J, float(cost), size, np.zeros(n))
    return Survey(values, slopes, terms, changes[:n])


def excuse_noise(
    functions: Evaluator, problem: Problem, x: Vector, rtol: float, at: Survey, seed: int
) -> Survey:
    """For a gradient in single precision, from finite differences, or just inside a penalty.

    Over so short a way, the third difference of a smooth one is rounding. A kink in it, as of a
    penalty that sets in near x, would pass for noise. So there are two ways, and the calmer counts.

    Beside such a kink, the survey's lesser change is that of the soft side, although x is rounded
    on the stiff one. So x also moves in its last digits alone.
    """
    random = np.random.default_rng(seed)
    move = at.terms.x * random.uniform(0.5, 1, x.size)

    def gradients(step: Vector, count: int) -> list[Vector]:
        return [functions.probe(point)[: x.size] for point in _walk(problem, x, step, count)]

    def roughness(step: Vector) -> float:
        third = np.diff(gradients(step, 4), 3, axis=0)[0]
        counts = np.isfinite(third) & (at.changes > 0)
        return largest(third[counts] / at.changes[counts])

    def both_ways(step: Vector) -> Vector:
        changes = abs(np.array(gradients(step, 1) + gradients(-step, 1)) - at.slopes.gradient)
        return np.where(np.isfinite(changes), changes, 0)

    noise = min(roughness(share * move) for share in Probing.NOISE_MOVES)
    excused = min(Probing.NOISE_FACTOR * noise, rtol) * at.changes
    # A jump or noise does not grow with the move, as rounding does.
    digits, longer = _DIGITS * move * random.choice([-1, 1], x.size), Probing.JUMP
    near, far = both_ways(digits).min(axis=0), both_ways(longer * digits).max(axis=0)
    excused += np.maximum(np.minimum(near, far / longer) - _DIGITS * at.changes, 0)
    return at._replace(terms=at.terms._replace(excused=excused))


def _walk(problem: Problem, x: Vector, step: Vector, count: int = 1) -> list[Vector]:
    """Each variable goes the other way if a bound is ahead."""
    fits = (problem.lb < x + count * step) & (x + count * step < problem.ub)
    return [problem.within_bounds(x + k * np.where(fits, step, -step)) for k in range(1, count + 1)]


async def judge(
    comm: Communicator,
    problem: Problem,
    point: Point,
    at: Survey,
    tolerance: Tolerance,
    with_floor: bool = False,
) -> tuple[Point, Report, float]:
    """Also return the swarm's steepest slope of the cost. Nothing but this point decides.

    `with_floor` excuses the rounding of that slope in every variable. That is for a cost which is
    so flat in some that all their terms vanish together.
    """
    terms = at.terms
    (swarm,) = await comm.reduce(_Slopes(Exponents.of([terms.linear]), at.steepest))
    (slopes,), cost = swarm.exponents.ranges(), 0.0
    if with_floor:
        assert terms.excused is not None
        floor = _DIGITS * swarm.steepest
        terms = terms._replace(excused=terms.excused + floor * problem.ties.weights)
        cost = floor / tolerance.rtol
    own, coupling = np.concatenate([terms.x, terms.rows]), problem.ties.abs_A @ terms.x
    summed = np.array([np.append(np.full(point.x.size, size or 1.0), coupling) for size in slopes])
    units = Units(np.array([own] * 3), summed, max(slopes.small or 1.0, cost))
    measured = at.values, at.slopes, terms
    point, residuals = await residuals_at(comm, problem, point, measured, units, tolerance)
    return point, (await comm.reduce(residuals))[0].report(), swarm.steepest
