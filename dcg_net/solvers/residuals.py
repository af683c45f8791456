"""True residuals, computed afresh from x.

A row whose entries are huge, as where a finite-element code fixes a boundary value by a penalty,
can make ‖s‖ so large that the other rows hide below the tolerance. So beside ‖r‖ there is ‖D⁻¹r‖,
with D the assembled diagonal.
"""

from math import inf, sqrt
from typing import NamedTuple

import numpy as np

from dcg_net.solvers.collective import Collective
from dcg_net.solvers.system import LocalMatrix
from dcg_net.solvers.task import Progress
from dcg_net.solvers.vectors import weighted_dot
from dcg_net.values.arrays import Vector

MAX_STACKED = 20_000
"""Vectors up to this length share one exchange. For longer ones the round is the least cost."""


class Iterate(NamedTuple):
    """A point x with its true residual r."""

    x: Vector
    r: Vector
    norm: float
    by_rows: float = 0.0
    """‖D⁻¹r‖, if it is measured."""


class Residuals:
    """Measures s − Sx for one group's system."""

    def __init__(self, net: Collective, S: LocalMatrix, progress: Progress, length: int) -> None:
        self.net, self.S, self.weighted = net, S, weighted_dot(net.overlap)
        self.s: Vector
        self.late = False
        """Whether any agent's deadline had passed at the last measurement."""
        self.singular = False
        """Whether any agent has seen a sign that S is singular."""
        self._progress, self._stacks = progress, length <= MAX_STACKED
        self._row_weights: Vector | None = None

    async def open(
        self, s_local: Vector, points: list[Vector], by_rows: bool, singular: bool
    ) -> list[Iterate]:
        """Assemble s, and measure zero and the `points`, all in one exchange and one sum."""
        self.singular = singular
        rows = np.empty((1 + len(points) + by_rows, self.S.length))
        rows[0] = s_local
        for x, product in zip(points, rows[1:], strict=False):
            await self.S.product(self.net, x, product)
        if by_rows:
            rows[-1] = self.S.diagonal()
        for vectors in [rows] if self._stacks else rows:
            await self.net.exchange(vectors)
        self.s = rows[0]
        if by_rows:
            self._row_weights = 1 / np.where(rows[-1] > 0, rows[-1], inf)
        # Sx is assembled before s is subtracted: a huge Ŝᵢx would swallow sᵢ, then cancel.
        residuals = [self.s, *(self.s - product for product in rows[1 : 1 + len(points)])]
        return await self._iterates([np.zeros(self.S.length), *points], residuals)

    async def measure(self, x: Vector) -> Iterate:
        return (await self._iterates([x], [self.s - await self.product(x)]))[0]

    async def product(self, v: Vector) -> Vector:
        product = np.empty(v.size)
        await self.S.product(self.net, v, product)
        await self.net.exchange(product)
        return product

    async def norm(self, v: Vector) -> float:
        return _root(*await self.net.sum((self.weighted(v, v),)))

    async def _iterates(self, points: list[Vector], residuals: list[Vector]) -> list[Iterate]:
        weights, count = self._row_weights, len(points)
        vectors = residuals if weights is None else residuals + [r * weights for r in residuals]
        terms = [self.weighted(v, v) for v in vectors]
        *squares, late, signs = await self.net.sum([*terms, self._progress.overdue, self.singular])
        self.late, self.singular = late > 0, signs > 0
        norms = [*map(_root, squares), *[0.0] * count]
        return list(map(Iterate, points, residuals, norms, norms[count:]))


def _root(square: float) -> float:
    return sqrt(square) if square >= 0 else inf
