"""An optimization as one job's work."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from dcg_net.agent.jobs.solve import terms_of
from dcg_net.agent.jobs.work import Figures, NewIndices, SkippedStages, Work
from dcg_net.errors import DcgError
from dcg_net.net.channel import Channel
from dcg_net.optimize.communicator import Communicator, Conflict, Terminated
from dcg_net.optimize.formulation import numbering
from dcg_net.optimize.formulation.problem import Point, Problem
from dcg_net.optimize.nlp.evaluator import Evaluator
from dcg_net.optimize.nlp.solve import NLPMethod
from dcg_net.optimize.parameters import Factorization, Optimality
from dcg_net.optimize.problems.nlp import NLPData
from dcg_net.optimize.problems.part import PartData, digest
from dcg_net.optimize.problems.qp import QPData
from dcg_net.optimize.problems.solution import Solution
from dcg_net.optimize.qp.solve import QPMethod, SetupFlags
from dcg_net.optimize.record import Line, Record
from dcg_net.optimize.run import Run
from dcg_net.optimize.termination.optimality import Report, Tolerance
from dcg_net.optimize.warm_start import (
    Answer,
    Start,
    SuspendedSolve,
    WarmStart,
    given_start,
    is_solution,
    stated_report,
)
from dcg_net.solvers.advice import relay_hint, slowest_hint
from dcg_net.solvers.digests import fingerprint, key_of
from dcg_net.solvers.options import SolverOptions
from dcg_net.solvers.reduction import Checksum, Flag, Max, Min, Same
from dcg_net.solvers.task import Progress
from dcg_net.values.names import listing

_STOPPED = "deadline", "max_iterations"


class OptimizationFacts(NamedTuple):
    """A field of the kind `Same` names the attempt from which the agent has something, or is 0."""

    structure: Checksum
    numbered: Same
    planned: Same
    recorded: Same
    continued: Same
    paused: Same
    opened: Min[bool]
    least_number: Min[int]
    iterations: Max[int]
    relay: Max[int]
    is_cold: Max[bool]
    are_all_cold: Min[bool]
    is_unfinished: Max[bool]
    slowest: Max[list[Any]]
    """Past a deadline, the agreement may be the only reduction of an attempt."""
    opening: SetupFlags


class Method(Protocol):
    state: Any

    async def solve(self, how: Start, swarm: Any) -> None: ...

    async def measure(self) -> None: ...


@dataclass(frozen=True)
class Settings:
    options: SolverOptions
    tolerance: Tolerance
    max_steps: int
    regularization: float = 0.0
    watch: Callable[[Line], object] | None = None
    more_terms: str = ""

    @property
    def terms(self) -> str:
        """What all agents must have asked for alike. Only an NLP has a regularization."""
        words = [f"max_steps={self.max_steps}", terms_of(self.options).partition(" ")[2]]
        if self.regularization:
            words += [f"tolerance={self.tolerance.rtol}", f"regularization={self.regularization}"]
        return " ".join(words + self.more_terms.split())


class Optimization(Work[Solution]):
    """What QPs and NLPs do alike: number what they share, agree on a start, and give an answer."""

    _DEADLINE_ADVICE = " Pass this as start to go on."

    def __init__(
        self,
        part: PartData,
        start: Any,
        settings: Settings,
        kept: WarmStart,
        timed: bool,
        *inputs: Any,
    ) -> None:
        self._part, self._start, self._settings, self._kept = part, start, settings, kept
        self._record, self._progress = Record(settings.watch), Progress(timed=timed)
        self._furthest, self._structure = 0, key_of(part.structure, self.kind)
        self.terms = f"{self.kind} {settings.terms}"
        keys = self._structure.to_bytes(8), part.coupling_digest.to_bytes(8)
        self._input = digest(*keys, part.lb, part.ub, part.b, *inputs).to_bytes(8)
        self.digest = digest(self._input, self.terms.encode()).to_bytes(8)
        numbers = self._numbering
        self.indices = numbers.indices if numbers else numbering.provisional(part, kept.numbering)
        self._began = time.perf_counter()
        self._before: tuple[float, dict[str, int]] | None = None
        """The stopwatch and the traffic."""
        self._last: Answer | None = None
        self._early: tuple[Problem, Method] | None = None

    @property
    def iterations(self) -> int:
        return max(self._furthest, self._record.steps)

    def figures(self) -> Figures | None:
        for line in self._record.history[-1:]:
            residuals = {key: line[key] for key in Report._fields[1:]}
            steps, iterations = self._record.steps, self._progress.iterations
            return Figures(self.kind, iterations, None, None, steps, line["cost"], residuals)
        return None

    async def facts(self, net: Channel, skipped: SkippedStages) -> OptimizationFacts:
        kept, record, settings = self._kept, self._record, self._settings
        is_first = not self._before
        self._before = self._before or (net.stopwatch.seconds, vars(net.traffic).copy())
        comm = Communicator(net, self._progress, self._before[0])
        self._run = Run(comm, kept.shared, record, settings.tolerance, settings.max_steps)
        numbers, paused = self._numbering, kept.paused
        start, planned = self._given(), kept.shared.plan_on(net, settings.options)
        last = self._last = self._continued_answer(start) if numbers else None
        goes_on = last and paused and paused[:2] == (last.attempt, self._input)
        # After a fault the agreement travels light, so that it gets through if anything does.
        self._early, self.rider, opening = None, None, None
        if last and planned and is_first and not skipped and self._may_open_early:
            opening = await self._open_early(last, start)
        return OptimizationFacts(
            structure=key_of(self._structure, net.overlap.name),
            numbered=numbers.key if numbers else 0,
            planned=planned,
            recorded=record.attempt if record.kept else 0,
            continued=last.attempt if last else 0,
            paused=last.attempt if last and goes_on and (start.x == last.point.x).all() else 0,
            opened=opening is not None,
            least_number=record.number,
            iterations=self._progress.iterations,
            relay=net.tree.relay,
            is_cold=not self._is_warm,
            are_all_cold=not self._is_warm,
            is_unfinished=getattr(self._start, "status", "") in _STOPPED,
            slowest=comm.computed(),
            opening=opening or SetupFlags(),
        )

    async def perform(
        self, net: Channel, swarm: OptimizationFacts, skipped: SkippedStages, solve_id: str
    ) -> Solution:
        kept, record, comm = self._kept, self._record, self._run.comm
        attempt, self._progress.iterations = fingerprint(solve_id.encode()), swarm.iterations
        comm.note_slowest(swarm.slowest)
        if swarm.numbered != (key := key_of(swarm.structure)):
            await self._number(net, key)
            swarm = swarm._replace(planned=0, continued=0, paused=0)
        if not swarm.planned:
            assert self.indices is not None
            await kept.shared.choose(
                comm, self.indices, self._settings.options, swarm.relay, attempt
            )
        is_open = swarm.opened and swarm.planned and swarm.continued
        problem, method = (
            self._early if self._early and is_open else await self._open(swarm, skipped)
        )
        if skipped and swarm.recorded:
            record.go_back(swarm.least_number)
        else:
            self._furthest = self.iterations
            record.begin(attempt)
        how = Start(not swarm.is_cold, swarm.is_unfinished, stated_report(self._start))
        if swarm.paused and how.is_unfinished and kept.paused:
            how = how._replace(steps=kept.paused.steps, state=kept.paused.state)
        end, comm.late, kept.paused, method.state = None, bool(skipped), None, how.state
        try:
            comm.check_time()
            await method.solve(how, swarm.opening if is_open else None)
        except Terminated as ended:
            end = ended
        if not record.kept:
            await method.measure()
        record.flush()
        kept.last = Answer(attempt, problem, record.best.point)
        if end and end.status in _STOPPED:
            kept.paused = SuspendedSolve(
                attempt, self._input, how.steps + record.steps, method.state
            )
        return self._solution(net, problem, None if record.is_solved else end)

    def hurry(self) -> None:
        self._progress.overdue = 1.0
        self._kept.shared.hurry()

    @property
    def _numbering(self) -> numbering.Numbering | None:
        return self._kept.numbering if self._kept.structure == self._structure else None

    @property
    def _is_warm(self) -> bool:
        return self._start is not None

    async def _number(self, net: Channel, key: int) -> None:
        part, declared = self._part, self.indices
        described = await net.gather(numbering.describe(part))
        is_convex = isinstance(part, QPData)
        found = numbering.number(part, net.place.rank, net.names, described, key, is_convex)
        numbering.remark_on_lone_names(net.overlap.name, found.lone_rows, "coupling")
        self._adopt(net.overlap.name, found)
        self._kept.renumber(self._structure, found)
        self.indices = found.indices
        # All must have their numbers before any agent's new indices end this epoch.
        moved = declared is None or not np.array_equal(declared, found.indices)
        if (await net.reduce(Flag(moved)))[0].anywhere:
            raise NewIndices

    def _adopt(self, agent: str, found: numbering.Numbering) -> None:
        numbering.remark_on_lone_names(agent, found.lone_names)

    async def _open(
        self, swarm: OptimizationFacts, skipped: SkippedStages
    ) -> tuple[Problem, Method]:
        problem, last = await self._problem(skipped), self._last
        if swarm.continued and last:
            start = last.continued(problem, self._given())
        else:
            start = await problem.agree(self._run.comm, self._given())
        return problem, await self._method(problem, start)

    def _solution(self, net: Channel, problem: Problem, end: Terminated | None) -> Solution:
        assert self._before is not None
        (x, y, lam, z), (cost, *residuals), _, uncertainty, _ = self._record.best
        settings, shared, (stopwatch, traffic) = self._settings, self._kept.shared, self._before
        status, steps = end.status if end else "converged", self._record.steps
        conflict = end.conflict if end and end.conflict else Conflict([], [])
        message = end.message if end else "The KKT conditions hold to the tolerance."
        if not end:
            assert uncertainty is not None
            if uncertainty > Optimality.WARN_FACTOR * settings.tolerance.rtol:
                message += f" Rounding leaves x uncertain by about {uncertainty:.0e} of its size."
        if conflict.agents:
            message += f" The conflict is at {listing(conflict.agents)}."
        if status == "deadline":
            message += self._DEADLINE_ADVICE
            message += slowest_hint(self._run.comm.slowest, self._run.comm.longest, len(net.names))
        iterations = self._progress.iterations
        message += relay_hint(
            settings.options, status, iterations // max(steps, 1), shared.exact_relay
        )
        total, split = time.perf_counter() - self._began, self._equalities(y)
        computing = min(net.stopwatch.seconds - stopwatch, total)
        return Solution(
            x=x.copy(),
            kappa=y[:split].copy(),
            z=y[split:].copy(),
            z_box=problem.own_share(z),
            lam=lam.copy(),
            indices=self._part.indices.copy(),
            status=status,
            message=message,
            cost=cost,
            residuals=dict(zip(Report._fields[1:], residuals, strict=True)),
            steps=steps,
            iterations=iterations,
            history=self._record.history,
            reason=end.reason if end else None,
            conflict_agents=conflict.agents,
            conflicts=conflict.own,
            seconds={"total": total, "computing": computing, "waiting": total - computing},
            slowest=self._run.comm.slowest,
            traffic={key: now - traffic[key] for key, now in vars(net.traffic).items()},
            exact_relay=shared.exact_relay,
        )

    async def _open_early(self, last: Answer, start: Point) -> SetupFlags | None:
        """Begin a QP before the agreement, in the hope that all go on from their last answer."""
        kept, tree = self._kept, self._kept.shared.tree
        is_short = kept.prepared and kept.prepared.scaled.pattern.work <= Factorization.LONG_TASK
        if not is_short or (tree and not tree.fronts.is_small):
            return None
        problem = await self._problem(SkippedStages.NONE)
        method = await self._method(problem, last.continued(problem, start))
        assert isinstance(method, QPMethod)
        opening = await method.open(is_warm=True)
        self._early, self.rider = (problem, method), method.rider
        return opening

    @property
    def _may_open_early(self) -> bool:
        return False

    def _continued_answer(self, start: Point) -> Answer | None:
        """Return the answer on whose shared values `start` rests, if there is one."""
        last = self._kept.last
        return last if last and last.is_continued_by(start, self._part) else None

    def _equalities(self, y: np.ndarray) -> int:
        """How many of the rows' multipliers are `kappa`."""
        return y.size

    def _given(self) -> Point:
        raise NotImplementedError

    async def _problem(self, skipped: SkippedStages) -> Problem:
        raise NotImplementedError

    async def _method(self, problem: Problem, start: Point) -> Method:
        raise NotImplementedError


