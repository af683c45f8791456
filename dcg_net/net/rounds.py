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
from collections.abc import Awaitable, Callable, Generator, Iterator, Sequence
from dataclasses import dataclass
from operator import add
from typing import Any

from dcg_net.net.frames import HEADER_BYTES, ROUND_AT, read_solver_frame, solver_header
from dcg_net.net.link import Link
from dcg_net.problem.overlap import Overlap
from dcg_net.values.arrays import Vector

Round = Callable[[Vector | None, Sequence[float]], Awaitable[Sequence[float]]]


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


class PeerFault(Exception):
    """A neighbor's frame does not fit its round."""

    def __init__(self, link: Link, what: str) -> None:
        super().__init__(what)
        self.link = link


def plan_round(wiring: Wiring, overlap: Overlap | None, count: int | None) -> Round:
    """A round that exchanges a vector if there is an `overlap`, and sums if there is a `count`."""
    links, traffic, numbers = wiring.links, wiring.traffic, wiring.numbers
    sums, exchanges = int(count is not None), int(overlap is not None)
    below = wiring.children if sums else []
    above = [wiring.parent] if sums and wiring.parent is not None else []
    tree = {*below, *above}
    beside = [k for k in range(len(links)) if k not in tree] if overlap else []
    doubles = struct.Struct(f"<{count or 0}d")
    pack_scalars, scalars_in = doubles.pack, doubles.unpack_from
    head_of = slice(HEADER_BYTES, HEADER_BYTES + doubles.size)
    heads = [doubles.size * (k in tree) for k in range(len(links))]
    cuts = overlap.cuts if overlap else [slice(0, 0)] * len(links)
    sizes = {k: HEADER_BYTES + heads[k] + cuts[k].stop - cuts[k].start for k in (*tree, *beside)}

    # The parts of the sum over the neighbors, in order: their frames, and this agent's own term.
    place = overlap.place if overlap else len(links)
    parts: list[Any] = [b""] * (len(links) + 1)
    layouts = [
        f"{ROUND_AT}xI{sizes[k] - ROUND_AT - 4}x" if k in sizes else "" for k in range(len(links))
    ]
    layouts.insert(place, f"{overlap.own_bytes if overlap else 0}x")
    numbers_in = struct.Struct(">" + "".join(layouts)).unpack
    add_up = overlap.adder([HEADER_BYTES + head for head in heads]) if overlap else None
    outgoing, own = (overlap.outgoing, overlap.own) if overlap else (None, None)
    frames, frame_bytes, join = len(sizes), sum(sizes.values()), b"".join

    def sender(k: int) -> tuple[Any, ...]:
        before, after = solver_header(wiring.tag, sizes[k] - HEADER_BYTES)
        body = cuts[k].stop - cuts[k].start
        layout = struct.Struct(f">{len(before)}sI{len(after)}s{heads[k]}s{body}s")
        return links[k].connection.writer, layout.pack, before, after, cuts[k]

    def receiver(k: int) -> tuple[Any, ...]:
        return links[k], links[k].inbox, k + (k >= place)

    to_others, to_children, to_parent = ([*map(sender, ks)] for ks in (beside, below, above))
    others, children, parent = ([*map(receiver, ks)] for ks in (beside, below, above))

    def culprit(number: int) -> PeerFault:
        for k in (*below, *above, *beside):
            frame = parts[k + (k >= place)]
            if len(frame) != sizes[k] or read_solver_frame(frame)[1] != number:
                return PeerFault(links[k], "a frame that does not fit its round")
        raise AssertionError("the vector does not fit the overlap")

    @types.coroutine
    def round_(v: Any, scalars: Any) -> Generator[Any, Any, Sequence[float]]:
        number = next(numbers)
        raw = v[outgoing].tobytes() if exchanges else b""
        try:
            for write, pack, before, after, cut in to_others:
                write(pack(before, number, after, b"", raw[cut]))
            if sums:
                for link, inbox, slot in children:
                    parts[slot] = frame = inbox.popleft() if inbox else (yield link)
                    scalars = map(add, scalars, scalars_in(frame, HEADER_BYTES))
                head = pack_scalars(*scalars)
                if parent:
                    write, pack, before, after, cut = to_parent[0]
                    write(pack(before, number, after, head, raw[cut]))
                    link, inbox, slot = parent[0]
                    parts[slot] = frame = inbox.popleft() if inbox else (yield link)
                    head = frame[head_of]
                for write, pack, before, after, cut in to_children:
                    write(pack(before, number, after, head, raw[cut]))
                scalars = scalars_in(head)
            for link, inbox, slot in others:
                parts[slot] = inbox.popleft() if inbox else (yield link)
            if exchanges:
                parts[place] = v[own].tobytes()
            joined = join(parts)
            if numbers_in(joined).count(number) != frames:
                raise culprit(number)
        except struct.error:
            raise culprit(number) from None
        except RuntimeError:  # uvloop has closed a link, and is about to end the epoch
            yield asyncio.get_running_loop().create_future()
        if not frames:
            yield None  # with nobody to wait for, the event loop would never get a turn
        elif add_up:
            add_up(v, joined)
        traffic.messages += frames
        traffic.bytes += frame_bytes
        traffic.global_sums += sums
        traffic.exchanges += exchanges
        return scalars  # type: ignore[no-any-return]

    return round_
