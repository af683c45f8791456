"""The round that opens every job, and every attempt at it after a fault.

One reduction goes up the tree and down again, so all agents see the same numbers and draw the same
conclusion: that they are at the same job, with the same options, and after a fault with the same
blocks. That they have the same members follows from the tag on the frames. Only when something
differs do they gather a row from each other, to say who and what:

    The keys differ       those behind catch up or raise `Behind`, and the rest reduce again
    A block has changed   its agent raises `Refused`, and the rest reduce again
    The terms differ      all raise `Disagreement`
"""

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from dcg_net.agent.jobs.order import Key
from dcg_net.agent.jobs.work import SkippedStages, Work
from dcg_net.errors import InputError, SwarmError
from dcg_net.net.channel import Channel
from dcg_net.solvers.digests import key_of
from dcg_net.solvers.reduction import PRIME, Checksum, Max, Min, Same
from dcg_net.values.names import listing


class _Position(NamedTuple):
    """Which job an agent is at, and with what input."""

    earliest: Min[list[int]]
    latest: Max[list[int]]
    terms: Same
    first_inputs: Max[list[int]]
    """The `Agreement.inputs` of an earlier attempt, where they alone identify the job."""
    haste: Max[int]
    """The `SkippedStages`. A checksum of the fields' names is sent, so this one keeps its own."""
    digests: Checksum
    digests_by_rank: Checksum


class Disagreement(InputError):
    """The agents' calls or options differ. Every agent raises this alike."""


class Refused(InputError):
    """This agent came back changed. The others wait on for the one that they began with."""


class Behind(SwarmError):
    """The others are at a later job."""

    def __init__(self, latest: Key) -> None:
        super().__init__("The other agents gave this call up, and made their next.")
        self.latest = latest


@dataclass
class Agreement:
    """One agent's side of the agreement on a job, and what it remembers for the next attempt."""

    key: Key
    terms: str
    """The kind of call and its options, which must be the same at all agents."""
    inputs: list[int] | None = None
    """From when the job began: the sum of all agents' digests, plain and weighted by rank."""
    refused: set[str] = field(default_factory=set)
    """The agents that came back changed since the last agreement."""

    async def reach(
        self,
        net: Channel,
        work: Work[object],
        skipped: SkippedStages,
        newcomer: bool,
        restarted: Collection[str],
    ) -> tuple[Any, SkippedStages]:
        """Return the swarm's facts, and the most stages that any agent wants to skip.

        A `newcomer` without steps, that any agent knows to be among the `restarted`, has lost count
        of the calls. It takes the call's number from the others.
        """
        facts = await work.facts(net, skipped)
        terms, own = key_of(self.terms), int.from_bytes(work.digest) % PRIME
        while True:
            # A step or an id names its job. Otherwise only an unchanged block shows that an agent
            # which has come back is at the same one.
            named = self.key.is_stepped or self.key.is_submitted
            first = self.inputs if self.inputs and not named else []
            key, weighted = [*self.key], own * (net.place.rank + 1) % PRIME
            position = _Position(key, key, terms, first, int(skipped), own, weighted)
            swarm, agreed = await net.reduce(position, facts, rider=work.rider)
            latest, first = Key(*swarm.latest), swarm.first_inputs
            inputs = [swarm.digests, swarm.digests_by_rank]
            if Key(*swarm.earliest) < latest:
                await self._catch_up(net, latest, newcomer, restarted)
            elif first and first != inputs:
                await self._refuse_changed(net, first, inputs)
            elif not swarm.terms:
                raise Disagreement(_difference(net.names, await net.gather(self.terms.encode())))
            else:
                self.inputs = inputs
                self.refused.clear()
                return agreed, SkippedStages(swarm.haste)

    async def _catch_up(
        self, net: Channel, latest: Key, newcomer: bool, restarted: Collection[str]
    ) -> None:
        """Take the others' call number if this agent has lost count, or else raise `Behind`."""
        vouched = False
        if not (latest.is_stepped or latest.is_submitted):
            rows = await net.gather("\n".join(restarted).encode())
            vouched = any(net.overlap.name.encode() in row.split(b"\n") for row in rows)
        if self.key < latest and newcomer and vouched:
            self.key = self.key._replace(call=latest.call)
        if self.key < latest:
            raise Behind(latest)

    async def _refuse_changed(self, net: Channel, first: list[int], inputs: list[int]) -> None:
        """Find the agents whose input has changed, and raise `Refused` if this is one of them.

        If one digest has changed, the two sums differ by amounts whose ratio is its rank.
        """
        plain, weighted = (now - then for now, then in zip(inputs, first, strict=True))
        rows = await net.gather(b"" if self.inputs else b"new")
        ranks = [rank for rank, row in enumerate(rows) if row]
        ranks = [rank for rank in ranks if not (plain * (rank + 1) - weighted) % PRIME] or ranks
        changed, name = [net.names[rank] for rank in ranks], net.overlap.name
        if name in changed or not changed:
            who = "it" if len(changed) < 2 else f"among {listing(changed)}, more than one"
            raise Refused(
                f"{name} is refused: {who} came back with a different block or different options "
                "than the solve began with. Start it as it was, or start the whole swarm anew."
            )
        self.refused.update(changed)


def option_difference(these: str, others: str) -> str:
    """Return the words of one agent's terms that set them apart from another's."""
    words, theirs = these.split(), others.split()
    special = words[:1] if words[0] != theirs[0] else [w for w in words if w not in theirs]
    return " ".join(special) or "the defaults"


def _difference(names: Sequence[str], rows: Sequence[bytes]) -> str:
    terms = [row.decode() for row in rows]
    (usual, _), (odd, _), *_ = Counter(terms).most_common()

    def side(these: str, others: str) -> str:
        who = listing([name for name, own in zip(names, terms, strict=True) if own == these])
        return f"{option_difference(these, others)} at {who}"

    what = "options" if odd.split()[0] == usual.split()[0] else "calls"
    remedy = "Give every agent the same."
    if {odd.split()[0], usual.split()[0]} == {"solve", "solve_qp"}:
        remedy = "One job cannot mix blocks of a linear system with parts of a QP."
    return f"The agents' {what} differ: {side(odd, usual)}, but {side(usual, odd)}. {remedy}"
