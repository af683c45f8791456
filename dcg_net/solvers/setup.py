"""The set-up of a solve: all that depends on the matrices and not on s, but for the tree's."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

from dcg_net.solvers.admm import Penalty, default_rhos
from dcg_net.solvers.collective import Collective
from dcg_net.solvers.facts import Affordable, Facts, MatrixInfo
from dcg_net.solvers.preconditioners import Preconditioner, factor
from dcg_net.solvers.preconditioners.block import block
from dcg_net.solvers.preconditioners.jacobi import has_even_diagonal, jacobi
from dcg_net.solvers.preconditioners.schwarz import schwarz
from dcg_net.solvers.preconditioners.steps import Steps
from dcg_net.solvers.reduction import Flag
from dcg_net.solvers.system import LocalMatrix
from dcg_net.solvers.task import Task

_BUILDERS = {"jacobi": jacobi, "block": block, "schwarz": schwarz}


@dataclass(frozen=True)
class Setup:
    S: LocalMatrix
    exponent: int
    """S is the user's, divided by 2 to this power."""
    name: str
    magnitude: float = 1.0
    key: int = 0
    M: Preconditioner | None = None
    rhos: Sequence[float] = ()
    penalties: Sequence[Penalty] = ()
    not_definite: Sequence[str] = ()


def scaling(largest: float) -> tuple[float, int]:
    """Powers of two scale without rounding. S is scaled only if its squares could overflow."""
    magnitude, exponent = math.frexp(largest or 1.0)
    return (largest or 1.0, 0) if abs(exponent) < 60 else (magnitude, exponent)


def bare(task: Task, info: MatrixInfo, facts: Facts, name: str) -> Setup:
    """With S alone."""
    magnitude, exponent = scaling(facts.largest_S)
    S = LocalMatrix(info.S, -exponent, task.progress if task.is_operator else None)
    return Setup(S, exponent, name, magnitude)


async def build(net: Collective, task: Task, info: MatrixInfo, facts: Facts, setup: Setup) -> Setup:
    """Add the preconditioner that a bare `setup` names, or ADMM's factor."""
    options, name = task.options, setup.name
    automatic_jacobi = (options.preconditioner, name) == ("auto", "jacobi")
    if automatic_jacobi and await has_even_diagonal(net, info.S):
        return replace(setup, name="none")
    if name == "none" and options.method != "admm":
        return setup
    # With an operator anywhere, the digests do not tell whether the entries are the same.
    steps = Steps(net, None if facts.affordable == Affordable.none else setup.key)
    entries, failed = await setup.S.entries(net), False
    try:
        if options.method == "admm":
            given = [math.ldexp(options.rho, -setup.exponent)] if options.rho else []
            setup = replace(
                setup, rhos=given or await default_rhos(net, entries) or [setup.magnitude]
            )
            factors = [await steps(partial(factor.exact, entries, rho)) for rho in setup.rhos]
            setup = replace(setup, penalties=list(map(Penalty, setup.rhos, factors)))
        else:
            setup = replace(setup, M=await _BUILDERS[name](net, steps, entries, setup.magnitude))
    except factor.NotDefinite:
        failed = True
    if (await net.reduce(Flag(failed)))[0].anywhere:
        rows = await net.gather(b"!" * failed)
        names = [name for name, row in zip(net.names, rows, strict=True) if row]
        return replace(setup, not_definite=names)
    return setup
