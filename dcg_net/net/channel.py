"""The `Collective` over real links, for one epoch."""

import asyncio
import itertools
import struct
from collections.abc import Awaitable, Callable, Coroutine, Sequence
from functools import lru_cache, reduce
from operator import and_
from typing import Any, TypeVar

import msgpack

from dcg_net.net.frames import read_solver_frame, write_solver_frame
from dcg_net.net.link import Link
from dcg_net.net.messages import GroupRows
from dcg_net.net.rounds import PeerFault, Round, Traffic, Wiring, plan_round
from dcg_net.net.runner import Runner, frame_on, outcome_of
from dcg_net.net.topology import Place
from dcg_net.net.workers import Workers
from dcg_net.problem.overlap import Overlap
from dcg_net.solvers.collective import Lane, StepName, Tally
from dcg_net.values.arrays import Vector

T = TypeVar("T")

_ROW = struct.Struct("<II")  # an agent's rank, and the length of its row


class Channel:
    def __init__(
        self,
        tag: int,
        place: Place,
        overlap: Overlap,
        links: list[Link],
        traffic: Traffic,
        workers: Workers,
        across: Callable[[GroupRows | None, int], asyncio.Future[list[bytes]]],
    ) -> None:
        """`across` floods this group's rows, if given, and returns those of every group."""
        self.tag, self.place, self.links, self.traffic = tag, place, links, traffic
        self.names, self.groups, self.is_root = (
            place.names,
            len(place.leaders),
            place.parent is None,
        )
        self.busy: Lane | None = None
        """The kind of long local step that the attempt waits for, if any."""
        self.jobs = 0
        """How many have begun on this channel."""
        self._workers, self._across, self._gathers = workers, across, 0
        number = {name: k for k, name in enumerate(place.neighbors)}
        self._wiring = Wiring(
            tag,
            links,
            None if place.parent is None else number[place.parent],
            [number[name] for name in place.children],
            map(and_, itertools.count(1), itertools.repeat(2**32 - 1)),
            traffic,
        )
        self._planned = lru_cache(maxsize=16)(self._plan)
        self.overlap = overlap

    def reorder(self, overlap: Overlap) -> None:
        """Take the same indices in another order."""
        if overlap is not self.overlap:
            self.overlap = overlap
            self._planned.cache_clear()

    def exchange(self, v: Vector) -> Awaitable[object]:
        if v.ndim == 1:
            return self._planned(1, None)(v, ())
        return self._planned(len(v), None)(v.reshape(-1), ())

    def sum(self, scalars: Sequence[float]) -> Awaitable[Sequence[float]]:
        return self._planned(0, len(scalars))(None, scalars)

    def exchange_and_sum(self, v: Vector, scalars: Sequence[float]) -> Awaitable[Sequence[float]]:
        return self._planned(1, len(scalars))(v, scalars)

    async def swap(self, parcels: list[bytes]) -> list[bytes]:
        number = next(self._wiring.numbers)
        self.traffic.exchanges += 1
        for link, parcel in zip(self.links, parcels, strict=True):
            self._send(link, number, parcel)
        return [await self._receive(link, number) for link in self.links]

    async def tally(self, own: Tally) -> Tally:
        def combine(rows: Sequence[bytes], start: Tally | None = own) -> bytes:
            tallies = [Tally(*msgpack.unpackb(row)) for row in rows]
            return msgpack.packb(reduce(Tally.plus, [start, *tallies] if start else tallies))  # type: ignore[no-any-return]

        total = await self._up_and_down(combine)
        if self.groups > 1:
            total = combine(await self._across_groups(total), None)
        return Tally(*msgpack.unpackb(total))

    async def gather(self, row: bytes) -> list[bytes]:
        own = _ROW.pack(self.place.rank, len(row)) + row
        joined = await self._up_and_down(lambda below: b"".join([own, *below]))
        if self.groups > 1:
            joined = b"".join(await self._across_groups(joined))
        rows, end, opening, gap = [b""] * len(self.names), 0, _ROW.unpack_from, _ROW.size
        for _ in rows:
            rank, length = opening(joined, end)
            rows[rank] = joined[end + gap : (end := end + gap + length)]
        return rows

    def barrier(self) -> Awaitable[object]:
        """Wait until every agent of the swarm has come here."""
        return self.sum(()) if self.groups == 1 else self.tally(Tally([], []))

    async def repeat(self, rounds: Coroutine[Any, Any, T]) -> T:
        done: asyncio.Future[T] = asyncio.get_running_loop().create_future()
        runner = Runner(rounds, done.set_result, done.set_exception)
        try:
            runner.step()
            return await outcome_of(done)
        finally:
            runner.abort()

    async def offload(
        self, step: Callable[[], T], lane: Lane = "arithmetic", name: StepName | None = None
    ) -> T:
        future, self.busy = self._workers.run(step, lane, name), lane
        try:
            return await outcome_of(future)
        finally:
            self.busy = None
            if name is None:
                future.cancel()  # after an abort, a step that has not begun never does

    async def _up_and_down(self, combine: Callable[[list[bytes]], bytes]) -> bytes:
        """Send the parent what `combine` makes of the children's payloads. All get the root's."""
        wiring, links = self._wiring, self.links
        number = next(wiring.numbers)
        self.traffic.global_sums += 1
        payload = combine([await self._receive(links[k], number) for k in wiring.children])
        if wiring.parent is not None:
            self._send(links[wiring.parent], number, payload)
            payload = await self._receive(links[wiring.parent], number)
        for k in wiring.children:
            self._send(links[k], number, payload)
        return payload

    async def _across_groups(self, rows: bytes) -> list[bytes]:
        self._gathers += 1
        ours = GroupRows(tag=self.tag, number=self._gathers, group=self.place.group, rows=rows)
        return await outcome_of(self._across(ours if self.is_root else None, self._gathers))

    def _plan(self, vectors: int, scalars: int | None) -> Round:
        return plan_round(self._wiring, self.overlap.stacked(vectors) if vectors else None, scalars)

    def _send(self, link: Link, number: int, payload: bytes) -> None:
        frame = write_solver_frame(self.tag, number, payload)
        link.connection.send(frame)
        self.traffic.messages += 1
        self.traffic.bytes += len(frame)

    async def _receive(self, link: Link, number: int) -> bytes:
        frame = link.inbox.popleft() if link.inbox else await frame_on(link)
        _, found, payload = read_solver_frame(frame)
        if found != number:
            raise PeerFault(link, f"a frame for round {found} in round {number}")
        return payload
