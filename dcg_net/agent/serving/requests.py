"""From the bytes that a client sends to a checked submission."""

from typing import TYPE_CHECKING, Any

from dcg_net.agent.serving.server import Server
from dcg_net.agent.serving.submission import Submission
from dcg_net.errors import InputError
from dcg_net.net import codec
from dcg_net.problem.block import Block
from dcg_net.solvers.task import Task
from dcg_net.values.arrays import as_vector
from dcg_net.values.timing import as_deadline

if TYPE_CHECKING:
    from dcg_net.agent.serving.qp_task import QPTask
    from dcg_net.optimize.problems.qp import QP


class RequestReader:
    """One for each connection. It keeps the last block or part, so only vectors need be sent."""

    def __init__(self, agent: str) -> None:
        self._agent = agent
        self._block: Block | None = None
        self._qp: QP | None = None

    def forget(self) -> None:
        self._block = self._qp = None

    def read(self, content: bytes, takes_jobs: bool) -> dict[str, Any]:
        """Unpack a request, and check its matrices. This may run beside the event loop."""
        request = codec.unpack_request(content)
        if not isinstance(request, dict):
            raise InputError("That is not a request.")
        request["qp"] = None
        if takes_jobs and "vectors" in request:
            # Imported here, since an agent that takes no jobs need not load the optimizer.
            from dcg_net.agent.serving.qp_request import read_qp

            request["qp"] = read_qp(request, self._qp)
        return request

    def submission(self, server: Server, job_id: str, request: dict[str, Any]) -> Submission:
        """Make the submission of a request that `read` has returned."""
        meant_for, owner = request.get("name"), None
        if meant_for is not None and not (isinstance(meant_for, str) and meant_for == self._agent):
            raise InputError(
                f"--name says {meant_for!s:.255}, but the daemon is {self._agent}. Check --to."
            )
        task: Task | QPTask
        if request["qp"]:
            task, owner = self._qp_task(server, request), request.get("owner")
        else:
            task = self._linear_task(server, request)
            owner = task.block.name
        owner = owner if meant_for is None and isinstance(owner, str) else None
        return Submission(job_id, task, as_deadline(request.get("deadline")), owner)

    def _linear_task(self, server: Server, request: dict[str, Any]) -> Task:
        block, x0 = request.get("block"), request.get("x0")
        if self._block and "s" in request:
            block = self._block.with_rhs(request["s"])
        if not isinstance(block, Block):
            raise InputError("That is not a job.")
        self._block, self._qp = block, None
        return Task(block, server.options, None if x0 is None else as_vector(x0, "x0"))

    def _qp_task(self, server: Server, request: dict[str, Any]) -> "QPTask":
        from dcg_net.agent.serving.qp_request import read_start
        from dcg_net.agent.serving.qp_task import MAX_STEPS, QPTask

        self._block, self._qp = None, request["qp"]
        earlier, start = request.get("start_job"), request.get("start")
        if isinstance(earlier, str) and (start is None or server.recent.get(earlier)):
            start = server.solution_of(earlier)
        elif start is not None:
            start = read_start(start)
        max_steps = request.get("max_steps")
        return QPTask(
            request["qp"], server.options, start, MAX_STEPS if max_steps is None else max_steps
        )
