"""The floor: bare uvloop sockets that replay an iteration's frames, with no arithmetic.

Each process sends to its neighbors outside the tree, waits for its children, sends to its parent,
waits for it, sends to its children, and waits for the rest: frames of the solver's own sizes, which
it counts and never reads.
"""

import asyncio
import multiprocessing
import socket
import time
from collections.abc import Iterator
from contextlib import contextmanager
from multiprocessing.connection import Connection
from statistics import median
from typing import Any

import numpy as np
import uvloop

from bench.measure import Run, Runner
from dcg_net import Block
from dcg_net.net.frames import write_solver_frame

_SCALARS = bytes(16)


class _Link(asyncio.Protocol):
    def __init__(self, frame: bytes, replay: "_Replay") -> None:
        self.frame, self.size, self.replay, self.unread = frame, len(frame), replay, 0

    def connection_made(self, transport: Any) -> None:
        transport.set_write_buffer_limits(0)
        self.write = transport.write

    def data_received(self, data: bytes) -> None:
        self.unread += len(data)
        if self.replay.awaited is self and self.unread >= self.size:
            self.replay.awaited = next(self.replay.steps, None)


class _Replay:
    awaited: _Link | None = None
    steps: Iterator[_Link]

    def rounds(self, count: int, links: dict[str, list[_Link]], done: Any) -> Iterator[_Link]:
        others, children, parent = links["others"], links["children"], links["parent"]
        stages = (others, children), (parent, parent), (children, others)
        for _ in range(count):
            for receivers, senders in stages:
                for link in receivers:
                    link.write(link.frame)
                for link in senders:
                    if link.unread < link.size:
                        yield link
                    link.unread -= link.size
        done.set_result(time.perf_counter())


async def _agent(ends: list[tuple[str, socket.socket, bytes]], orders: Connection) -> None:
    loop, replay = asyncio.get_running_loop(), _Replay()
    links: dict[str, list[_Link]] = {"others": [], "children": [], "parent": []}
    for role, end, frame in ends:
        links[role].append(link := _Link(frame, replay))
        await loop.connect_accepted_socket(lambda link=link: link, end)
    while count := orders.recv():
        done, began = loop.create_future(), time.perf_counter()
        replay.steps = replay.rounds(count, links, done)
        replay.awaited = next(replay.steps, None)
        orders.send(await done - began)


def _live(ends: list[tuple[str, socket.socket, bytes]], orders: Connection) -> None:
    uvloop.run(_agent(ends, orders))


@contextmanager
def floor(blocks: list[Block], graph: dict[str, Any], iterations: int) -> Iterator[Runner]:
    indices = {block.name: block.indices for block in blocks}
    ends: dict[str, list[Any]] = {name: [] for name in graph}
    links = [(a, b) for a in graph for b in graph[a]["neighbors"] if a < b]
    with socket.create_server(("127.0.0.1", 0)) as server:
        for a, b in links:
            pair = socket.create_connection(server.getsockname()), server.accept()[0]
            body = bytes(8 * np.intersect1d(indices[a], indices[b]).size)
            for one, other, end in zip((a, b), (b, a), pair, strict=True):
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                is_parent, is_child = graph[one]["parent"] == other, graph[other]["parent"] == one
                role = "parent" if is_parent else "children" if is_child else "others"
                head = b"" if role == "others" else _SCALARS
                ends[one].append((role, end, write_solver_frame(0, 0, head + body)))
    context, pipes, processes = multiprocessing.get_context("fork"), [], []
    for own in ends.values():
        ours, theirs = context.Pipe()
        pipes.append(ours)
        processes.append(context.Process(target=_live, args=(own, theirs), daemon=True))
        processes[-1].start()

    def run() -> Run:
        for pipe in pipes:
            pipe.send(iterations)
        seconds = median(pipe.recv() for pipe in pipes)
        return Run(seconds, seconds, iterations)

    try:
        yield run
    finally:
        for process in processes:
            process.kill()
            process.join()
        for own in ends.values():
            for _, end, _ in own:
                end.close()
