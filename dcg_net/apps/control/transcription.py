"""Multiple shooting: the NLP of one sample, and its shift to a later one.

Its variables and rows come in blocks, each with one entry for every stage:

    variables                                 rows
    what is published and read   0 to N       what is published   0 to N
    the terms of the couplings   N of them    those terms         N of them
    inputs                       0 to N − 1   dynamics            0 to N − 1
    states                       1 to N       g                   N of them
    slacks, if soft              N of them    soft state limits   1 to N

The measured state is a parameter. A row that depends on u holds at stages 0 to N − 1, and any other
at stages 1 to N.
"""

from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from dcg_net.apps.control.gauss_newton import GaussNewton
from dcg_net.apps.control.model import Rows, StageModel
from dcg_net.apps.modeling.casadi import Model, casadi
from dcg_net.optimize.formulation.problem import Point
from dcg_net.optimize.problems.inputs import RowNames
from dcg_net.optimize.problems.nlp import NLP, NLPData
from dcg_net.optimize.problems.part import data_of
from dcg_net.values.arrays import Indices, Matrix, Vector


@dataclass(frozen=True)
class ControlProblem:
    """What the user has stated, but for the limits."""

    model: StageModel
    horizon: int
    dynamics: Any
    cost: Any
    final_cost: Any
    g: Rows
    published: dict[Any, Any]
    couplings: dict[Any, tuple[Rows, np.ndarray]]
    soft: float | None
    dt: float | None


class Conditions(NamedTuple):
    """Of one sample. `p` has a row for each stage, and each limit one for each that it holds at."""

    state: Vector
    p: Matrix
    lbu: Matrix
    ubu: Matrix
    lbx: Matrix
    ubx: Matrix
    lbg: Matrix
    ubg: Matrix


class Blocks:
    """Positions in a vector, by block and then as a table of stages and entries."""

    def __init__(self, shapes: dict[Any, tuple[int, int]]) -> None:
        starts = list(accumulate((stages * width for stages, width in shapes.values()), initial=0))
        self.size = starts[-1]
        self.at: dict[Any, Indices] = {
            key: np.arange(start, stop).reshape(shape)
            for (key, shape), start, stop in zip(shapes.items(), starts, starts[1:], strict=False)
        }
        tables = (np.vstack([at[1:], at[-1:]]).ravel() for at in self.at.values())
        self._following = np.concatenate([np.zeros(0, np.int64), *tables])

    def shifted(self, values: Vector, stages: int) -> Vector:
        """The last stage is repeated."""
        for _ in range(stages):
            values = values[self._following]
        return values

    def find(self, position: int) -> tuple[Any, int, int]:
        """Return the block, the row of its table and the entry."""
        key, at = next((key, at) for key, at in self.at.items() if position in at)
        return key, *divmod(position - int(at[0, 0]), at.shape[1])


