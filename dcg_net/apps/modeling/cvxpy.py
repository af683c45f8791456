"""`solve_cvxpy`. CVXPY is optional, so only the first call imports it."""

from __future__ import annotations  # so that help() does not spell ArrayLike out

import time
from collections.abc import Mapping
from typing import Any, Unpack

from numpy.typing import ArrayLike

from dcg_net.agent.api import Agent
from dcg_net.agent.counted import always_counted
from dcg_net.apps.modeling.ties import by_name, time_left
from dcg_net.apps.optimization import MAX_STEPS, Watch, solve_qp
from dcg_net.optimize.problems.solution import Solution
from dcg_net.solvers.options import SolverKeywords


@always_counted
async def solve_cvxpy(
    agent: Agent,
    problem: Any,
    *,
    shared: Mapping[Any, Any] | None = None,
    coupling: Mapping[Any, Any] | None = None,
    start: Solution | ArrayLike | None = None,
    warm_start: bool = True,
    max_steps: int = MAX_STEPS,
    progress: Watch | None = None,
    step: int | None = None,
    deadline: float | None = None,
    **options: Unpack[SolverKeywords],
) -> Solution:
    """Solve a CVXPY problem together with the other agents, each of which has its own.

    The sum of all objectives is minimized, where `Maximize(f)` counts as −f. The parameters are
    read at every call. A problem that follows the DPP rules is compiled only once.

    As after `problem.solve()`, the problem has its `status` and its own objective's `value`, the
    variables have their `value`, and the constraints, also those of `coupling`, their `dual_value`.

    Parameters
    ----------
    agent : Agent
        This agent, which must be running.
    problem : cvxpy.Problem
        This agent's objective and constraints. CVXPY must be able to reduce them to a QP.
    shared : dict, optional
        Names for variables or slices of them. All agents that use a name get the same values.
    coupling : dict, optional
        Names for affine `<=`, `>=` or `==` constraints. Each side is summed over the agents that
        use the name.
    start : Solution, optional
        An earlier solution of this problem to start from.
    warm_start : bool, default True
        Whether to start from this problem's last solution if no `start` is given.
    max_steps : int, default 200
        The most Newton steps.
    progress : callable, optional
        Called with each Newton step's entry of `Solution.history`.
    step : int, optional
        The place of this call in a loop. Calls pair only within one step.
    deadline : float, optional
        Seconds from the call, after which all agents return the point that they have.
    **options
        The options of `SolverKeywords`, as for `solve_qp`.

    Returns
    -------
    Solution
        That of the compiled QP. Its `cost` is the sum over all agents, with the constants.

    Raises
    ------
    InputError
        If the problem needs another cone or integer variables, or a parameter has no value.

    Examples
    --------
    >>> power = cvxpy.Variable()
    >>> problem = cvxpy.Problem(cvxpy.Minimize((power - 2) ** 2))
    >>> solution = await solve_cvxpy(agent, problem, coupling={"feeder": power <= 1.5})
    >>> solution.status, power.value
    ('converged', array(1.5))
    """
    began = time.monotonic()
    from dcg_net.apps.modeling.cvxpy_model import model_of

    model = model_of(problem, by_name(shared, "shared"), coupling := by_name(coupling, "coupling"))
    reduced = model.reduce()
    start = model.start_for(reduced, start, warm_start)
    solution = await solve_qp(
        agent,
        reduced.qp,
        start=start,
        max_steps=max_steps,
        progress=progress,
        step=step,
        deadline=time_left(deadline, began),
        **options,
    )
    return model.fill_in(problem, coupling, reduced, solution)
