"""dcg-net status"""

from json import dumps
from typing import Annotated, Any

from dcg_net.agent.serving.client import Client
from dcg_net.cli import options as o
from dcg_net.cli.render import describe_traffic, show_rows
from dcg_net.errors import InputError, SwarmError
from dcg_net.values.names import listing


def command(
    address: o.DaemonAddress,
    whole: Annotated[
        bool, o.switch("--whole", "Ask every member, and exit 0 only if all are up.")
    ] = False,
    tls: o.Tls = None,
    timeout: o.Timeout = 5.0,
    json: o.Json = False,
) -> None:
    """Ask a daemon how it is doing. Exits 0 if it answers, so it serves as a health check.

    Example: dcg-net status 127.0.0.1:7001
    """
    with Client(address, tls, timeout=timeout) as client:
        status = client.status(whole=whole)
    if json:
        print(dumps(status))
    else:
        _show(status)
    if whole:
        _require_whole(status)


def _show(status: dict[str, Any]) -> None:
    print(f"{status['name']} at {status['address']}: {status['phase']}")
    norm, depth = status["residual_norm"], status["depth"]
    above = f"below {status['parent']} at depth {depth}" if status["parent"] else "the root"
    below = f", above {listing(status['children'])}" if status["children"] else ""
    present = [name for name in status["members"] if name not in status["unreachable"]]
    show_rows(
        {
            "members": f"{len(present)} of {status['agents']}: {listing(present)}",
            "neighbors": listing(status["neighbors"]),
            "unreachable": listing(status["unreachable"]),
            "options differ": _differences(status),
            "tree": "" if depth is None else above + below,
            "epoch": status["epoch"],
            "step": "" if status["step"] is None else status["step"],
            "iteration": status["iteration"],
            "residual": "" if norm is None else f"{norm:.3g}",
            "traffic": describe_traffic(status["traffic"]),
        }
    )


def _differences(status: dict[str, Any]) -> str:
    return listing([f"{what} at {name}" for name, what in status["differing_options"].items()])


def _require_whole(status: dict[str, Any]) -> None:
    known, agents, silent = len(status["members"]), status["agents"], status["unreachable"]
    if silent:
        raise SwarmError(f"{listing(silent)} did not answer; see that it runs.", missing=silent)
    if known < agents:
        raise SwarmError(f"Only {known} of {agents} agents have come; start the others.")
    if status["differing_options"]:
        raise InputError(f"The options differ from {status['name']}'s: {_differences(status)}.")
