"""A CVXPY problem with its ties: checked, compiled, and given its values after a solve.

CVXPY compiles a copy of the problem, in which each tie's expression is one more equality. Those
rows tell the positions of the shared variables, and the coupling's A and b.
"""

import weakref
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from dcg_net.apps.modeling import ties
from dcg_net.apps.modeling.cvxpy_program import CrossedBounds, Markers, NotFinite, Program
from dcg_net.errors import InputError
from dcg_net.optimize.problems.qp import QP
from dcg_net.optimize.problems.solution import Solution
from dcg_net.values.names import listing

try:
    import cvxpy
    from cvxpy.constraints import Equality, FiniteSet, Inequality, Zero
    from cvxpy.reductions.solution import Solution as Outcome
    from cvxpy.reductions.solution import failure_solution
    from cvxpy.reductions.solvers.qp_solvers.qp_solver import QpSolver
except ImportError:
    raise InputError("solve_cvxpy needs CVXPY: pip install 'dcg-net[cvxpy]'") from None

_CONES = {
    "soc": "the second-order cone",
    "exp": "the exponential cone",
    "psd": "the semidefinite cone",
    "p3d": "the power cone",
    "pnd": "the power cone",
}
_ONLY_QPS = "solve_cvxpy takes only what CVXPY reduces to a QP."

_models: "weakref.WeakKeyDictionary[Any, Model]" = weakref.WeakKeyDictionary()


class _Target(QpSolver):  # type: ignore[misc]
    """The last link of CVXPY's chain of reductions. The solve between its two ends is awaited."""

    def name(self) -> str:
        return "DCG_NET"

    def import_solver(self) -> None:
        """There is nothing more to import."""

    def cite(self, data: Any) -> str:
        return ""

    def apply(self, problem: Any) -> tuple[dict[str, Any], dict[str, Any]]:
        return {cvxpy.settings.PARAM_PROB: problem}, {}

    def solve_via_data(self, *arguments: Any, **named: Any) -> Any:
        raise cvxpy.SolverError("Use solve_cvxpy.")

    def invert(self, solution: Any, inverse_data: Any) -> Any:
        return solution


_TARGET = _Target()


class Reduced(NamedTuple):
    """One call's QP, and the way back from it."""

    qp: QP
    program: Program
    chain: Any
    inverse_data: Any


def model_of(problem: Any, shared: dict[Any, Any], coupling: dict[Any, Any]) -> "Model":
    """Return the problem's last model, unless the ties are others now."""
    if not isinstance(problem, cvxpy.Problem):
        raise InputError(f"solve_cvxpy takes a cvxpy.Problem, not a {type(problem).__name__}.")
    key, last = _structure([[*shared.items()], [*coupling.items()]]), _models.get(problem)
    if last and last.key == key:
        return last
    model = _models[problem] = Model(problem, shared, coupling, key)
    model.last = last.last if last else None
    return model


class Model:
    """It must not refer to the user's problem itself, or that would never be freed."""

    def __init__(
        self, problem: Any, shared: dict[Any, Any], coupling: dict[Any, Any], key: Any
    ) -> None:
        _check_ties(problem, shared, coupling)
        self.key = key
        self.last: Solution | None = None
        """The last solution that is a useful start."""
        variables = {name: Zero(variable) for name, variable in shared.items()}
        rows = {name: Zero(constraint.expr) for name, constraint in coupling.items()}
        self._markers = Markers(
            own=[constraint.id for constraint in problem.constraints],
            shared={name: marker.id for name, marker in variables.items()},
            coupling={name: marker.id for name, marker in rows.items()},
            at_most=[isinstance(constraint, Inequality) for constraint in coupling.values()],
        )
        constraints = [*problem.constraints, *variables.values(), *rows.values()]
        self._whole = whole = cvxpy.Problem(problem.objective, constraints)
        _check_problem(problem, whole)
        own = {variable.id for variable in problem.variables()}
        self._only_in_ties = [v for v in whole.variables() if v.id not in own]
        self._program: Program | None = None

    def reduce(self) -> Reduced:
        """Return the QP for the parameters' present values."""
        parameters = self._whole.parameters()
        if unset := [p.name() for p in parameters if _value_of(p) is None]:
            raise InputError(f"The parameter {listing(unset)} has no value. Set its .value.")
        try:
            data, chain, inverse_data = self._whole.get_problem_data(_TARGET)
        except cvxpy.SolverError as error:
            raise _cone_error(self._whole, error) from None
        compiled = data[cvxpy.settings.PARAM_PROB]
        if not (self._program and self._program.compiled is compiled):
            self._program = Program(compiled, self._markers, with_bounds=True)
        try:
            qp = (program := self._program).qp()
        except CrossedBounds:
            qp = (program := Program(compiled, self._markers, with_bounds=False)).qp()
        except NotFinite:
            bad = [p.name() for p in parameters if not _is_finite(_value_of(p))]
            culprit = f"The parameter {listing(bad)}" if bad else "A constant of the problem"
            raise InputError(
                f"{culprit} is not finite. Only the limit of an inequality among the problem's "
                "own constraints may be infinite, to say that there is none."
            ) from None
        return Reduced(qp, program, chain, inverse_data)

    def start_for(self, reduced: Reduced, given: Any, is_warm: bool) -> Any:
        """Of a given solution with other rows, as after a change of the ties, only x is used."""
        if given is None:
            return self.last if is_warm and self.last and reduced.program.fits(self.last) else None
        has_other_rows = isinstance(given, Solution) and not reduced.program.fits(given)
        return given.x if has_other_rows else given

    def fill_in(
        self, problem: Any, coupling: dict[Any, Any], reduced: Reduced, solution: Solution
    ) -> Solution:
        """Set the values as `problem.solve()` does, and name the conflicts in the user's terms."""
        program, duals = reduced.program, {}
        statistics = {
            cvxpy.settings.SOLVE_TIME: solution.seconds["total"],
            cvxpy.settings.NUM_ITERS: solution.steps,
        }
        if solution.reason:
            status = cvxpy.INFEASIBLE if solution.reason == "infeasible" else cvxpy.UNBOUNDED
            outcome = failure_solution(status, statistics)
        else:
            status = cvxpy.OPTIMAL if solution.converged else cvxpy.USER_LIMIT
            primal, duals = {program.compiled.x.id: solution.x.copy()}, program.duals(solution)
            outcome = Outcome(status, program.own_cost(solution.x), primal, duals, statistics)
        problem.unpack_results(outcome, reduced.chain, reduced.inverse_data)
        for variable in self._only_in_ties:
            variable.save_value(problem.solution.primal_vars.get(variable.id))
        for name, constraint in coupling.items():
            marker = self._markers.coupling[name]
            constraint.save_dual_value(problem.solution.dual_vars.get(marker) if duals else None)
        self.last = solution if solution.status != "stagnated" and not solution.reason else None
        if not solution.conflicts:
            return solution
        names = {variable.name() for variable in self._whole.variables()}
        return replace(solution, conflicts=program.conflicts(solution, names))


