"""A job, its states, and every way in which they change.

An attempt at a job is: agree, work, hold the answer, and wait until all hold theirs. A fault aborts
the attempt, and the next begins in a new epoch. An agent that has passed the last wait never takes
the job up again. It tells its peers that the job is finished, and they return the answers that they
hold. So no two agents return answers from different attempts.
"""

import asyncio
from dataclasses import dataclass, field
from enum import IntEnum, auto
from typing import Any, NamedTuple

from dcg_net.agent.jobs.absence import Absences
from dcg_net.agent.jobs.agreement import Agreement
from dcg_net.agent.jobs.clock import Clock
from dcg_net.agent.jobs.order import Key
from dcg_net.agent.jobs.work import SkippedStages, Work
from dcg_net.agent.states import Machine
from dcg_net.net.channel import Channel
from dcg_net.net.messages import Stop
from dcg_net.net.runner import Runner


class Stage(IntEnum):
    WAITING = auto()
    """For a channel."""
    AGREEING = auto()
    WORKING = auto()
    HOLDING = auto()
    """It has its answer, and waits until all have theirs."""
    ENDED = auto()


class Trigger(IntEnum):
    LINKED = auto()
    AGREED = auto()
    ANSWERED = auto()
    INTERRUPTED = auto()
    END = auto()


_S, _T = Stage, Trigger
TRANSITIONS: dict[Stage, dict[Trigger, Stage]] = {
    _S.WAITING: {_T.LINKED: _S.AGREEING, _T.END: _S.ENDED},
    _S.AGREEING: {_T.AGREED: _S.WORKING, _T.INTERRUPTED: _S.WAITING, _T.END: _S.ENDED},
    _S.WORKING: {_T.ANSWERED: _S.HOLDING, _T.INTERRUPTED: _S.WAITING, _T.END: _S.ENDED},
    _S.HOLDING: {_T.INTERRUPTED: _S.WAITING, _T.END: _S.ENDED},
    _S.ENDED: {},
}


@dataclass(eq=False)
class Call:
    """What an owner, a launcher or a client has asked for: one job, or with a `kind` many."""

    step: int | None = None
    deadline: float | None = None
    """In seconds."""
    number: int | None = None
    """Given by a launcher or a job's id. Without it, the call is counted."""
    kind: str = ""
    grace: float = 0.0
    """For so many seconds from its start, a job of this call takes no peer for absent."""
    gathered: bool = False
    """A launcher gathers all the answers. Its word that it has them replaces the last wait."""
    key: Key | None = None
    """Of its present or next job, once it has been taken up."""
    began: float = 0.0


class HeldAnswer(NamedTuple):
    """An answer that counts once every agent is known to hold its own from the same attempt."""

    solve_id: str
    value: Any


@dataclass(eq=False)
class Job:
    call: Call
    work: Work[Any]
    agreement: Agreement
    clock: Clock
    outcome: asyncio.Future[Any]
    held: HeldAnswer | None = None
    skipped: SkippedStages = SkippedStages.NONE
    overdue: bool = False
    hurried_at: float | None = None
    absences: Absences = field(default_factory=Absences)
    attempt: tuple[Runner[None], Channel] | None = None
    cause: Exception | None = None
    pending_stop: Stop | None = None
    """Ends the job as soon as the links are back, so that the neighbors hear it."""
    machine: Machine[Stage, Trigger] = field(
        default_factory=lambda: Machine(TRANSITIONS, Stage.WAITING)
    )

    @property
    def key(self) -> Key:
        return self.agreement.key

    @property
    def is_gathering(self) -> bool:
        """Whether it waits for the others to come, for the first time or again."""
        return self.machine.state in (Stage.WAITING, Stage.AGREEING)

    @property
    def is_at_rest(self) -> bool:
        """Whether it has nothing under way, and only waits for the launcher's word."""
        return self.call.gathered and self.machine.state is Stage.HOLDING

    @property
    def has_begun(self) -> bool:
        return self.agreement.inputs is not None
