"""An optimization as one job's work."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from dcg_net.agent.jobs.solve import terms_of
from dcg_net.agent.jobs.work import Haste, NewIndices, Work
from dcg_net.errors import DcgError
from dcg_net.net.channel import Channel
from dcg_net.optimize.communicator import Communicator, Ended, Linear
from dcg_net.optimize.formulation import numbering
from dcg_net.optimize.formulation.model import Run
from dcg_net.optimize.formulation.numbering import Numbering
from dcg_net.optimize.formulation.problem import Answer, Coupling, Point, Problem, given_start
from dcg_net.optimize.nlp.barrier import optimize_nlp
from dcg_net.optimize.nlp.callbacks import Callbacks
from dcg_net.optimize.problems.nlp import NLP
from dcg_net.optimize.problems.part import Part, digest
from dcg_net.optimize.problems.qp import QP
from dcg_net.optimize.problems.solution import Solution
from dcg_net.optimize.qp import model as quadratic
from dcg_net.optimize.qp import solve as optimizer
from dcg_net.optimize.qp.model import Matrices
from dcg_net.optimize.qp.solve import Bookmark, QPCache, Start
from dcg_net.optimize.record import Kept, Line, Record
from dcg_net.optimize.termination.optimality import Report, Tolerance
from dcg_net.solvers.digests import fingerprint, key_of
from dcg_net.solvers.options import SolverOptions
from dcg_net.solvers.reduction import Checksum, Flag, Max, Min, Same
from dcg_net.solvers.result import Status
from dcg_net.solvers.task import Progress

_UNKNOWN = Report(*[math.nan] * 4)
_CONVERGED: tuple[Status, str] = "converged", "The KKT conditions hold to the tolerance."


class _Facts(NamedTuple):
    numbered: Same
    prepared: Same
    recorded: Same
    continued: Same
    least_number: Min[int]
    iterations: Max[int]
    inexact: Max[bool]
    cold: Max[bool]
    unfinished: Max[bool]
    moved_on: Max[bool]
    ties: Checksum


class _Stopped(NamedTuple):
    bookmark: Bookmark
    holds_for: tuple[int, int, bytes]
    """The attempt that was stopped, the one that had prepared the matrices, and the input."""


@dataclass
class Memory:
    """What an agent keeps from one optimization to the next."""

    linear: Linear = field(default_factory=Linear)
    numbering: Numbering | None = None
    own_ties: int = 0
    known: QPCache | None = None
    last: Answer | None = None
    stopped: _Stopped | None = None


@dataclass(frozen=True)
class Settings:
    options: SolverOptions
    tolerance: Tolerance
    max_steps: int
    regularization: float = 0.0
    watch: Callable[[Line], object] | None = None

    @property
    def terms(self) -> str:
        """What all agents must have asked for alike. Only an NLP has a regularization."""
        words = [f"max_steps={self.max_steps}", terms_of(self.options).partition(" ")[2]]
        if self.regularization:
            words += [f"tolerance={self.tolerance.rtol}", f"regularization={self.regularization}"]
        return " ".join(words)


class Optimization(Work[Solution]):
    """What QPs and NLPs do alike: number their ties, agree on a start, and give an answer."""

    kind: str

    def __init__(
        self, part: Part, start: Any, settings: Settings, memory: Memory, timed: bool, *inputs: Any
    ) -> None:
        self._part, self._start, self._settings, self._memory = part, start, settings, memory
        self._record, self._progress = Record(settings.watch), Progress(timed=timed)
        self._comm: Communicator | None = None
        self._furthest = 0
        self._ties = key_of(part._ties, self.kind)
        self.terms = f"{self.kind} {settings.terms}"
        vectors = part._lb, part._ub, part._b, *inputs
        self.digest = digest(self._ties.to_bytes(8), self.terms.encode(), *vectors).to_bytes(8)
        self._numbering = memory.numbering if memory.own_ties == self._ties else None
        # Until it has its numbers, an agent with shared names keeps the neighbors that it has.
        rows = None if part._shared else part._indices
        self.indices = self._numbering.indices if self._numbering else rows

    @property
    def iterations(self) -> int:
        return max(self._furthest, self._record.steps)

    async def facts(self, net: Channel, haste: Haste) -> _Facts:
        record, numbered = self._record, self._numbering.key if self._numbering else 0
        prepared, recorded = self._prepared(), record.attempt if record.kept else 0
        last, bounds = self._memory.last, (self._part._lb, self._part._ub)
        fits = last and last.problem.ties.numbering is self._numbering
        continued = (
            last.attempt if last and fits and last.is_continued_by(self._start, bounds) else 0
        )
        stopped = self._memory.stopped
        return _Facts(
            numbered,
            prepared,
            recorded,
            continued,
            record.number,
            self._progress.iterations,
            not self._memory.linear.is_exact,
            self._start is None,
            getattr(self._start, "status", "") in ("deadline", "max_iterations"),
            not stopped or stopped.holds_for != (continued, prepared, self.digest),
            key_of(self._ties, net.overlap.name),
        )

    async def perform(self, net: Channel, agreed: _Facts, haste: Haste, solve_id: str) -> Solution:
        if agreed.numbered != (key := key_of(agreed.ties)):
            await self._number(net, key)
            agreed = agreed._replace(continued=0)
        self._memory.linear.is_exact = not agreed.inexact
        comm = self._comm = Communicator(net, self._memory.linear, self._progress)
        record, settings = self._record, self._settings
        self._progress.iterations = agreed.iterations
        run = Run(comm, record, settings.options, settings.tolerance, settings.max_steps)
        problem, start = await self._open(run, bool(agreed.prepared), haste)
        if agreed.continued and (last := self._memory.last):
            start = problem.take_up(last, start)
        else:
            start = await problem.agree(comm, start)
        if haste and agreed.recorded:
            record.go_back(agreed.least_number)
        else:
            self._furthest = self.iterations
            record.begin(fingerprint(solve_id.encode()))
        ending, comm.late = _CONVERGED, bool(haste)
        try:
            comm.check_time()
            await self._optimize(run, problem, start, agreed)
        except Ended as end:
            ending = end.status, end.message
        if record.kept:
            kept = record.best
            assert run.is_met(kept.report) or ending is not _CONVERGED
            ending = _CONVERGED if run.is_met(kept.report) else ending
        else:
            record.settle_for(start, await self._measure(run, problem, start))
            kept = record.best
        record.flush()
        bounds = self._part._lb, self._part._ub
        self._memory.last = Answer(fingerprint(solve_id.encode()), problem, kept.point, bounds)
        return self._solution(problem, kept, *ending)

    def hurry(self) -> None:
        self._progress.overdue = 1.0
        if self._comm:
            self._comm.hurry()

    async def _number(self, net: Channel, key: int) -> None:
        part, memory, declared = self._part, self._memory, self.indices
        described = await net.gather(numbering.describe(part))
        found = numbering.number(
            part, net.place.rank, net.names, described, key, isinstance(part, QP)
        )
        self._numbering = memory.numbering = found
        memory.own_ties, self.indices = self._ties, found.indices
        # All must have their numbers before any agent's new indices end this epoch.
        moved = declared is None or not np.array_equal(declared, found.indices)
        if (await net.reduce(Flag(moved)))[0].anywhere:
            raise NewIndices

    def _ties_on(self, run: Run) -> Coupling:
        assert self._numbering is not None
        return Coupling(self._part, self._numbering, run.comm.net.overlap.multiplicity)

    def _solution(self, problem: Problem, kept: Kept, status: Status, message: str) -> Solution:
        (x, y, lam, z), (cost, *residuals), _ = kept
        split = self._part._e.size if isinstance(self._part, QP) else y.size
        return Solution(
            x=x.copy(),
            kappa=y[:split],
            z=y[split:],
            z_box=problem.own_share(z),
            lam=lam.copy(),
            indices=self._part._indices.copy(),
            status=status,
            message=message,
            cost=cost,
            residuals=dict(zip(Report._fields[1:], residuals, strict=True)),
            steps=self._record.steps,
            iterations=self._progress.iterations,
            history=self._record.history,
        )

    def _prepared(self) -> int:
        """The attempt from which this agent has what it would else prepare, or 0."""
        return 0

    async def _open(self, run: Run, prepared: bool, haste: Haste) -> tuple[Problem, Point]:
        raise NotImplementedError

    async def _optimize(self, run: Run, problem: Problem, start: Point, facts: _Facts) -> None:
        raise NotImplementedError

    async def _measure(self, run: Run, problem: Problem, start: Point) -> Report:
        """If the call has ended before any verdict."""
        return _UNKNOWN


class SolveQP(Optimization):
    kind = "solve_qp"

    def __init__(self, qp: QP, start: Any, settings: Settings, memory: Memory, timed: bool) -> None:
        vectors = qp._c, qp._e, qp._lower, qp._upper
        super().__init__(qp, start, settings, memory, timed, qp._matrices.to_bytes(8), *vectors)
        self._qp = qp
        self._known: QPCache

    def _prepared(self) -> int:
        known = self._kept()
        return known.attempt if known else 0

    def _kept(self) -> QPCache | None:
        known = self._memory.known
        fits = known and known.matrices.form.ties.numbering is self._numbering
        return known if fits and known and known.key == self._qp._matrices else None

    async def _open(self, run: Run, prepared: bool, haste: Haste) -> tuple[Problem, Point]:
        qp = self._qp
        known = self._kept() or QPCache(qp._matrices, Matrices(qp, self._ties_on(run)))
        self._known = self._memory.known = known
        if not prepared:
            known.prepared, known.attempt = None, 0
        rows = qp._e.size, qp._lower.size
        start = given_start(self._start, np.zeros(qp._n), rows, qp._indices.size)
        return Problem(known.matrices.form.ties, qp._bounds(), qp._row_limits(), qp._b), start

    async def _optimize(self, run: Run, problem: Problem, start: Point, facts: _Facts) -> None:
        known, stopped = self._known, self._memory.stopped
        goes_on = facts.unfinished and not facts.moved_on and facts.continued
        bookmark = stopped.bookmark if stopped and goes_on else None
        begin = Start(start, not facts.cold, facts.unfinished, bookmark)
        try:
            await optimizer.optimize_qp(run, problem, self._qp, known, begin)
        except Ended:
            steps = run.record.steps + (bookmark.steps if bookmark else 0)
            bookmark = Bookmark(steps, known.model.course) if known.model else bookmark
            holds_for = run.record.attempt, known.attempt, self.digest
            self._memory.stopped = _Stopped(bookmark, holds_for) if bookmark else None
            raise
        finally:
            known.model = None

    async def _measure(self, run: Run, problem: Problem, start: Point) -> Report:
        matrices, c = self._known.matrices, self._qp._c
        sizes, _ = await matrices.magnitudes(run, problem, c, np.ones(matrices.form.size))
        return (await quadratic.judge(run, problem, matrices, c, sizes.units, start))[0]


class SolveNLP(Optimization):
    kind = "solve_nlp"

    def __init__(
        self, nlp: NLP, start: Any, settings: Settings, memory: Memory, timed: bool
    ) -> None:
        super().__init__(nlp, start, settings, memory, timed, nlp._x0, nlp._lower, nlp._upper)
        self._nlp, self.callbacks = nlp, Callbacks(nlp)

    def end(self, error: DcgError | None) -> None:
        self.callbacks.abandoned = True

    async def _open(self, run: Run, prepared: bool, haste: Haste) -> tuple[Problem, Point]:
        nlp, callbacks = self._nlp, self.callbacks
        x0 = given_start(self._start, nlp._x0, None, nlp._indices.size).x
        if callbacks.count is None and not haste:
            await run.comm.net.offload(lambda: callbacks.count_rows(x0), "operator")
        count = callbacks.count or 0
        limits = nlp._row_limits(count) if callbacks.count is not None else (np.zeros(0),) * 2
        rows = None if callbacks.count is None else (count, 0)
        start = given_start(self._start, nlp._x0, rows, nlp._indices.size)
        return Problem(self._ties_on(run), nlp._bounds(), limits, nlp._b), start

    async def _optimize(self, run: Run, problem: Problem, start: Point, facts: _Facts) -> None:
        await optimize_nlp(
            run, problem, self.callbacks, start, not facts.cold, self._settings.regularization
        )