def _check_ties(problem: Any, shared: dict[Any, Any], coupling: dict[Any, Any]) -> None:
    for name, variable in shared.items():
        if not (isinstance(variable, cvxpy.Expression) and variable.is_affine()):
            raise ties.not_a_variable(name)
        if variable.is_complex():
            raise InputError(f"shared[{name!r}] is complex. Share its real and imag by two names.")
    own = {constraint.id for constraint in problem.constraints}
    for name, constraint in coupling.items():
        if not isinstance(constraint, Equality | Inequality):
            raise ties.not_a_comparison(name)
        if not constraint.expr.is_affine():
            raise ties.not_affine(name)
        if constraint.expr.is_complex():
            raise InputError(f"coupling[{name!r}] is complex. Give its real and imag two names.")
        if constraint.id in own:
            raise ties.also_a_constraint(name)


def _check_problem(problem: Any, whole: Any) -> None:
    if not any(variable.size for variable in whole.variables()):
        raise InputError("The problem has no variable. Give every agent at least one.")
    for variable in whole.variables():
        for kind in ("boolean", "integer"):
            if variable.attributes[kind]:
                raise InputError(f"The variable {variable.name()} is {kind}. {_ONLY_QPS}")
    for what, piece in _pieces(problem).items():
        if isinstance(piece, FiniteSet):
            raise InputError(f"{what} is a FiniteSet, which needs integer variables. {_ONLY_QPS}")
        if not piece.is_dcp():
            raise InputError(
                f"{what} does not follow CVXPY's DCP rules, so it may not be convex. "
                "Rewrite it, or use solve_opti."
            )


def _pieces(problem: Any) -> dict[str, Any]:
    constraints = {f"constraints[{k}]": piece for k, piece in enumerate(problem.constraints)}
    return {"The objective": problem.objective} | constraints


def _cone_error(problem: Any, error: Exception) -> InputError:
    """Find the piece at fault, by compiling each alone for a solver that has all cones."""
    for variable in problem.variables():
        if variable.attributes["PSD"] or variable.attributes["NSD"]:
            return InputError(f"The variable {variable.name()} needs {_CONES['psd']}. {_ONLY_QPS}")
    for what, piece in _pieces(problem).items():
        is_objective = piece is problem.objective
        alone = cvxpy.Problem(piece) if is_objective else cvxpy.Problem(cvxpy.Minimize(0), [piece])
        if alone.variables():
            sizes = alone.get_problem_data(cvxpy.CLARABEL, ignore_dpp=True)[0]["dims"]
            if cones := sorted({name for key, name in _CONES.items() if getattr(sizes, key)}):
                return InputError(f"{what} needs {listing(cones)}. {_ONLY_QPS}")
    return InputError(f"{_ONLY_QPS} CVXPY says: {error}")


def _value_of(parameter: Any) -> Any:
    return parameter.value if parameter.sparse_idx is None else parameter.value_sparse


def _is_finite(value: Any) -> bool:
    return bool(np.isfinite(value.data if sparse.issparse(value) else value).all())


def _structure(item: Any) -> Any:
    """Return what is equal for ties that were written alike, as at each pass through a loop."""
    if isinstance(item, cvxpy.Variable | cvxpy.Parameter):
        return item.id
    if isinstance(item, cvxpy.Constant):
        return _structure(item.value)
    if isinstance(item, cvxpy.Constraint):
        return type(item), _structure(item.args)
    if isinstance(item, cvxpy.Expression):
        return type(item), _structure(item.args), _structure(item.get_data())
    if isinstance(item, list | tuple):
        return [_structure(each) for each in item]
    if isinstance(item, slice):
        return slice, _structure([item.start, item.stop, item.step])
    if isinstance(item, np.ndarray | np.generic):
        return item.dtype, item.shape, item.tobytes()
    if sparse.issparse(item):
        entries = sparse.coo_array(item)
        return entries.shape, _structure([*entries.coords, entries.data])
    if item is None or item is ... or isinstance(item, str | int | float):
        return type(item), item
    return object()  # what cannot be compared counts as changed
