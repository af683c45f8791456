"""dcg-net rank"""

import os
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

import typer

from dcg_net.cli import options as o
from dcg_net.cli.logs import log_to_stderr
from dcg_net.cli.render import exit_with, reporting_failure, show
from dcg_net.errors import InputError


def command(
    folder: Annotated[Path, typer.Argument(metavar="FOLDER", help="One block or part per rank.")],
    out: Annotated[
        Path,
        typer.Option(metavar="FOLDER", help="For each rank's result. All ranks must share it."),
    ] = Path("results"),
    tls: Annotated[
        Path | None,
        typer.Option(metavar="FOLDER", help="Mutual TLS, with FOLDER/NAME for each agent."),
    ] = None,
    insecure: o.Insecure = False,
    peer_timeout: o.PeerTimeout = None,
    patience: o.Patience = None,
    method: o.Method = None,
    preconditioner: o.Preconditioner = None,
    rtol: o.Rtol = None,
    atol: o.Atol = None,
    max_iterations: o.MaxIterations = None,
    reorthogonalize: o.Reorthogonalize = False,
    rho: o.Rho = None,
    relay: o.Relay = None,
    max_steps: o.MaxSteps = o.MAX_STEPS,
    x0: o.X0 = None,
    deadline: o.Deadline = None,
    json: o.Json = False,
    log_format: o.LogFormat = o.LogFormatChoice.text,
    log_level: o.LogLevel = o.LogLevelChoice.warning,
) -> None:
    """Run one agent's daemon as a rank of mpirun or srun.

    Rank i takes the i-th file by name, and rank 0 prints its report. Ranks on several machines
    need --tls or --insecure. Join the results with dcg-net collect.

    Example: mpirun -n 4 dcg-net rank problem --out results
    """
    timeouts, solver = o.timeouts(locals()), o.solver_options(locals())
    from dcg_net.agent.daemon import Daemon
    from dcg_net.agent.settings import AgentSettings, Timeouts
    from dcg_net.cli.inputs import block_start, with_rhs_files
    from dcg_net.deploy.ranks import Notice, await_notice, check_one_machine, find_rank
    from dcg_net.files.blocks import are_parts, block_paths
    from dcg_net.files.output import check_writable, make_folder
    from dcg_net.problem.block import Block
    from dcg_net.solvers.options import SolverOptions
    from dcg_net.solvers.task import Task
    from dcg_net.values.checked import checked
    from dcg_net.values.timing import as_deadline

    rank, paths = find_rank(os.environ), list(block_paths(folder).items())
    is_qp = are_parts([path for _, path in paths])
    if rank.size != len(paths):
        kind = "part" if is_qp else "block"
        raise InputError(
            f"{folder} has {len(paths)} {kind}s but there are {rank.size} ranks. "
            f"Start one rank per {kind}: -n {len(paths)}."
        )
    name, path = paths[rank.number]
    options, deadline = checked(SolverOptions, solver), as_deadline(deadline)
    if is_qp:
        from dcg_net.cli.optima import show_part_result
        from dcg_net.cli.parts import part_task

        qp_task = part_task(path, options, max_steps, x0)
    else:
        block = Block.load(path)
        task = Task(block, options, block_start(x0, block) if x0 else None)
    part = out / f"{name}.npz"
    make_folder(out)
    check_writable(part, [*with_rhs_files([path]), x0])
    log_to_stderr(log_format, log_level)

    network = {"name": name, "agents": rank.size, "insecure": insecure, **timeouts}
    if tls or insecure:
        network |= {"listen": "0.0.0.0:0", "tls": tls and tls / name}
    with ExitStack() as stack:
        if rank.number == 0:
            notice = Notice(out)
            stack.callback(notice.remove)
            stack.enter_context(reporting_failure(json))
            settings = checked(AgentSettings, {**network, "swarm": notice.swarm})
            daemon = Daemon(settings, part, progress=notice.post)
        else:
            way_in = await_notice(out, checked(Timeouts, timeouts).patience)
            if not (tls or insecure):
                check_one_machine(way_in)
            network |= {"swarm": way_in.swarm, "join": way_in.address}
            daemon = Daemon(checked(AgentSettings, network), part)
        if is_qp:
            optimum = daemon.optimize(qp_task, deadline)
            if rank.number == 0:
                show_part_result(optimum, json, part)
            raise exit_with(optimum.solution)
        result = daemon.solve(task, deadline)
        if rank.number == 0:
            show(result, json)
    raise exit_with(result)
