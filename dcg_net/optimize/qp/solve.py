"""One agent's side of a QP: what is tried, in which order, and what is kept."""

from functools import partial
from typing import NamedTuple

import numpy as np

from dcg_net.optimize.communicator import Ended
from dcg_net.optimize.formulation.problem import Point, Problem
from dcg_net.optimize.kkt.newton import Sides
from dcg_net.optimize.kkt.system import Inertia
from dcg_net.optimize.parameters import Guessing, PredictorCorrector
from dcg_net.optimize.problems.qp import QPData
from dcg_net.optimize.qp.active_set import ActiveSet
from dcg_net.optimize.qp.certificates import Proof
from dcg_net.optimize.qp.convexity import is_convex, require_convex_sum
from dcg_net.optimize.qp.diagnosis import diagnose
from dcg_net.optimize.qp.mehrotra import Mehrotra, Path
from dcg_net.optimize.qp.model import Matrices, Quadratic, ScaledQP, prepare
from dcg_net.optimize.qp.starting_point import cold_start, resumed_start
from dcg_net.optimize.run import Run
from dcg_net.optimize.termination.conflicts import require_room
from dcg_net.optimize.termination.units import Exponents, no_sample
from dcg_net.optimize.warm_start import Start, WarmStart
from dcg_net.solvers.collective import Rider
from dcg_net.solvers.reduction import Max, Same

_STAGNATED = "The KKT residuals stopped falling: raise rtol, or allow a relay if there is none."


class Opening(NamedTuple):
    """What the agents must know before the first step. A warm start's first solve rides along."""

    prepared: Same = 0
    """The attempt whose scaling suits all agents' matrices and limits, or 0."""
    has_no_room: Max[bool] = False
    has_inequalities: Max[bool] = False
    is_off: Max[bool] = False
    """Whether the start plainly misses a row, as a loop's last plan misses the new state."""
    is_new: Max[bool] = False
    is_not_convex: Max[bool] = False
    """These two are of any agent's own matrices."""
    sample: Exponents = no_sample()
    inertia: Inertia = Inertia(False)


