"""A `Round` at an agent that holds wide indices. It is still one frame each way on each link.

A frame holds the scalars if its link is in the spanning tree, then the entries that go straight to
that neighbor, and then the wide ones: their sums over a subtree on the way up, and their totals on
the way down. On a link that carries no wide entry, the frames are just those of `Round`.
"""

import struct
from collections.abc import Sequence
from operator import add
from typing import Any, NamedTuple

import numpy as np

from dcg_net.net.rounds import PeerFault, Wiring
from dcg_net.problem.overlap import Overlap, selection
from dcg_net.values.arrays import Indices


class _Layout(NamedTuple):
    """Of the payloads on the link to neighbor `k`, in bytes."""

    k: int
    head: int
    """Where the scalars end."""
    body: int
    """Where the direct entries end."""
    size: int
    cut: slice
    """Of the outgoing entries."""
    wide: Indices | slice
    """The positions of the wide entries."""


class WideRound:
    """A round that exchanges a vector, and also sums if there is a `count`."""

    def __init__(self, wiring: Wiring, overlap: Overlap, count: int | None) -> None:
        self._wiring, self._overlap, self._sums = wiring, overlap, count is not None
        self._scalars = struct.Struct(f"<{count or 0}d")
        children = wiring.children if self._sums else []
        parent = [wiring.parent] if self._sums and wiring.parent is not None else []
        below, above = {*overlap.below, *children}, {*overlap.above, *parent}
        beside, tree = set(range(len(wiring.links))) - below - above, {*children, *parent}
        wide = overlap.below | overlap.above

        def layout(k: int) -> _Layout:
            where, cut = wide.get(k, np.empty(0, np.int64)), overlap.cuts[k]
            head = self._scalars.size * (k in tree)
            body = head + cut.stop - cut.start
            return _Layout(k, head, body, body + 8 * where.size, cut, selection(where))

        self._layouts = [[layout(k) for k in sorted(ks)] for ks in (beside, below, above)]
        self._add_up = overlap.adder([0] * len(wiring.links))

    async def make(self, v: Any, scalars: Any) -> Sequence[float]:
        wiring, overlap, doubles = self._wiring, self._overlap, self._scalars
        beside, below, above = self._layouts
        number, raw = next(wiring.numbers), v[overlap.outgoing].tobytes()
        terms = [b""] * len(wiring.links)

        def send(links: list[_Layout], head: bytes) -> None:
            for link in links:
                payload = head[: link.head] + raw[link.cut] + v[link.wide].tobytes()
                wiring.send(link.k, number, payload)

        async def receive(link: _Layout) -> bytes:
            payload = await wiring.receive(link.k, number)
            if len(payload) != link.size:
                raise PeerFault(wiring.links[link.k], "a frame that does not fit its round")
            terms[link.k] = payload[link.head : link.body]
            return payload

        send(beside, b"")
        for link in below:
            payload = await receive(link)
            v[link.wide] += np.frombuffer(payload[link.body :])
            if link.head:
                scalars = map(add, scalars, doubles.unpack_from(payload))
        head = doubles.pack(*scalars)
        send(above, head)
        for link in above:
            payload = await receive(link)
            v[link.wide] = np.frombuffer(payload[link.body :])
            head = payload[: link.head] or head
        send(below, head)
        for link in beside:
            await receive(link)
        terms.insert(overlap.place, v[overlap.own].tobytes())
        self._add_up(v, b"".join(terms))
        wiring.traffic.global_sums += self._sums
        wiring.traffic.exchanges += 1
        return doubles.unpack(head)
