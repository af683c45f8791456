"""dcg-net status"""

from typing import Annotated

from dcg_net.cli import health
from dcg_net.cli import options as o


def command(
    address: o.DaemonAddress,
    whole: Annotated[
        bool, o.switch("--whole", "Show every member and link. Exit 0 only if all are up.")
    ] = False,
    tls: o.Tls = None,
    timeout: o.Timeout = health.TIMEOUT,
    json: o.Json = False,
) -> None:
    """Ask a daemon how it is doing. Exits 0 if it answers, so it serves as a health check.

    Example: dcg-net status 127.0.0.1:7001

    Example: dcg-net status 127.0.0.1:7001 --whole
    """
    health.check(address, timeout, whole, tls, json)
