"""The `Collective` over real links, for one epoch."""

import asyncio
import contextvars
import itertools
import struct
from collections.abc import Awaitable, Callable, Coroutine, Sequence
from functools import lru_cache, partial, reduce
from operator import and_, methodcaller
from typing import Any, TypeVar

import msgpack

from dcg_net.net.link import Link
from dcg_net.net.messages import GroupRows
from dcg_net.net.rounds import Round, Traffic, Wiring
from dcg_net.net.runner import Runner, outcome_of
from dcg_net.net.topology import Place
from dcg_net.net.wide_rounds import WideRound
from dcg_net.net.workers import Workers
from dcg_net.problem.overlap import Overlap
from dcg_net.solvers.collective import (
    FoldStep,
    Lane,
    Parcels,
    Records,
    Rider,
    RiderStatus,
    StepName,
)
from dcg_net.solvers.folding import maximize
from dcg_net.solvers.reduction import combine, decode, encode
from dcg_net.values.arrays import Vector

T = TypeVar("T")

_ROW = struct.Struct("<II")  # an agent's rank, and the length of its row
_pack = partial(msgpack.packb, default=methodcaller("item"))  # a NumPy scalar's Python value
_unpack = msgpack.unpackb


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
        self.tree, self.stopwatch = place.tree, workers.stopwatch
        self._wiring = Wiring(
            tag,
            links,
            self.tree.parent,
            self.tree.children,
            map(and_, itertools.count(1), itertools.repeat(2**32 - 1)),
            traffic,
        )
        self._send, self._receive = self._wiring.send, self._wiring.receive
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

    def exchange_max(self, v: Vector) -> Awaitable[object]:
        return maximize(self, v)

    async def swap(self, parcels: Parcels) -> Parcels:
        number = next(self._wiring.numbers)
        self.traffic.exchanges += 1
        for k, parcel in parcels.items():
            self._send(k, number, parcel)
        return {k: await self._receive(k, number) for k in self.overlap.direct}

    async def fold(self, up: FoldStep, down: FoldStep) -> None:
        number, overlap = next(self._wiring.numbers), self.overlap
        for step, sources in ((up, overlap.below), (down, overlap.above)) if overlap.trees else ():
            parcels = await step({k: await self._receive(k, number) for k in sources})
            for k, parcel in parcels.items():
                self._send(k, number, parcel)

    async def reduce(
        self, *records: *Records, rider: Rider | None = None, whole: bool = True
    ) -> tuple[*Records]:
        number, (parent, children) = self._begin_sum(), self.tree[:2]
        if rider:
            await rider.prepare()
        total, trouble = encode(records), rider.trouble if rider else RiderStatus.DECLINED
        below: list[Any] = []
        for k in children:
            theirs, worst, cargo = _unpack(await self._receive(k, number))
            total, trouble = combine(records, total, theirs), max(trouble, worst)
            below.append(cargo)
        cargo = None
        if rider and not trouble:
            cargo, trouble = await rider.up(below), rider.trouble
        if parent is None:
            total = _unpack(_pack(total))  # so that the root has the same types as the others
        else:
            self._send(parent, number, _pack([total, int(trouble), cargo]))
            total, trouble, cargo = _unpack(await self._receive(parent, number))
        below = [None] * len(children)
        if rider and not trouble:
            below = await rider.down(None if parent is None else cargo)
        for k, cargo in zip(children, below, strict=True):
            self._send(k, number, _pack([total, int(trouble), cargo]))
        if whole and self.groups > 1:
            packed = await self._across_groups(_pack([total, int(trouble)]))
            rows = list(map(_unpack, sorted(packed)))  # so that all add in one order
            total = reduce(partial(combine, records), (row[0] for row in rows))
            trouble = max(row[1] for row in rows)
        if rider:
            rider.end(RiderStatus(trouble))
        return decode(records, total)  # type: ignore[no-any-return]

    async def gather(self, row: bytes) -> list[bytes]:
        number, (parent, children) = self._begin_sum(), self.tree[:2]
        joined = _ROW.pack(self.place.rank, len(row)) + row
        for k in children:
            joined += await self._receive(k, number)
        if parent is not None:
            self._send(parent, number, joined)
            joined = await self._receive(parent, number)
        for k in children:
            self._send(k, number, joined)
        if self.groups > 1:
            joined = b"".join(await self._across_groups(joined))
        rows, end, opening, gap = [b""] * len(self.names), 0, _ROW.unpack_from, _ROW.size
        for _ in rows:
            rank, length = opening(joined, end)
            rows[rank] = joined[end + gap : (end := end + gap + length)]
        return rows

    def barrier(self) -> Awaitable[object]:
        """Wait until every agent of the swarm has come here."""
        return self.sum(()) if self.groups == 1 else self.reduce()

    async def repeat(self, rounds: Coroutine[Any, Any, T]) -> T:
        done: asyncio.Future[T] = asyncio.get_running_loop().create_future()
        context = contextvars.copy_context()
        runner = Runner(rounds, done.set_result, done.set_exception, context, self.stopwatch)
        try:
            runner.step()
            return await outcome_of(done)
        finally:
            runner.abort()

    async def offload(
        self, step: Callable[[], T], lane: Lane = "arithmetic", name: StepName | None = None
    ) -> T:
        future, self.busy = self._workers.run(step, lane, name), lane
        self.stopwatch.start()
        try:
            return await outcome_of(future)
        finally:
            self.stopwatch.stop()
            self.busy = None
            if name is None:
                future.cancel()  # after an abort, a step that has not begun never does

    def _begin_sum(self) -> int:
        self.traffic.global_sums += 1
        return next(self._wiring.numbers)

    async def _across_groups(self, rows: bytes) -> list[bytes]:
        self._gathers += 1
        ours = GroupRows(tag=self.tag, number=self._gathers, group=self.place.group, rows=rows)
        return await outcome_of(self._across(ours if self.is_root else None, self._gathers))

    def _plan(self, vectors: int, scalars: int | None) -> Callable[..., Awaitable[Sequence[float]]]:
        overlap = self.overlap.stacked(vectors) if vectors else None
        if overlap and overlap.trees:
            return WideRound(self._wiring, overlap, scalars).make
        return Round(self._wiring, overlap, scalars).make
