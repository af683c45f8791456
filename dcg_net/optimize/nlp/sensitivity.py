"""What the termination test needs of an NLP at one point, found by calling its functions nearby."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from dcg_net.optimize.formulation.layout import irregular_signs
from dcg_net.optimize.formulation.problem import Problem
from dcg_net.optimize.nlp.evaluator import Evaluator
from dcg_net.optimize.parameters import FiniteDifferences
from dcg_net.optimize.problems.part import Derivatives, Values
from dcg_net.optimize.termination.optimality import Terms
from dcg_net.solvers.stopping import EPSILON
from dcg_net.values.arrays import ROUNDING, Matrix, Vector, largest

DIGITS = FiniteDifferences.DIGITS * EPSILON


class Sensitivity(NamedTuple):
    """Of one point, in the user's units."""

    values: Values
    slopes: Derivatives
    terms: Terms
    changes: Vector
    """Of the gradient, were x to move by its own size."""

    @property
    def max_gradient(self) -> float:
        """Of the cost, here and nearby."""
        return largest(abs(self.slopes.gradient) + self.changes)


def typical_x(problem: Problem, x: Vector, unit: float, rtol: float) -> Vector:
    """Return the size that each variable counts as having."""
    size, rounding = abs(x), ROUNDING / rtol
    least = max(FiniteDifferences.SMALL_X, rounding) * np.minimum(unit, problem.ub - problem.lb)
    return np.minimum(size, FiniteDifferences.LARGE_X) + size * rounding + least


def sensitivity(
    functions: Evaluator,
    problem: Problem,
    x: Vector,
    rtol: float,
    values: Values,
    slopes: Derivatives,
) -> Sensitivity:
    """A callback shows no terms, so a row's size is taken from how it changes with x.

    Derivatives would not do: beside a pole they are so large that they excuse anything. So x is
    really moved, by √rtol of itself and both ways, and the lesser change counts.

    Large curvature does not loosen the stationarity test, or a big penalty could hide a small
    gradient. So only the rounding of the gradient's change counts.
    """
    reach, fraction, n = typical_x(problem, x, functions.unit, rtol), np.sqrt(rtol), x.size
    here = np.append(slopes.gradient, values.rows)

    def change(move: Vector) -> Vector:
        return abs(functions.probe(*_walk(problem, x, move)) - here)

    moves = fraction * reach * _directions(n)
    changes = np.fmax(*(np.fmin(change(move), change(-move)) for move in moves))
    changes = np.where(np.isfinite(changes), changes, 0) / fraction
    abs_J, slope = abs(slopes.jacobian), abs(slopes.gradient)
    rows = np.minimum(abs_J @ reach, FiniteDifferences.ROW_CHANGE * changes[n:]) + abs(values.rows)
    cost = (
        abs(values.cost)
        + (slope + max(FiniteDifferences.CURVED, ROUNDING / rtol) * changes[:n]) @ reach
    )
    size = slope + DIGITS / rtol * changes[:n]
    terms = Terms(reach, rows, np.zeros(n), abs_J, float(cost), size, np.zeros(n))
    return Sensitivity(values, slopes, terms, changes[:n])


def with_noise_allowance(
    functions: Evaluator, problem: Problem, x: Vector, rtol: float, at: Sensitivity, seed: int
) -> Sensitivity:
    """For a gradient in single precision, from finite differences, or just inside a penalty.

    Over so short a way, the third difference of a smooth one is rounding. A kink in it, as of a
    penalty that sets in near x, would pass for noise. So there are two ways, and the calmer counts.

    Beside such a kink, the lesser change is that of the soft side, although x is rounded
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

    noise = min(roughness(share * move) for share in FiniteDifferences.NOISE_MOVES)
    noise_allowance = min(FiniteDifferences.NOISE_FACTOR * noise, rtol) * at.changes
    # A jump or noise does not grow with the move, as rounding does.
    digits, longer = DIGITS * move * random.choice([-1, 1], x.size), FiniteDifferences.JUMP
    near, far = both_ways(digits).min(axis=0), both_ways(longer * digits).max(axis=0)
    noise_allowance += np.maximum(np.minimum(near, far / longer) - DIGITS * at.changes, 0)
    return at._replace(terms=at.terms._replace(noise_allowance=noise_allowance))


@lru_cache(maxsize=4)
def _directions(n: int) -> Matrix:
    """Return two with different signs, lest a row's terms cancel in one."""
    directions = np.random.default_rng(0).uniform(0.5, 1, (2, n))
    directions[1] *= -irregular_signs(np.arange(n))
    return directions


def _walk(problem: Problem, x: Vector, step: Vector, count: int = 1) -> list[Vector]:
    """Each variable goes the other way if a bound is ahead."""
    end = x + count * step
    step = np.where((problem.lb < end) & (end < problem.ub), step, -step)
    return [problem.within_bounds(x + k * step) for k in range(1, count + 1)]
