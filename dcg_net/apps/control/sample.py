"""One sample of the controller as a job. It is the optimizer's, with a start that is shifted."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

from dcg_net.agent.jobs.optimize import Method, OptimizationFacts, Settings, SolveNLP
from dcg_net.agent.jobs.work import SkippedStages, Work
from dcg_net.apps.control import signals
from dcg_net.apps.control.transcription import Conditions, Transcription
from dcg_net.errors import InputError
from dcg_net.net.channel import Channel
from dcg_net.optimize.formulation.numbering import Numbering
from dcg_net.optimize.formulation.problem import Point, Problem
from dcg_net.optimize.kkt.assembly import Assembly
from dcg_net.optimize.nlp.evaluator import Evaluator
from dcg_net.optimize.problems.solution import Solution
from dcg_net.optimize.qp.solve import QPMethod
from dcg_net.optimize.warm_start import Answer, WarmStart
from dcg_net.solvers.digests import key_of
from dcg_net.values.arrays import Vector


@dataclass
class Signals:
    """What the agents found when they last compared their names. Only a job changes this."""

    early: Vector
    numbering: Numbering | None = None


class Guess(NamedTuple):
    """An earlier sample's answer."""

    point: Point
    answer: Answer | None
    numbering: Numbering | None
    """These two tell whether all agents have the same, so that they need not agree on it."""
    age: int = 0


class Sample(SolveNLP):
    """In real time it is the NLP only while no agent has a guess, and else one QP."""

    kind = "control"
    _DEADLINE_ADVICE = ""  # the controller goes on by itself

    def __init__(
        self,
        transcription: Transcription,
        given: Conditions,
        known: Signals,
        guess: Guess | None,
        settings: Settings,
        kept: WarmStart,
        timed: bool,
    ) -> None:
        self._transcription, self._conditions, self._known = transcription, given, known
        super().__init__(transcription.nlp(given, known.early), None, settings, kept, timed)
        self._guess, self._real_time = guess, transcription.gauss_newton is not None
        self._is_qp = self._real_time
        start = transcription.shifted(guess.point, guess.age) if guess else None
        self._point = start or transcription.held_still(given)
        self.outcome: Guess | None = None
        """What the next sample should start from, if it is not the same guess."""

    async def perform(
        self, net: Channel, swarm: OptimizationFacts, skipped: SkippedStages, solve_id: str
    ) -> Solution:
        self._is_qp, kept = self._real_time and not swarm.are_all_cold, self._kept
        if self._is_qp:
            swarm = swarm._replace(is_cold=False)
        if not swarm.continued:
            self._start_anew()
        solution = await super().perform(net, swarm, skipped, solve_id)
        assert kept.last is not None
        assert kept.assembly is not None
        # An NLP that was cut short has still come nearer. A QP's wrong guess may be anywhere.
        is_stopped = solution.status in ("deadline", "max_iterations") and solution.steps > 0
        if solution.converged or (is_stopped and not self._is_qp):
            self.outcome = Guess(kept.last.point, kept.last, kept.numbering)
        if self._real_time and not self._is_qp:  # the QPs have a sparser pattern
            kept.assembly, kept.matrices, kept.prepared = Assembly(kept.assembly.form), None, None
        return solution

    @property
    def _numbering(self) -> Numbering | None:
        return self._known.numbering if self._known.numbering is super()._numbering else None

    @property
    def _is_warm(self) -> bool:
        return self._guess is not None

    @property
    def _may_open_early(self) -> bool:
        return self._real_time and self._nlp.functions.is_short

    def _continued_answer(self, start: Point) -> Answer | None:
        """Agents that shift one answer equally far have the same bits."""
        guess = self._guess
        if not (guess and guess.answer and guess.numbering is self._numbering):
            return None
        return Answer(key_of(guess.answer.attempt, guess.age), guess.answer.problem, start)

    async def _number(self, net: Channel, key: int) -> None:
        problem, known = self._transcription.problem, self._known
        known.early = signals.check(problem, net.names, await net.gather(signals.describe(problem)))
        self._nlp = self._transcription.nlp(self._conditions, known.early)
        self.evaluator = Evaluator(self._nlp)
        self._start_anew()
        await super()._number(net, key)

    def _start_anew(self) -> None:
        """Where the agents' guesses may differ, the publishers' count."""
        self._guess = self._guess and self._guess._replace(answer=None)
        self._point = self._transcription.without_reads(self._point)

    def _adopt(self, agent: str, found: Numbering) -> None:
        """A name that is published need not be read."""
        self._known.numbering = found

    def _given(self) -> Point:
        return self._point

    async def _method(self, problem: Problem, start: Point) -> Method:
        if not (self._is_qp and (model := self._transcription.gauss_newton)):
            return await super()._method(problem, start)
        p = self._transcription.parameters(self._conditions, self._known.early)
        task = partial(model.qp, self._nlp, problem, p, start.x)
        qp = await self.evaluator.run(self._run.comm, task)
        linearized = Problem(problem.coupling, (problem.lb, problem.ub), (qp.lower, qp.upper), qp.b)
        return QPMethod(self._run, linearized, qp, self._kept, start)


class Refusal(Work[Solution]):
    """Tells the other agents that this one cannot take part in a sample."""

    terms, digest = Sample.kind, b""

    def __init__(self, error: InputError) -> None:
        self._error = error

    async def facts(self, net: Channel, skipped: SkippedStages) -> Any:
        raise self._error
