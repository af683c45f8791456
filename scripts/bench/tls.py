"""What mutual TLS costs: the same agents, one process each, with it and without."""

import asyncio
import logging
import multiprocessing
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

from bench.measure import Findings, Run, Runner, System, interleaved
from dcg_net import Agent, Block
from dcg_net.apps.sensors import sensor_problem
from dcg_net.deploy.certs import issue_certificates
from dcg_net.solvers.result import join


def _live(block: Block, settings: dict[str, Any], orders: Connection) -> None:
    logging.getLogger("dcg_net").setLevel(logging.ERROR)  # the agents are killed at the end

    async def live() -> None:
        async with Agent(str(block.name), **settings) as agent:
            orders.send(agent.address)
            while orders.recv():
                orders.send(await agent.solve(block))

    asyncio.run(live())


@contextmanager
def _agents(blocks: list[Block], tls: Path | None) -> Iterator[Runner]:
    context, pipes, processes, ways_in = multiprocessing.get_context("fork"), [], [], []

    def run() -> Run:
        for pipe in pipes:
            pipe.send(True)
        result = join([pipe.recv() for pipe in pipes])
        seconds = result.seconds
        return Run(sum(seconds.values()), seconds["iterate"], result.iterations, result.x)

    try:
        for block in blocks:
            ours, theirs = context.Pipe()
            settings = {
                "agents": len(blocks),
                "join": ways_in,
                "tls": tls and tls / str(block.name),
            }
            processes.append(context.Process(target=_live, args=(block, settings, theirs)))
            processes[-1].start()
            pipes.append(ours)
            ways_in = [ours.recv()]
        yield run
    finally:
        for process in processes:
            process.kill()
            process.join()


def tls_cost(findings: Findings, repeats: int) -> None:
    system = System(sensor_problem("weak").blocks())
    with tempfile.TemporaryDirectory() as folder:
        issue_certificates([str(block.name) for block in system.blocks], Path(folder))
        with _agents(system.blocks, None) as plain, _agents(system.blocks, Path(folder)) as secure:
            runs = interleaved({"dcg-net": plain, "dcg-net TLS": secure}, 10 * repeats, system)
    without, with_tls = (1e3 * run.per_iteration for run in runs.values())
    row = {"plain ms": without, "TLS ms": with_tls, "TLS ÷ plain": with_tls / without}
    findings.table("An iteration with TLS, ten sensors, weak mesh", [row])
