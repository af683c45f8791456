"""What serving needs of the `Node` that it runs on, which imports this package."""

import asyncio
from collections.abc import Callable
from typing import Any, Protocol

from dcg_net.agent.jobs.conductor import Conductor
from dcg_net.agent.jobs.job import Call
from dcg_net.agent.jobs.regroup import Regroup
from dcg_net.agent.jobs.solve import Keep
from dcg_net.agent.membership.membership import Membership
from dcg_net.agent.settings import AgentSettings
from dcg_net.net.log import Log
from dcg_net.net.workers import Workers
from dcg_net.solvers.result import Result
from dcg_net.solvers.task import Task


class Host(Protocol):
    settings: AgentSettings
    log: Log
    workers: Workers
    membership: Membership
    jobs: Conductor
    regroup: Regroup
    memories: dict[type, Any]

    def begin_solve(
        self, task: Task, call: Call, waited: float, *, keep: Keep | None, job: str
    ) -> asyncio.Future[Result]: ...

    def status(self) -> dict[str, Any]: ...

    def whole_status(self, done: Callable[[dict[str, Any]], None]) -> None: ...
