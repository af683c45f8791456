"""A serving daemon's part in a regrouping: it knocks and attends unasked."""

import asyncio
import math
from collections.abc import Callable
from functools import partial

from dcg_net.agent.jobs import absence
from dcg_net.agent.membership import events
from dcg_net.agent.serving.host import Host
from dcg_net.agent.serving.submission import Submission
from dcg_net.errors import DcgError, SwarmError
from dcg_net.net.messages import Ballot
from dcg_net.values.names import listing

Reason = Callable[[Submission], DcgError | None]


class RegroupParticipant:
    def __init__(
        self, node: Host, fail_jobs: Callable[[Reason], None], retire: Callable[[DcgError], None]
    ) -> None:
        self._node, self._fail_jobs, self._retire = node, fail_jobs, retire
        self._membership, self._loop = node.membership, asyncio.get_running_loop()
        self._on_admission: Callable[[], None] | None = None
        self._proposed_at = math.inf
        self._membership.serve_ballots()
        node.membership.subscribe(self._handle)
        if not node.membership.roster.agents:
            self._membership.request_join(())

    def once_a_member(self, act: Callable[[], None]) -> None:
        if self._membership.roster.agents:
            act()
        else:
            self._on_admission = act

    def attend(self) -> None:
        """If a regrouping waits, and this daemon is between two jobs."""
        if self._membership.is_summoned and self._node.jobs.pause():
            self._membership.attend_ballot()

    def _handle(self, event: events.Event) -> None:
        match event:
            case Ballot(proposal=proposal, over=over):
                self._proposed_at = self._loop.time() if proposal and not over else math.inf
            case events.Summoned():
                self.attend()
            case events.Regrouped(removed=removed):
                if removed:
                    self._fail_jobs(partial(_lacks_a_block, removed, self._proposed_at))
                act, self._on_admission, self._proposed_at = self._on_admission, None, math.inf
                if act:
                    act()
            case events.LeftOut(let_go):
                error = absence.as_error(absence.dropped(self._membership))
                if let_go:
                    self._retire(error)
                else:
                    self._fail_jobs(lambda _: error)
                    self._membership.request_join(())


def _lacks_a_block(removed: list[str], proposed_at: float, job: Submission) -> DcgError | None:
    """A job that came after the proposal may be from a client that has had the outcome already."""
    if job.since > proposed_at or (job.dormant and job.is_orphan):
        return None
    message = (
        f"{listing(removed)} left the swarm before job {job.label} was solved; submit it again if "
        "the others are to solve it alone."
    )
    return SwarmError(message, missing=removed)