class Transcription:
    """If the limits are soft, the states that are `limited` get rows and slacks."""

    def __init__(self, problem: ControlProblem, limited: np.ndarray, real_time: bool) -> None:
        self.problem, self.limited, N, model = problem, limited, problem.horizon, problem.model
        published = {
            ("published", k): (N + 1, f.numel_out(0)) for k, f in problem.published.items()
        }
        reads = {("read", k): (N + 1, size) for k, size in model.read_sizes.items()}
        terms = {("term", k): (N, senses.size) for k, (_, senses) in problem.couplings.items()}
        g, soft_states = problem.g.has_input.size, int(limited.sum())
        slacks = N, (g + soft_states) * (problem.soft is not None)
        plan = {"u": (N, model.inputs), "x": (N, model.states), "below": slacks, "above": slacks}
        self.variables = Blocks(published | reads | terms | plan)
        own_rows = {"dynamics": (N, model.states), "g": (N, g), "x": (N, soft_states)}
        self.rows, self.coupling_rows = Blocks(published | terms | own_rows), Blocks(terms)

        symbolic, at = self._expressions(), self.variables.at
        coupled = np.concatenate([np.zeros(0, int), *(at[key].ravel() for key in terms)])
        self._compiled = Model(symbolic)
        nlp = NLP.from_casadi(
            self._compiled,
            p=0,
            shared={key[1]: at[key].ravel() for key in published | reads},
            A=sparse.eye_array(self.variables.size, format="csr")[coupled],
            indices=RowNames({key[1]: at[key].size for key in terms}),
            at_most=[sense for _, each in problem.couplings.values() for sense in [*each] * N],
        )
        self._nlp = data_of(nlp)
        self.gauss_newton = GaussNewton(symbolic) if real_time else None

    def parameters(self, given: Conditions, early: Vector) -> Vector:
        """`early` is 1 for each entry of a coupling that depends on an input at any agent."""
        return np.concatenate([given.state, given.p.ravel(), early])

    def nlp(self, given: Conditions, early: Vector) -> NLPData:
        at, rows, is_soft = self.variables.at, self.rows.at, self.problem.soft is not None
        lb, ub = np.full(self.variables.size, -np.inf), np.full(self.variables.size, np.inf)
        lower, upper = np.zeros((2, self.rows.size))
        lb[at["u"]], ub[at["u"]] = given.lbu, given.ubu
        lower[rows["g"]], upper[rows["g"]] = given.lbg, given.ubg
        if is_soft:
            lower[rows["x"]], upper[rows["x"]] = (v[:, self.limited] for v in given[4:6])
            for slack, limits in (("below", lower), ("above", upper)):
                is_needed = np.isfinite(limits[np.hstack([rows["g"], rows["x"]])])
                lb[at[slack]], ub[at[slack]] = 0, np.where(is_needed, np.inf, 0)
        else:
            lb[at["x"]], ub[at["x"]] = given.lbx, given.ubx
        functions = self._compiled.at(self.parameters(given, early))
        return replace(self._nlp, lb=lb, ub=ub, lower=lower, upper=upper, functions=functions)

    def held_still(self, given: Conditions) -> Point:
        """Return a start for when there is no plan. The reads are left to their publishers."""
        x, at, problem = np.zeros(self.variables.size), self.variables.at, self.problem
        x[at["x"]], x[at["u"]] = given.state, np.clip(0, given.lbu, given.ubu)
        for name, function in problem.published.items():
            value = function(given.state, x[at["u"][0]], given.p[0], 0)
            x[at["published", name]] = value.full().ravel()
        sizes = self.rows.size, self.coupling_rows.size, x.size
        return self.without_reads(Point(x, *map(np.zeros, sizes)))

    def without_reads(self, point: Point) -> Point:
        x = point.x.copy()
        for name in self.problem.model.read_sizes:
            x[self.variables.at["read", name]] = np.nan
        return point._replace(x=x)

    def shifted(self, point: Point, stages: int) -> Point:
        blocks = self.variables, self.rows, self.coupling_rows, self.variables
        return Point(*(b.shifted(v, stages) for b, v in zip(blocks, point, strict=True)))

    def adapted(self, point: Point, earlier: "Transcription") -> Point:
        """From a transcription with other slacks, whose blocks come last."""

        def extended(values: Vector, blocks: Blocks, kept: int) -> Vector:
            return np.append(values[:kept], np.zeros(blocks.size - kept))

        variables = earlier.variables.size - 2 * earlier.variables.at["below"].size
        x, z = (extended(v, self.variables, variables) for v in (point.x, point.z))
        y = extended(point.y, self.rows, earlier.rows.size - earlier.rows.at["x"].size)
        return Point(x, y, point.lam, z)

    def constraint(self, kind: str, position: int, early: Vector) -> tuple[str, int] | None:
        """Return what the user calls a constraint of the NLP, and its stage."""
        if kind == "A":
            (_, name), k, entry = self.coupling_rows.find(position)
            is_early = self._by_coupling(early)[name][entry]
            return f"coupling[{name!r}][{entry}]", k + (not is_early)
        if kind[:2] in ("lb", "ub"):
            block, k, entry = self.variables.find(position)
            return (f"{kind[:2]}{block}[{entry}]", k + (block == "x")) if len(block) == 1 else None
        block, k, entry = self.rows.find(position)
        return (f"g[{entry}]", k + (not self.problem.g.has_input[entry])) if block == "g" else None

    def _by_coupling(self, entries: Any) -> dict[Any, Any]:
        sizes = [senses.size for _, senses in self.problem.couplings.values()]
        pieces = (entries[start:stop] for start, stop in pairwise(accumulate(sizes, initial=0)))
        return dict(zip(self.problem.couplings, pieces, strict=True))

    def _expressions(self) -> dict[str, Any]:
        """Each matrix has a column for every stage."""
        problem, model, N = self.problem, self.problem.model, self.problem.horizon
        kind: Any = casadi.SX if model.is_expanded else casadi.MX
        w, state = kind.sym("w", self.variables.size), kind.sym("state", model.states)
        p = kind.sym("p", model.parameters, N + 1)
        early = kind.sym("early", self.coupling_rows.size // N)
        v = {
            key: casadi.reshape(w[at.ravel().tolist()], *at.shape[::-1])
            for key, at in self.variables.at.items()
        }
        reads = casadi.vertcat(kind(0, N + 1), *(v["read", name] for name in model.read_sizes))
        stages = casadi.horzcat(state, v["x"]), casadi.horzcat(v["u"], v["u"][:, -1]), p, reads

        def at_stages(function: Any, first: int = 0, count: int = N) -> Any:
            return function.map(count)(*(table[:, first : first + count] for table in stages))

        def chosen(rows: Rows, is_early: Any) -> Any:
            now, later = at_stages(rows.function), at_stages(rows.function, 1)
            entries = (
                now[k, :] if has else is_early[k] * now[k, :] + (1 - is_early[k]) * later[k, :]
                for k, has in enumerate(rows.has_input)
            )
            return casadi.vertcat(kind(0, N), *entries)

        rows = [v["published", k] - at_stages(f, 0, N + 1) for k, f in problem.published.items()]
        for name, is_early in self._by_coupling(early).items():
            rows.append(v["term", name] - chosen(problem.couplings[name][0], is_early))
        rows.append(v["x"] - at_stages(problem.dynamics))
        g = chosen(problem.g, [0] * problem.g.has_input.size)
        limited = casadi.vertcat(g, v["x"][np.flatnonzero(self.limited).tolist(), :])
        cost = casadi.sum2(at_stages(problem.cost)) + at_stages(problem.final_cost, N, 1)
        if problem.soft is not None:
            limited += v["below"] - v["above"]
            cost += problem.soft * casadi.sum1(casadi.vec(v["below"] + v["above"]))
        rows += casadi.vertsplit(limited, [0, g.size1(), limited.size1()])
        return {"x": w, "p": casadi.veccat(state, p, early), "f": cost, "g": casadi.veccat(*rows)}