class SolveQP(Optimization):
    kind = "solve_qp"

    def __init__(
        self, qp: QPData, start: Any, settings: Settings, kept: WarmStart, timed: bool
    ) -> None:
        vectors = qp.c, qp.e, qp.lower, qp.upper
        super().__init__(qp, start, settings, kept, timed, qp.matrices.to_bytes(8), *vectors)
        self._qp = qp
        self._point: Point | None = None

    @property
    def _may_open_early(self) -> bool:
        return is_solution(self._start)

    def _equalities(self, y: np.ndarray) -> int:
        return self._qp.e.size

    def _given(self) -> Point:
        qp, rows = self._qp, (self._qp.e.size, self._qp.lower.size)
        self._point = self._point or given_start(self._start, np.zeros(qp.n), rows, qp.indices.size)
        return self._point

    async def _problem(self, skipped: SkippedStages) -> Problem:
        qp, holders = self._qp, self._run.comm.net.overlap.multiplicity
        form = self._kept.form_for(qp, qp.J.shape[0], holders)
        return Problem(form.coupling, qp.bounds(), qp.row_limits(), qp.b)

    async def _method(self, problem: Problem, start: Point) -> QPMethod:
        return QPMethod(self._run, problem, self._qp, self._kept, start)


class SolveNLP(Optimization):
    kind = "solve_nlp"

    def __init__(
        self, nlp: NLPData, start: Any, settings: Settings, kept: WarmStart, timed: bool
    ) -> None:
        super().__init__(nlp, start, settings, kept, timed, nlp.lower, nlp.upper, nlp.functions.key)
        self._nlp, self.evaluator = nlp, Evaluator(nlp)

    def end(self, error: DcgError | None) -> None:
        self.evaluator.abandoned = True

    @property
    def _is_warm(self) -> bool:
        return is_solution(self._start)

    def _given(self) -> Point:
        nlp, count = self._nlp, self._nlp.functions.rows
        return given_start(self._start, nlp.x0, None if count is None else (count, 0), nlp.b.size)

    async def _problem(self, skipped: SkippedStages) -> Problem:
        nlp, comm = self._nlp, self._run.comm
        if nlp.functions.rows is None and not skipped:
            await self.evaluator.count_rows(comm, self._given().x)
        count = nlp.functions.rows
        limits = np.zeros((2, 0)) if count is None else nlp.row_limits(count)
        form = self._kept.form_for(nlp, count or 0, comm.net.overlap.multiplicity)
        return Problem(form.coupling, nlp.bounds(), limits, nlp.b)

    async def _method(self, problem: Problem, start: Point) -> Method:
        assert self._kept.assembly is not None
        shift = self._settings.regularization
        return NLPMethod(self._run, problem, self.evaluator, self._kept.assembly, start, shift)
