"""The launcher's side of a set of local daemons: starting them, talking to them, ending them.

It blocks on plain sockets, and so works under a notebook's running event loop as anywhere else.
"""

import contextlib
import os
import secrets
import selectors
import socket
import subprocess
import sys
import time
import weakref
from collections import deque
from collections.abc import Sequence
from typing import Any

from dcg_net.agent.settings import Timeouts
from dcg_net.errors import InputError, SwarmError
from dcg_net.net import codec
from dcg_net.net.loop import allow_open_files
from dcg_net.net.messages import Member
from dcg_net.net.roster import digest_of
from dcg_net.net.topology import plan_topology
from dcg_net.problem.overlap import to_runs
from dcg_net.swarm import orders
from dcg_net.values.arrays import Indices

FANOUT = 10
"""Daemons join one another in a tree this wide, which ties separate groups together."""

START_SECONDS = 120.0
_ONE_THREAD = ("OMP", "OPENBLAS", "MKL", "BLIS")


class Daemons:
    def __init__(self, names: Sequence[str], timeouts: Timeouts) -> None:
        if not hasattr(os, "fork"):
            raise InputError("Local swarms need fork. On Windows use WSL, Agent or dcg-net agent.")
        allow_open_files(len(names) + 64, 3 * len(names) + 1024)
        self.names = list(names)
        self._settings = {"agents": len(names), "swarm": "local", **timeouts.model_dump()}
        self._send_seconds = timeouts.peer_timeout + timeouts.patience
        self._secret = secrets.token_bytes(32)
        self._sockets: dict[int, socket.socket] = {}
        self._entries: dict[int, Member] = {}
        self._selector = selectors.DefaultSelector()
        self._events: deque[tuple[int, list[Any]]] = deque()
        self._control, theirs = socket.socketpair()
        self._control.settimeout(START_SECONDS)
        with theirs:
            nursery = subprocess.Popen(
                [sys.executable, "-P", "-m", "dcg_net.swarm.nursery", str(theirs.fileno())],
                stdin=subprocess.DEVNULL,
                pass_fds=[theirs.fileno()],
                env=_environment(),
                start_new_session=True,  # Ctrl-C is for the launcher alone
            )
        self.close = weakref.finalize(
            self, _close, os.getpid(), nursery, self._control, self._sockets, self._selector
        )

    def start(self, which: Sequence[int], indices: Sequence[Indices | None]) -> None:
        """Start the daemons numbered in `which`: first all, and later those to start again.

        All ports are bound first, so that the early daemons link up while the rest are forked.
        """
        waiting, others, restart = set(which), [], bool(self._entries)
        with contextlib.ExitStack() as stack:
            listeners = {k: stack.enter_context(self._listener(k, indices[k])) for k in which}
            if not restart:
                self._describe()
            for k in which:
                ways_in = [(k - 1) // FANOUT] if k else []
                if restart:  # those that joined it know only its old address
                    ways_in += range(FANOUT * k + 1, min(FANOUT * (k + 1) + 1, len(self.names)))
                self._fork(k, listeners[k], [self._entries[j].address for j in ways_in], restart)
        while waiting:
            k, event = self.next_event(START_SECONDS) or (min(waiting), ["died"])
            if k not in waiting:
                others.append((k, event))
            elif event[0] == "listening":
                waiting.remove(k)
            else:
                raise SwarmError(
                    f"The daemon for {self.names[k]} did not start; check the limits on processes "
                    "and memory, and any message above.",
                    "incomplete_swarm",
                    [self.names[k]],
                )
        self._events.extendleft(reversed(others))

    def _listener(self, k: int, indices: Indices | None) -> socket.socket:
        listener = socket.create_server(("127.0.0.1", 0), backlog=2048)
        address, runs = (
            f"127.0.0.1:{listener.getsockname()[1]}",
            None if indices is None else to_runs(indices),
        )
        incarnation = secrets.randbits(62) + 1
        self._entries[k] = Member(self.names[k], 0, incarnation, 0, address, runs, 0, False)
        return listener

    def _describe(self) -> None:
        """Work out once what each daemon would work out alike. They inherit it from the nursery."""
        members = {entry.name: entry for entry in self._entries.values()}
        topology = None if any(m.runs is None for m in members.values()) else plan_topology(members)
        columns = list(zip(*members.values(), strict=True))
        swarm = codec.pack([columns, digest_of(members.values()), topology])
        try:
            self._control.sendall(len(swarm).to_bytes(8) + swarm)
        except OSError:
            self._control.close()

    def send(self, k: int, *message: Any) -> None:
        """A daemon that cannot be reached is reported by `next_event`."""
        frame = orders.frame(*message)
        try:
            if k in self._sockets:
                self._sockets[k].sendall(frame)
        except OSError:
            self._lose(k)

    def next_event(self, seconds: float | None) -> tuple[int, list[Any]] | None:
        """The next message with its daemon's number, or ["died"]; None after `seconds`."""
        deadline = None if seconds is None else time.monotonic() + seconds
        while not self._events:
            ready = self._selector.select(deadline and deadline - time.monotonic())
            if not ready and deadline and time.monotonic() >= deadline:
                return None
            for key, _ in ready:
                k, reader = key.data
                try:
                    data = self._sockets[k].recv(2**16)
                except OSError:
                    data = b""
                if data:
                    reader.feed(data)
                else:
                    self._lose(k)
        return self._events.popleft()

    def _fork(self, k: int, listener: socket.socket, ways_in: list[str], restart: bool) -> None:
        ours, theirs = socket.socketpair()
        ours.settimeout(self._send_seconds)
        self._sockets[k] = ours
        events = self._events  # not self, whose collection must end the daemons
        reader = orders.reader(lambda message: events.append((k, message)))
        self._selector.register(ours, selectors.EVENT_READ, (k, reader))
        # With no nursery, the daemon's socket closes.
        with theirs, listener:
            try:
                socket.send_fds(self._control, [b"."], [theirs.fileno(), listener.fileno()])
                self._control.recv(1)  # macOS may lose a socket that is closed before it arrives
            except OSError:
                self._control.close()
        settings, incarnation = (
            {"name": self.names[k], **self._settings},
            self._entries[k].incarnation,
        )
        self.send(k, "start", settings, self._secret, incarnation, ways_in, restart)

    def _lose(self, k: int) -> None:
        with self._sockets.pop(k) as lost:
            self._selector.unregister(lost)
        self._events.append((k, ["died"]))


def _environment() -> dict[str, str]:
    return {
        **os.environ,
        **{f"{library}_NUM_THREADS": "1" for library in _ONE_THREAD},
        "VECLIB_MAXIMUM_THREADS": "1",
        "PYTHONPATH": os.pathsep.join(os.path.abspath(entry) for entry in sys.path),
    }


def _close(
    owner: int,
    nursery: subprocess.Popen[bytes],
    control: socket.socket,
    sockets: dict[int, socket.socket],
    selector: selectors.BaseSelector,
) -> None:
    if os.getpid() != owner:
        return
    nursery.terminate()
    nursery.wait()
    selector.close()
    for open_ in (control, *sockets.values()):
        open_.close()
