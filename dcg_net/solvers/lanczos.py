"""A condition estimate that CG gives for free."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal
from scipy.linalg.lapack import dsterf

MAX_STEPS = 20_000


def condition_estimate(alphas: Sequence[float], betas: Sequence[float]) -> float | None:
    """The ratio of the extreme Ritz values, which lie within the spectrum of MS.

    CG's step lengths α and weights β are a factored form of the Lanczos tridiagonal matrix.
    """
    if len(alphas) < 2:
        return 1.0 if alphas else None
    alpha, beta = np.array(alphas[:MAX_STEPS]), np.array(betas[1:MAX_STEPS])
    diagonal = 1 / alpha
    diagonal[1:] += beta / alpha[:-1]
    beside = np.sqrt(beta) / alpha[:-1]
    if not (np.isfinite(diagonal).all() and np.isfinite(beside).all()):
        return None
    if alpha.size <= 200:
        low, high = dsterf(diagonal, beside)[0][[0, -1]]
    else:
        low, high = (
            eigvalsh_tridiagonal(diagonal, beside, select="i", select_range=(k, k))[0]
            for k in (0, alpha.size - 1)
        )
    return float(high / low) if low > 0 else None
