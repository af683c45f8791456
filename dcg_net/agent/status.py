"""What `dcg-net status`, the metrics and a progress bar learn of an agent."""

from collections.abc import Callable
from typing import Any, Literal, TypeAlias

from dcg_net.agent.jobs.conductor import Conductor
from dcg_net.agent.jobs.job import Job, Stage
from dcg_net.agent.jobs.meter import Meter, Usage
from dcg_net.agent.membership.bulletins import CENSUS_SECONDS, Reply
from dcg_net.agent.membership.membership import Membership
from dcg_net.agent.whole_status import summarize
from dcg_net.net.member_status import MemberStatus
from dcg_net.net.round_trips import ECHO_SECONDS, RoundTrips
from dcg_net.solvers.result import finite

Phase: TypeAlias = Literal["waiting", "forming", "idle", "solving", "recovering", "finishing"]


class Reporter:
    """Describes this agent, to its own clients and to a member that asks for the whole swarm."""

    def __init__(self, membership: Membership, jobs: Conductor, meter: Meter) -> None:
        self._membership, self._jobs, self._meter = membership, jobs, meter
        self._round_trips = RoundTrips()
        membership.bulletins.describe = self._describe

    def status(self) -> dict[str, Any]:
        membership, figures = self._membership, self._meter.figures()
        roster, place = membership.roster, membership.neighborhood.place
        names, all_known = membership.regrouping.names, len(roster.members) == roster.agents
        return {
            "name": roster.own.name,
            "address": roster.own.address or membership.address,
            "phase": _phase(self._jobs.job, all_known) if roster.agents else "waiting",
            "agents": roster.agents or len(names),
            "members": names,
            "waiting": membership.regrouping.waiting,
            "neighbors": place.neighbors if place else [],
            "unreachable": membership.out_of_reach(),
            "parent": place.parent if place else None,
            "children": place.children if place else [],
            "depth": place.depth if place else None,
            "epoch": roster.epoch,
            "step": reached[0] if (reached := membership.gossip.reached) else None,
            **{key: finite(value) for key, value in figures._asdict().items()},
            "residuals": {key: finite(value) for key, value in (figures.residuals or {}).items()},
            "last_job": _usage(usage) if (usage := self._meter.usage()) else None,
            "traffic": vars(membership.neighborhood.traffic).copy(),
        }

    def ask_all(self, done: Callable[[dict[str, Any]], None]) -> None:
        """Give `done` the keys that `status --whole` adds."""
        self._membership.bulletins.census(
            lambda answers: done(summarize(self._membership.regrouping.names, answers)),
            CENSUS_SECONDS + ECHO_SECONDS,
            detailed=True,
        )

    def _describe(self, reply: Reply) -> None:
        """Until there are neighbors, the links to the ways in stand in for theirs."""
        roster, neighborhood = self._membership.roster, self._membership.neighborhood
        peers = neighborhood.partners()
        if not neighborhood.place:
            peers = [name for name in roster.members if neighborhood.link_to(name)]

        def measured(seconds: dict[str, float]) -> None:
            status = self.status() | {"round_trips": {name: seconds.get(name) for name in peers}}
            reply(MemberStatus.model_validate(status, strict=False))

        self._round_trips.measure(filter(None, map(neighborhood.link_to, peers)), measured)


def _usage(usage: Usage) -> dict[str, float]:
    share = usage.computing / usage.seconds if usage.seconds else 0.0
    return usage._asdict() | {"computing_share": share}


def _phase(job: Job | None, all_known: bool) -> Phase:
    if job is None or job.is_at_rest:
        return "idle" if all_known else "forming"
    if job.is_gathering:
        return "recovering" if job.has_begun else "forming"
    return "finishing" if job.machine.state is Stage.HOLDING else "solving"
