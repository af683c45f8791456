"""A daemon's end of its clients' connections.

Whoever gets through TLS may ask for the status. All else needs the agent's own certificate or,
without TLS, a connection from its own machine. A session takes one request after another. A client
of version 1 makes one, and its connection then ends.
"""

import asyncio
from collections.abc import Callable
from functools import partial
from typing import Any

from dcg_net.agent.jobs.job import Call
from dcg_net.agent.serving.host import Host
from dcg_net.agent.serving.overview import update_bulletins
from dcg_net.agent.serving.recent import FinishedJob
from dcg_net.agent.serving.requests import RequestReader
from dcg_net.agent.serving.server import Server
from dcg_net.errors import DcgError, InputError
from dcg_net.net import codec
from dcg_net.net.connection import Connection
from dcg_net.net.frames import ProtocolError
from dcg_net.net.limits import MAX_CLIENTS, MAX_FRAME_BYTES, UPLOAD_SECONDS
from dcg_net.net.link import PING
from dcg_net.net.messages import Parcel, Request, read_message
from dcg_net.values.names import as_names

ANSWER_SECONDS = 30.0
"""How long a client of version 1 may take to read its answer."""

PING_SECONDS = 1.0
"""Between signs of life to a client that waits."""

SPREAD_SECONDS = 0.5

_FIRST_VERSION_WITH_QPS = 3

_READ_AT_ONCE = 2**18
"""A longer request is checked beside the event loop."""


class ClientHandler:
    def __init__(self, node: Host) -> None:
        self.node = node
        self.server: Server | None = None
        self.sessions: dict[Session, None] = {}

    def serve(self, connection: Connection, request: Request) -> None:
        if request.wants == "status":
            connection.send(Parcel(content=codec.pack(self.node.status())).frame())
            connection.close(ANSWER_SECONDS)
            return
        objection = self._objection(connection)
        if request.wants == "submit" and (reason := objection or self.objection_to_jobs()):
            connection.refuse(f"it submitted a job, but {reason}", reason, final=True)
            return
        if len(self.sessions) >= 2 * MAX_CLIENTS:
            min(self.sessions, key=lambda old: (old.is_busy, not old.objection)).close()
        self.sessions[Session(self, connection, objection, request)] = None

    def objection_to_jobs(self) -> str | None:
        if self.server is None:
            return "it takes no jobs; start it with --serve"
        if sum(session.is_waiting for session in self.sessions) >= MAX_CLIENTS:
            return f"it has {MAX_CLIENTS} clients already"
        return None

    def _objection(self, connection: Connection) -> str | None:
        name, certified = self.node.settings.name, connection.certified_name
        nearby = connection.remote.is_loopback or connection.remote.host == connection.local.host
        if certified not in (None, name):
            return f"it takes this only with the certificate of {name}, not of {certified}"
        if certified is None and not nearby:
            return "it takes this only from its own machine"
        return None


