"""Running sensor fusion: every sensor on a local daemon, or one sensor in this process."""

import asyncio
import contextlib
import dataclasses
import signal
import time
from collections.abc import Mapping
from typing import Any

from dcg_net.agent.api import Agent
from dcg_net.apps.fusion import Estimate, fuse
from dcg_net.errors import SwarmError
from dcg_net.files.measurements import read_measurements
from dcg_net.solvers.result import count_startup, join
from dcg_net.swarm.api import launch


def fuse_locally(
    sensors: Mapping[str, Any], arguments: Mapping[str, Any], **launching: Any
) -> Estimate:
    """Each sensor has a file's path, or (M, y). `arguments` are the rest of `fuse`'s."""
    began = time.perf_counter()
    each = {name: {"source": source, **arguments} for name, source in sensors.items()}
    parts: list[Estimate] = list(launch(_sensor, each, **launching).values())
    result = join([part.result for part in parts])
    count_startup(result, time.perf_counter() - began)
    return dataclasses.replace(parts[0], result=result)


async def _sensor(agent: Agent, source: Any, **arguments: Any) -> Estimate:
    M, y = read_measurements(source) if isinstance(source, str) else source
    return await fuse(agent, M, y, **arguments)


def fuse_as(agent: Agent, path: str, arguments: Mapping[str, Any]) -> Estimate:
    """Be one sensor of a swarm. SIGINT and SIGTERM make it tell the others, and leave."""
    M, y = read_measurements(path)

    async def take_part() -> Estimate:
        async with agent:
            return await fuse(agent, M, y, **arguments)

    async def until_signalled() -> Estimate:
        task = asyncio.create_task(take_part())
        for number in (signal.SIGINT, signal.SIGTERM):
            with contextlib.suppress(NotImplementedError):  # Windows
                asyncio.get_running_loop().add_signal_handler(number, task.cancel)
        try:
            return await task
        except asyncio.CancelledError:
            message = f"{agent.name} was stopped by a signal; start all the sensors again."
            raise SwarmError(message, missing=[agent.name]) from None

    return asyncio.run(until_signalled())
