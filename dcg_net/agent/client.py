"""Asking a daemon for its status, and handing it a job."""

import asyncio
from pathlib import Path
from typing import Any

from dcg_net.errors import DcgError, InputError, SwarmError
from dcg_net.net import codec
from dcg_net.net.address import Address
from dcg_net.net.connection import Connection
from dcg_net.net.limits import MAX_FRAME_BYTES
from dcg_net.net.mesh import describe
from dcg_net.net.messages import Message, Parcel, Refusal, Request, read_message
from dcg_net.net.tls import Credentials
from dcg_net.problem.block import Block
from dcg_net.solvers.result import Result
from dcg_net.values.arrays import Vector


async def fetch_status(address: str, tls: Path | None, timeout: float) -> dict[str, Any]:
    status: dict[str, Any] = await _ask(address, tls, timeout, None)
    return status


async def submit(
    address: str, tls: Path | None, timeout: float, job: str, block: Block, x0: Vector | None
) -> Result:
    """Wait for the result for as long as the daemon gives a sign of life every `timeout`."""
    content = codec.pack({"job": job, "block": block, "x0": x0})
    if len(content) > MAX_FRAME_BYTES - 64:
        raise InputError(f"{block.name}: a submitted block must be under {MAX_FRAME_BYTES} bytes.")
    result: Result = await _ask(address, tls, timeout, Parcel(content=content))
    return result


async def _ask(address: str, tls: Path | None, timeout: float, job: Parcel | None) -> Any:
    target = Address.parse(address)
    connection = Connection(Credentials(tls) if tls else None, dialed=True)
    inbox: asyncio.Queue[Message | None] = asyncio.Queue()
    request = Request(wants="submit" if job else "status")
    connection.reader.limit = MAX_FRAME_BYTES
    connection.reader.deliver = lambda frame: inbox.put_nowait(read_message(frame))
    connection.on_ready = lambda: connection.send(request.frame())
    connection.on_closed = lambda: inbox.put_nowait(None)

    def failure(cause: str) -> SwarmError:
        return SwarmError(f"No answer from the daemon at {target}: {cause}.")

    try:
        async with asyncio.timeout(timeout):
            await asyncio.get_running_loop().create_connection(lambda: connection, *target)
    except (OSError, ValueError) as error:
        raise failure(describe(error)) from None
    try:
        while message := await asyncio.wait_for(inbox.get(), timeout):
            if isinstance(message, Refusal):
                raise InputError(f"The daemon at {target} refuses: {message.reason}.")
            if isinstance(message, Parcel):
                if isinstance(value := codec.unpack(message.content), DcgError):
                    raise value
                return value
            if job:
                connection.send(job.frame())
                job = None
    except TimeoutError:
        raise failure(f"it was silent for {timeout:g} s") from None
    finally:
        connection.abort()
    if connection.fault:
        raise InputError(f"Cannot talk to the daemon at {target}: {connection.fault}.")
    raise failure("it closed the connection")
