"""`solve_opti` and its solution. CasADi is optional, so only the first call imports it."""

from __future__ import annotations  # so that help() does not spell ArrayLike out

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Unpack

from numpy.typing import ArrayLike

from dcg_net.agent.api import Agent
from dcg_net.agent.counted import always_counted
from dcg_net.apps.modeling.ties import by_name, coupling_entry, time_left
from dcg_net.apps.optimization import MAX_STEPS, REGULARIZATION, TOLERANCE, Watch, solve_nlp
from dcg_net.errors import InputError
from dcg_net.optimize.problems.solution import Solution
from dcg_net.solvers.options import SolverKeywords


@dataclass(frozen=True, eq=False, kw_only=True)
class OptiSolution(Solution):
    """A `Solution` that can evaluate its model's expressions.

    `x` begins with `opti.x`, and `kappa` is `opti.lam_g`. `lam` follows the items of `coupling`.
    """

    _evaluate: Callable[[Any, Solution], Any] | None = field(repr=False, default=None)

    def value(self, expression: Any) -> Any:
        """Evaluate an expression at this solution, as `OptiSol.value` does.

        Parameters
        ----------
        expression : casadi.MX
            Of the model's variables, parameters and multipliers, such as `opti.dual(constraint)`.
            The parameters have the values that they had at the call.

        Returns
        -------
        float or numpy.ndarray
            A number, a flat array for a row or a column, or else a matrix.
        """
        if self._evaluate is None:
            raise InputError(
                "This solution is a copy without its Opti model. Call value in the process that "
                "called solve_opti, and pass the numbers on."
            )
        return self._evaluate(expression, self)

    def _attributes(self) -> dict[str, Any]:
        """The model stays in its process."""
        return {name: value for name, value in vars(self).items() if name != "_evaluate"}

    def __getstate__(self) -> dict[str, Any]:
        return self._attributes()


@always_counted
async def solve_opti(
    agent: Agent,
    opti: Any,
    *,
    shared: Mapping[Any, Any] | None = None,
    coupling: Mapping[Any, Any] | None = None,
    start: Solution | ArrayLike | None = None,
    tolerance: float = TOLERANCE,
    max_steps: int = MAX_STEPS,
    regularization: float = REGULARIZATION,
    progress: Watch | None = None,
    step: int | None = None,
    deadline: float | None = None,
    **options: Unpack[SolverKeywords],
) -> OptiSolution:
    """Solve a CasADi `Opti` model together with the other agents, each of which has its own.

    The sum of all objectives is minimized. The parameters and the initial values are read at every
    call. The model is compiled again only if its objective or its constraints have changed. It
    needs no `opti.solver`.

    Parameters
    ----------
    agent : Agent
        This agent, which must be running.
    opti : casadi.Opti
        This agent's objective and constraints. It is left as it is.
    shared : dict, optional
        Names for variables or slices of them. All agents that use a name get the same values.
    coupling : dict, optional
        Names for `<=`, `>=` or `==` constraints that are affine in the variables. Each side is
        summed over the agents that use the name.
    start : Solution or array_like, optional
        An earlier solution, for a warm start, or a value of `opti.x`. By default it starts from
        what `opti.set_initial` has set.
    tolerance : float, optional
        Of the KKT conditions, as in `solve_nlp`.
    max_steps : int, default 200
        The most Newton steps.
    regularization : float, default 1e-6
        The least shift of the Hessian in inertia correction, as in `solve_nlp`.
    progress : callable, optional
        Called with each Newton step's entry of `Solution.history`.
    step : int, optional
        The place of this call in a loop. Calls pair only within one step.
    deadline : float, optional
        Seconds from the call, after which all agents return the point that they have.
    **options
        The options of `SolverKeywords`, as for `solve_nlp`.

    Returns
    -------
    Solution
        With the method `value(expression)`. Unlike `opti.solve()`, a solve that does not converge
        raises nothing, so look at its `status`.

    Raises
    ------
    InputError
        If the model has integer variables or a semidefinite constraint, or a parameter no value.

    Examples
    --------
    >>> opti = casadi.Opti()
    >>> power = opti.variable()
    >>> opti.minimize((power - 2) ** 2)
    >>> solution = await solve_opti(agent, opti, coupling={"feeder": power <= 1.5})
    >>> round(solution.value(power), 6)
    1.5
    """
    began = time.monotonic()
    from dcg_net.apps.modeling.opti_model import model_of

    model = model_of(opti, by_name(shared, "shared"), by_name(coupling, "coupling"))
    nlp, evaluate = model.nlp(opti), model.evaluator(opti)
    solution = await solve_nlp(
        agent,
        nlp,
        start=start,
        tolerance=tolerance,
        max_steps=max_steps,
        regularization=regularization,
        progress=progress,
        step=step,
        deadline=time_left(deadline, began),
        **options,
    )
    conflicts = [
        coupling_entry(model.names, at) if argument == "A" else (argument, at)
        for argument, at in solution.conflicts
    ]
    return replace(OptiSolution(**vars(solution)), conflicts=conflicts, _evaluate=evaluate)
