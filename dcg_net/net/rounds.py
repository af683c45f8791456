"""The round that a method repeats: exchange a vector, sum some scalars, or both at once.

A sum goes up the spanning tree, each agent adding its children's terms to its own in the order of
their names, and the root's total comes back down. Shared entries ride on those frames where a
neighbor is a parent or a child, so a round is one frame each way on each link.

An agent's time goes into interpreting this code, not into arithmetic. So all that stays the same
from round to round is worked out beforehand, and the frames that come in are never taken apart:
joined, they are one float64 array, which one call checks and one call adds up.
"""

import asyncio
import struct
import types
from collections.abc import Generator, Iterator, Sequence
from dataclasses import dataclass
from operator import add
from typing import Any

from dcg_net.net.frames import (
    HEADER_BYTES,
    ROUND_AT,
    read_solver_frame,
    solver_header,
    write_solver_frame,
)
from dcg_net.net.link import Link
from dcg_net.net.runner import frame_on
from dcg_net.problem.overlap import Overlap


@dataclass
class Traffic:
    """Solver frames sent, and rounds made."""

    messages: int = 0
    bytes: int = 0
    global_sums: int = 0
    exchanges: int = 0


@dataclass(frozen=True)
class Wiring:
    """One epoch's links, in the order of the neighbors' names, and which of them are the tree."""

    tag: int
    links: list[Link]
    parent: int | None
    children: list[int]
    numbers: Iterator[int]
    """Of the rounds."""
    traffic: Traffic

    def send(self, k: int, number: int, payload: bytes) -> None:
        frame = write_solver_frame(self.tag, number, payload)
        self.links[k].connection.send(frame)
        self.traffic.messages += 1
        self.traffic.bytes += len(frame)

    async def receive(self, k: int, number: int) -> bytes:
        link = self.links[k]
        frame = link.inbox.popleft() if link.inbox else await frame_on(link)
        _, found, payload = read_solver_frame(frame)
        if found != number:
            raise PeerFault(link, f"a frame for round {found} in round {number}")
        return payload


class PeerFault(Exception):
    """A neighbor's frame does not fit its round."""

    def __init__(self, link: Link, what: str) -> None:
        super().__init__(what)
        self.link = link


class Round:
    """A round that exchanges a vector if there is an `overlap`, and sums if there is a `count`."""

    def __init__(self, wiring: Wiring, overlap: Overlap | None, count: int | None) -> None:
        links, self._wiring, self._overlap = wiring.links, wiring, overlap
        self._sums, self._exchanges = int(count is not None), int(overlap is not None)
        below = wiring.children if self._sums else []
        above = [wiring.parent] if self._sums and wiring.parent is not None else []
        tree = {*below, *above}
        beside = [k for k in range(len(links)) if k not in tree] if overlap else []
        self._scalars = struct.Struct(f"<{count or 0}d")
        heads = [self._scalars.size * (k in tree) for k in range(len(links))]
        cuts = overlap.cuts if overlap else [slice(0, 0)] * len(links)
        sizes = self._sizes = {
            k: HEADER_BYTES + heads[k] + cuts[k].stop - cuts[k].start
            for k in (*below, *above, *beside)
        }
        self._bytes = sum(sizes.values())

        # The parts of the sum over the neighbors, in order: their frames, and this agent's term.
        place = self._place = overlap.place if overlap else len(links)
        self._parts: list[Any] = [b""] * (len(links) + 1)
        layouts = [
            f"{ROUND_AT}xI{sizes[k] - ROUND_AT - 4}x" if k in sizes else ""
            for k in range(len(links))
        ]
        layouts.insert(place, f"{overlap.own_bytes if overlap else 0}x")
        self._numbers_in = struct.Struct(">" + "".join(layouts)).unpack
        self._add_up = overlap.adder([HEADER_BYTES + head for head in heads]) if overlap else None
        self._to = [
            [_sender(wiring.tag, links[k], heads[k], cuts[k]) for k in ks]
            for ks in (beside, below, above)
        ]
        self._from = [
            [(links[k], links[k].inbox, k + (k >= place)) for k in ks]
            for ks in (beside, below, above)
        ]

    @types.coroutine
    def make(self, v: Any, scalars: Any) -> Generator[Any, Any, Sequence[float]]:
        overlap, parts, doubles = self._overlap, self._parts, self._scalars
        to_others, to_children, to_parent = self._to
        others, children, parent = self._from
        number, frames = next(self._wiring.numbers), len(self._sizes)
        raw = b"" if overlap is None else v[overlap.outgoing].tobytes()
        try:
            for write, pack, before, after, cut in to_others:
                write(pack(before, number, after, b"", raw[cut]))
            if self._sums:
                for link, inbox, slot in children:
                    parts[slot] = frame = inbox.popleft() if inbox else (yield link)
                    scalars = map(add, scalars, doubles.unpack_from(frame, HEADER_BYTES))
                head = doubles.pack(*scalars)
                if parent:
                    write, pack, before, after, cut = to_parent[0]
                    write(pack(before, number, after, head, raw[cut]))
                    link, inbox, slot = parent[0]
                    parts[slot] = frame = inbox.popleft() if inbox else (yield link)
                    head = frame[HEADER_BYTES : HEADER_BYTES + doubles.size]
                for write, pack, before, after, cut in to_children:
                    write(pack(before, number, after, head, raw[cut]))
                scalars = doubles.unpack_from(head)
            for link, inbox, slot in others:
                parts[slot] = inbox.popleft() if inbox else (yield link)
            if overlap is not None:
                parts[self._place] = v[overlap.own].tobytes()
            joined = b"".join(parts)
            if self._numbers_in(joined).count(number) != frames:
                raise self._culprit(number)
        except struct.error:
            raise self._culprit(number) from None
        except RuntimeError:  # uvloop has closed a link, and is about to end the epoch
            yield asyncio.get_running_loop().create_future()
        if not frames:
            yield None  # with nobody to wait for, the event loop would never get a turn
        elif self._add_up:
            self._add_up(v, joined)
        traffic = self._wiring.traffic
        traffic.messages += frames
        traffic.bytes += self._bytes
        traffic.global_sums += self._sums
        traffic.exchanges += self._exchanges
        return scalars  # type: ignore[no-any-return]

    def _culprit(self, number: int) -> PeerFault:
        for k, size in self._sizes.items():
            frame = self._parts[k + (k >= self._place)]
            if len(frame) != size or read_solver_frame(frame)[1] != number:
                return PeerFault(self._wiring.links[k], "a frame that does not fit its round")
        raise AssertionError("the vector does not fit the overlap")


def _sender(tag: int, link: Link, head: int, cut: slice) -> tuple[Any, ...]:
    """For frames with `head` bytes of scalars, and then that `cut` of the outgoing entries."""
    body = cut.stop - cut.start
    before, after = solver_header(tag, head + body)
    layout = struct.Struct(f">{len(before)}sI{len(after)}s{head}s{body}s")
    return link.connection.writer, layout.pack, before, after, cut
