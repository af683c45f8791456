"""What `status --whole` adds to a status: every member and link, and which holds the others up."""

import json
from collections.abc import Mapping
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, ValidationError

from dcg_net.errors import InputError
from dcg_net.files.source import AnyPath, as_text, read_utf8, reading
from dcg_net.net.fields import Name, Seconds
from dcg_net.net.member_status import JobUsage, MemberStatus
from dcg_net.net.round_trips import ECHO_SECONDS
from dcg_net.values.names import shortened


class LinkStatus(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)

    between: tuple[Name, Name]
    in_tree: bool
    round_trip: Seconds | None
    """The lesser of what its two ends measured. None if no echo came back."""


class Bottleneck(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)

    kind: Literal["agent", "link"]
    seconds: Seconds
    """Of the last job: what the slowest agent computed, or an estimate for the slowest link."""


class WholeStatus(BaseModel):
    unreachable: list[Name]
    member_status: dict[Name, MemberStatus]
    links: list[LinkStatus]
    slowest: Name | None
    """The agent that computed longest in its last job."""
    slowest_link: LinkStatus | None
    """Among those whose ends have both answered."""
    bottleneck: Bottleneck | None


def summarize(names: list[str], answers: Mapping[str, MemberStatus | None]) -> dict[str, Any]:
    """Return a `WholeStatus` as plain values, from the answers of those members that gave one."""
    members = {name: answer for name in names if (answer := answers.get(name))}
    jobs = {name: member.last_job for name, member in members.items() if member.last_job}
    links = _links(members)
    slowest = max(jobs, key=lambda name: jobs[name].computing, default=None)
    link = max((k for k in links if members.keys() >= {*k.between}), key=_at_least, default=None)
    return WholeStatus(
        unreachable=sorted(set(names) - members.keys()),
        member_status=members,
        links=links,
        slowest=slowest,
        slowest_link=link,
        bottleneck=_bottleneck(jobs, slowest, link) if slowest else None,
    ).model_dump(mode="json")


def read_whole_status(path: AnyPath) -> WholeStatus | None:
    """Read what `status --whole --json` printed. Return None for a file that is no status."""
    with reading(path) as file:
        if file.suffix.lower() == ".npz":
            return None
        try:
            status = json.loads(as_text(read_utf8(file)))
        except (ValueError, RecursionError):
            return None
        if not (isinstance(status, dict) and "phase" in status):
            return None
        remedy = "Save the output of dcg-net status --whole --json."
        if "member_status" not in status:
            raise InputError(f"{file}: this is one daemon's status. {remedy}")
        try:
            whole = WholeStatus.model_validate(status, strict=False)
        except ValidationError as error:
            where = shortened(".".join(map(str, error.errors()[0]["loc"])))
            raise InputError(f"{file}: the status has a bad {where}. {remedy}") from None
        if not whole.member_status:
            raise InputError(f"{file}: the status has no member. {remedy}")
        return whole


def _links(members: Mapping[str, MemberStatus]) -> list[LinkStatus]:
    measured: dict[tuple[str, str], list[float]] = {}
    for name, member in members.items():
        for peer, seconds in member.round_trips.items():
            ends = min(name, peer), max(name, peer)
            measured.setdefault(ends, []).extend([] if seconds is None else [seconds])
    tree = {(name, member.parent) for name, member in members.items()}
    tree |= {(child, name) for name, member in members.items() for child in member.children}
    return [
        LinkStatus(
            between=(a, b),
            in_tree=(a, b) in tree or (b, a) in tree,
            round_trip=min(times, default=None),
        )
        for (a, b), times in sorted(measured.items())
    ]


def _at_least(link: LinkStatus) -> float:
    return ECHO_SECONDS if link.round_trip is None else link.round_trip


def _bottleneck(jobs: Mapping[str, JobUsage], slowest: str, link: LinkStatus | None) -> Bottleneck:
    """A global sum crosses each link of the tree twice, and an exchange crosses every link once."""
    computing, waiting = jobs[slowest].computing, 0.0
    if link and (job := jobs.get(link.between[0])):
        crossings = 2 * job.global_sums * link.in_tree + job.exchanges
        waiting = min(crossings * _at_least(link) / 2, job.seconds - job.computing)
    if waiting > computing:
        return Bottleneck(kind="link", seconds=waiting)
    return Bottleneck(kind="agent", seconds=computing)
