"""How large a problem's numbers are, for the verdict and for the method."""

import math
from typing import Any, NamedTuple

import numpy as np

from dcg_net.optimize.communicator import Communicator
from dcg_net.optimize.formulation.standard_form import StandardForm, power_of_two
from dcg_net.optimize.termination.optimality import NOISE, Units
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


async def ranges(
    comm: Communicator, samples: list[Vector], *flags: Any
) -> tuple[list[Range], list[float]]:
    """In one round, which also finds the greatest of each of the `flags`."""
    sums, highs = [], []
    for sample in samples:
        exponents = np.frexp(sample[sample > 0])[1].tolist()
        sums += [sum(exponents), len(exponents)]
        highs += [-min(exponents, default=math.inf), max(exponents, default=-math.inf)]
    sums, highs = await comm.combine(sums, [*highs, *flags])
    found = []
    for k in range(0, len(sums), 2):
        mean = round(sums[k] / (sums[k + 1] or 1))
        ends = (max(-highs[k], mean - 27), mean, highs[k + 1]) if sums[k + 1] else ()
        found.append(Range(*[math.ldexp(0.5, int(end)) for end in ends] or [0.0] * 3))
    return found, highs[len(sums) :]


class Magnitudes(NamedTuple):
    units: Units
    primal: float
    dual: float
    """The method's units for equilibrated variables and multipliers."""
    spread: float
    """How far the largest constant is above the usual."""
    is_zero: bool
    """Whether nothing keeps the solution from zero."""


async def magnitudes(
    comm: Communicator,
    form: StandardForm,
    p: Vector,
    curvature: Vector,
    constants: Constants,
    *flags: Any,
) -> tuple[Magnitudes, list[float]]:
    """`p` equilibrates the matrix, whose diagonal is `curvature`. `flags` are as in `ranges`."""
    to_method, stiffness = np.where(form.is_row, p, 1 / p), curvature * p * p

    def samples(cost: Vector, forcing: Vector, loose: Vector) -> list[Vector]:
        # A curved variable would go as far as its cost pulls it.
        drives = np.concatenate([forcing * to_method, (cost * p)[curvature > 0]])
        return [drives, loose * to_method, cost * p, stiffness]

    clean = samples(*(values * (values > NOISE) for values in constants))
    (driven, loose, cost, curved), highs = await ranges(comm, clean, *flags)
    if not (driven.large or cost.large):
        (driven, loose, cost, curved), _ = await ranges(comm, samples(*constants))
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
    primal, dual = power_of_two(np.sqrt([usual, usual_dual]) * np.sqrt([large, large_dual]))
    return Magnitudes(units, primal, dual, spread, not (driven.large or cost.large)), highs


def _least(*values: float) -> float:
    return min(filter(None, values), default=1.0)
