"""dcg-net submit and fetch"""

from contextlib import AbstractContextManager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from dcg_net.agent.serving.client import Client, fetching, submitting
from dcg_net.cli import options as o
from dcg_net.cli.render import exit_with, reporting_failure, show_solution
from dcg_net.errors import InputError, SwarmError

if TYPE_CHECKING:
    from dcg_net.solvers.result import Result


def command(
    block: Annotated[Path, typer.Argument(metavar="BLOCK", help="This agent's block of the job.")],
    to: o.To,
    job: o.JobId,
    name: Annotated[
        str | None,
        typer.Option(help="The daemon's agent, for a file that is named after another one."),
    ] = None,
    x0: o.X0 = None,
    deadline: o.Deadline = None,
    tls: o.Tls = None,
    timeout: o.Timeout = 30.0,
    out: o.PartOut = None,
    json: o.Json = False,
) -> None:
    """Hand a daemon its block of a job, and wait until the swarm has solved it.

    Example: dcg-net submit north.npz --to 127.0.0.1:7001 --job step-17 --out x-north.npz
    """
    from dcg_net.agent.results import PART_SUFFIXES, holds_converged, write_part
    from dcg_net.cli.inputs import block_start, with_rhs_files
    from dcg_net.files.output import check_writable
    from dcg_net.problem.block import Block
    from dcg_net.solvers.options import SolverOptions
    from dcg_net.solvers.task import Task
    from dcg_net.solvers.verdict import SolveStats, build_result, unfinished

    held = Block.load(block)
    start = block_start(x0, held) if x0 else None
    if out:
        check_writable(out, [*with_rhs_files([block]), x0], PART_SUFFIXES)

    def record(path: Path, error: SwarmError) -> None:
        """Even with no word from the daemon, lest an earlier result pass for this job's."""
        task = Task(held, SolverOptions(), start)
        left = error.result or build_result(task, unfinished(task, error), SolveStats(0, job=job))
        write_part(path, left)

    with Client(to, tls, timeout=timeout) as client:
        request = submitting(client, held, job, start, deadline, name)
        try:
            _deliver(request, out, json)
        except SwarmError as error:
            if out:
                record(out, error)
            raise
        except (InputError, KeyboardInterrupt) as error:
            if out and holds_converged(out):
                with suppress(InputError):  # writing may be the very thing that failed
                    record(out, SwarmError(str(error) or "Interrupted.", "incomplete_swarm"))
            raise


def fetch(
    to: o.To,
    job: o.JobId,
    out: o.PartOut = None,
    tls: o.Tls = None,
    timeout: o.Timeout = 30.0,
    json: o.Json = False,
) -> None:
    """Get this agent's result of a recent job again. The exit code is the job's.

    Example: dcg-net fetch --to 127.0.0.1:7001 --job step-17 --out x-north.npz
    """
    from dcg_net.agent.results import PART_SUFFIXES, write_part
    from dcg_net.files.output import check_writable

    if out:
        check_writable(out, suffixes=PART_SUFFIXES)
    try:
        with Client(to, tls, timeout=timeout) as client:
            _deliver(fetching(client, job), out, json)
    except SwarmError as error:
        if out and error.result:
            write_part(out, error.result)
        raise


def _deliver(request: AbstractContextManager["Result"], out: Path | None, as_json: bool) -> None:
    """The daemon hears that the result is received only once it is saved."""
    from dcg_net.agent.results import write_part

    with reporting_failure(as_json), request as result:
        if out:
            write_part(out, result)
    show_solution(result, as_json, out)
    raise exit_with(result)
