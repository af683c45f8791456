"""dcg-net optimize"""

import sys
import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import typer

from dcg_net.cli import options as o
from dcg_net.cli.render import exit_with, reporting_failure
from dcg_net.errors import InputError
from dcg_net.values.names import counted

if TYPE_CHECKING:
    from dcg_net.agent.api import Agent
    from dcg_net.apps import QP, Solution

_RESIDUALS = "primal", "dual", "gap"


class _Objective(NamedTuple):
    """The file's objective has a constant that the agents' cost lacks, and may be its negative."""

    constant: float = 0.0
    sign: int = 1

    def at(self, cost: float) -> float:
        return self.sign * (cost + self.constant)

    def restate(self, report: dict[str, Any]) -> None:
        """Turn the agents' costs in a report into the file's."""
        for figures in (report, *report["history"]):
            if figures["cost"] is not None:
                figures["cost"] = self.at(figures["cost"])


def command(
    problem: Annotated[
        Path,
        typer.Argument(
            metavar="FOLDER|FILE",
            help="A folder with one part file per agent; a .mat or .npz with OSQP's, quadprog's "
            "or qpsolvers' names; or .mps, .qps, .lp.",
        ),
    ],
    agents: Annotated[
        int | None, typer.Option(metavar="N", help="How many agents to split a file among.")
    ] = None,
    out: o.SolutionOut = None,
    json: o.Json = False,
    max_steps: o.MaxSteps = o.MAX_STEPS,
    method: o.Method = None,
    preconditioner: o.Preconditioner = None,
    rtol: o.KktRtol = None,
    atol: o.Atol = None,
    max_iterations: o.InnerIterations = None,
    reorthogonalize: o.Reorthogonalize = False,
    rho: o.Rho = None,
    relay: o.Relay = None,
    deadline: o.Deadline = None,
    peer_timeout: o.PeerTimeout = None,
    patience: o.Patience = None,
) -> None:
    """Solve a quadratic or linear program, with one local daemon for each agent.

    Example: dcg-net optimize households --out x.npy

    Example: dcg-net optimize dispatch.mat --agents 4 --out x.npy
    """
    solver, timeouts, began = o.solver_options(locals()), o.timeouts(locals()), time.monotonic()
    from dcg_net.agent.part_results import PartResult
    from dcg_net.cli.inputs import split_program
    from dcg_net.cli.optima import join_results, show_optimum
    from dcg_net.files.output import check_writable
    from dcg_net.files.solutions import SOLUTION_SUFFIXES, write_solution
    from dcg_net.files.variables import index_base
    from dcg_net.solvers.options import SolverOptions
    from dcg_net.swarm.launch import launch
    from dcg_net.values.checked import checked
    from dcg_net.values.timing import as_deadline

    checked(SolverOptions, solver)
    paths = _part_paths(problem, agents) if problem.is_dir() else {}
    if out:
        check_writable(out, [problem, *paths.values()], SOLUTION_SUFFIXES)
    split = None if paths else split_program(problem, agents)
    parts = split.parts if split else _load(paths)
    objective = _Objective(split.program.r, split.program.sign) if split else _Objective()
    common = {"max_steps": max_steps, "deadline": as_deadline(deadline), **solver}
    arguments = {name: {"qp": qp, **common} for name, qp in parts.items()}
    arguments[min(parts)]["objective"] = tuple(objective)
    with reporting_failure(json):
        solutions = launch(_agent, arguments, **timeouts)
    bases = {name: index_base(path) for name, path in paths.items()}
    x, report = join_results(
        {k: PartResult(solutions[k], qp.variables, base=bases.get(k, 0)) for k, qp in parts.items()}
    )
    objective.restate(report)
    if split:
        report["conflicts"] = split.rows_in_conflict(solutions)
    if out:
        write_solution(out, x)
    show_optimum(x, report | {"seconds": time.monotonic() - began}, json, out)
    raise exit_with(solutions[min(parts)])


def _part_paths(folder: Path, agents: int | None) -> dict[str, Path]:
    from dcg_net.files.blocks import are_parts, block_paths

    paths = block_paths(folder)
    if not are_parts(paths.values()):
        raise InputError(
            f"{folder}: it holds no part of a QP. For the blocks of a linear system use dcg-net "
            "solve, and for a whole QP name its file."
        )
    if agents not in (None, len(paths)):
        raise InputError(
            f"{folder}: a folder brings its own {counted(len(paths), 'agent')}. Leave --agents out."
        )
    return paths


def _load(paths: dict[str, Path]) -> dict[str, "QP"]:
    from dcg_net.apps import QP
    from dcg_net.apps.optimization import warn_of_mismatches

    parts = {name: QP.load(path) for name, path in paths.items()}
    warn_of_mismatches(parts)
    return parts


async def _agent(
    agent: "Agent", qp: "QP", objective: tuple[float, int] | None = None, **options: Any
) -> "Solution":
    """Runs in each daemon. The one that gets the `objective` shows the progress."""
    from dcg_net.agent.embedded import start_together
    from dcg_net.apps import solve_qp

    def show(line: dict[str, float]) -> None:
        figures = "".join(f"  {key} {line[key]:7.1e}" for key in _RESIDUALS)
        cost = _Objective(*objective or ()).at(line["cost"])
        print(f"step {line['step']:3}  cost {cost:16.9e}{figures}", file=sys.stderr, flush=True)

    if options["deadline"] is not None:
        await start_together(agent)
    return await solve_qp(agent, qp, progress=None if objective is None else show, **options)
