"""The event loop, and the process limit that a node on it needs."""

import asyncio
import socket
import sys
from typing import Any

from dcg_net.errors import InputError


def new_loop() -> asyncio.AbstractEventLoop:
    if sys.platform == "win32":
        return asyncio.new_event_loop()
    import uvloop

    loop = uvloop.new_event_loop()
    loop.set_exception_handler(_report)
    return loop


def _report(loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
    # uvloop complains of a look-up that fails after the dial that wanted it has timed out.
    if not isinstance(context.get("exception"), socket.gaierror):
        loop.default_exception_handler(context)


def allow_open_files(needed: int, wanted: int) -> None:
    """Raise the soft limit on open files to `wanted`, or as far as it goes."""
    if sys.platform == "win32":
        return
    import resource

    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    ceiling = wanted if hard == resource.RLIM_INFINITY else min(wanted, hard)
    if ceiling < needed:
        raise InputError(
            f"This needs {needed} open files, and the hard limit is {hard}. "
            f"Raise it (ulimit -Hn {wanted}, or LimitNOFILE= in a systemd unit)."
        )
    if soft != resource.RLIM_INFINITY and soft < ceiling:
        resource.setrlimit(resource.RLIMIT_NOFILE, (ceiling, hard))
