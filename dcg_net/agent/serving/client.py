"""A program's way to a daemon that was started with --serve."""

import contextlib
import math
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import msgpack

from dcg_net.agent.serving.line import Hangup, Line
from dcg_net.errors import DcgError, InputError
from dcg_net.net.address import Address
from dcg_net.values.names import as_names
from dcg_net.values.timing import as_deadline

if TYPE_CHECKING:
    from dcg_net.problem.block import Block
    from dcg_net.solvers.result import Result

_RECEIVED = msgpack.packb({"wants": "received"})


class Client:
    """Talks to the daemon at `address`, for use with `with`. Every call blocks.

    `tls` is that agent's own folder of certificates. A call gives up once the daemon has been
    silent for `timeout` seconds. The connection is opened by the first call, kept, and opened again
    if the daemon has restarted. Threads may share a client: each busy one has a connection.
    """

    def __init__(
        self, address: str, tls: str | os.PathLike[str] | None = None, *, timeout: float = 30.0
    ) -> None:
        if not (isinstance(timeout, int | float) and 0 < timeout < math.inf):
            raise InputError(f"timeout must be seconds, above 0, but is {timeout!r:.40}.")
        self._address, self._timeout = Address.parse(str(address)), float(timeout)
        self._idle: list[Line] = []
        self._lock = threading.Lock()
        self._credentials = None
        if tls:
            from dcg_net.net.tls import Credentials

            self._credentials = Credentials(Path(tls))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """A call that is under way goes on, and closes its connection when it ends."""
        with self._lock:
            idle, self._idle = self._idle, []
        for line in idle:
            line.close()

    def submit(
        self,
        block: "Block",
        job: str,
        x0: Any = None,
        *,
        deadline: float | None = None,
        name: str | None = None,
    ) -> "Result":
        """Hand over this agent's block of `job`, and wait until the swarm has solved it.

        A block that is named after another agent is refused, unless `name` is the daemon's.
        """
        with submitting(self, block, job, x0, deadline, name) as result:
            return result

    def fetch(self, job: str) -> "Result":
        """The result of a recent job, again. One that failed raises what it raised then."""
        with fetching(self, job) as result:
            return result

    def cancel(self, job: str) -> bool:
        """End a waiting or running job on every daemon. False if none of them held it."""
        return bool(self._request("cancel", job=_job_id(job)))

    def jobs(self) -> list[dict[str, Any]]:
        """The running, waiting and recent jobs: `job`, `state`, `awaited`, `status`, `message`."""
        return list(self._request("jobs"))

    def regroup(self, without: str | Iterable[str] = ()) -> list[str]:
        """Admit the daemons that wait, let those named go, and return the sorted members."""
        return list(self._request("regroup", without=sorted(as_names(without, "without"))))

    def status(self, *, whole: bool = False) -> dict[str, Any]:
        """As `dcg-net status --json`. With `whole`, `unreachable` comes from asking each member."""
        return dict(self._request("whole" if whole else "status"))

    def _request(self, wants: str, **fields: Any) -> Any:
        with self._asking(wants, lambda _: _plain(wants=wants, **fields)) as answer:
            return answer

    @contextlib.contextmanager
    def _asking(
        self, wants: str, content: Callable[[Line], bytes], timeout: float | None = None
    ) -> Iterator[Any]:
        """Yields the answer. A result counts as received once the `with` block has ended well."""
        idle = self._idle
        line, answer = self._ask(wants, content, timeout or self._timeout)
        try:
            if isinstance(answer, DcgError):
                line.last_block = None
            else:
                yield answer
            if wants in ("submit", "fetch"):
                with contextlib.suppress(DcgError):
                    line.tell(_RECEIVED)
        except BaseException:
            line.close()
            raise
        with self._lock:
            if idle is self._idle:
                idle.append(line)
            else:
                line.close()
        if isinstance(answer, DcgError):
            raise answer

    def _ask(
        self, wants: str, content: Callable[[Line], bytes], timeout: float
    ) -> tuple[Line, Any]:
        while True:
            with self._lock:
                kept = self._idle.pop() if self._idle else None
            line = kept or Line(self._address, self._credentials, timeout)
            try:
                if line.objection and wants != "status":
                    raise line.refusal(line.objection)
                return line, line.ask(content(line), timeout)
            except BaseException as error:
                line.close()  # which withdraws a block that still waits
                if not kept or line.heard or not isinstance(error, Hangup):
                    raise


def submitting(
    client: Client, block: "Block", job: str, x0: Any, deadline: float | None, name: str | None
) -> contextlib.AbstractContextManager["Result"]:
    """If the `with` block fails, the same submit again gets the same result."""
    from dcg_net.net import codec
    from dcg_net.problem.block import Block, matrix_digest
    from dcg_net.values.arrays import as_vector

    if not isinstance(block, Block):
        raise InputError(f"submit takes a Block, not a {type(block).__name__}.")
    start, deadline = None if x0 is None else as_vector(x0, "x0"), as_deadline(deadline)
    request = {"wants": "submit", "job": _job_id(job), "x0": start, "deadline": deadline}
    matrix = matrix_digest(block), block.name, block.size, type(block.S)

    def content(line: Line) -> bytes:
        data = {"s": block.s} if line.last_block == matrix else {"block": block}
        line.last_block = matrix
        return codec.pack({**request, "name": name, **data})

    # A daemon that is alive answers soon after the deadline.
    timeout = None if deadline is None else min(client._timeout, 2 * deadline + 2)
    return client._asking("submit", content, timeout)


def fetching(client: Client, job: str) -> contextlib.AbstractContextManager["Result"]:
    request = _plain(wants="fetch", job=_job_id(job))
    return client._asking("fetch", lambda _: request)


def _plain(**request: Any) -> bytes:
    return msgpack.packb(request, unicode_errors="surrogateescape")  # type: ignore[no-any-return]


_MAX_ID_CHARACTERS = 8192
"""Room for any path as an id. A daemon keeps the ids of its recent jobs whole."""


def _job_id(job: Any) -> str:
    if isinstance(job, str) and len(job) > _MAX_ID_CHARACTERS:
        raise InputError(
            f"A job's id has up to {_MAX_ID_CHARACTERS:,} characters, and this one has "
            f"{len(job):,}. Use a shorter one."
        )
    if isinstance(job, str | Integral):
        with contextlib.suppress(UnicodeError):
            # As the daemon will read it, so that it comes back the same.
            return str(job).encode(errors="surrogateescape").decode(errors="surrogateescape")
    raise InputError(f"A job's id is text, such as 'step-17', not {job!r:.40}.")
