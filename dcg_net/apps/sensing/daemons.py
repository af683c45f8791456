"""Running sensor fusion: every sensor on a local daemon, or one sensor in this process."""

import asyncio
import contextlib
import dataclasses
import signal
import time
from collections.abc import Mapping, Sequence
from typing import Any

from dcg_net.agent.api import Agent
from dcg_net.agent.embedded import start_together
from dcg_net.apps.sensing.fusion import Estimate, fuse
from dcg_net.errors import SwarmError
from dcg_net.files.measurements import Measurements, common_headings, read_measurements
from dcg_net.solvers.result import join
from dcg_net.swarm.launch import launch

Fused = tuple[Estimate, Sequence[str]]
"""The estimate, and the headings of the measurements' columns, if they have any."""


def fuse_locally(
    sensors: Mapping[str, Any], arguments: Mapping[str, Any], **launching: Any
) -> Fused:
    """Each sensor has a file's path, or (M, y). `arguments` are the rest of `fuse`'s."""
    began = time.perf_counter()
    each = {name: {"source": source, **arguments} for name, source in sensors.items()}
    answers: dict[str, Fused] = launch(_sensor, each, **launching)
    headings = common_headings({sensors[name]: own for name, (_, own) in answers.items() if own})
    parts = [estimate for estimate, _ in answers.values()]
    result = join([part.result for part in parts], elapsed=time.perf_counter() - began)
    return dataclasses.replace(parts[0], result=result), headings


async def _sensor(agent: Agent, source: Any, **arguments: Any) -> Fused:
    M, y, headings = read_measurements(source) if isinstance(source, str) else Measurements(*source)
    if arguments.get("deadline") is not None:
        await start_together(agent)
    return await fuse(agent, M, y, **arguments), headings


def fuse_as(agent: Agent, path: str, arguments: Mapping[str, Any]) -> Fused:
    """Be one sensor of a swarm. SIGINT and SIGTERM make it tell the others, and leave."""
    M, y, headings = read_measurements(path)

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

    return asyncio.run(until_signalled()), headings
