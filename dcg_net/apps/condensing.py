"""Step 3 of the paper's blueprint: eliminate one agent's (xᵢ, κᵢ) from the KKT system.

The local KKT matrix [[B, Gᵀ], [G, 0]] is never inverted. With Z spanning the null space of G, the
part of its inverse that matters is Z(ZᵀBZ)⁻¹Zᵀ = FFᵀ, so the agent's block (AF)(AF)ᵀ − D is
semi-definite by construction. Repeated constraints only change the rank of G, and regularizing
only changes the eigenvalues of ZᵀBZ.
"""

import numpy as np

from dcg_net.values.arrays import Matrix, Vector

_FLAT = 1e-9
"""An eigenvalue of ZᵀBZ this small counts as zero, once B is scaled to a unit diagonal."""


class Condensed:
    """The factors of one agent's quadratic model.

    `curvature` stands in for the diagonal of B where that is zero.
    """

    def __init__(self, B: Matrix, G: Matrix, curvature: float) -> None:
        self._B, self._G = B, G
        diagonal = abs(B.diagonal())
        scale = 1 / np.sqrt(np.where(diagonal > _FLAT * abs(B).max(axis=1), diagonal, curvature))
        lengths = np.linalg.norm(G * scale, axis=1)
        weights = 1 / np.where(lengths > 0, lengths, 1)
        U, singular, Vt = np.linalg.svd(weights[:, None] * G * scale)
        rank = int(np.sum(singular > max(G.shape) * np.finfo(float).eps * singular.max(initial=0)))
        self._G_inverse = scale[:, None] * (Vt[:rank].T / singular[:rank]) @ U[:, :rank].T * weights
        Z = scale[:, None] * Vt[rank:].T
        self._values, vectors = np.linalg.eigh(Z.T @ B @ Z)
        self._directions = Z @ vectors
        self.convex = bool(np.all(self._values > -_FLAT))
        self.regular = bool(np.all(self._values > _FLAT))
        self._F = self._directions

    def schur(self, A: Matrix, regularization: float) -> Matrix:
        """A H⁻¹ Aᵀ, with H as `step` uses it from now on.

        Unless H is regular, negative curvature is mirrored, and raised to `regularization`.
        """
        values = self._values if self.regular else np.maximum(abs(self._values), regularization)
        self._F = self._directions / np.sqrt(values)
        AF = A @ self._F
        return AF @ AF.T

    def step(self, gradient: Vector, violation: Vector) -> Vector:
        """The p that minimizes ½pᵀBp + gradientᵀp subject to Gp + violation = 0."""
        p = -self._G_inverse @ violation
        return np.asarray(p - self._F @ (self._F.T @ (gradient + self._B @ p)))

    def multipliers(self, gradient: Vector) -> Vector:
        """The κ that comes nearest to gradient + Gᵀκ = 0."""
        return np.asarray(-self._G_inverse.T @ gradient)
