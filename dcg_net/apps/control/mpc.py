"""The controller: a sample's arguments, the fallback, and the plan."""

from __future__ import annotations  # so that help() does not spell ArrayLike out

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from numbers import Real
from typing import Any, Unpack, cast

import numpy as np
from numpy.typing import ArrayLike

from dcg_net.agent.api import Agent
from dcg_net.agent.counted import always_counted_method
from dcg_net.agent.embedded import Caller
from dcg_net.agent.jobs.absence import is_anothers
from dcg_net.apps.control.conditions import Schedule
from dcg_net.apps.control.model import StageModel
from dcg_net.apps.control.plan import Plan, moved_on
from dcg_net.apps.control.sample import Guess, Refusal, Sample, Signals
from dcg_net.apps.control.transcription import Conditions, ControlProblem, Transcription
from dcg_net.apps.optimization import MAX_STEPS, REGULARIZATION, settings_for
from dcg_net.errors import DcgError, InputError, SwarmError
from dcg_net.net.log import Log
from dcg_net.optimize.problems.solution import Solution
from dcg_net.optimize.warm_start import WarmStart
from dcg_net.solvers.advice import relay_hint
from dcg_net.solvers.options import SolverKeywords, SolverOptions
from dcg_net.solvers.result import Status
from dcg_net.values.arrays import ROUNDING, as_whole
from dcg_net.values.checked import checked
from dcg_net.values.names import listing

LONGEST_HORIZON = 100_000

_NEEDS_RELAY = (
    'The agents form a cycle, so each Newton step iterates. With relay="all" a sample is far '
    "quicker, and agents see planned values that they do not read."
)


