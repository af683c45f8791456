"""A program's way to a daemon that was started with --serve."""

import contextlib
import math
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, overload

from dcg_net.agent.serving.client_connection import ClientConnection, ConnectionClosed
from dcg_net.agent.serving.client_requests import as_job_id, pack_plain, problem_fields
from dcg_net.errors import DcgError, InputError
from dcg_net.net.address import Address
from dcg_net.values.names import as_names
from dcg_net.values.timing import as_deadline

if TYPE_CHECKING:
    from dcg_net.optimize.problems.qp import QP
    from dcg_net.optimize.problems.solution import Solution
    from dcg_net.problem.block import Block
    from dcg_net.solvers.result import Result

_RECEIVED = pack_plain(wants="received")


class Client:
    """A connection to a daemon that was started with `--serve`. Use it in a `with` block.

    Every call blocks. The connection is opened by the first call, kept, and opened again if the
    daemon has restarted. Threads may share a client, so one can cancel what another waits for.

    Parameters
    ----------
    address : str
        The daemon's HOST:PORT.
    tls : str or path, optional
        That agent's own folder of certificates.
    timeout : float, default 30
        A call raises `SwarmError` once the daemon has been silent for so many seconds, or for twice
        the call's deadline plus 2 s if that is less.

    Examples
    --------
    >>> with Client("127.0.0.1:7001") as client:
    ...     result = client.submit(block, job="step-17")
    """

    def __init__(
        self, address: str, tls: str | os.PathLike[str] | None = None, *, timeout: float = 30.0
    ) -> None:
        if not (isinstance(timeout, int | float) and 0 < timeout < math.inf):
            raise InputError(f"timeout must be seconds, above 0, but is {timeout!r:.40}.")
        self._address, self._timeout = Address.parse(str(address)), float(timeout)
        self._idle: list[ClientConnection] = []
        self._lock = threading.Lock()
        self._last_solution: tuple[str, Solution] | None = None
        """With its job's id. It stands in for a `start` that a restarted daemon has lost."""
        self._credentials = None
        if tls:
            from dcg_net.net.tls import Credentials

            self._credentials = Credentials(Path(tls))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Close the idle connections. A call that is under way closes its own when it ends."""
        with self._lock:
            idle, self._idle = self._idle, []
        for connection in idle:
            connection.close()

    @overload
    def submit(
        self,
        block: "Block",
        job: str,
        x0: Any = None,
        *,
        deadline: float | None = None,
        name: str | None = None,
    ) -> "Result": ...

    @overload
    def submit(
        self,
        block: "QP",
        job: str,
        /,
        start: Any = None,
        *,
        max_steps: int | None = None,
        deadline: float | None = None,
        name: str | None = None,
    ) -> "Solution": ...

    def submit(  # type: ignore[misc]  # the third argument has a name for each kind of job
        self,
        block: "Block | QP",
        job: str,
        x0: Any = None,
        *,
        start: Any = None,
        max_steps: int | None = None,
        deadline: float | None = None,
        name: str | None = None,
    ) -> "Result | Solution":
        """Hand over this agent's block or part of `job`, and wait until the swarm has solved it.

        Parameters
        ----------
        block : Block or QP
            This agent's share of the problem. All agents must submit the same kind.
        job : str
            The job's id, which is the same at all agents.
        x0 : array_like, optional
            A starting point. It is another name for `start`.
        start : array_like, Solution or str, optional
            A starting point. A QP may also start from an earlier `Solution`, or from that of the
            earlier job with this id.
        max_steps : int, optional
            The most Newton steps that a QP may take. All agents must have the same. The default is
            the daemon's ``--max-steps``.
        deadline : float, optional
            Seconds after which the job ends with its best point so far.
        name : str, optional
            The daemon's agent. Without it, a block that is named after another agent is refused.

        Returns
        -------
        Result or Solution
            This agent's part of the answer: a `Result` for a block, and a `Solution` for a QP.

        Examples
        --------
        >>> first = client.submit(qp, "hour-1")
        >>> second = client.submit(qp.with_vectors(c=prices), "hour-2", start="hour-1")
        """
        if x0 is not None and start is not None:
            raise InputError("x0 and start are two names for one argument. Give only one.")
        start = x0 if start is None else start
        with submitting(self, block, job, start, deadline, name, max_steps) as answer:
            if isinstance(answer, dict):
                self._last_solution = as_job_id(job), answer["solution"]
            return _unwrapped(answer)

    def fetch(self, job: str) -> "Result | Solution":
        """Return the answer of a recent job again. One that failed raises what it raised then.

        Parameters
        ----------
        job : str
            The id under which the job was submitted.

        Returns
        -------
        Result or Solution
            What `submit` returned, or would have.

        Raises
        ------
        InputError
            If the job is unfinished, or the daemon does not keep it.
        """
        with fetching(self, job) as answer:
            return _unwrapped(answer)

    def cancel(self, job: str) -> bool:
        """End a waiting or running job on every daemon.

        Parameters
        ----------
        job : str
            The id under which the job was submitted.

        Returns
        -------
        bool
            Whether any daemon held the job.
        """
        return bool(self._request("cancel", job=as_job_id(job)))

    def jobs(self) -> list[dict[str, Any]]:
        """List the daemon's running, waiting and recent jobs.

        Returns
        -------
        list of dict
            For each job: its id `job`, its `state`, the agents that are `awaited`, and once it has
            ended its `status` and `message`.
        """
        return list(self._request("jobs"))

    def regroup(self, without: str | Iterable[str] = ()) -> list[str]:
        """Admit the daemons that wait to join, and let the named members go.

        Parameters
        ----------
        without : str or iterable of str, optional
            The members to drop.

        Returns
        -------
        list of str
            The sorted names of the new members.
        """
        return list(self._request("regroup", without=sorted(as_names(without, "without"))))

    def status(self, *, whole: bool = False) -> dict[str, Any]:
        """Ask for the daemon's state, its neighbors and its progress.

        Parameters
        ----------
        whole : bool, default False
            Ask every member too. That adds each one's `member_status` and the round trips of the
            `links`. Those that do not answer are listed in `unreachable`.

        Returns
        -------
        dict
            What `dcg-net status --json` prints.
        """
        return dict(self._request("whole" if whole else "status"))

    def _request(self, wants: str, **fields: Any) -> Any:
        with self._asking(wants, lambda _: pack_plain(wants=wants, **fields)) as answer:
            return answer

    @contextlib.contextmanager
    def _asking(
        self,
        wants: str,
        content: Callable[[ClientConnection], bytes],
        timeout: float | None = None,
        on_failure: Callable[[DcgError], object] | None = None,
    ) -> Iterator[Any]:
        """Yields the answer. A result counts as received once the `with` block has ended well."""
        idle = self._idle
        connection, answer = self._ask(wants, content, timeout or self._timeout)
        try:
            if isinstance(answer, DcgError):
                connection.matrices = None
                if on_failure:
                    on_failure(answer)
            else:
                yield answer
            if wants in ("submit", "fetch"):
                with contextlib.suppress(DcgError):
                    connection.tell(_RECEIVED)
        except BaseException:
            connection.close()
            raise
        with self._lock:
            if idle is self._idle:
                idle.append(connection)
            else:
                connection.close()
        if isinstance(answer, DcgError):
            raise answer

    def _ask(
        self, wants: str, content: Callable[[ClientConnection], bytes], timeout: float
    ) -> tuple[ClientConnection, Any]:
        while True:
            with self._lock:
                kept = self._idle.pop() if self._idle else None
            connection = kept or ClientConnection(self._address, self._credentials, timeout)
            try:
                if connection.objection and wants != "status":
                    raise connection.refusal(connection.objection)
                return connection, connection.ask(content(connection), timeout)
            except BaseException as error:
                connection.close()  # which withdraws a block that still waits
                if not kept or connection.heard or not isinstance(error, ConnectionClosed):
                    raise


def submitting(
    client: Client,
    problem: "Block | QP",
    job: str,
    start: Any,
    deadline: float | None,
    name: str | None,
    max_steps: int | None = None,
    **origin: Any,
) -> contextlib.AbstractContextManager[Any]:
    """If the `with` block fails, the same submit again gets the same result.

    `origin` has the `owner` and `base` of a part's file.
    """
    fields = problem_fields(problem, start, max_steps, client._last_solution)
    deadline = as_deadline(deadline)
    request = {"wants": "submit", "job": as_job_id(job), "deadline": deadline, "name": name}
    request |= origin
    # A daemon that is alive answers soon after the deadline.
    timeout = None if deadline is None else min(client._timeout, 2 * deadline + 2)
    return client._asking("submit", partial(fields.pack, request), timeout)


def fetching(
    client: Client, job: str, on_failure: Callable[[DcgError], object] | None = None
) -> contextlib.AbstractContextManager[Any]:
    """Ask for a job's outcome again.

    `on_failure` gets an error that the daemon answers with, before it is raised. It does not get
    one of the connection, which says nothing of the job.
    """
    request = pack_plain(wants="fetch", job=as_job_id(job))
    return client._asking("fetch", lambda _: request, on_failure=on_failure)


def _unwrapped(answer: Any) -> "Result | Solution":
    """A QP's solution comes with the other fields of its `PartResult`."""
    return answer["solution"] if isinstance(answer, dict) else answer  # type: ignore[no-any-return]
