"""TCP in memory: ordered streams with seeded delays, which can be split, held up and cut."""

import asyncio
import contextvars
import errno
import hashlib
import itertools
from collections import Counter, deque
from types import SimpleNamespace

CLOSED = None
"""Follows the last bytes of a stream."""


class Network:
    def __init__(self, loop, rng, latency):
        self.loop, self.rng, self.latency = loop, rng, latency
        self.blocked = Counter()
        """(from, to), by agents' names: packets are lost, so TCP holds the stream up."""
        self.firewalled = set()
        """(from, to): this way round, no connection can be opened."""
        self.dark = set()
        """Hosts without power, which do not even refuse."""
        self.trace = hashlib.blake2b(digest_size=8)
        self.on_delivery = lambda: None
        self.kernel = contextvars.Context()
        self.ends = {}
        self._servers, self._owners = {}, {}
        self._ports = itertools.count(40000)

    def delay(self):
        slow = 8 if self.rng.random() < 0.03 else 1
        return self.latency * self.rng.uniform(0.2, 1.8) * slow

    def listen(self, process, factory, port):
        address = process.host, port
        self._servers[address], self._owners[process.host] = (process, factory), process.name
        socket = SimpleNamespace(getsockname=lambda: address)
        return SimpleNamespace(sockets=[socket], close=lambda: self._servers.pop(address, 0))

    async def connect(self, process, factory, address):
        await asyncio.sleep(self.delay())
        pause = 1.0
        while self._loses_syn(process.name, address[0]):
            await asyncio.sleep(pause)
            pause *= 2
        server, accept = self._servers.get(address, (None, None))
        if server is None or not server.alive:
            raise ConnectionRefusedError(errno.ECONNREFUSED, "refused")
        ours = End(self, process, (process.host, next(self._ports)))
        theirs = End(self, server, address)
        ours.peer, theirs.peer = theirs, ours
        self.loop.call_soon(theirs.open, accept, context=server.context)
        ours.open(factory)
        return ours, ours.protocol

    def _loses_syn(self, name, host):
        there = name, self._owners.get(host)
        lost = self.blocked[there] or self.blocked[there[::-1]]
        return lost or there in self.firewalled or host in self.dark

    def bury(self, process, power_cut):
        """The kernel closes a dead process's sockets, unless it has died too."""
        process.alive = False
        if power_cut:
            self.dark.add(process.host)
        for end in [end for end in self.ends if end.process is process]:
            end.vanish(loudly=not power_cut)


class End(asyncio.Transport):
    """One end of a connection, with what it has sent that is still under way."""

    def __init__(self, network, process, address):
        super().__init__()
        self.process, self.address = process, address
        self.peer = self.protocol = None
        self.closed = self.silent = False
        self._network, self._loop = network, network.loop
        self._under_way, self._pumping = deque(), False
        network.ends[self] = None

    def open(self, factory):
        self.protocol = factory()
        self.protocol.connection_made(self)

    def get_extra_info(self, name, default=None):
        return {"sockname": self.address, "peername": self.peer.address}[name]

    def set_write_buffer_limits(self, high=None, low=None):
        pass

    def get_write_buffer_size(self):
        return 0

    def is_closing(self):
        return self.closed

    def write(self, data):
        if self.closed:
            return
        rng = self._network.rng
        self._network.trace.update(f"{self._loop.time()} {self.address}".encode() + data)
        while len(data) > 1 and rng.random() < 0.1:
            cut = rng.randrange(1, rng.choice([min(6, len(data)), len(data)]))
            self._send(data[:cut])
            data = data[cut:]
        self._send(data)

    def close(self):
        if not self.closed:
            self._send(CLOSED)
            self._lose()

    def abort(self):
        if not self.closed:
            self._drop_tail()
            self.close()

    def vanish(self, loudly):
        """Close, and lose some of what was sent. If not `loudly`, the other end is not told."""
        self._drop_tail()
        if loudly:
            self.close()
        else:
            self._lose()

    def _drop_tail(self):
        for _ in range(self._network.rng.randint(0, len(self._under_way))):
            self._under_way.pop()

    def _lose(self):
        self.closed = True
        self._network.ends.pop(self, None)
        self._loop.call_soon(self._tell_lost, context=self.process.context)

    def _tell_lost(self):
        self.protocol.connection_lost(None)

    def _send(self, data):
        self._under_way.append((self._loop.time() + self._network.delay(), data))
        if not self._pumping:
            self._pump_at(self._under_way[0][0])

    def _pump_at(self, when):
        self._pumping = True
        self._loop.call_at(when, self._pump, context=self._network.kernel)

    def _pump(self):
        network, peer, now = self._network, self.peer, self._loop.time()
        self._pumping = False
        if self.silent:
            self._under_way.clear()
        elif network.blocked[self.process.name, peer.process.name] or (
            peer.process.host in network.dark
        ):
            if not (self.closed and peer.closed):
                self._pump_at(now + network.rng.uniform(0.2, 0.6))
            return
        due = []
        while self._under_way and self._under_way[0][0] <= now:
            due.append(self._under_way.popleft()[1])
        if self._under_way:
            self._pump_at(self._under_way[0][0])
        if due and not peer.closed:
            self._loop.call_soon(peer._receive, due, context=peer.process.context)
        elif due and not self.closed:
            peer._send(CLOSED)  # a reset

    def _receive(self, pieces):
        if not self.closed and (data := b"".join(filter(None, pieces))):
            self.protocol.data_received(data)
            self._network.on_delivery()
        if not self.closed and CLOSED in pieces:
            self._lose()
