"""The round that opens every job, and every attempt at it after a fault.

All agents gather a row from each other, so all see the same table and draw the same conclusion:
that they are at the same job, with the same options, and after a fault with the same blocks. That
they have the same members follows from the tag on the frames that carry the rows.
"""

import struct
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

from dcg_net.agent.work import Work, digest
from dcg_net.errors import InputError, SwarmError
from dcg_net.net.channel import Channel
from dcg_net.values.names import listing

_ROW = struct.Struct("<q8s8s8s")  # job, terms, own input, all inputs as first agreed
_NOTHING = bytes(8)


class Disagreement(InputError):
    """Every agent raises this alike."""


class Refused(InputError):
    """This agent came back changed. The others wait on for the one that they began with."""


class OutOfStep(SwarmError):
    """The others are at another job."""


@dataclass
class Agreement:
    """What one agent brings to the table, and remembers of it."""

    number: int
    inputs: bytes = b""
    """Every agent's digest, from when the job first began."""
    refused: set[str] = field(default_factory=set)

    async def reach(
        self, net: Channel, work: Work[object], newcomer: bool, restarted: Collection[str]
    ) -> Sequence[bytes]:
        """Return every agent's facts.

        A `newcomer` that any agent knows to be among the `restarted` has lost count of the calls,
        and takes the job's number from the others.
        """
        own_facts = await work.facts(net)
        while True:
            first = digest(self.inputs) if self.inputs else _NOTHING
            row = _ROW.pack(self.number, digest(work.terms.encode()), work.digest, first)
            rows = await net.gather(row + own_facts)
            numbers, terms, digests, firsts = zip(*map(_ROW.unpack_from, rows), strict=True)
            latest, inputs = max(numbers), b"".join(digests)
            if min(numbers) < latest:
                behind = [k for k, number in enumerate(numbers) if number < latest]
                vouched = await net.gather(bytes(net.names[k] in restarted for k in behind))
                if self.number < latest:
                    own = behind.index(net.place.rank)
                    if not (newcomer and any(row[own] for row in vouched)):
                        raise OutOfStep("The other agents gave this call up, and made their next.")
                    self.number = latest
                continue
            if not set(firsts) <= {_NOTHING, digest(inputs)}:
                await self._refuse_changed(net, digests, firsts)
                continue
            if len(set(terms)) > 1:
                raise Disagreement(_difference(net.names, await net.gather(work.terms.encode())))
            self.inputs = inputs
            self.refused.clear()
            return [row[_ROW.size :] for row in rows]

    async def _refuse_changed(
        self, net: Channel, digests: Sequence[bytes], firsts: Sequence[bytes]
    ) -> None:
        def changed(inputs: bytes) -> list[str]:
            return [n for k, n in enumerate(net.names) if digests[k] != inputs[8 * k : 8 * k + 8]]

        if self.inputs:
            self.refused.update(changed(self.inputs))
        witness = next(k for k, first in enumerate(firsts) if first != _NOTHING)
        name = net.overlap.name
        rows = await net.gather(self.inputs if net.names[witness] == name else b"")
        if name in changed(rows[witness]):
            raise Refused(
                f"{name} is refused: it came back with a different block or different options "
                "than the solve began with. Start it as it was, or start the whole swarm anew."
            )


def _difference(names: Sequence[str], terms: Sequence[bytes]) -> str:
    (usual, _), (odd, _), *_ = Counter(terms).most_common()

    def side(these: bytes, others: bytes) -> str:
        who = listing([name for name, own in zip(names, terms, strict=True) if own == these])
        words, theirs = these.decode().split(), others.decode().split()
        special = words[:1] if words[0] != theirs[0] else [w for w in words if w not in theirs]
        return f"{' '.join(special)} at {who}"

    what = "options" if odd.split()[0] == usual.split()[0] else "calls"
    return (
        f"The agents' {what} differ: {side(odd, usual)}, but {side(usual, odd)}. "
        "Give every agent the same."
    )
