"""Units for an NLP's variables, cost and rows, from its gradients at one point."""

from typing import NamedTuple

import numpy as np

from dcg_net.optimize.communicator import Communicator
from dcg_net.optimize.formulation.problem import Problem
from dcg_net.optimize.formulation.standard_form import Scaling, StandardForm, power_of_two
from dcg_net.optimize.nlp.sensitivity import Sensitivity
from dcg_net.optimize.parameters import NLPScaling, Optimality
from dcg_net.values.arrays import Matrix, Vector, largest


class ReferenceSizes(NamedTuple):
    """What the scaling rests on wherever x is. All holders of a variable or a row agree on it."""

    x: float
    couplings: Vector
    """The steepness of each coupling row, for x in that unit."""

    @classmethod
    async def of(cls, comm: Communicator, problem: Problem, size: float) -> "ReferenceSizes":
        """`size` is that of the swarm's largest variable."""
        coupling, table = problem.coupling, np.zeros((1, comm.net.overlap.length))
        table[0, coupling.rows.slots] = _steepness(coupling.A_rows, problem)
        most = (await comm.extremes(table))[0] if coupling.numbering.has_sums else table
        x = float(power_of_two(size)) if size < NLPScaling.SMALL else 1.0
        return cls(x, x * most[0, coupling.rows.slots])


class ScaleFactors(NamedTuple):
    sizes: ReferenceSizes
    cost: float
    """The user's cost times this is the method's."""
    scaling: Scaling

    @classmethod
    def at(
        cls,
        form: StandardForm,
        problem: Problem,
        sizes: ReferenceSizes,
        at: Sensitivity,
        slope: float,
    ) -> "ScaleFactors":
        """`slope` is the swarm's largest. A row whose gradient vanishes is known by its value."""
        rows, cost = at.values.rows, float(_to_range(np.array(sizes.x * slope)))
        nearest = np.minimum(abs(rows - problem.lower), abs(rows - problem.upper))
        nearest = np.minimum(nearest, 1) * (nearest > Optimality.NOISE)
        own = np.maximum(sizes.x * _steepness(at.slopes.jacobian, problem), nearest)
        couplings = _to_range(sizes.couplings)
        variables = np.append(np.full(form.x.stop, sizes.x), form.for_added(1 / couplings))
        nodes = np.concatenate([variables, _to_range(own) / cost, couplings / cost])
        return cls(sizes, cost, Scaling(nodes, nodes * cost))

    def has_outgrown(self, x: Vector) -> bool:
        """Whether x is far above a unit that a small start had set."""
        return min(largest(x), 1) * NLPScaling.SMALL > self.sizes.x

    def differ_from(self, now: "ScaleFactors", rows: slice, with_cost: bool) -> bool:
        """Whether the cost was far steeper or flatter where it was scaled, or a row steeper."""
        ratios = np.minimum(now.scaling.residuals[rows], 1) / self.scaling.residuals[rows]
        drift = NLPScaling.RESCALE_RATIO
        return largest(ratios) > drift or (
            with_cost and not 1 / drift < now.cost / self.cost < drift
        )


def distance_to_go(problem: Problem, at: Sensitivity) -> float:
    """Roughly, until this agent's rows hold and its cost levels out."""
    coupling, misses = problem.coupling, problem.misses(at.values.rows)
    asked = np.where(coupling.at_most, -problem.b, abs(problem.b))
    curvature = largest(at.changes) / (largest(at.terms.x) or 1)
    rates = [
        *_steepness(at.slopes.jacobian, problem),
        *_steepness(coupling.A_rows, problem),
        curvature,
    ]
    needs = np.maximum([*misses, *asked, largest(at.slopes.gradient)], 0)
    return largest(needs / np.maximum(rates, needs + Optimality.TINY))


def _steepness(J: Matrix, problem: Problem) -> Vector:
    """Of each row, along the variables that are not fixed."""
    max_gradient, rows = np.zeros(J.shape[0]), np.repeat(np.arange(J.shape[0]), np.diff(J.indptr))
    np.maximum.at(max_gradient, rows, abs(J.data) * (problem.lb < problem.ub)[J.indices])
    return max_gradient


def _to_range(sizes: Vector) -> Vector:
    sizes = np.where(sizes > 0, sizes, 1)
    return power_of_two(np.clip(sizes, 1, NLPScaling.G_MAX) / sizes)
