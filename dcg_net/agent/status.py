"""What `dcg-net status`, the metrics and a progress bar learn of an agent."""

from typing import Any, Literal, TypeAlias

from dcg_net.agent.membership import Membership
from dcg_net.solvers.result import finite
from dcg_net.solvers.task import Progress

Phase: TypeAlias = Literal["forming", "idle", "solving", "recovering", "finishing"]


def describe_agent(membership: Membership, phase: Phase, progress: Progress) -> dict[str, Any]:
    roster, place, norms = membership.roster, membership.place, progress.norms
    return {
        "name": roster.own.name,
        "address": roster.own.address or membership.address,
        "phase": phase,
        "agents": roster.agents,
        "members": sorted(roster.members),
        "neighbors": place.neighbors if place else [],
        "unreachable": membership.out_of_reach(),
        "parent": place.parent if place else None,
        "children": place.children if place else [],
        "depth": place.depth if place else None,
        "epoch": roster.epoch,
        "iteration": progress.iterations,
        "residual_norm": finite(norms[-1] * progress.unit) if norms else None,
        "first_residual_norm": finite(norms[0] * progress.unit) if norms else None,
        "traffic": vars(membership.traffic).copy(),
    }
