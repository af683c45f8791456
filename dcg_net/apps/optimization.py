"""The calls that optimize: one for each agent, or one that launches them all."""

from __future__ import annotations  # so that help() does not spell ArrayLike out

import asyncio
import contextlib
import logging
import math
from collections import Counter
from collections.abc import Callable, Mapping
from functools import partial
from numbers import Real
from typing import Any, Unpack

from numpy.typing import ArrayLike

from dcg_net.agent.api import Agent
from dcg_net.agent.counted import always_counted
from dcg_net.agent.embedded import Caller
from dcg_net.agent.jobs.optimize import Settings, SolveNLP, SolveQP
from dcg_net.errors import DcgError, InputError
from dcg_net.optimize.formulation.numbering import remark_on_lone_names
from dcg_net.optimize.problems.nlp import NLP
from dcg_net.optimize.problems.part import data_of
from dcg_net.optimize.problems.qp import QP
from dcg_net.optimize.problems.solution import Solution
from dcg_net.optimize.record import Line
from dcg_net.optimize.termination.optimality import Tolerance
from dcg_net.optimize.warm_start import WarmStart, is_solution
from dcg_net.solvers.options import SolverKeywords, SolverOptions
from dcg_net.values.arrays import ROUNDING, as_vector, as_whole
from dcg_net.values.checked import checked
from dcg_net.values.names import counted

Watch = Callable[[Line], object]

TOLERANCE = 1e-8
MAX_STEPS = 200
REGULARIZATION = 1e-6


@always_counted
async def solve_qp(
    agent: Agent,
    qp: QP,
    *,
    start: Solution | ArrayLike | None = None,
    max_steps: int = MAX_STEPS,
    progress: Watch | None = None,
    step: int | None = None,
    deadline: float | None = None,
    **options: Unpack[SolverKeywords],
) -> Solution:
    """Solve a QP together with the other agents, each of which calls this with its own part.

    Converged means that every row of the KKT conditions holds to `rtol` times the size of its own
    terms, or to `atol`, and that x is accurate.

    Parameters
    ----------
    agent : Agent
        A running agent.
    qp : QP
        This agent's part.
    start : Solution or array_like, optional
        An earlier solution, whose active set is tried first, or a starting x.
    max_steps : int, default 200
        The most Newton steps, after which the status is "max_iterations".
    progress : callable, optional
        Called with each Newton step's entry of `Solution.history`.
    step : int, optional
        The loop's step, which never decreases. Calls pair only within one step.
    deadline : float, optional
        Seconds from the call; the earliest holds for all. Then the status is "deadline", and the
        point need not be feasible. Pass it as `start` to go on.
    **options
        The options of `SolverKeywords`. Those other than the tolerances are for the linear solve
        of each Newton step. One that reaches a `max_iterations` that you gave ends the call.

    Returns
    -------
    Solution
        This agent's part. Check `converged`, and if it is false, `reason`.

    Raises
    ------
    InputError
        If the input is unusable, here or at another agent.
    SwarmError
        If an agent is lost or does not come. A `StepMissed` if the call is too late for its step.

    Examples
    --------
    >>> solution = await solve_qp(agent, qp, step=0)
    >>> solution = await solve_qp(agent, qp.with_vectors(c=prices), start=solution, step=1)
    """
    _check_call("solve_qp", qp, QP, start)
    caller = Caller(agent, step, deadline)
    settings = settings_for(checked(SolverOptions, options), None, max_steps, 0.0, progress)
    return await caller.do(
        SolveQP(data_of(qp), start, settings, caller.memory(WarmStart), deadline is not None)
    )


@always_counted
async def solve_nlp(
    agent: Agent,
    nlp: NLP,
    *,
    start: Solution | ArrayLike | None = None,
    tolerance: float = TOLERANCE,
    max_steps: int = MAX_STEPS,
    regularization: float = REGULARIZATION,
    progress: Watch | None = None,
    step: int | None = None,
    deadline: float | None = None,
    **options: Unpack[SolverKeywords],
) -> Solution:
    """Find a KKT point together with the other agents, each of which calls this with its own part.

    The point is near the start, and need not be the global minimum. An exception in a callback is
    raised here, and the other agents get a `SwarmError` with this agent's name.

    Parameters
    ----------
    agent : Agent
        A running agent.
    nlp : NLP
        This agent's part.
    start : Solution or array_like, optional
        An earlier solution with its multipliers, or a starting x, in place of the part's `x0`.
    tolerance : float, optional
        Converged means that every row of the KKT conditions holds to this times the size of its own
        terms. The default is `rtol` if that is given, and else 1e-8.
    max_steps : int, default 200
        The most Newton steps, after which the status is "max_iterations".
    regularization : float, default 1e-6
        The least multiple of the identity that inertia correction adds to the scaled Hessian, where
        that has negative curvature.
    progress : callable, optional
        Called with each Newton step's entry of `Solution.history`.
    step : int, optional
        The loop's step, which never decreases. Calls pair only within one step.
    deadline : float, optional
        Seconds from the call; the earliest holds for all. Then the status is "deadline", and the
        point need not be feasible. Pass it as `start` to go on.
    **options
        The options of `SolverKeywords`. Those other than the tolerances are for the linear solve
        of each Newton step. One that reaches a `max_iterations` that you gave ends the call.

    Returns
    -------
    Solution
        This agent's part. Check `converged`, and if it is false, `reason`.

    Raises
    ------
    InputError
        If the input is unusable, here or at another agent.
    SwarmError
        If an agent is lost or does not come. A `StepMissed` if the call is too late for its step.
    """
    _check_call("solve_nlp", nlp, NLP, start)
    solver = checked(SolverOptions, options)
    if solver.atol:
        logging.getLogger("dcg_net").warning("solve_nlp does not use atol. Give it a tolerance.")
    if tolerance is TOLERANCE:  # it was left out
        tolerance = max(solver.rtol, ROUNDING) if "rtol" in options else tolerance
    numbers = isinstance(tolerance, Real) and isinstance(regularization, Real)
    if not (numbers and 0 < tolerance < 1 and 0 < regularization < math.inf):
        raise InputError("tolerance must lie between 0 and 1, and regularization above 0.")
    caller = Caller(agent, step, deadline)
    settings = settings_for(solver, tolerance, max_steps, regularization, progress)
    work = SolveNLP(data_of(nlp), start, settings, caller.memory(WarmStart), deadline is not None)
    try:
        return await caller.do(work)
    except DcgError:
        if work.evaluator.raised is None:
            raise
    raise work.evaluator.raised


