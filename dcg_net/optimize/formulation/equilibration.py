"""Units for a QP's variables and rows, which are the same whatever units it was written in.

Equilibration alone has many answers, and which one it finds depends on where it starts. So it
starts from the scaling that brings the logarithms of all entries nearest to zero (Curtis and Reid,
1972), which is unique. That is a linear least-squares problem with the pattern of Newton's system,
and the swarm solves it in the same way.
"""

from typing import NamedTuple

import numpy as np

from dcg_net.optimize.formulation.layout import Layout
from dcg_net.optimize.formulation.standard_form import power_of_two
from dcg_net.optimize.kkt.pattern import KKTMatrix
from dcg_net.optimize.kkt.system import Regularization
from dcg_net.optimize.parameters import Equilibration, Optimality
from dcg_net.optimize.run import Run
from dcg_net.optimize.termination.units import Constants
from dcg_net.solvers.reduction import Sum
from dcg_net.values.arrays import Vector


class _SchurEquation(NamedTuple):
    """The equation for t, once p is eliminated."""

    rhs: Sum[float]
    pivot: Sum[float]


async def equilibrate(
    run: Run, layout: Layout, M: KKTMatrix, constants: Constants, widths: Vector
) -> tuple[Vector, np.ndarray]:
    """Return powers of two p for which diag(p) M diag(p) has rows of about unit length.

    `widths` are the distances between the nodes' limits. Also returns the nodes whose scale
    those or their constants have decided.
    """
    exponents, t = await _balance_logarithms(run, layout, M, constants)
    p, rows, is_used = np.ldexp(1.0, exponents), layout.is_row, M.row_maxima > 0
    # A column of mere noise must not be raised until its cost or its box dwarfs all others.
    own = np.where(rows, constants.forcing, constants.cost) * np.ldexp(Equilibration.OWN, t)
    # A box reaches as far as its limits do, however close together those are.
    reach = np.where(rows | (widths <= 0), np.inf, np.maximum(widths, constants.forcing))
    own = np.maximum(own, np.ldexp(Equilibration.OWN, -t) / reach) * is_used
    # Ruiz's iteration. Tiny entries have pulled their rows up, so those come down first, alone.
    for alone in (rows, ~rows, *[None] * Equilibration.RUIZ_TURNS):
        squares = M.row_sums(M.scaled(p, p).values ** 2) + (own * p) ** 2
        await run.comm.add_up(layout.links, squares)
        lengths = np.sqrt(np.where(squares > 0, squares, 1))
        p = p / (np.sqrt(lengths) if alone is None else np.where(alone, lengths, 1))
    return power_of_two(p), own * p > Equilibration.DECISIVE


async def _balance_logarithms(
    run: Run, layout: Layout, M: KKTMatrix, constants: Constants
) -> tuple[np.ndarray, int]:
    """Minimize Σ (log|Mᵢⱼ| + pᵢ + pⱼ)² + Σ weight·(log constant ± pᵢ + t)² over p and one t."""
    comm, pattern, sizes = run.comm, M.pattern, abs(M.values)
    counts = np.maximum(M.row_sums(np.sign(sizes)), 1)
    # A long row must not outweigh the diagonal, which is the surest sign of a variable's unit.
    shares = (counts[pattern.rows] * counts[pattern.columns]) ** -0.5
    shares[pattern.diagonal] = 1
    shares *= _weights(sizes, 1.0)
    diagonal, rhs = M.row_sums(shares) + Equilibration.RIDGE, -M.row_sums(shares * _log(sizes))
    border, corner, last = np.zeros(layout.size), Equilibration.RIDGE, 0.0
    limits = np.where(layout.is_row, 1.0, -1.0)
    signs = np.ones(layout.size), limits, limits
    weighted = Equilibration.CONSTANTS, Equilibration.CONSTANTS, Equilibration.LOOSE
    for values, weight, sign in zip(constants, weighted, signs, strict=True):
        weights, log = _weights(values, weight), _log(values)
        diagonal += weights
        rhs, border = rhs - sign * weights * log, border + sign * weights
        corner, last = corner + weights.sum(), last - float(weights @ log)
    normal, none = KKTMatrix(pattern, shares), np.zeros(layout.size, bool)
    system = await run.factor(layout.without_rows(), normal, diagonal, none, Regularization())
    solve, _ = await system.begin(comm, [rhs, border])
    p = await solve.finish(comm, [1, 0], Equilibration.GOALS[0], limited=False)
    q = await solve.finish(comm, [0, 1], Equilibration.GOALS[1], limited=False)
    if p is None or q is None:
        p = q = np.zeros(layout.size)
    (swarm,) = await comm.reduce(
        _SchurEquation(last - float(border @ p), corner - float(border @ q))
    )
    comm.check_time()
    t, widest = swarm.rhs / swarm.pivot if swarm.pivot > 0 else 0.0, Equilibration.WIDEST_BITS
    exponents = np.round(np.clip(np.nan_to_num(np.append(p - t * q, t)), -widest, widest))
    return exponents[:-1].astype(np.int32), int(exponents[-1])


def _weights(magnitudes: Vector, usual: float) -> Vector:
    return np.where(magnitudes > Optimality.NOISE, usual, Equilibration.FAINT * (magnitudes > 0))


def _log(magnitudes: Vector) -> Vector:
    return np.log2(np.where(magnitudes > 0, magnitudes, 1))
