"""The `Collective` over real links, for one epoch.

A sum goes up the spanning tree, each agent adding its children's terms to its own in the order of
their names, and the root's total comes back down. Shared entries ride on those frames where a
neighbor is a parent or a child, so a round is one frame each way on each link.
"""

import asyncio
import struct
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from operator import add

from dcg_net.net.frames import write_solver_frame
from dcg_net.net.link import Link
from dcg_net.net.messages import GroupRows
from dcg_net.net.runner import Offloader, frame_on
from dcg_net.net.topology import Place
from dcg_net.problem.arrays import Vector
from dcg_net.problem.overlap import Overlap

_ROW = struct.Struct("<II")  # an agent's rank, and the length of its row


@dataclass
class Traffic:
    """Solver frames sent, and rounds made."""

    messages: int = 0
    bytes: int = 0
    global_sums: int = 0
    exchanges: int = 0


class PeerFault(Exception):
    """A neighbor's frame does not fit its round."""

    def __init__(self, link: Link, what: str) -> None:
        super().__init__(what)
        self.link = link


class Channel:
    def __init__(
        self,
        tag: int,
        place: Place,
        overlap: Overlap,
        links: list[Link],
        traffic: Traffic,
        offload: Offloader,
        across: Callable[[GroupRows | None, int], Awaitable[list[bytes]]],
    ) -> None:
        """`across` floods this group's rows, if given, and returns those of every group."""
        self.overlap, self.names, self.groups = overlap, place.names, len(place.firsts)
        self.is_root = place.parent is None
        self.offload = offload
        self.tag, self.place, self.links = tag, place, links
        self.jobs = 0
        """How many have begun on this channel."""
        self.traffic, self._across = traffic, across
        self._round = self._gathers = 0
        number = {name: k for k, name in enumerate(place.neighbors)}
        self._all = list(enumerate(links))
        self._children = [self._all[number[name]] for name in place.children]
        self._parent = None if place.parent is None else self._all[number[place.parent]]
        in_tree = {*place.children, place.parent}
        self._others = [(k, link) for k, link in self._all if link.name not in in_tree]
        self._nothing = [b""] * len(links)

    async def exchange(self, v: Vector) -> None:
        overlap = self.overlap
        if v.ndim == 2:
            overlap, v = overlap.stacked(len(v)), v.reshape(-1)
        self._add(overlap, v, await self.swap(overlap.pieces(v)))

    async def sum(self, scalars: Sequence[float]) -> Sequence[float]:
        layout = _doubles(len(scalars))
        return layout.unpack((await self._tree(layout.pack(*scalars), _add_heads, None))[0])

    async def exchange_and_sum(self, v: Vector, scalars: Sequence[float]) -> Sequence[float]:
        layout, overlap = _doubles(len(scalars)), self.overlap
        total, pieces = await self._tree(layout.pack(*scalars), _add_heads, overlap.pieces(v))
        self._add(overlap, v, pieces)
        return layout.unpack(total)

    async def swap(self, parcels: list[bytes]) -> list[bytes]:
        self._round = (self._round + 1) & 0xFFFFFFFF
        self.traffic.exchanges += 1
        for k, link in self._all:
            self._send(link, b"", parcels[k])
        received = []
        for link in self.links:
            if not link.inbox:
                await frame_on(link)
            received.append(self._take(link)[1])
        return received

    async def gather(self, row: bytes) -> list[bytes]:
        joined, _ = await self._tree(_ROW.pack(self.place.rank, len(row)) + row, add, None)
        if self.groups > 1:
            self._gathers += 1
            ours = GroupRows(
                tag=self.tag, number=self._gathers, group=self.place.group, rows=joined
            )
            joined = b"".join(await self._across(ours if self.is_root else None, self._gathers))
        rows, end = [b""] * len(self.names), 0
        for _ in self.names:
            rank, length = _ROW.unpack_from(joined, end)
            end += _ROW.size + length
            rows[rank] = joined[end - length : end]
        return rows

    async def barrier(self) -> None:
        """Wait until every agent of the swarm has come here."""
        await (self.sum(()) if self.groups == 1 else self.gather(b""))

    async def _tree(
        self, head: bytes, combine: Callable[[bytes, bytes], bytes], pieces: list[bytes] | None
    ) -> tuple[bytes, list[bytes]]:
        """Combine all `head`s of the group, and trade `pieces` with the neighbors on the way."""
        self._round = (self._round + 1) & 0xFFFFFFFF
        self.traffic.global_sums += 1
        if pieces is None:
            pieces, others = self._nothing, []
        else:
            others = self._others
            self.traffic.exchanges += 1
        received = self._nothing.copy()
        for k, link in others:
            self._send(link, b"", pieces[k])
        for k, link in self._children:
            if not link.inbox:
                await frame_on(link)
            theirs, received[k] = self._take(link)
            if combine is _add_heads and len(theirs) != len(head):
                raise PeerFault(link, "a sum of the wrong length")
            head = combine(head, theirs)
        if self._parent:
            k, link = self._parent
            self._send(link, head, pieces[k])
            if not link.inbox:
                await frame_on(link)
            total, received[k] = self._take(link)
            if combine is _add_heads and len(total) != len(head):
                raise PeerFault(link, "a sum of the wrong length")
            head = total
        elif not self.links:
            await asyncio.sleep(0)  # with nobody to wait for, the event loop would never get a turn
        for k, link in self._children:
            self._send(link, head, pieces[k])
        for k, link in others:
            if not link.inbox:
                await frame_on(link)
            received[k] = self._take(link)[1]
        return head, received

    def _send(self, link: Link, head: bytes, body: bytes) -> None:
        frame = write_solver_frame(self.tag, self._round, head, body)
        link.connection.send(frame)
        traffic = self.traffic
        traffic.messages += 1
        traffic.bytes += len(frame)

    def _take(self, link: Link) -> tuple[bytes, bytes]:
        _, round_, head, body = link.inbox.popleft()
        if round_ != self._round:
            raise PeerFault(link, f"a frame for round {round_} in round {self._round}")
        return head, body

    def _add(self, overlap: Overlap, v: Vector, pieces: list[bytes]) -> None:
        if list(map(len, pieces)) != overlap.piece_bytes:
            wrong = next(k for k, p in enumerate(pieces) if len(p) != overlap.piece_bytes[k])
            raise PeerFault(self.links[wrong], "a vector of the wrong length")
        if pieces:
            overlap.add(v, pieces)


@lru_cache(maxsize=64)
def _doubles(count: int) -> struct.Struct:
    return struct.Struct(f"<{count}d")


def _add_heads(a: bytes, b: bytes) -> bytes:
    layout = _doubles(len(a) // 8)
    return layout.pack(*map(add, layout.unpack(a), layout.unpack(b)))