def launch_qp(
    parts: Mapping[str, QP],
    *,
    start: Mapping[str, Solution | ArrayLike] | None = None,
    max_steps: int = MAX_STEPS,
    deadline: float | None = None,
    peer_timeout: float | None = None,
    patience: float | None = None,
    **options: Unpack[SolverKeywords],
) -> dict[str, Solution]:
    """Solve a QP on local daemons, one for each part.

    Parameters
    ----------
    parts : dict
        From each agent's name to its `QP`.
    start : dict, optional
        What an earlier call returned, or a starting x for each name.
    max_steps : int, default 200
        The most Newton steps, after which the status is "max_iterations".
    deadline : float, optional
        Seconds after which the status is "deadline". The point then need not be feasible.
    peer_timeout : float, optional
        Seconds of silence after which a daemon counts as lost. The default is 10, and grows in
        proportion beyond 50 daemons a core.
    patience : float, optional
        Seconds to wait for the swarm to form, or for a lost daemon to return. The default is
        60, and grows likewise.
    **options
        The options of `SolverKeywords`, as for `solve_qp`.

    Returns
    -------
    dict
        Each agent's `Solution`, by name.

    Examples
    --------
    >>> coal = QP(B=[[2.0]], lb=0, A=[[1.0]], b=[3.0])
    >>> gas = QP(B=[[1.0]], lb=0, ub=1.5, A=[[1.0]])
    >>> launch_qp({"coal": coal, "gas": gas})["gas"].x.round(6)
    array([1.5])
    """
    from dcg_net.swarm.launch import launch

    if not (isinstance(parts, Mapping) and all(isinstance(qp, QP) for qp in parts.values())):
        raise InputError("launch_qp takes a dict from each agent's name to its QP.")
    if not (start is None or (isinstance(start, Mapping) and start.keys() == parts.keys())):
        raise InputError("start must be a dict with a Solution or an x for each agent's name.")
    warn_of_mismatches(parts)
    common = checked(SolverOptions, options).model_dump()
    common |= {"max_steps": max_steps, "deadline": deadline}
    arguments = {name: {"qp": qp, **common} for name, qp in parts.items()}
    for name, given in (start or {}).items():
        arguments[name]["start"] = given if is_solution(given) else as_vector(given, "start")
    return launch(solve_qp, arguments, peer_timeout=peer_timeout, patience=patience)


def warn_of_mismatches(parts: Mapping[str, QP]) -> None:
    """Warn of likely mistakes that show when all parts are at hand."""
    data = {name: data_of(qp) for name, qp in parts.items()}
    heights = {qp.height: name for name, qp in data.items() if qp.has_all_rows and qp.height}
    if len(heights) > 1:
        (fewest, one), *_, (most, other) = sorted(heights.items())
        logging.getLogger("dcg_net").warning(
            "A has %s at %s, but %d at %s. Without indices, its rows count from the first.",
            counted(fewest, "row"),
            one,
            most,
            other,
        )
    users = Counter(label for qp in data.values() for label in qp.shared)
    for name, qp in data.items():  # what a daemon logs is not shown
        remark_on_lone_names(name, [label for label in qp.shared if users[label] == 1])


def _check_call(taker: str, part: Any, kind: type, start: Any) -> None:
    if not isinstance(part, kind):
        raise InputError(f"{taker} takes a {kind.__name__}, not a {type(part).__name__}.")
    is_array = isinstance(start, list | tuple) or hasattr(start, "__array__")
    if not (start is None or is_array or is_solution(start)):
        raise InputError(
            f"start must be an earlier Solution or an x, not a {type(start).__name__}."
        )


def settings_for(
    options: SolverOptions,
    rtol: float | None,
    max_steps: Any,
    regularization: float,
    progress: Watch | None,
) -> Settings:
    if not (progress is None or callable(progress)):
        raise InputError("progress must be a function that takes a step's line, such as print.")
    rtol, atol = (options.rtol, options.atol) if rtol is None else (float(rtol), 0.0)
    tolerance = Tolerance(max(rtol, ROUNDING), atol)
    watch = progress and partial(_show, asyncio.get_running_loop(), progress)
    return Settings(
        options, tolerance, as_whole(max_steps, "max_steps", 0, 2**31), float(regularization), watch
    )


def _show(loop: asyncio.AbstractEventLoop, progress: Watch, line: Line) -> None:
    """On the caller's loop, so that a slow `progress` does not hold the network up."""
    with contextlib.suppress(RuntimeError):  # that loop has ended
        loop.call_soon_threadsafe(progress, line)