class MPC:
    """One agent's part of a model predictive controller, from CasADi expressions.

    The agents together minimize the sum of all their `cost` at stages 0 to N − 1 and `final_cost`
    at stage N. A row of `g` or `coupling` that depends on u holds at stages 0 to N − 1, and any
    other at stages 1 to N. A limit that is left out is infinite.

    Parameters
    ----------
    x, u : casadi.SX or casadi.MX
        The symbols of the state and of the input.
    p : casadi.SX or casadi.MX, optional
        The symbol of the parameters, such as a reference. `control` takes their values.
    ode : expression, optional
        The state's rate of change. u, p and the reads are held over a sample.
    dt : float, optional
        The time of a sample, which `ode` needs. All agents that give one must give the same.
    substeps : int, default 1
        The steps of the classical Runge-Kutta method in one sample.
    next : expression, optional
        The state one sample later, in place of `ode`.
    cost, final_cost : expression, optional
        This agent's cost of a stage, and of the last one, which has no input.
    horizon : int
        N, which is the same at all agents.
    lbu, ubu, lbx, ubx : array_like, optional
        The limits of the input and of the state: one number, one for each entry, or N rows.
    g : expression, optional
        Further constraints, lbg ≤ g ≤ ubg.
    lbg, ubg : array_like, optional
        Their limits, in the same forms.
    soft : float, optional
        A price for each unit by which `lbx`, `ubx` or `g` is violated. Without it they are hard.
    publishes : dict, optional
        From names to expressions of x, u and p, whose planned values other agents may read.
    reads : dict, optional
        From names to symbols, each of which stands for what one other agent publishes.
    coupling : dict, optional
        From names to comparisons such as ``u[0] <= 1``. Each side is summed over the agents that
        use the name.
    real_time : bool, default False
        Whether to solve only the first sample to convergence, and then one QP a sample.

    Examples
    --------
    >>> x, u = casadi.SX.sym("x"), casadi.SX.sym("u")
    >>> mpc = MPC(x=x, u=u, ode=u - x**3, dt=0.1, cost=x**2 + u**2, horizon=20, lbu=-1, ubu=1)
    >>> plan = await mpc.control(agent, measured, step=k, deadline=0.05)
    >>> apply(plan.u)
    """

    def __init__(
        self,
        *,
        x: Any,
        u: Any,
        horizon: int,
        p: Any = None,
        ode: Any = None,
        dt: float | None = None,
        substeps: int = 1,
        next: Any = None,
        cost: Any = 0,
        final_cost: Any = 0,
        lbu: ArrayLike | None = None,
        ubu: ArrayLike | None = None,
        lbx: ArrayLike | None = None,
        ubx: ArrayLike | None = None,
        g: Any = None,
        lbg: ArrayLike | None = None,
        ubg: ArrayLike | None = None,
        soft: float | None = None,
        publishes: Mapping[Any, Any] | None = None,
        reads: Mapping[Any, Any] | None = None,
        coupling: Mapping[Any, Any] | None = None,
        real_time: bool = False,
    ) -> None:
        model, dt = StageModel(x, u, p, reads), _positive(dt, "dt")
        substeps = as_whole(substeps, "substeps", 1, LONGEST_HORIZON)
        problem = ControlProblem(
            model=model,
            horizon=as_whole(horizon, "horizon", 1, LONGEST_HORIZON),
            dynamics=model.dynamics(ode, next, dt, substeps),
            cost=model.function(0 if cost is None else cost, "cost", size=1),
            final_cost=model.function(
                0 if final_cost is None else final_cost, "final_cost", "u", 1
            ),
            g=model.rows(g, "g"),
            published=model.published(publishes),
            couplings=model.couplings(coupling),
            soft=_positive(soft, "soft"),
            dt=dt,
        )
        limits = {"lbu": lbu, "ubu": ubu, "lbx": lbx, "ubx": ubx, "lbg": lbg, "ubg": ubg}
        self._schedule, self._real_time = Schedule(problem).updated(limits), bool(real_time)
        self._transcription = Transcription(problem, self._schedule.softened, self._real_time)
        self._signals = Signals(
            np.zeros(sum(senses.size for _, senses in problem.couplings.values()))
        )
        self._sample, self._may_mention_relay = -1, True
        self._plan: tuple[Plan, int] | None = None
        self._guess: tuple[Guess, int] | None = None
        """Each with the sample that it was made for."""

    @always_counted_method
    async def control(
        self,
        agent: Agent,
        state: ArrayLike,
        *,
        p: ArrayLike | None = None,
        lbu: ArrayLike | None = None,
        ubu: ArrayLike | None = None,
        lbx: ArrayLike | None = None,
        ubx: ArrayLike | None = None,
        lbg: ArrayLike | None = None,
        ubg: ArrayLike | None = None,
        max_steps: int = MAX_STEPS,
        step: int | None = None,
        deadline: float | None = None,
        **options: Unpack[SolverKeywords],
    ) -> Plan:
        """Plan one sample together with the other agents, each of which calls its own controller.

        A sample that is late, infeasible or missed, or that has lost a peer, returns the last plan
        moved on, for as long as that has an input left.

        Parameters
        ----------
        agent : Agent
            A running agent.
        state : array_like
            The measured state.
        p : array_like, optional
            The parameters' values: one set, or a row for each stage. They stay until the next are
            given.
        lbu, ubu, lbx, ubx, lbg, ubg : array_like, optional
            New limits, which also stay.
        max_steps : int, default 200
            The most Newton steps.
        step : int, optional
            The sample's number, which is the same at all agents. Plans move on by its difference.
            Without it, they move on by one with each call.
        deadline : float, optional
            Seconds from now, after which the last plan is taken.
        **options
            The solver options, such as `rtol` and `relay`.

        Returns
        -------
        Plan
            Its `age` is 0 if it was made for this sample.

        Raises
        ------
        InputError
            If this agent's arguments or names are at fault, or another's while there is no plan.
        SwarmError
            If the sample has no solution and there is no earlier plan to fall back on.
        """
        caller = Caller(agent, step, deadline)
        sample = self._sample = self._sample + 1 if step is None else int(step)
        changes = {"p": p, "lbu": lbu, "ubu": ubu, "lbx": lbx, "ubx": ubx, "lbg": lbg, "ubg": ubg}
        try:
            given = self._conditions(state, changes)
            solver, horizon = checked(SolverOptions, options), self._transcription.problem.horizon
            settings = replace(
                settings_for(solver, max(solver.rtol, ROUNDING), max_steps, REGULARIZATION, None),
                more_terms=f"horizon={horizon} real_time={self._real_time}",
            )
        except InputError as error:
            with suppress(DcgError):
                await caller.do(Refusal(error))
            raise InputError(f"{agent.name}: {error}") from None
        guess = None
        if self._guess and 0 <= (age := sample - self._guess[1]) < horizon + (horizon == 1):
            guess = self._guess[0]._replace(age=age)
        known = self._transcription, given, self._signals, guess
        work = Sample(*known, settings, caller.memory(WarmStart), deadline is not None)
        try:
            solution = await caller.do(work)
        except SwarmError as error:
            return self._fall_back(sample, cast(Status, error.status), error)
        except InputError as error:
            if not is_anothers(error, agent.name):
                self._guess = None
                raise
            return self._fall_back(sample, "peer_lost", error)
        self._mention_relay(agent, solver, solution)
        if work.outcome:
            self._guess = work.outcome, sample
        if not solution.converged:
            solution = self._in_users_terms(solution)
            failure = SwarmError(f"There is no plan. {solution.message}", solution.status)
            failure.result = solution
            return self._fall_back(sample, solution.status, failure, solution)
        at = self._transcription.variables.at
        plan = Plan(
            inputs=solution.x[at["u"]],
            states=np.vstack([given.state, solution.x[at["x"]]]),
            age=0,
            status=solution.status,
            message=solution.message,
            solution=solution,
        )
        self._plan = plan, sample
        return moved_on(plan, 0)

    def _conditions(self, state: ArrayLike, changes: dict[str, Any]) -> Conditions:
        schedule, earlier = self._schedule.updated(changes), self._transcription
        given, self._schedule = schedule.conditions(state), schedule
        if (schedule.softened & ~earlier.limited).any():  # a state has its first soft limit
            limited = schedule.softened | earlier.limited
            self._transcription = Transcription(earlier.problem, limited, self._real_time)
            if self._guess:
                point = self._transcription.adapted(self._guess[0].point, earlier)
                self._guess = Guess(point, None, None), self._guess[1]
        return given

    def _mention_relay(self, agent: Agent, options: SolverOptions, solution: Solution) -> None:
        """Once, in the log, since a control loop seldom reads its plans' messages."""
        if self._may_mention_relay:
            iterations = solution.iterations // max(solution.steps, 1)
            if relay_hint(options, solution.status, iterations, solution.exact_relay or 0):
                self._may_mention_relay = False
                Log(agent.name).warning(_NEEDS_RELAY)

    def _fall_back(
        self, sample: int, status: Status, error: DcgError, solution: Solution | None = None
    ) -> Plan:
        if not (self._plan and 0 <= (age := sample - self._plan[1]) < len(self._plan[0].inputs)):
            raise error
        message = solution.message if solution else str(error)
        plan = moved_on(self._plan[0], age)
        # A limit that has changed since then holds all the same.
        np.clip(plan.inputs, *self._schedule.input_limits, out=plan.inputs)
        return replace(plan, status=status, message=message, solution=solution)

    def _in_users_terms(self, solution: Solution) -> Solution:
        early = self._signals.early
        found = (self._transcription.constraint(*pair, early) for pair in solution.conflicts)
        conflicts = sorted(filter(None, found), key=lambda pair: pair[::-1])
        words = listing([f"{limit} at stage {stage}" for limit, stage in conflicts])
        message = solution.message + (f" Here it involves {words}." if conflicts else "")
        return replace(solution, conflicts=conflicts, message=message)


def _positive(value: Any, name: str) -> float | None:
    if value is not None and not (isinstance(value, Real) and 0 < float(value) < math.inf):
        raise InputError(f"{name} must be a number above 0, not {value!r:.40}.")
    return None if value is None else float(value)
