"""dcg-net agent"""

from pathlib import Path
from typing import Annotated, Any, get_type_hints

import typer

from dcg_net.cli import options as o
from dcg_net.cli.logs import log_to_stderr
from dcg_net.cli.render import exit_with, progress_bar, reporting_failure, show_solution
from dcg_net.errors import InputError

CONTEXT = {"auto_envvar_prefix": "DCG_NET"}

_PATHS = ("block", "out", "x0", "tls")
_CHOICES = ("method", "preconditioner", "log_format", "log_level")


def _read_config(context: typer.Context, path: Path | None) -> Path | None:
    """Make the file's settings the defaults, which variables and flags then override."""
    if path is None:
        return None
    from pydantic import TypeAdapter, ValidationError

    from dcg_net.files.config import read_toml

    options = get_type_hints(command)
    del options["config"], options["return"]
    defaults: dict[str, Any] = {}
    for key, value in read_toml(path).items():
        name = key.lower().replace("-", "_")
        if name not in options or name in defaults:
            fault = "is set twice" if name in defaults else "is not an option of dcg-net agent"
            raise InputError(f"{path}: {key} {fault}. See dcg-net agent --help.")
        values = value if name == "join" and isinstance(value, list) else [value]
        if not all(isinstance(item, str | int | float) for item in values):
            raise InputError(f"{path}: {key} takes a single number, text, true or false.")
        # As text, so that a value is read exactly as its flag would be.
        texts = [str(path.parent / str(item) if name in _PATHS else item) for item in values]
        texts = [text.lower() for text in texts] if name in _CHOICES else texts
        defaults[name] = texts if name == "join" else texts[0]
        try:
            TypeAdapter(options[name]).validate_python(defaults[name])
        except ValidationError as error:
            cause = error.errors()[0]["msg"].lower().split(", unable")[0]
            raise InputError(f"{path}: {key} cannot be {value!r}: {cause}.") from None
    context.default_map = defaults
    return path


def command(
    block: Annotated[
        Path | None,
        typer.Argument(
            metavar="BLOCK|PART",
            envvar="DCG_NET_BLOCK",
            show_envvar=False,
            help="This agent's block, or its part of a QP.",
        ),
    ] = None,
    agents: Annotated[
        int | None,
        typer.Option(
            metavar="N", help="The size of the swarm. A newcomer has none.", show_envvar=False
        ),
    ] = None,
    name: Annotated[
        str | None, typer.Option(help="Default: the block file's stem.", show_envvar=False)
    ] = None,
    serve: Annotated[
        bool,
        o.switch("--serve", "Stay up for jobs from dcg-net submit."),
    ] = False,
    replaceable: Annotated[
        bool,
        o.switch("--replaceable", "On SIGTERM, leave the others waiting for a replacement."),
    ] = False,
    config: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE.toml",
            help="Options by name, such as peer_timeout = 5.",
            callback=_read_config,
            is_eager=True,
            show_envvar=False,
        ),
    ] = None,
    listen: o.Listen = None,
    join: o.Join = None,
    advertise: o.Advertise = None,
    swarm: o.SwarmName = None,
    tls: o.Tls = None,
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
    out: o.PartOut = None,
    json: o.Json = False,
    log_format: o.LogFormat = o.LogFormatChoice.text,
    log_level: o.LogLevel = o.LogLevelChoice.info,
    metrics: o.Metrics = None,
) -> None:
    """Run one agent's daemon. Start the daemons in any order.

    Every option can also come from a variable, such as `DCG_NET_PEER_TIMEOUT`, or from --config.
    A flag beats a variable, which beats the file.

    Example: dcg-net agent north.npz --agents 2 --listen 127.0.0.1:7001

    Example: dcg-net agent south.npz --agents 2 --join 127.0.0.1:7001
    """
    network, solver = o.network_options(locals()), o.solver_options(locals())
    from dcg_net.agent.daemon import Daemon
    from dcg_net.agent.results import PART_SUFFIXES
    from dcg_net.agent.settings import AgentSettings
    from dcg_net.cli.inputs import block_start, with_rhs_files
    from dcg_net.files.folders import agent_name
    from dcg_net.files.output import check_writable
    from dcg_net.files.parts import holds_part
    from dcg_net.net.tls import Credentials
    from dcg_net.problem.block import Block
    from dcg_net.solvers.options import SolverOptions
    from dcg_net.solvers.task import Task
    from dcg_net.values.checked import checked
    from dcg_net.values.timing import as_deadline

    if block and block.suffix.lower() == ".toml":
        raise InputError(f"{block}: this holds settings, not a block. Pass it with --config.")
    if agents is None and not (serve and join):
        raise InputError(
            "Say with --agents N how many agents the swarm has. A newcomer to a running swarm "
            "takes --serve and --join instead."
        )
    options, task, deadline = checked(SolverOptions, solver), None, as_deadline(deadline)
    part = None
    if block:
        if holds_part(block):
            from dcg_net.cli.parts import part_task

            part = part_task(block, options, max_steps, x0)
        else:
            held = Block.load(block)
            task = Task(held, options, block_start(x0, held) if x0 else None)
        name = name or agent_name(block)
        if out:
            check_writable(out, [*with_rhs_files([block]), x0], PART_SUFFIXES)
    elif not serve:
        raise InputError("Give this agent's block or part file, or --serve to wait for jobs.")
    name = name or (Credentials(tls).name if tls else None)
    if name is None:
        raise InputError("A daemon with no block needs a --name.")
    settings = checked(AgentSettings, {"name": name, "agents": agents, **network})
    log_to_stderr(log_format, log_level)

    if part and not serve:
        from dcg_net.cli.optima import show_part_result

        with reporting_failure(json), progress_bar(rtol) as progress:
            optimum = Daemon(settings, out, metrics, progress, replaceable).optimize(part, deadline)
        show_part_result(optimum, json, out)
        raise exit_with(optimum.solution)
    if serve or task is None:
        daemon = Daemon(settings, out, metrics, None, replaceable)
        daemon.serve(options, task or part, deadline, max_steps)
        return
    with reporting_failure(json), progress_bar(rtol) as progress:
        result = Daemon(settings, out, metrics, progress, replaceable).solve(task, deadline)
    show_solution(result, json, out)
    raise exit_with(result)
