"""The primal-dual interior-point method: its iterates, Newton's direction, and step lengths.

Each finite limit of an inequality is a *side*, with a slack s > 0 and a multiplier z > 0. With v
the values that the limits apply to, and sign +1 at an upper limit, the method follows

    ∇f + Jᵀy + Σ sign·z = 0      v = limit at an equality
    sign·(v − limit) + s = 0     s·z = μ → 0

Eliminating ds and dz leaves a diagonal Σ = z/s, on the variables as it is and on the rows as
−1/Σ. Small multiples ρ and −δ of the identity make the matrix quasi-definite. They act as proximal
terms around the iterate, and since the residuals are the true ones, they leave no bias.
"""

from typing import NamedTuple

import numpy as np

from dcg_net.optimize.formulation.model import Model
from dcg_net.optimize.kkt.partitioned import PartitionedKKT
from dcg_net.optimize.kkt.system import System, factored
from dcg_net.values.arrays import Vector


class Iterate(NamedTuple):
    u: Vector
    s: Vector
    z: Vector


class Residuals(NamedTuple):
    nodes: Vector
    """Stationarity, and then the equality rows. At a linked node, this agent's term."""
    sides: Vector


class Sides:
    def __init__(self, model: Model) -> None:
        form, self._model = model.form, model
        lows, highs = (
            np.flatnonzero(np.isfinite(limits) & ~model.is_equal)
            for limits in (model.lower, model.upper)
        )
        self.at, self.limit = (
            np.append(lows, highs),
            np.append(model.lower[lows], model.upper[highs]),
        )
        self.sign = np.repeat([-1.0, 1.0], [lows.size, highs.size])
        self.weights, self.on_row = form.weights[self.at], form.is_row[self.at]
        self.inequalities = form.is_row & (self.by_node(np.ones(self.at.size)) > 0)
        self.pinned = np.where(form.is_row, ~(model.is_equal | self.inequalities), model.is_equal)
        """Fixed variables, and rows with no limit."""
        self._targets = np.where(form.is_row & model.is_equal, model.lower, 0)

    def by_node(self, values: Vector) -> Vector:
        return np.bincount(self.at, values, self._model.form.size).astype(float, copy=False)

    def distances(self, u: Vector, kkt_residual: Vector) -> Vector:
        return self.sign * (self.limit - self._model.values(u, kkt_residual)[self.at])  # type: ignore[no-any-return]

    def iterate(self, u: Vector, s: Vector, z: Vector) -> Iterate:
        """With each inequality row's multiplier made from its sides'."""
        return Iterate(np.where(self.inequalities, self.by_node(self.sign * z), u), s, z)

    def residuals(self, it: Iterate, kkt_residual: Vector) -> Residuals:
        form = self._model.form
        nodes = kkt_residual + np.where(
            form.is_row, -self._targets, form.weights * self.by_node(self.sign * it.z)
        )
        nodes[self.inequalities | self.pinned] = 0
        return Residuals(nodes, it.s - self.distances(it.u, kkt_residual))

    async def multipliers(self, it: Iterate, kkt_residual: Vector) -> tuple[Vector, Vector]:
        """Those of all limits, and the swarm's residuals at the nodes.

        A fixed variable's multiplier is whatever the others leave.
        """
        model, w = self._model, self.by_node(self.sign * it.z)
        total = kkt_residual - self._targets
        await model.run.comm.add_up(model.form.links, total)
        w = np.where(self.pinned, -total, w)
        total = np.where(model.form.is_row, total, total + w)
        total[self.inequalities | self.pinned] = 0
        return w, total


class Newton(NamedTuple):
    """The factored system at one iterate."""

    model: Model
    sides: Sides
    it: Iterate
    sigma: Vector
    system: System

    @classmethod
    async def at(
        cls,
        model: Model,
        sides: Sides,
        it: Iterate,
        pieces: PartitionedKKT,
        rho: Vector | float,
        delta: float,
        soft: bool = False,
    ) -> "Newton":
        """Bounds that are `soft` get δ as well. Otherwise one that holds goes on holding."""
        form, sigma = model.form, it.z / (it.s + delta * (sides.on_row | soft) * it.z)
        total = sides.by_node(sigma)
        on_rows = np.where(sides.inequalities, 1 / np.maximum(total, 1e-30), delta)
        diagonal = form.weights * np.where(form.is_row, -on_rows, total + rho)
        return cls(
            model,
            sides,
            it,
            sigma,
            await factored(model.run.comm, form, pieces, diagonal, sides.pinned),
        )

    async def direction(
        self, residuals: Residuals, products: Vector, goal: float, refinements: int
    ) -> tuple[Iterate, float]:
        """Toward s·z = `products`. Also returns the residual that the linear solve has left."""
        (model, sides, (_, s, z), sigma, system), run = self, self.model.run
        excess = s - products / z
        h = residuals.sides - excess
        pull = sides.by_node(sides.sign * sigma * h)
        scale = np.where(sides.inequalities, -system.diagonal, model.form.weights)
        rhs = -residuals.nodes - scale * pull
        du, left = await system.refined(run.comm, run.options, rhs, goal, refinements)
        # Taken from a row's multiplier, its change of value leaves that the sum of its sides'.
        dv = np.where(sides.inequalities, (du - pull) * scale, du)[sides.at]
        dz = sigma * (sides.sign * dv + h)
        return Iterate(du, -excess - s / z * dz, dz), left


async def longest_steps(model: Model, it: Iterate, step: Iterate) -> tuple[float, float]:
    """How far the swarm's slacks, and its multipliers, can go until one of them is zero."""
    rates = await model.run.comm.max(
        *((-d / v).max(initial=0) for v, d in zip(it[1:], step[1:], strict=True))
    )
    primal, dual = (1 / rate if rate > 1e-300 else np.inf for rate in rates)
    return primal, dual


def advance(model: Model, it: Iterate, step: Iterate, primal: float, dual: float) -> Iterate:
    lengths = np.where(model.form.is_row, dual, primal)
    return Iterate(it.u + lengths * step.u, it.s + primal * step.s, it.z + dual * step.z)