class QPMethod:
    def __init__(
        self, run: Run, problem: Problem, qp: QPData, kept: WarmStart, start: Point
    ) -> None:
        self._run, self._problem, self._data = run, problem, qp
        self._kept, self._start = kept, start
        self._model: ScaledQP | None = None
        self._guess: ActiveSet | None = None
        self.rider: Rider | None = None
        self.state: Path | None = None
        """What a later call needs, to go on where this one is stopped."""

    async def open(self, is_warm: bool) -> Opening:
        """Do what needs no round, and set the `rider`."""
        problem, kept, x = self._problem, self._kept, self._start.x
        matrices, earlier = (await self._quadratic()).matrices, kept.prepared
        is_new = not earlier or earlier.matrices is not matrices
        if earlier and is_new:
            earlier = earlier.with_matrices(self._qp) if is_warm else None
        plain = np.sqrt(self._run.tolerance.rtol) * (matrices.abs_J @ abs(x))
        opening = Opening(
            has_no_room=problem.has_no_room,
            has_inequalities=problem.has_inequalities,
            is_off=bool((problem.misses(matrices.J @ x) > plain).any()),
            is_new=is_new,
            is_not_convex=not matrices.is_convex,
        )
        if not earlier or opening.has_no_room or earlier.is_stale(self._qp):
            return opening
        self._model = model = ScaledQP(self._qp, earlier)
        opening = opening._replace(
            prepared=earlier.attempt, sample=model.qp.sample(earlier.equilibration)
        )
        if not is_warm:
            return opening
        self._guess = self._first_guess(model)
        solve = await self._guess.condense()
        self.rider = solve.rider
        return opening._replace(inertia=solve.inertia)

    async def solve(self, how: Start, swarm: Opening | None) -> None:
        """Return once a solution is accepted, and else raise `Ended`.

        `swarm` is the result of `open`, if that has been through a sweep already.
        """
        run, kept = self._run, self._kept
        if not swarm:
            own = await self.open(how.is_warm)
            (swarm,) = await run.comm.reduce(own, rider=self.rider)
        await require_room(run.comm, self._data, self._problem, swarm.has_no_room)
        has_guess = how.is_warm or not swarm.has_inequalities
        is_kept = swarm.prepared and has_guess and not (swarm.is_new and swarm.is_not_convex)
        if is_kept and (model := self._model):
            model.sizes = model.qp.magnitudes(model.prepared.equilibration, swarm.sample)
            kept.prepared = model.prepared
            if self._guess and how.is_warm:
                self._guess.conclude(swarm.inertia)
        else:
            model, how = await self._prepare(swarm), how._replace(steps=0, state=None)
        if not (self._guess and is_kept and how.is_warm):
            self._guess = self._first_guess(model)

        # With a guess or in an easy problem, the active set is quicker than the interior point.
        self.state = how.state
        if await self._try_shortcuts(model, how, has_guess, how.is_warm and swarm.is_off):
            return
        if is_kept:  # the interior point needs a scaling for these very vectors
            model = await self._prepare(swarm)
        proof = await self._interior_point(model)
        if not run.record.is_solved:
            await diagnose(model, self._data, proof)
            await self._interior_point(model, reach=PredictorCorrector.FAR_START)
        if not run.record.is_solved:
            raise Ended("stagnated", _STAGNATED)

    async def measure(self) -> None:
        """Record the start, if the call has ended before any other point. No task is long."""
        assert self._kept.assembly is not None
        matrices, comm = Matrices(self._data, self._kept.assembly.form), self._run.comm
        qp = Quadratic(self._run, self._problem, matrices, self._data)
        ones = np.ones(qp.form.size)
        units = qp.magnitudes(ones, (await comm.reduce(qp.sample(ones)))[0]).units
        point, own = await qp.residuals(self._start, units)
        self._run.record.accept(point, (await comm.reduce(own))[0].report(), None)

    async def _try_shortcuts(
        self, model: ScaledQP, how: Start, has_guess: bool, is_off: bool
    ) -> bool:
        run, start, guess, record = self._run, self._start, self._guess, self._run.record
        assert guess is not None
        if model.sizes.is_zero:
            point, report = await model.judge(Point(*map(np.zeros_like, start)))
            if run.is_met(report):
                record.accept(point, report)
                return True
        path = how.state
        if how.is_unfinished and not (path or how.steps):
            path = await resumed_start(model, _sides(model), *await model.complete_nodes(start))
        if path or not has_guess:
            await model.judge(start)
        if path:
            await self._interior_point(model, path)
        elif has_guess:
            guesses = Guessing.WARM - how.steps
            await guess.run(guesses, None if is_off else start, is_trusted=how.is_warm)
        elif run.shared.tree:  # or else a step costs too much to spend it on a guess
            zero = np.zeros(model.form.size)
            await ActiveSet(model, zero, zero).run(Guessing.COLD)
        return record.is_solved

    async def _interior_point(
        self, model: ScaledQP, path: Path | None = None, reach: float = 1.0
    ) -> Proof | None:
        sides = _sides(model)
        self.state = path = path or await cold_start(model, sides, reach)
        proof = await Mehrotra(model, sides, path).run()
        self.state = None
        return proof

    async def _quadratic(self) -> Quadratic:
        kept, qp, assembly = self._kept, self._data, self._kept.assembly
        assert assembly is not None
        if not (kept.matrices and kept.matrices.key == qp.matrices):
            work = qp.B.nnz + qp.J.nnz + qp.A.nnz
            task = partial(
                Matrices.analyzed, qp, assembly, is_convex if qp.linearized_at is None else None
            )
            kept.matrices = await self._run.comm.local(task, work)
        self._qp = Quadratic(self._run, self._problem, kept.matrices, qp)
        return self._qp

    async def _prepare(self, swarm: Opening) -> ScaledQP:
        self._kept.prepared, model = None, await prepare(self._qp)
        if swarm.is_not_convex:
            await require_convex_sum(model, self._data, self._qp.matrices.is_convex)
        self._kept.prepared = model.prepared
        return model

    def _first_guess(self, model: ScaledQP) -> ActiveSet:
        u, w = model.nodes(self._start)
        return ActiveSet(model, u, np.sign(w) * (abs(w) > Guessing.IDLE))


def _sides(model: ScaledQP) -> Sides:
    return Sides(model.layout, model.lower, model.upper)
