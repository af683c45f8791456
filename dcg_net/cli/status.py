"""dcg-net status"""

import asyncio
from json import dumps
from typing import Annotated

import typer

from dcg_net.cli import options as o
from dcg_net.cli.render import describe_traffic, show_rows


def command(
    address: Annotated[str, typer.Argument(metavar="HOST:PORT", help="Where the daemon listens.")],
    tls: o.Tls = None,
    timeout: o.Timeout = 5.0,
    json: o.Json = False,
) -> None:
    """Ask a daemon how it is doing. Exits 0 if it answers, so it serves as a health check.

    Example: dcg-net status 127.0.0.1:7001
    """
    from dcg_net.agent.client import fetch_status
    from dcg_net.values.names import listing

    status = asyncio.run(fetch_status(address, tls, timeout))
    if json:
        print(dumps(status))
        return
    print(f"{status['name']} at {status['address']}: {status['phase']}")
    norm, depth = status["residual_norm"], status["depth"]
    above = f"below {status['parent']} at depth {depth}" if status["parent"] else "the root"
    below = f", above {listing(status['children'])}" if status["children"] else ""
    show_rows(
        {
            "members": f"{len(status['members'])} of {status['agents']}: "
            + listing(status["members"]),
            "neighbors": listing(status["neighbors"]),
            "unreachable": listing(status["unreachable"]),
            "tree": "" if depth is None else above + below,
            "epoch": status["epoch"],
            "iteration": status["iteration"],
            "residual": "" if norm is None else f"{norm:.3g}",
            "traffic": describe_traffic(status["traffic"]),
        }
    )
