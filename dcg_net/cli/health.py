"""What `dcg-net status` does.

A health check runs every few seconds, and Typer alone takes longer to load than NumPy. So the plain
forms of this command are read here, and only help and mistakes are left to it.
"""

import re
from json import dumps
from pathlib import Path
from typing import Any

from dcg_net.agent.serving.client import Client
from dcg_net.cli.rows import describe_traffic, show_rows
from dcg_net.cli.status_tables import describe_figures, show_whole
from dcg_net.errors import InputError, SwarmError
from dcg_net.values.names import listing, printable

TIMEOUT = 5.0


def plain_arguments(words: list[str]) -> dict[str, Any] | None:
    """`check`'s, from the words after `status`; None unless Typer would surely read them alike."""
    arguments: dict[str, Any] = {}
    remaining = iter(words)
    for word in remaining:
        flag, equals, value = word.partition("=")
        if word in ("--whole", "--json"):
            arguments[word[2:]] = True
        elif flag in ("--tls", "--timeout"):
            arguments[flag[2:]] = value if equals else next(remaining, "")
        elif word.startswith("-") or "address" in arguments:
            return None
        else:
            arguments["address"] = word
    timeout = arguments.get("timeout", str(TIMEOUT))
    usable = re.fullmatch(r"[0-9]{1,6}(\.[0-9]+)?", timeout) and float(timeout) >= 0.01
    if not (usable and "address" in arguments and arguments.get("tls") != ""):
        return None
    return arguments | {"timeout": float(timeout)}


def check(
    address: str,
    timeout: float,
    whole: bool = False,
    tls: Path | str | None = None,
    json: bool = False,
) -> None:
    with Client(address, tls, timeout=timeout) as client:
        status = client.status(whole=whole)
    if json:
        print(dumps(status))
    else:
        _show(status)
        if whole:
            show_whole(status)
    if whole:
        _require_whole(status)


def _show(status: dict[str, Any]) -> None:
    print(printable(f"{status['name']} at {status['address']}: {status['phase']}"))
    depth = status["depth"]
    above = f"below {status['parent']} at depth {depth}" if status["parent"] else "the root"
    below = f", above {listing(status['children'])}" if status["children"] else ""
    present = [name for name in status["members"] if name not in status["unreachable"]]
    show_rows(
        {
            "members": f"{len(present)} of {status['agents']}: {listing(present)}",
            "waiting": listing(status["waiting"]),
            "neighbors": listing(status["neighbors"]),
            "unreachable": listing(status["unreachable"]),
            "options differ": _differences(status),
            "tree": "" if depth is None else above + below,
            "epoch": status["epoch"],
            "step": "" if status["step"] is None else status["step"],
            **describe_figures(status),
            "traffic": describe_traffic(status["traffic"]),
        }
    )


def _differences(status: dict[str, Any]) -> str:
    return listing([f"{what} at {name}" for name, what in status["differing_options"].items()])


def _require_whole(status: dict[str, Any]) -> None:
    known, agents, silent = len(status["members"]), status["agents"], status["unreachable"]
    if status["phase"] == "waiting":
        raise SwarmError(f"{status['name']} is no member yet; admit it with dcg-net regroup.")
    if silent:
        raise SwarmError(f"{listing(silent)} did not answer; see that it runs.", missing=silent)
    if known < agents:
        raise SwarmError(f"Only {known} of {agents} agents have come; start the others.")
    if status["differing_options"]:
        raise InputError(f"The options differ from {status['name']}'s: {_differences(status)}.")
