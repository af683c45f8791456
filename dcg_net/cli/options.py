"""Options that several commands share. Each default is None: the library's own applies."""

from collections.abc import Mapping
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option


class MethodChoice(StrEnum):
    cg = "cg"
    cg_classic = "cg-classic"
    admm = "admm"


class PreconditionerChoice(StrEnum):
    auto = "auto"
    none = "none"
    jacobi = "jacobi"
    block = "block"
    schwarz = "schwarz"
    tree = "tree"


class LogFormatChoice(StrEnum):
    text = "text"
    json = "json"


class LogLevelChoice(StrEnum):
    debug = "debug"
    info = "info"
    warning = "warning"
    error = "error"


def _in(panel: str, text: str, **more: Any) -> Any:
    return Option(help=text, rich_help_panel=panel, show_envvar=False, **more)


def switch(flag: str, text: str, panel: str | None = None) -> Any:
    """An option that takes no value, for which Typer would otherwise show one."""
    return Option(flag, help=text, rich_help_panel=panel, show_envvar=False, metavar="")


_SOLVER, _NETWORK, _OUTPUT = "Solver", "Network", "Output"

Method = Annotated[
    MethodChoice | None,
    _in(
        _SOLVER,
        "cg (the default) makes one global sum an iteration; cg-classic and admm are the paper's.",
        case_sensitive=False,
        metavar="NAME",
    ),
]
Preconditioner = Annotated[
    PreconditionerChoice | None,
    _in(
        _SOLVER,
        "auto (the default), none, jacobi, block, schwarz or tree.",
        case_sensitive=False,
        metavar="NAME",
    ),
]
Rtol = Annotated[
    float | None, _in(_SOLVER, "Converged means ‖Sx − s‖ ≤ max(rtol‖s‖, atol). Default 1e-8.")
]
Atol = Annotated[float | None, _in(_SOLVER, "Default 0.")]
MaxIterations = Annotated[
    int | None, _in(_SOLVER, "Default 40 times the unknowns, and at least 20,000.")
]
MAX_STEPS = 200
"""As in `solve_qp`."""
MaxSteps = Annotated[int, _in(_SOLVER, "The most Newton steps of a QP.", metavar="N", min=0)]
KktRtol = Annotated[
    float | None,
    _in(_SOLVER, "Each row of the KKT conditions must hold to this, relatively. Default 1e-8."),
]
InnerIterations = Annotated[
    int | None, _in(_SOLVER, "Give up if one step's linear solve needs more.")
]
Reorthogonalize = Annotated[
    bool,
    switch("--reorthogonalize", "Keep CG's finite-step guarantee in floating point.", _SOLVER),
]
Rho = Annotated[float | None, _in(_SOLVER, "ADMM's penalty. Default: from the blocks.")]
Relay = Annotated[
    str | None,
    _in(
        _SOLVER,
        "How many indices a link of the tree may carry that its two ends do not share. Default 0.",
        metavar="N|all",
    ),
]
X0 = Annotated[
    Path | None, _in(_SOLVER, "A starting point: a solution, or an agent's result.", metavar="FILE")
]

Deadline = Annotated[
    float | None,
    _in(_SOLVER, "Then return the best iterate so far, and exit 1.", metavar="SECONDS", min=0),
]

DaemonAddress = Annotated[str, Argument(metavar="HOST:PORT", help="Where the daemon listens.")]
To = Annotated[
    str, Option(metavar="HOST:PORT", help="This machine's daemon, started with --serve.")
]
JobId = Annotated[str, Option(metavar="ID", help="The same at every agent.")]
Listen = Annotated[
    str | None,
    _in(_NETWORK, "Default: a free port on 127.0.0.1, which is logged.", metavar="HOST:PORT"),
]
Join = Annotated[
    list[str] | None,
    _in(_NETWORK, "Any other agent; the first needs none. May be repeated.", metavar="HOST:PORT"),
]
Advertise = Annotated[
    str | None,
    _in(_NETWORK, "Where neighbors reach this agent, if not at --listen.", metavar="HOST:PORT"),
]
SwarmName = Annotated[
    str | None, _in(_NETWORK, "Keeps swarms apart: only equal names link.", metavar="NAME")
]
Tls = Annotated[
    Path | None,
    _in(_NETWORK, "Mutual TLS, with an agent's folder from dcg-net certs.", metavar="FOLDER"),
]
Insecure = Annotated[bool, switch("--insecure", "Listen beyond loopback without TLS.", _NETWORK)]
PeerTimeout = Annotated[
    float | None,
    _in(_NETWORK, "The silence after which a peer is lost. Default 10.", metavar="SECONDS"),
]
Patience = Annotated[
    float | None,
    _in(
        _NETWORK,
        "How long to wait for the swarm to form, or a lost agent to return. Default 60.",
        metavar="SECONDS",
    ),
]
Timeout = Annotated[
    float,
    _in(_NETWORK, "Give up once the daemon is silent this long.", metavar="SECONDS", min=0.01),
]

Json = Annotated[bool, switch("--json", "Print one JSON object on standard output.", _OUTPUT)]
SolutionOut = Annotated[
    Path | None, _in(_OUTPUT, "Write the solution: .npy, .mtx, .mat or .csv.", metavar="FILE")
]
PartOut = Annotated[
    Path | None, _in(_OUTPUT, "Write this agent's x and its report.", metavar="NAME.npz")
]
LogFormat = Annotated[
    LogFormatChoice,
    _in(_OUTPUT, "text or json, on standard error.", case_sensitive=False, metavar="FORMAT"),
]
LogLevel = Annotated[
    LogLevelChoice,
    _in(_OUTPUT, "debug, info, warning or error.", case_sensitive=False, metavar="LEVEL"),
]
Metrics = Annotated[str | None, _in(_OUTPUT, "Serve Prometheus metrics here.", metavar="HOST:PORT")]
Rhs = Annotated[
    str | None,
    Option(
        metavar="FILE|ones",
        help="The right-hand side. Default: NAME_b.mtx beside the matrix, or b in its file.",
    ),
]


def solver_options(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Those among a command's `arguments`, say `locals()`, that were given for the solver."""
    names = "method preconditioner rtol atol max_iterations reorthogonalize rho relay"
    return _given(arguments, names)


def timeouts(arguments: Mapping[str, Any]) -> dict[str, Any]:
    return _given(arguments, "peer_timeout patience")


def network_options(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Those that were given for an agent's place on the network, timeouts included."""
    given = _given(arguments, "listen join advertise swarm tls insecure") | timeouts(arguments)
    given["join"] = [a for item in given.get("join", ()) for a in item.replace(",", " ").split()]
    return given


def _given(arguments: Mapping[str, Any], names: str) -> dict[str, Any]:
    values = {name: arguments.get(name) for name in names.split()}
    return {k: v.value if isinstance(v, StrEnum) else v for k, v in values.items() if v is not None}
