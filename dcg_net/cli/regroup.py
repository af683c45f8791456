"""dcg-net regroup"""

from json import dumps
from typing import Annotated

import typer

from dcg_net.agent.serving.client import Client
from dcg_net.cli import options as o
from dcg_net.values.names import counted, printable


def command(
    address: o.DaemonAddress,
    without: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="A member to let go, alive or dead. May be repeated."),
    ] = None,
    tls: o.Tls = None,
    timeout: o.Timeout = 5.0,
    json: o.Json = False,
) -> None:
    """Admit the newcomers that wait, and let members go. Ask at any serving member.

    It takes more than half of the members, and all that are to stay.

    Example: dcg-net regroup 127.0.0.1:7001 --without south
    """
    with Client(address, tls, timeout=timeout) as client:
        members = client.regroup(without or ())
    if json:
        print(dumps({"members": members}))
    else:
        print(printable(f"The swarm has {counted(len(members), 'member')}: {', '.join(members)}."))
