"""One agent's side of a QP: what is tried, in which order, and what is kept."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from dcg_net.optimize.communicator import Ended
from dcg_net.optimize.formulation.model import Run
from dcg_net.optimize.formulation.problem import Point, Problem
from dcg_net.optimize.problems.qp import QP
from dcg_net.optimize.qp import model as quadratic
from dcg_net.optimize.qp.active_set import active_set
from dcg_net.optimize.qp.convexity import require_consistent, require_convex
from dcg_net.optimize.qp.diagnosis import diagnose
from dcg_net.optimize.qp.mehrotra import cold_start, predict_and_correct, resumed_start
from dcg_net.optimize.qp.model import Course, Matrices, Prepared, ScaledQP

WARM_GUESSES, COLD_GUESSES = 8, 6

_INFEASIBLE = "The problem is infeasible: no point meets all its constraints and limits."
_UNBOUNDED = "The problem is unbounded, as far as rounding can tell. Add the limit that it lacks."
_STAGNATED = "The KKT residuals stopped falling: raise rtol, or allow a relay if there is none."


class Bookmark(NamedTuple):
    """How far a QP has come. A stopped call's point does not tell: it is the best, not the last."""

    steps: int = 0
    """Of the calls that went on from one another."""
    course: Course | None = None


class Start(NamedTuple):
    """All but the point are the same at every agent."""

    point: Point
    warm: bool
    unfinished: bool
    """Whether it is from a call that was stopped."""
    bookmark: Bookmark | None
    """That call's, if it was the last one, and nothing has changed since."""


@dataclass
class QPCache:
    """What an agent has found out about its latest QP's matrices."""

    key: int
    matrices: Matrices
    prepared: Prepared | None = None
    attempt: int = 0
    """In which all agents prepared theirs."""
    model: ScaledQP | None = None
    """Of the present attempt."""


async def optimize_qp(run: Run, problem: Problem, qp: QP, known: QPCache, begin: Start) -> None:
    """Returns if the record's best point meets the verdict, and else raises `Ended`.

    All agents have `known.prepared` from one attempt, or none has.
    """
    matrices, comm, (start, warm, unfinished, bookmark) = known.matrices, run.comm, begin
    misses, kept = problem.misses(matrices.J @ start.x), known.prepared
    is_off = (misses > np.sqrt(run.tolerance.rtol) * (matrices.abs_J @ abs(start.x))).any()
    flags = problem.has_no_room, problem.has_inequalities, is_off
    if kept:
        p, is_stale = kept.equilibration, kept.is_stale(problem, qp._c)
        sizes, highs = await matrices.magnitudes(run, problem, qp._c, p, *flags, is_stale)
    else:
        highs = await comm.max(*flags)
    problem.require_room(highs[0])

    async def afresh() -> ScaledQP:
        model = await quadratic.prepare(run, problem, matrices, qp._c)
        await require_convex(model, qp)
        known.prepared, known.attempt, known.model = model.prepared, run.record.attempt, model
        return model

    def is_solved() -> bool:
        return bool(run.record.kept) and run.is_met(run.record.best.report)

    has_guess = warm or not highs[1]
    kept = kept if kept and has_guess and not highs[3] else None
    model = known.model = ScaledQP(run, problem, qp._c, kept, sizes) if kept else await afresh()
    spent, course = bookmark if bookmark and kept else Bookmark()
    model.course = course
    if model.sizes.is_zero:
        await model.judge(Point(*map(np.zeros_like, start)))
    elif not (warm and highs[2]):  # in a loop the last plan plainly misses the new state
        await model.judge(start)
    if course and not is_solved():
        await predict_and_correct(model, *course)
    elif has_guess and not is_solved():
        u, w = await model.nodes(start)
        if unfinished and not spent and (resumed := await resumed_start(model, u, w)):
            await predict_and_correct(model, resumed)
        else:
            await active_set(model, u, np.sign(w), WARM_GUESSES - spent, in_loop=warm)
    elif comm.is_exact and not is_solved():  # where steps are cheap, an easy problem needs no more
        await active_set(model, np.zeros(model.form.size), np.zeros(model.form.size), COLD_GUESSES)
    if is_solved():
        return

    model = await afresh() if kept else model
    fault = await predict_and_correct(model, await cold_start(model))
    if is_solved():
        return
    await comm.local(partial(require_consistent, qp), qp._J.nnz)
    await comm.sum()  # for that error
    if fault := await diagnose(model, qp, fault):
        infeasible = fault == "infeasible"
        raise Ended("inconsistent", _INFEASIBLE) if infeasible else Ended("stagnated", _UNBOUNDED)
    await predict_and_correct(model, await cold_start(model, reach=1e3))
    if not is_solved():
        raise Ended("stagnated", _STAGNATED)
