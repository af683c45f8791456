"""dcg-net optimize"""

import json as json_module
import sys
import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import typer

from dcg_net.cli import options as o
from dcg_net.cli.logs import warn
from dcg_net.cli.render import describe_saving, exit_with, reporting_failure, short_x
from dcg_net.cli.rows import show_rows
from dcg_net.values.names import counted, printable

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


def command(
    file: Annotated[
        Path,
        typer.Argument(
            metavar="FILE",
            help="A .mat or .npz with OSQP's, quadprog's or qpsolvers' names; or .mps, .qps, .lp.",
        ),
    ],
    agents: Annotated[int, typer.Option(metavar="N", help="How many agents to split it among.")],
    out: o.SolutionOut = None,
    json: o.Json = False,
    max_steps: o.MaxSteps = 200,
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
    """Solve a quadratic or linear program from a file, with one local daemon for each agent.

    Example: dcg-net optimize dispatch.mat --agents 4 --out x.npy
    """
    solver, timeouts, began = o.solver_options(locals()), o.timeouts(locals()), time.monotonic()
    import numpy as np

    from dcg_net.apps import split_qp
    from dcg_net.files.output import check_writable
    from dcg_net.files.programs import read_program
    from dcg_net.files.solutions import SOLUTION_SUFFIXES, write_solution
    from dcg_net.solvers.options import SolverOptions
    from dcg_net.swarm.launch import launch
    from dcg_net.values.checked import checked
    from dcg_net.values.timing import as_deadline

    checked(SolverOptions, solver)
    if out:
        check_writable(out, [file], SOLUTION_SUFFIXES)
    program = read_program(file)
    for note in program.notes:
        warn(note)
    objective = _Objective(program.r, program.sign)
    parts = split_qp(program.P, program.q, program.A, program.lower, program.upper, agents)
    common = {"max_steps": max_steps, "deadline": as_deadline(deadline), **solver}
    arguments = {name: {"qp": qp, **common} for name, qp in parts.items()}
    arguments[min(parts)]["objective"] = tuple(objective)
    with reporting_failure(json):
        solutions = launch(_agent, arguments, **timeouts)
    x, solution = np.zeros(program.q.size), solutions[min(parts)]
    for name, part in parts.items():
        x[part.variables] = solutions[name].x
    if out:
        write_solution(out, x)
    if json:
        sizes = {"unknowns": x.size, "agents": agents, "seconds": time.monotonic() - began}
        print(json_module.dumps(_report(solution, objective) | sizes, allow_nan=False))
    else:
        color = typer.colors.GREEN if solution.converged else typer.colors.YELLOW
        typer.secho(printable(solution.message), fg=color, bold=True)
        rows = {
            "status": solution.status,
            "problem": f"{counted(x.size, 'variable')} on {counted(agents, 'agent')}",
            "cost": f"{objective.at(solution.cost):.10g}",
            "residuals": ", ".join(f"{k} {v:.1e}" for k, v in solution.residuals.items()),
            "work": f"{counted(solution.steps, 'step')}, "
            + counted(solution.iterations, "linear iteration"),
        }
        show_rows(rows | {"x": short_x(x), "saved": describe_saving(solution.converged, out)})
    raise exit_with(solution)


async def _agent(
    agent: "Agent", qp: "QP", objective: tuple[float, int] | None = None, **options: Any
) -> "Solution":
    """Runs in each daemon. The one that gets the `objective` shows the progress."""
    from dcg_net.agent.api import start_together
    from dcg_net.apps import solve_qp

    def show(line: dict[str, float]) -> None:
        figures = "".join(f"  {key} {line[key]:7.1e}" for key in _RESIDUALS)
        cost = _Objective(*objective or ()).at(line["cost"])
        print(f"step {line['step']:3}  cost {cost:16.9e}{figures}", file=sys.stderr, flush=True)

    if options["deadline"] is not None:
        await start_together(agent)
    return await solve_qp(agent, qp, progress=None if objective is None else show, **options)


def _report(solution: "Solution", objective: _Objective) -> dict[str, Any]:
    from dcg_net.solvers.result import finite

    def figures(cost: float, residuals: dict[str, float]) -> dict[str, Any]:
        return {"cost": finite(objective.at(cost))} | {k: finite(residuals[k]) for k in _RESIDUALS}

    residuals = figures(solution.cost, solution.residuals)
    return {
        "status": solution.status,
        "message": solution.message,
        "cost": residuals.pop("cost"),
        "steps": solution.steps,
        "iterations": solution.iterations,
        "residuals": residuals,
        "history": [{"step": at["step"], **figures(at["cost"], at)} for at in solution.history],
    }
