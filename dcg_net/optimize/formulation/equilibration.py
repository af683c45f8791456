"""Units for a QP's variables and rows, which are the same whatever units it was written in.

Equilibration alone has many answers, and which one it finds depends on where it starts. So it
starts from the scaling that brings the logarithms of all entries nearest to zero (Curtis and Reid,
1972), which is unique. That is a linear least-squares problem with the pattern of Newton's system,
and the swarm solves it in the same way.
"""

from functools import partial

import numpy as np
from scipy import sparse

from dcg_net.optimize.communicator import Communicator
from dcg_net.optimize.formulation.standard_form import StandardForm, power_of_two
from dcg_net.optimize.kkt.partitioned import PartitionedKKT
from dcg_net.optimize.kkt.system import factored
from dcg_net.optimize.termination.optimality import NOISE
from dcg_net.optimize.termination.units import Constants
from dcg_net.solvers.options import SolverOptions
from dcg_net.values.arrays import Matrix, Vector

_CONSTANTS = 1e-2
"""The weight of the cost's and the limits' entries, beside the matrices'."""

_LOOSE = 1e-4
"""That of a limit which zero meets. It may stand for infinity."""

_FAINT = 1e-7
"""That of what may be noise."""

_RIDGE = 1e-11
"""Keeps the user's units where nothing else decides."""

_OWN = 1e-3
"""In the sweeps, the weight of a node's own cost or limits."""

_SWEEPS = 3
_WIDEST = 200
"""In bits."""


async def equilibrate(
    comm: Communicator,
    form: StandardForm,
    M: Matrix,
    constants: Constants,
    widths: Vector,
    options: SolverOptions,
) -> tuple[Vector, np.ndarray]:
    """Powers of two p for which diag(p) M diag(p) has rows of about unit length.

    `widths` are the distances between the nodes' limits. Also returns the nodes whose scale
    those or their constants have decided.
    """
    exponents, t = await _balance_logarithms(comm, form, M, constants, options)
    p, rows = np.ldexp(1.0, exponents), form.is_row
    # A column of mere noise must not be raised until its cost or its box dwarfs all others.
    own = np.where(rows, constants.forcing, constants.cost) * np.ldexp(_OWN, t)
    # A box reaches as far as its limits do, however close together those are.
    reach = np.where(rows | (widths <= 0), np.inf, np.maximum(widths, constants.forcing))
    own = np.maximum(own, np.ldexp(_OWN, -t) / reach)
    # Tiny entries have pulled their rows up. So those come down first, and alone.
    for alone in (form.is_row, ~form.is_row, *[None] * _SWEEPS):
        scaled = M.data * np.repeat(p, np.diff(M.indptr)) * p[M.indices]
        squares = sparse.csr_array((scaled**2, M.indices, M.indptr), M.shape).sum(axis=1)
        squares += (own * p) ** 2 * (np.diff(M.indptr) > 0)
        await comm.add_up(form.links, squares)
        lengths = np.sqrt(np.where(squares > 0, squares, 1))
        p = p / (np.sqrt(lengths) if alone is None else np.where(alone, lengths, 1))
    return power_of_two(p), (own * p > 0.3) & (np.diff(M.indptr) > 0)


async def _balance_logarithms(
    comm: Communicator, form: StandardForm, M: Matrix, constants: Constants, options: SolverOptions
) -> tuple[np.ndarray, int]:
    """Minimize Σ (log|Mᵢⱼ| + pᵢ + pⱼ)² + Σ weight·(log constant ± pᵢ + t)² over p and one t."""
    counts = np.diff(M.indptr)
    rows = np.repeat(np.arange(form.size), counts)
    # A long row must not outweigh the diagonal, which is the surest sign of a variable's unit.
    shares = np.where(rows == M.indices, 1, (1.0 * counts[rows] * counts[M.indices]) ** -0.5)
    shares[abs(M.data) <= NOISE] *= _FAINT
    logs = sparse.csr_array((shares * np.log2(abs(M.data)), M.indices, M.indptr), M.shape)
    pattern = sparse.csr_array((shares, M.indices, M.indptr), M.shape)
    diagonal, rhs = pattern.sum(axis=1) + _RIDGE, -logs.sum(axis=1)
    border, corner, last = np.zeros(form.size), _RIDGE, 0.0
    limits = np.where(form.is_row, 1.0, -1.0)
    for values, weight, sign in zip(
        constants, (_CONSTANTS, _CONSTANTS, _LOOSE), (1.0, limits, limits), strict=True
    ):
        weights = np.where(values > NOISE, weight, _FAINT * (values > 0))
        log = np.log2(np.where(values > 0, values, 1))
        diagonal += weights
        rhs, border = rhs - sign * weights * log, border + sign * weights
        corner, last = corner + weights.sum(), last - weights @ log
    pieces = await comm.local(partial(PartitionedKKT, pattern, form.links.entries), M.nnz)
    system = await factored(comm, form, pieces, diagonal, np.zeros(form.size, bool), definite=True)
    options = options.model_copy(update={"max_iterations": None})
    p, _ = await system.solve(comm, options, rhs, 1e-8)
    q, _ = await system.solve(comm, options, border, 1e-10)
    numerator, denominator = await comm.sum(last - border @ p, corner - border @ q)
    comm.check_time()
    t = numerator / denominator if denominator > 0 else 0.0
    exponents = np.round(np.clip(np.nan_to_num(np.append(p - t * q, t)), -_WIDEST, _WIDEST))
    return exponents[:-1].astype(np.int32), int(exponents[-1])
