"""How large a problem's numbers are, for the verdict and for the method."""

import math
from typing import NamedTuple

import numpy as np

from dcg_net.optimize.formulation.standard_form import StandardForm, power_of_two
from dcg_net.optimize.parameters import Optimality
from dcg_net.optimize.termination.optimality import Units
from dcg_net.solvers.reduction import Maxima, Sums
from dcg_net.values.arrays import Vector


class Constants(NamedTuple):
    """The magnitudes in a QP's vectors, node by node. Zero stands for none."""

    cost: Vector
    forcing: Vector
    """A limit that zero violates."""
    loose: Vector
    """Else the nearest limit that is not zero."""

    @classmethod
    def of(cls, linear: Vector, lower: Vector, upper: Vector) -> "Constants":
        forcing = np.maximum(np.maximum(lower, -upper), 0)
        nearest = np.minimum(
            np.where(lower < 0, -lower, np.inf), np.where(upper > 0, upper, np.inf)
        )
        return cls(abs(linear), forcing, np.where((nearest < np.inf) & (forcing == 0), nearest, 0))


class Range(NamedTuple):
    """Of the swarm's non-zero magnitudes of one kind; zeros if there are none."""

    small: float
    """The least, unless that is an outlier by far."""
    usual: float
    """The geometric mean."""
    large: float


class Exponents(NamedTuple):
    """A record of the binary exponents in several samples, from which their ranges follow."""

    totals: Sums
    counts: Sums
    greatest: Maxima
    negated_least: Maxima

    @classmethod
    def of(cls, samples: list[Vector]) -> "Exponents":
        each = [np.frexp(sample[sample > 0])[1].tolist() for sample in samples]
        greatest = [max(exponents, default=-math.inf) for exponents in each]
        least = [-min(exponents, default=math.inf) for exponents in each]
        return cls(list(map(sum, each)), list(map(len, each)), greatest, least)

    def ranges(self) -> list[Range]:
        found = []
        for total, count, greatest, negated in zip(*self, strict=True):
            mean = round(total / (count or 1))
            ends = max(-negated, mean - Optimality.OUTLIER_BITS), mean, greatest
            found.append(Range(*(math.ldexp(0.5, int(end)) if count else 0.0 for end in ends)))
        return found


class Magnitudes(NamedTuple):
    units: Units
    primal: float
    dual: float
    """The method's units for equilibrated variables and multipliers."""
    spread: float
    """How far the largest constant is above the usual."""
    is_zero: bool
    """Whether nothing keeps the solution from zero."""


def sample(form: StandardForm, p: Vector, curvature: Vector, constants: Constants) -> Exponents:
    """Return this agent's record. `p` equilibrates the matrix, whose diagonal is `curvature`."""
    to_method, is_curved = np.where(form.is_row, p, 1 / p), curvature > 0

    def samples(cost: Vector, forcing: Vector, loose: Vector) -> list[Vector]:
        # A curved variable would go as far as its cost pulls it.
        drives = np.concatenate([forcing * to_method, (cost * p)[is_curved]])
        return [drives, loose * to_method, cost * p]

    clean = samples(*(values * (values > Optimality.NOISE) for values in constants))
    return Exponents.of([curvature * p * p, *clean, *samples(*constants)])


def no_sample() -> Exponents:
    """For an agent that has none."""
    return Exponents.of([np.zeros(0)] * 7)


def magnitudes(form: StandardForm, p: Vector, curvature: Vector, swarm: Exponents) -> Magnitudes:
    to_method, (curved, driven, loose, cost, *with_noise) = (
        np.where(form.is_row, p, 1 / p),
        swarm.ranges(),
    )
    if not (driven.large or cost.large):
        driven, loose, cost = with_noise
    small, usual = (_least(driven[k], loose[k]) for k in range(2))
    # A cost may be a mere penalty, which says nothing of the forces on the other variables.
    small_dual, usual_dual = _least(cost.small, curved.usual * small), cost.usual or usual
    large, large_dual = max(driven.large, usual), max(cost.large or driven.large, usual_dual)

    # Limits that zero meets may stand for infinity. If they are all there is, 1 is the safer guess.
    floor = small / to_method if driven.large else np.minimum(small / to_method, 1)
    values, n = np.array([floor, usual / to_method, large / to_method]), form.x
    own = np.where(curvature[n] > 0, curvature[n] * floor[n], np.inf)
    gradient = np.minimum(small_dual / p[n], own), usual_dual / p[n], large_dual / p[n]
    units = Units(
        values[:, form.given], np.hstack([gradient, values[:, form.couplings]]), small * small_dual
    )
    spread = max(large / usual, large_dual / usual_dual)
    # The method suffers more from units that are too small than from ones too large.
    means = np.sqrt([usual, usual_dual]) * np.sqrt([large, large_dual])
    primal, dual = power_of_two(np.maximum(means, Optimality.TINY)).tolist()
    return Magnitudes(units, primal, dual, spread, not (driven.large or cost.large))


def _least(*values: float) -> float:
    return min(filter(None, values), default=1.0)
