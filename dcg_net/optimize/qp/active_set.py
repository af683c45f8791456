"""Solving a QP from a guess of the limits that it reaches.

Those are taken as equalities and the others are left out, which leaves one linear system. The guess
is then mended from the multipliers' signs and from violations. That is how a warm start goes on,
where an interior point gains little, and how an interior point is made exact.
"""

import numpy as np

from dcg_net.optimize.kkt.system import System, factored
from dcg_net.optimize.qp.model import ScaledQP
from dcg_net.values.arrays import Vector

REGULARIZATIONS = (1e-10, 1e-8, 1e-6)
"""The next is tried if a factorization fails."""

_REFINEMENTS = 8
_NOISE = 1e-13


async def active_set(
    model: ScaledQP, u: Vector, active: Vector, guesses: int, in_loop: bool = False
) -> bool:
    """`active` is +1 at an upper limit and −1 at a lower one. Says whether the verdict is met.

    `in_loop` saves time, and leaves wrong guesses out of the history.
    """
    run, form, comm, u, rung = model.run, model.form, model.run.comm, u.copy(), 0
    active = np.where(
        np.isfinite(np.where(active > 0, model.upper, model.lower)) & ~model.is_equal, active, 0
    )
    fewest = np.inf
    for _ in range(guesses):
        run.count_step()
        held = model.is_equal | (active != 0)
        limits = np.where(held, np.where(active > 0, model.upper, model.lower), 0)
        pinned = held != form.is_row
        u[pinned] = limits[pinned]
        system, targets = await _system(model, pinned, REGULARIZATIONS[rung]), limits * form.is_row
        error, rhs, quick = np.inf, targets - model.kkt_residual(u), True
        ahead = None
        for turn in range(_REFINEMENTS):
            step, definite = ahead or await system.solve(comm, run.options, rhs, 0.0, quick)
            u += step
            left = targets - (kkt_residual := model.kkt_residual(u))
            await comm.add_up(form.links, left)
            rhs, w = left * form.weights, np.where(form.is_row, u, left) * held
            following, wrong = (
                _mended(model, active, model.values(u, kkt_residual), w),
                active * w < 0,
            )
            flags, ahead = (
                (not (system.has_correct_inertia and definite), (following != active).sum()),
                None,
            )
            if in_loop and comm.is_exact and not turn:  # one pass is seldom exact enough to judge
                ahead, (unsound, changed) = await system.one_pass(comm, run.options, rhs, flags)
                if ahead:
                    continue
                if changed and not (unsound or comm.late):
                    error = 1e300
                    break
            point = await model.point(np.where(wrong & form.is_row, 0, u), np.where(wrong, 0, w))
            report, (unsound, changed) = await model.judge(point, *flags, is_guess=True)
            if run.is_met(report):
                return True
            comm.check_time()
            error, gain = report.error, error / report.error
            if unsound:
                rung, following = rung + 1, active
            if unsound or changed:
                break
            if not (quick or gain > 2):
                return False
            quick = quick and gain > 100
        else:
            return False
        # Without a start to trust, it goes on only while ever fewer limits change.
        if rung == len(REGULARIZATIONS) or error == np.inf or (changed >= fewest and not in_loop):
            return False
        active, fewest = following, changed or fewest
    return False


def _mended(model: ScaledQP, active: Vector, values: Vector, w: Vector) -> Vector:
    noise = _NOISE * abs(values)
    violated = 1.0 * (values - noise > model.upper) - (values + noise < model.lower)
    following = np.where(active != 0, np.where(active * w < 0, 0, active), violated)
    return np.where(model.is_equal, 0, following)


async def _system(model: ScaledQP, pinned: np.ndarray, regularization: float) -> System:
    """An agent whose own set is unchanged keeps its factors."""
    form, kept = model.form, model.prepared.system
    diagonal = form.weights * np.where(form.is_row, -regularization, regularization)
    if not (
        kept and np.array_equal(kept.pinned, pinned) and np.array_equal(kept.diagonal, diagonal)
    ):
        kept = model.prepared.system = await factored(
            model.run.comm, form, model.pieces, diagonal, pinned
        )
    return kept
