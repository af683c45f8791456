"""What the verdict needs of an NLP at one point, found by calling its callbacks nearby."""

from typing import NamedTuple

import numpy as np

from dcg_net.errors import InputError
from dcg_net.optimize.formulation.model import Run
from dcg_net.optimize.formulation.problem import Point, Problem
from dcg_net.optimize.nlp.callbacks import Callbacks
from dcg_net.optimize.problems.part import Slopes, Values
from dcg_net.optimize.termination import optimality as verdict
from dcg_net.optimize.termination.optimality import Report, Terms, Units
from dcg_net.optimize.termination.units import ranges
from dcg_net.solvers.stopping import EPSILON
from dcg_net.values.arrays import ROUNDING, Vector, largest

_SMALL_X, _LARGE_X = 1e-3, 1e2
"""Variables are taken to be of about unit size. Each counts as lying between these."""

SHORT = 100.0
"""A step of so many tolerances may come from noise alone."""

_DIGITS = 10 * EPSILON
"""How far rounding alone may leave x from where it should be, relative to its size."""


class Evaluation(NamedTuple):
    """Of one point, in the user's units."""

    values: Values
    slopes: Slopes
    terms: Terms
    steepness: Vector
    """Of the cost, here and nearby."""
    changes: Vector
    """Of the gradient, were x to move by its own size."""


def survey(
    callbacks: Callbacks, problem: Problem, x: Vector, rtol: float, values: Values | None = None
) -> Evaluation:
    """A callback shows no terms, so a row's size is taken from how it changes with x.

    Derivatives would not do: beside a pole they are so large that they excuse anything. So x is
    really moved, by √rtol of itself and both ways, and the lesser change counts.

    A stiff term makes a gradient change so much that a gentle slope along its valley would pass.
    So only the rounding of that change counts.
    """
    if values is None:
        values = callbacks.values(x)
        if not np.isfinite([values.cost, *values.rows]).all():
            raise InputError("the cost or a constraint is not finite at the starting point.")
    slopes, size, fraction = callbacks.slopes(x), abs(x), np.sqrt(rtol)
    least = max(_SMALL_X, ROUNDING / rtol) * np.minimum(callbacks.unit, problem.ub - problem.lb)
    reach = np.minimum(size, _LARGE_X) + size * (ROUNDING / rtol) + least
    here = np.append(slopes.gradient, values.rows)

    def change(move: Vector) -> Vector:
        return abs(callbacks.probe(*_walk(problem, x, move)) - here)

    # Two patterns of signs, lest a row's terms cancel in one.
    moves = fraction * reach * np.random.default_rng(0).uniform(0.5, 1, (2, x.size))
    moves[1] *= np.where(np.arange(x.size) ** 2 * 0.618 % 1 < 0.5, 1, -1)
    changes = np.fmax(*(np.fmin(change(move), change(-move)) for move in moves))
    changes = np.where(np.isfinite(changes), changes, 0) / fraction
    rows = np.minimum((abs_J := abs(slopes.jacobian)) @ reach, 100 * changes[x.size :]) + abs(
        values.rows
    )
    slope, curved = abs(slopes.gradient), max(1e-2, ROUNDING / rtol) * changes[: x.size]
    cost = abs(values.cost) + (slope + curved / 100) @ reach
    size = slope + _DIGITS / rtol * changes[: x.size]
    terms = Terms(reach, rows, np.zeros(x.size), abs_J, cost, size, np.zeros(x.size))
    return Evaluation(values, slopes, terms, slope + changes[: x.size], changes[: x.size])


def excuse_noise(
    callbacks: Callbacks, problem: Problem, x: Vector, rtol: float, at: Evaluation, seed: int
) -> Evaluation:
    """For a gradient in single precision, from finite differences, or just inside a penalty.

    Over so short a way, the third difference of a smooth one is rounding. A kink in it, as of a
    penalty that sets in near x, would pass for noise. So there are two ways, and the calmer counts.

    Beside such a kink, the survey's lesser change is that of the soft side, although x is rounded
    on the stiff one. So x also moves in its last digits alone.
    """
    random = np.random.default_rng(seed)
    move = at.terms.x * random.uniform(0.5, 1, x.size)

    def gradients(step: Vector, count: int) -> list[Vector]:
        return [callbacks.probe(point)[: x.size] for point in _walk(problem, x, step, count)]

    def roughness(step: Vector) -> float:
        third = np.diff(gradients(step, 4), 3, axis=0)[0]
        counts = np.isfinite(third) & (at.changes > 0)
        return largest(third[counts] / at.changes[counts])

    def both_ways(step: Vector) -> Vector:
        changes = abs(np.array(gradients(step, 1) + gradients(-step, 1)) - at.slopes.gradient)
        return np.where(np.isfinite(changes), changes, 0)

    noise = min(roughness(3e-7 * move), roughness(-3e-6 * move))
    excused = min(3 * noise, rtol) * at.changes
    # A jump or noise does not grow with the move, as rounding does.
    digits = _DIGITS * move * random.choice([-1, 1], x.size)
    rounding = np.minimum(both_ways(digits).min(axis=0), both_ways(1e6 * digits).max(axis=0) / 1e6)
    excused += np.maximum(rounding - _DIGITS * at.changes, 0)
    return at._replace(terms=at.terms._replace(excused=excused))


async def is_vague(run: Run, at: Evaluation, report: Report, has_leapt: bool = False) -> bool:
    """Whether x could be well off although it meets the verdict.

    Stationarity is relative to its terms. Steep slopes that cancel, between agents or against a
    multiplier, so hide a gentle one. A stiff term hides its curvature too, but not a long step.
    """
    curvature = at.changes.min(initial=np.inf, where=at.changes > 0)
    slope, least, leapt = await run.comm.max(largest(at.slopes.gradient), -curvature, has_leapt)
    hides = leapt > 0 or report.dual * slope > SHORT * run.tolerance.rtol * -least
    return hides and report.dual > ROUNDING


def _walk(problem: Problem, x: Vector, step: Vector, count: int = 1) -> list[Vector]:
    """Each variable goes the other way if a bound is ahead."""
    fits = (problem.lb < x + count * step) & (x + count * step < problem.ub)
    return [problem.within_bounds(x + k * np.where(fits, step, -step)) for k in range(1, count + 1)]


async def judge(run: Run, problem: Problem, point: Point, at: Evaluation) -> tuple[Report, float]:
    """Also returns the swarm's steepest slope of the cost. Nothing but this point decides."""
    terms, steepest = at.terms, at.steepness.max()
    (slopes,), (steepest,) = await ranges(run.comm, [terms.linear], steepest)
    own, coupling = np.concatenate([terms.x, terms.rows]), problem.ties.abs_A @ terms.x
    summed = np.array([np.append(np.full(point.x.size, size or 1.0), coupling) for size in slopes])
    units = Units(np.array([own] * 3), summed, slopes.small or 1.0)
    report, _ = await verdict.judge(run.comm, problem, point, at[:3], units, run.tolerance)
    run.record.consider(point, report)
    return report, steepest
