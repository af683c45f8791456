"""dcg-net submit and fetch"""

from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from functools import partial
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import typer

from dcg_net.agent.serving.client import Client, fetching, submitting
from dcg_net.cli import options as o
from dcg_net.cli.render import exit_with, reporting_failure, show_solution
from dcg_net.errors import DcgError, InputError, SwarmError


class _Loaded(NamedTuple):
    problem: Any
    start: Any
    origin: dict[str, Any]
    record: Callable[[Path, SwarmError], object]
    """Writes a failure, even with no word from the daemon, lest an earlier result pass for it."""


def command(
    block: Annotated[
        Path, typer.Argument(metavar="BLOCK|PART", help="This agent's share of the job.")
    ],
    to: o.To,
    job: o.JobId,
    name: Annotated[
        str | None,
        typer.Option(help="The daemon's agent, for a file that is named after another one."),
    ] = None,
    x0: o.X0 = None,
    start_job: Annotated[
        str | None, typer.Option(metavar="ID", help="Start a QP from this earlier job's solution.")
    ] = None,
    max_steps: Annotated[
        int | None,
        typer.Option(metavar="N", min=0, help="Of a QP. Default: the daemon's --max-steps."),
    ] = None,
    deadline: o.Deadline = None,
    tls: o.Tls = None,
    timeout: o.Timeout = 30.0,
    out: o.PartOut = None,
    json: o.Json = False,
) -> None:
    """Hand a daemon its block or part of a job, and wait until the swarm has solved it.

    Example: dcg-net submit north.npz --to 127.0.0.1:7001 --job step-17 --out x-north.npz
    """
    from dcg_net.agent.results import PART_SUFFIXES, holds_converged
    from dcg_net.cli.inputs import with_rhs_files
    from dcg_net.files.output import check_writable
    from dcg_net.files.parts import holds_part

    if x0 and start_job is not None:
        raise InputError("--x0 and --start-job both say where to start. Give only one.")
    if holds_part(block):
        problem, start, origin, record = _load_part(block, x0, job)
    elif start_job is None and max_steps is None:
        problem, start, origin, record = _load_block(block, x0, job)
    else:
        raise InputError(f"{block}: this is a block, but --start-job and --max-steps are for a QP.")
    if out:
        check_writable(out, [*with_rhs_files([block]), x0], PART_SUFFIXES)

    with Client(to, tls, timeout=timeout) as client:
        start = start if start_job is None else start_job
        request = submitting(client, problem, job, start, deadline, name, max_steps, **origin)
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
    from dcg_net.agent.results import PART_SUFFIXES
    from dcg_net.files.output import check_writable

    if out:
        check_writable(out, suffixes=PART_SUFFIXES)
    with Client(to, tls, timeout=timeout) as client:
        save_failure = partial(_save_failure, out, job) if out else None
        _deliver(fetching(client, job, save_failure), out, json)


def _save_failure(out: Path, job: str, error: DcgError) -> None:
    """Write a failed job's file. A linear job's error has its last iterate, and a QP's has none."""
    from dcg_net.agent.results import write_part

    if not isinstance(error, SwarmError):
        return
    if error.result:
        write_part(out, error.result)
    else:
        from dcg_net.agent.part_results import PartResult, write_part_result

        write_part_result(out, PartResult.of_failure(error, job=job))


def _load_block(path: Path, x0: Path | None, job: str) -> _Loaded:
    from dcg_net.agent.results import write_part
    from dcg_net.cli.inputs import block_start
    from dcg_net.problem.block import Block
    from dcg_net.solvers.options import SolverOptions
    from dcg_net.solvers.task import Task
    from dcg_net.solvers.verdict import SolveStats, build_result, unfinished

    block = Block.load(path)
    start = block_start(x0, block) if x0 else None

    def record(out: Path, error: SwarmError) -> None:
        task = Task(block, SolverOptions(), start)
        left = error.result or build_result(task, unfinished(task, error), SolveStats(0, job=job))
        write_part(out, left)

    return _Loaded(block, start, {}, record)


def _load_part(path: Path, x0: Path | None, job: str) -> _Loaded:
    from dcg_net.agent.part_results import PartResult, write_part_result
    from dcg_net.cli.parts import part_start
    from dcg_net.files.folders import agent_name
    from dcg_net.files.variables import index_base
    from dcg_net.optimize.problems.qp import QP

    def record(out: Path, error: SwarmError) -> None:
        write_part_result(out, PartResult.of_failure(error, job=job))

    qp, origin = QP.load(path), {"owner": agent_name(path), "base": index_base(path)}
    return _Loaded(qp, part_start(x0, qp) if x0 else None, origin, record)


def _deliver(request: AbstractContextManager[Any], out: Path | None, as_json: bool) -> None:
    """The daemon hears that the result is received only once it is saved."""
    from dcg_net.agent.results import write_part

    with reporting_failure(as_json), request as result:
        if is_qp := isinstance(result, dict):
            from dcg_net.agent.part_results import PartResult, write_part_result
            from dcg_net.cli.optima import show_part_result

            result = PartResult(**result)
        if out:
            (write_part_result if is_qp else write_part)(out, result)
    (show_part_result if is_qp else show_solution)(result, as_json, out)
    raise exit_with(result.solution if is_qp else result)
