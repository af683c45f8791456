"""What the sensors together know about θ: the matrix G = Σ MᵢᵀMᵢ, from one global sum.

A small residual in the Schur system says that neighbors agree, and not that they agree on the
right θ, or that there is only one. G answers both: its rank says whether θ is determined, and
G⁻¹ turns the gradient at an estimate into that estimate's error.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import norm

from dcg_net.agent.embedded import Caller
from dcg_net.errors import InputError
from dcg_net.values.arrays import ROUNDING, Matrix, Vector
from dcg_net.values.names import listing

_SINGULAR = 1e-14
"""G's eigenvalue ratio, with unit diagonal, below which rounding hides its rank."""


@dataclass(frozen=True, eq=False)
class Information:
    W: Matrix
    """A change of variables θ = Wφ in which the average sensor has MᵀM = I."""
    units: Vector
    """The size of each column of the stacked M."""
    y_size: float
    sensors: int

    @property
    def well_scaled(self) -> bool:
        """Whether ‖θᵢ − θⱼ‖, which the solver makes small, is a fair measure of every parameter."""
        values = np.linalg.svd(self.W, compute_uv=False)
        return bool(values[0] < min(1e30, 100 * values[-1]) and values[-1] > 1e-30)

    async def error(self, agent: Caller, M: Matrix, y: Vector, theta: Vector) -> Vector:
        """The least-squares estimate minus `theta`."""
        gradient = await agent.sum((M @ self.W).T @ (y - M @ theta))
        return np.asarray(self.W @ gradient / self.sensors)

    def accepts(self, theta: Vector, error: Vector, rtol: float, atol: float) -> bool:
        # Rounding y moves θ this much, which matters where θ is zero and y is not.
        excess = np.maximum(abs(error) - ROUNDING * self.y_size * abs(self.W).max(axis=1), 0)
        return bool(norm(excess) <= atol) or all(
            norm(weights * excess) <= rtol * norm(weights * theta) for weights in (1, self.units)
        )


async def pool(agent: Caller, M: Matrix, y: Vector, sensors: int) -> Information:
    """Add up G, and raise an InputError on every sensor unless it determines θ."""
    sizes = await agent.sum(np.append(abs(M).max(axis=0, initial=0), [norm(y), len(y)]))
    units = np.where(sizes[:-2] > 0, sizes[:-2], 1)
    scaled = M / units  # so that squaring neither overflows nor underflows
    upper = np.triu_indices(units.size)
    G = np.zeros((units.size, units.size))
    G[upper] = await agent.sum((scaled.T @ scaled)[upper])
    lengths = np.sqrt(np.where(G.diagonal() > 0, G.diagonal(), 1))
    values, vectors = np.linalg.eigh(G / np.outer(lengths, lengths), UPLO="U")
    free = values <= _SINGULAR * values[-1]
    if free.any():
        involved = np.flatnonzero(norm(vectors[:, free], axis=1) > 1e-4) + 1
        raise InputError(
            f"The data do not determine θ: the {sizes[-1]:.0f} measurements of all sensors have "
            f"rank {np.sum(~free)} for {units.size} parameters, which leaves column"
            f"{'s' * (involved.size > 1)} {listing([str(k) for k in involved])} of M "
            "undecided. Add measurements, or drop parameters."
        )
    # The symmetric root is unique, so sensors on unlike hardware get the same W up to rounding.
    root = (vectors * np.sqrt(sensors / values)) @ vectors.T
    units = units * lengths
    return Information(root / units[:, None], units, float(sizes[-2]), sensors)
