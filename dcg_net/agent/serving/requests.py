"""From the bytes that a client sends to a checked submission."""

from typing import TYPE_CHECKING, Any

from dcg_net.agent.serving.server import Server
from dcg_net.agent.serving.submission import Submission, label_of
from dcg_net.errors import DcgError, InputError
from dcg_net.net import codec
from dcg_net.problem.block import Block
from dcg_net.solvers.task import Task
from dcg_net.values.arrays import as_vector, as_whole
from dcg_net.values.timing import as_deadline

if TYPE_CHECKING:
    from dcg_net.agent.jobs.part import PartTask
    from dcg_net.optimize.problems.qp import QP
    from dcg_net.optimize.problems.solution import Solution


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
        task: Task | PartTask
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

    def _qp_task(self, server: Server, request: dict[str, Any]) -> "PartTask":
        from dcg_net.agent.jobs.part import PartTask
        from dcg_net.agent.serving.qp_request import read_start

        self._block, self._qp = None, request["qp"]
        earlier, start = request.get("start_job"), request.get("start")
        if isinstance(earlier, str) and (start is None or server.recent.get(earlier)):
            start = self._solution_of(server, earlier)
        elif start is not None:
            start = read_start(start)
        max_steps = as_whole(request.get("max_steps", server.max_steps), "max_steps", 0, 2**31)
        base = as_whole(request.get("base", 0), "base", 0, 1)
        return PartTask(request["qp"], server.options, max_steps, start, base)

    def _solution_of(self, server: Server, job_id: str) -> "Solution":
        kept = server.recent.get(job_id)
        if kept and kept.part:
            return kept.part.solution
        if kept:
            cause = "failed" if isinstance(kept.outcome, DcgError) else "was a linear solve"
        elif server.holds(job_id):
            cause = "has not finished"
        else:
            cause = f"is not among those that {self._agent} still keeps"
        raise InputError(
            f"The start is to come from job {label_of(job_id)}, which {cause}. "
            "Give an earlier solution itself, or no start."
        )