class Session:
    def __init__(
        self,
        handler: ClientHandler,
        connection: Connection,
        objection: str | None,
        request: Request,
    ) -> None:
        self.objection, self.is_busy = objection, False
        self._version, version_1 = request.version, request.wants == "submit"
        self._handler, self._connection, self._version_1 = handler, connection, version_1
        self._node = handler.node
        self._loop = asyncio.get_running_loop()
        self._reader = RequestReader(handler.node.settings.name)
        self._withdraw: Callable[[], object] | None = None
        self._unconfirmed: FinishedJob | None = None
        self._uploading = 0.0
        self._timer = self._loop.call_later(min(PING_SECONDS, UPLOAD_SECONDS), self._tick)
        connection.on_closed = partial(self._closed, connection.on_closed)
        connection.reader.deliver = self._receive
        if objection is None:
            connection.reader.limit = MAX_FRAME_BYTES
        if version_1:
            connection.send(PING)
        else:
            self._answer({"name": handler.node.settings.name, "objection": objection})

    @property
    def is_waiting(self) -> bool:
        """For a job's outcome."""
        return self._withdraw is not None

    def close(self) -> None:
        self._handler.sessions.pop(self, None)
        self._connection.abort()

    def _closed(self, tell_mesh: Callable[[], object]) -> None:
        tell_mesh()
        self._timer.cancel()
        self._handler.sessions.pop(self, None)
        self._reader.forget()
        self._unconfirmed = None
        if self._withdraw:
            self._withdraw()

    def _tick(self) -> None:
        connection, interval = self._connection, min(PING_SECONDS, UPLOAD_SECONDS)
        self._timer = self._loop.call_later(interval, self._tick)
        uploading = connection.reader.unfinished or (self._version_1 and not self.is_busy)
        self._uploading = self._uploading + interval if uploading else 0.0
        if self._uploading >= UPLOAD_SECONDS and not connection.closing:
            connection.abort()
        elif self.is_busy and not connection.unsent:
            connection.send(PING)

    def _receive(self, frame: bytes) -> None:
        message = read_message(frame)
        if self.is_busy or not isinstance(message, Parcel):
            raise ProtocolError("a message that is not the next request of this connection")
        self.is_busy, self._uploading = True, 0.0
        takes_jobs = bool(self._handler.server and not self.objection)
        read = partial(self._reader.read, message.content, takes_jobs)
        if len(frame) <= _READ_AT_ONCE:
            self._take(read)
        else:
            reading = self._node.workers.run(read, "files")
            reading.add_done_callback(lambda _: self._take(reading.result))

    def _take(self, read: Callable[[], Any]) -> None:
        try:
            request = read()
            if self._connection.closing:
                return
            self._obey("submit" if self._version_1 else request.get("wants"), request)
        except DcgError as error:
            self._reader.forget()
            self._answer(error)

    def _obey(self, wants: Any, request: dict[str, Any]) -> None:
        node, server, job_id = self._node, self._handler.server, request.get("job")
        if wants == "status":
            self._answer(node.status())
        elif wants == "received":  # never answered, or the next request would get that answer
            self.is_busy = False
            if server and self._unconfirmed:
                server.recent.claim(self._unconfirmed)
            self._unconfirmed = None
        elif self.objection:
            self._connection.refuse(f"it asked too much: {self.objection}", self.objection, True)
        elif wants == "whole":
            node.whole_status(self._answer)
        elif server is None or (wants == "submit" and self._handler.objection_to_jobs()):
            raise InputError(f"{node.settings.name} refuses: {self._handler.objection_to_jobs()}.")
        elif wants == "jobs":
            update_bulletins(node.membership, server.recent, lambda: self._answer(server.jobs()))
        elif wants == "regroup":
            without = as_names(request.get("without"), "without")
            outcome = node.regroup.begin(Call(), without, summons=True)
            outcome.add_done_callback(self._answer_regroup)
            self._withdraw = outcome.cancel
        elif wants == "cancel" and isinstance(job_id, str):
            server.cancel(job_id, self._answer)
        elif wants == "fetch" and isinstance(job_id, str):
            kept = server.fetch(job_id)
            if kept.part and self._version < _FIRST_VERSION_WITH_QPS:
                raise InputError("That job is a QP, whose solution needs a newer dcg-net to read.")
            self._deliver(kept)
        elif wants == "submit" and isinstance(job_id, str):
            withdraw = server.submit(
                self._reader.submission(server, job_id, request), self._deliver
            )
            self._withdraw = withdraw if self.is_busy else None
        else:
            raise InputError("That is not a request.")

    def _deliver(self, kept: FinishedJob) -> None:
        self._withdraw, self._unconfirmed = None, kept
        if self._version_1 and self._handler.server and not self._connection.closing:
            self._handler.server.recent.claim(kept)  # it will not say so itself
        self._answer(vars(kept.part) if kept.part else kept.outcome)

    def _answer_regroup(self, outcome: asyncio.Future[list[str]]) -> None:
        """By the end of a census, every member has the news."""
        self._withdraw, membership = None, self._node.membership
        if outcome.cancelled():
            return
        if error := outcome.exception():
            self._answer(error)
        else:
            membership.census(lambda _: self._answer(outcome.result()), SPREAD_SECONDS)

    def _answer(self, value: Any) -> None:
        self.is_busy = False
        pack = codec.pack_for_version_1 if self._version_1 else codec.pack
        self._connection.send(Parcel(content=pack(value)).frame())
        if self._version_1:
            self._connection.close(ANSWER_SECONDS)
