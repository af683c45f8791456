"""A standalone daemon: its signals, its result file, and its exit."""

import asyncio
import contextlib
import os
import signal
from collections.abc import Awaitable, Callable
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from dcg_net.agent.jobs.job import Call, HeldAnswer
from dcg_net.agent.jobs.solve import block_digest
from dcg_net.agent.node import Node
from dcg_net.agent.results import read_part, write_part
from dcg_net.agent.serving.recent import FinishedJob
from dcg_net.agent.serving.server import Server
from dcg_net.agent.serving.submission import INITIAL, Submission
from dcg_net.agent.settings import AgentSettings
from dcg_net.errors import DcgError, SwarmError
from dcg_net.net.loop import new_loop
from dcg_net.net.runner import outcome_of
from dcg_net.solvers.options import SolverOptions
from dcg_net.solvers.result import Result
from dcg_net.solvers.task import Task

if TYPE_CHECKING:
    from dcg_net.agent.jobs.part import PartTask
    from dcg_net.agent.part_results import PartResult

T = TypeVar("T")
Progress = Callable[[dict[str, Any]], None]

PROGRESS_SECONDS = 0.1


class Daemon:
    def __init__(
        self,
        settings: AgentSettings,
        out: Path | None = None,
        metrics: str | None = None,
        progress: Progress | None = None,
        replaceable: bool = False,
    ) -> None:
        """If it is `replaceable`, SIGTERM ends it as a crash would, so that the others wait."""
        self._replaceable = replaceable
        self._settings, self._out = settings, out
        self._metrics, self._progress = metrics, progress
        self._signalled = False

    def solve(self, task: Task, deadline: float | None = None) -> Result:
        """Take part in one solve."""

        async def solve(node: Node) -> Result:
            self._on_signals(node.jobs.withdraw)
            try:
                keep = partial(self._keep, node)
                return await node.solve(task, Call(deadline=deadline), keep=keep, kept=self._kept())
            except SwarmError as error:
                self._save(node, error.result)
                raise

        return self._run(solve)

    def optimize(self, task: "PartTask", deadline: float | None = None) -> "PartResult":
        """Take part in one QP."""
        # Only here, so that a daemon with a block does not load the optimizer.
        from dcg_net.agent.jobs.part import SolvePart
        from dcg_net.agent.part_results import PartResult, read_part_result, write_part_result
        from dcg_net.optimize.warm_start import WarmStart

        answers: list[PartResult] = []
        with contextlib.suppress(DcgError):  # an earlier life may have crashed while finishing
            answers += [read_part_result(self._out)] if self._out else []

        async def optimize(node: Node) -> PartResult:
            async def keep(result: PartResult) -> None:
                answers[:] = [result]
                if self._out:
                    write = partial(write_part_result, self._out, result)
                    await outcome_of(node.workers.run(write, "files"))

            self._on_signals(node.jobs.withdraw)
            work = SolvePart(task, WarmStart(), deadline is not None, keep)
            own = {"agent": self._settings.name, "block_id": work.digest.hex()}
            fitting = (kept for kept in answers if kept.block_id == own["block_id"])
            held = next((HeldAnswer(kept.solve_id, kept.solution) for kept in fitting), None)
            try:
                solution = await node.jobs.begin(Call(deadline=deadline), work, held)
            except SwarmError as error:
                try:
                    if self._out:
                        write_part_result(self._out, PartResult.of_failure(error, **own))
                except DcgError as unsaved:
                    node.log.error("%s", unsaved)
                raise
            node.log.info("%s", solution.message)
            return answers[0]

        return self._run(optimize)

    def serve(
        self,
        options: SolverOptions,
        first: "Task | PartTask | None",
        deadline: float | None,
        max_steps: int,
    ) -> None:
        """Take submitted jobs until a signal comes, or a regrouping lets this daemon go."""

        # Now, since an import would hold the event loop up during the first QP.
        import_module("dcg_net.agent.jobs.part")

        async def serve(node: Node) -> None:
            server = node.serve(options, deadline, max_steps)
            self._on_signals(server.stop)
            if isinstance(first, Task):
                server.regroups.once_a_member(partial(self._offer, node, server, first))
            elif first:
                server.regroups.once_a_member(partial(self._offer_part, node, server, first))
            await server.run()

        self._run(serve)

    def _offer(self, node: Node, server: Server, task: Task) -> None:
        """Submit the block that the daemon was started with, as a client that never leaves."""

        async def keep(result: Result) -> None:
            await outcome_of(node.workers.run(partial(self._save, node, result), "files"))

        def done(kept: FinishedJob) -> None:
            server.recent.claim(kept)
            if isinstance(kept.outcome, SwarmError):
                self._save(node, kept.outcome.result)

        if (earlier := self._kept()) and earlier.block_id == block_digest(task).hex():
            server.recent.add(FinishedJob(INITIAL, earlier, claimed=True))
        server.submit(Submission(INITIAL, task, keep=keep), done)

    def _offer_part(self, node: Node, server: Server, task: "PartTask") -> None:
        """As `_offer`, for a part of a QP."""
        from dcg_net.agent.part_results import PartResult, read_part_result, write_part_result

        def save(result: PartResult) -> None:
            try:
                if self._out:
                    write_part_result(self._out, result)
            except DcgError as error:
                node.log.error("%s", error)

        async def keep(result: PartResult) -> None:
            await outcome_of(node.workers.run(partial(save, result), "files"))

        def done(kept: FinishedJob) -> None:
            server.recent.claim(kept)
            if isinstance(kept.outcome, SwarmError):
                save(PartResult.of_failure(kept.outcome, agent=self._settings.name, job=INITIAL))

        submission = Submission(INITIAL, task, keep=keep)
        with contextlib.suppress(DcgError):
            earlier = read_part_result(self._out) if self._out else None
            if earlier and earlier.block_id == submission.digest.hex():
                server.recent.add(FinishedJob(INITIAL, earlier, claimed=True))
        server.submit(submission, done)

    def _run(self, life: Callable[[Node], Awaitable[T]]) -> T:
        async def main() -> T:
            node = Node(self._settings)
            async with contextlib.AsyncExitStack() as stack:
                stack.push_async_callback(self._close, node)
                await node.start()
                if self._metrics:
                    from dcg_net.agent.metrics import exporting

                    stack.enter_context(exporting(node, self._metrics))
                if self._progress:
                    stack.callback(asyncio.create_task(watch(node, self._progress)).cancel)
                return await life(node)

        with asyncio.Runner(loop_factory=new_loop) as runner:
            return runner.run(main())

    async def _close(self, node: Node) -> None:
        self._replaceable = False  # it has its answer, and must not be run again
        closing = asyncio.create_task(node.close(linger=not self._signalled))
        self._on_signals(lambda _: closing.cancel())
        await asyncio.wait([closing])

    def _on_signals(self, stop: Callable[[str], object]) -> None:
        def handle(number: signal.Signals) -> None:
            if self._replaceable and number == signal.SIGTERM:
                os._exit(128 + number)  # a container's first process cannot die of the signal
            self._signalled = True
            stop(f"was stopped by {number.name}")

        for number in (signal.SIGINT, signal.SIGTERM):
            with contextlib.suppress(NotImplementedError):  # Windows
                asyncio.get_running_loop().add_signal_handler(number, handle, number)

    async def _keep(self, node: Node, result: Result) -> None:
        if self._out:
            await outcome_of(node.workers.run(partial(write_part, self._out, result), "files"))

    def _kept(self) -> Result | None:
        """An earlier life's answer, for the case that it crashed while finishing."""
        with contextlib.suppress(DcgError):
            return read_part(self._out) if self._out and self._out.is_file() else None
        return None

    def _save(self, node: Node, result: Result) -> None:
        if self._out:
            try:
                path = write_part(self._out, result)
            except DcgError as error:
                node.log.error("%s", error)
            else:
                if result.iterations and not result.solve_id:
                    node.log.warning(
                        "The last iterate is in %s: use it as --x0, with a new --out", path
                    )


async def watch(node: Node, progress: Progress) -> None:
    """Report the node's status now and then. Polling keeps this off the solver's path."""
    while True:
        progress(node.status())
        await asyncio.sleep(PROGRESS_SECONDS)
