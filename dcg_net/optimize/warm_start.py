"""Where a call starts, and all that an agent keeps from one optimization for the next."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from dcg_net.optimize.formulation.numbering import Numbering
from dcg_net.optimize.formulation.problem import Coupling, Point, Problem
from dcg_net.optimize.formulation.standard_form import StandardForm
from dcg_net.optimize.kkt.assembly import Assembly
from dcg_net.optimize.kkt.shared import SharedSolver
from dcg_net.optimize.problems import inputs
from dcg_net.optimize.problems.part import PartData
from dcg_net.optimize.qp.model import Matrices, ScaledMatrices
from dcg_net.optimize.termination.optimality import Report
from dcg_net.values.arrays import Vector


class Start(NamedTuple):
    """What kind of start it is. All agents have the same, each with its own `state`."""

    is_warm: bool
    is_unfinished: bool
    """Whether it is from a call that was stopped."""
    report: Report
    """As this agent's start states it."""
    steps: int = 0
    state: Any = None
    """If that was the last call and nothing has changed: the steps so far, and the method's own
    state. The stopped call's point does not tell that, since it is the best and not the last."""


class Answer(NamedTuple):
    """What an agent last returned."""

    attempt: int
    problem: Problem
    point: Point

    def is_continued_by(self, start: Point, part: PartData) -> bool:
        """Whether all that is shared is as it was, so that the holders need not agree again."""
        where, (x, _, lam, z) = self.problem.coupling.variables.entries, self.point
        then = x[where], lam, self.problem.own_share(z)[where], *self.problem.shared_bounds.own
        now = start.x[where], start.lam, start.z[where], part.lb[where], part.ub[where]
        return bool(np.array_equal(np.concatenate(then), np.concatenate(now)))

    def continued(self, problem: Problem, start: Point) -> Point:
        where, z = problem.coupling.variables.entries, start.z.copy()
        problem.adopt(self.problem.shared_bounds)
        z[where] = self.point.z[where]
        return start._replace(x=problem.within_bounds(start.x), z=z)


class SuspendedSolve(NamedTuple):
    attempt: int
    digest: bytes
    """Of the input that it holds for."""
    steps: int
    state: Any


@dataclass
class WarmStart:
    """Each part holds for as long as those above it do."""

    shared: SharedSolver = field(default_factory=SharedSolver)
    structure: int = 0
    numbering: Numbering | None = None
    last: Answer | None = None
    paused: SuspendedSolve | None = None
    coupling_digest: tuple[int, int] = (0, 0)
    """A digest of A and D, and the number of own rows."""
    assembly: Assembly | None = None
    matrices: Matrices | None = None
    prepared: ScaledMatrices | None = None
    """These two are a QP's. The second may be for earlier matrices."""

    def renumber(self, structure: int, numbering: Numbering) -> None:
        self.structure, self.numbering = structure, numbering
        self.last = self.paused = self.assembly = self.matrices = self.prepared = None

    def form_for(self, part: PartData, rows: int, holders: Vector) -> StandardForm:
        assert self.numbering is not None
        if not self.assembly or self.coupling_digest != (part.coupling_digest, rows):
            self.assembly = Assembly(StandardForm(Coupling(part, self.numbering, holders), rows))
            self.coupling_digest = part.coupling_digest, rows
            self.matrices = self.prepared = None
        return self.assembly.form


def given_start(start: Any, x0: Vector, rows: tuple[int, int] | None, couplings: int) -> Point:
    """From an earlier `Solution`, whose kappa and z are for so many `rows`, from an x, or `x0`."""

    def entries(name: str, size: int) -> Vector:
        value: Any = getattr(start, name, None)
        absent = name not in ("x", "lam") and not np.size(value)
        return inputs.vector(None if absent else value, f"start.{name}", size)

    if not is_solution(start):
        x = x0 if start is None else inputs.vector(start, "start", x0.size)
        return Point(x, *map(np.zeros, (sum(rows or ()), couplings, x0.size)))
    x, y = entries("x", x0.size), np.zeros(sum(rows or ()))
    given = np.size(start.kappa), np.size(getattr(start, "z", ()))
    # Where other limits have made an equality of a row, the rows are in another order.
    if rows and (given == rows or sum(given) != y.size):
        y = np.append(entries("kappa", rows[0]), entries("z", rows[1]))
    return Point(x, y, entries("lam", couplings), entries("z_box", x0.size))


def stated_report(start: Any) -> Report:
    """NaN stands for what a start does not have."""
    stated = {"cost": getattr(start, "cost", np.nan), **getattr(start, "residuals", {})}
    return Report(*(stated.get(name, np.nan) for name in Report._fields))


def is_solution(start: Any) -> bool:
    return hasattr(start, "lam")
