"""A proxy in front of each agent, which delays the links that a test names."""

import contextlib
import queue
import socket
import threading
import time

import msgpack
import pytest

from dcg_net.net.address import Address


class Proxies:
    """Either end may dial a link, so each proxy reads who calls from the plain-text hello."""

    def __init__(self):
        self.delays = {}
        """The seconds each way, by the frozenset of a link's two names. It may change any time."""
        self._sockets = []

    def before(self, name, address):
        """Return the address that this agent is to advertise, and others are to join."""
        self._sockets.append(server := socket.create_server(("127.0.0.1", 0)))
        _start(self._accept, server, name, Address.parse(address))
        return f"127.0.0.1:{server.getsockname()[1]}"

    def close(self):
        for one in self._sockets:
            with contextlib.suppress(OSError):
                one.shutdown(socket.SHUT_RDWR)
            one.close()

    def _accept(self, server, name, target):
        while True:
            self._sockets.append(near := server.accept()[0])
            _start(self._connect, near, name, target)

    def _connect(self, near, name, target):
        with near:
            length = near.recv(4, socket.MSG_WAITALL)
            if not (hello := length and near.recv(int.from_bytes(length), socket.MSG_WAITALL)):
                return
            link = frozenset((name, msgpack.unpackb(hello)["name"]))
            with socket.create_connection(target) as far:
                self._sockets.append(far)
                far.sendall(length + hello)
                for way in [
                    _start(self._carry, *ends, link) for ends in ((near, far), (far, near))
                ]:
                    way.join()

    def _carry(self, source, sink, link):
        sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        held = queue.SimpleQueue()
        delivery = _start(_deliver, held, sink)
        with contextlib.suppress(OSError):
            while data := source.recv(2**16):
                held.put((time.monotonic() + self.delays.get(link, 0), data))
        held.put(None)
        delivery.join()


def _deliver(held, sink):
    for due, data in iter(held.get, None):
        time.sleep(max(due - time.monotonic(), 0))
        sink.sendall(data)
    sink.shutdown(socket.SHUT_WR)


def _start(function, *arguments):
    def run():
        with contextlib.suppress(OSError):  # an agent has gone, or the test is over
            function(*arguments)

    thread = threading.Thread(target=run, daemon=True)
    thread.start()
    return thread


@pytest.fixture
def proxies():
    with contextlib.closing(Proxies()) as made:
        yield made
