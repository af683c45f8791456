"""From shared names and coupling rows to the indices by which agents find their neighbors.

The agents gather what each holds, with names as digests, and all work out the same numbers.
Coupling rows keep their own. Each is one *slot* of an agent's vectors: first its coupling rows,
then its shared variables, then further partial sums.

The swarm solves either for the rows' multipliers or for variables, never for both. In the second
case a row with k holders becomes k rows of their own: each holder but one, the row's *head*,
equates its term with a partial sum that it shares with the head. The first of these takes the
row's own index.
"""

import hashlib
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from dcg_net.errors import InputError
from dcg_net.net import codec
from dcg_net.net.log import Log
from dcg_net.net.messages import Member
from dcg_net.net.topology import plan_topology
from dcg_net.optimize.problems.part import PartData
from dcg_net.problem.overlap import spread, to_runs
from dcg_net.values.arrays import Indices
from dcg_net.values.names import counted, listing

_DIGEST = np.dtype("S16")


class Numbering(NamedTuple):
    key: int
    """Of all agents' ties."""
    indices: Indices
    variables: Indices
    """The position in x of each shared variable."""
    heads: np.ndarray
    """For each coupling row, whether this agent is its head."""
    sum_rows: Indices
    sum_slots: Indices
    """The row and the slot of each partial sum."""
    by_multipliers: bool
    has_sums: bool
    """Whether any agent has."""


class _Entries(NamedTuple):
    """Of the whole swarm, in the order of the agents."""

    agent: Indices
    number: Indices


def describe(part: PartData) -> bytes:
    """What the others need to know."""
    digests = [hashlib.blake2b(label.encode(), digest_size=16).digest() for label in part.shared]
    lengths = np.array([at.size for at in part.shared.values()], np.int64)
    # One position may have several names. Each entry points to the first for its position.
    _, firsts, which = np.unique(_positions(part), return_index=True, return_inverse=True)
    return codec.pack([part.indices, part.at_most, b"".join(digests), lengths, firsts[which]])


def number(
    part: PartData, rank: int, names: list[str], described: list[bytes], key: int, convex: bool
) -> Numbering:
    """Only the agents of a `convex` problem can be asked for their answer to a price."""
    held, at_most, digests, lengths, firsts = zip(*map(codec.unpack, described), strict=True)
    rows = _Entries(_owners(held), np.concatenate(held))
    _check_senses(rows, np.concatenate(at_most), names)
    start = int(rows.number.max(initial=-1)) + 1
    named = _number_names(part, rank, names, digests, lengths, firsts)
    used = np.unique(np.column_stack(named), axis=0)
    used = used[np.bincount(used[:, 1])[used[:, 1]] > 1]
    shared = _Entries(used[:, 0], start + np.unique(used[:, 1], return_inverse=True)[1])
    own, numbers = used[:, 0] == rank, named.number[named.agent == rank]
    variables = _places(part, numbers, used[own, 1])

    by_multipliers = convex and not shared.number.size
    head, partner, index = _partial_sums(rows, shared, names, by_multipliers)
    mine, order = rows.agent == rank, np.argsort(part.indices)
    sums = np.flatnonzero(partner & ((head == rank) | mine))
    sum_rows = order[np.searchsorted(part.indices, rows.number[sums], sorter=order)]
    extra = index[sums] != rows.number[sums]
    sum_slots = np.where(extra, order.size + variables.size + np.cumsum(extra) - 1, sum_rows)
    indices = np.concatenate([part.indices, shared.number[own], index[sums][extra]])
    heads, kinds = head[mine] == rank, (by_multipliers, bool(partner.any()))
    return Numbering(key, indices, variables, heads, sum_rows, sum_slots, *kinds)


def remark_on_lone_names(agent: str, labels: list[str]) -> None:
    if labels:
        Log(agent).warning("Only %s uses the shared name %s.", agent, listing(labels))


def _positions(part: PartData) -> Indices:
    return np.concatenate([np.zeros(0, np.int64), *part.shared.values()])


def _owners(pieces: tuple[Indices, ...]) -> Indices:
    return np.repeat(np.arange(len(pieces)), [piece.size for piece in pieces])


def _check_senses(rows: _Entries, at_most: np.ndarray, names: list[str]) -> None:
    disputed = np.intersect1d(rows.number[at_most], rows.number[~at_most])
    if disputed.size:
        here = rows.number == disputed[0]
        less, equal = ([names[k] for k in rows.agent[here & side]] for side in (at_most, ~at_most))
        raise InputError(
            f"coupling row {disputed[0]} is ≤ at {listing(less)}, but = at {listing(equal)}. "
            "Give at_most alike to all that hold it."
        )


def _number_names(
    part: PartData,
    rank: int,
    names: list[str],
    digests: tuple[bytes, ...],
    lengths: tuple[Indices, ...],
    firsts: tuple[Indices, ...],
) -> _Entries:
    """Entries get one number if a name or a position ties them together."""
    agent, length = _owners(lengths), np.concatenate(lengths)
    everyone = np.frombuffer(b"".join(digests), _DIGEST)
    _, first, name, users = np.unique(everyone, True, True, True)
    labels, mine = list(part.shared), np.flatnonzero(agent == rank)
    disputed = np.isin(name[mine], name[length != length[first[name]]])
    for label, k in zip(np.array(labels)[disputed][:1], mine[disputed], strict=False):
        other = np.flatnonzero((name == name[k]) & (length != length[k]))[0]
        one, two = (
            f"{counted(length[j], 'position')} at {names[agent[j]]}" for j in sorted([k, other])
        )
        raise InputError(f"the shared name {label} has {one}, but {two}. Give it one length.")
    lone = [label for label, k in zip(labels, mine, strict=True) if users[name[k]] == 1]
    remark_on_lone_names(names[rank], lone)
    longest = np.zeros(first.size, np.int64)  # a dispute is for the name's own users to report
    np.maximum.at(longest, name, length)
    starts = (np.cumsum(longest) - longest)[name]
    entry, holder = spread(starts, starts + length), np.repeat(agent, length)
    twin = entry[np.concatenate(firsts) + np.searchsorted(holder, holder)]
    ties = sparse.coo_array((np.ones(entry.size), (entry, twin)), (int(longest.sum()),) * 2)
    joined = csgraph.connected_components(ties, directed=False)[1] if entry.size else entry
    return _Entries(holder, joined[entry].astype(np.int64))


def _places(part: PartData, numbers: Indices, wanted: Indices) -> Indices:
    """The position in x of each `wanted` number, given the `numbers` of this agent's entries."""
    pairs = np.unique(np.column_stack([numbers, _positions(part)]), axis=0)
    if (twice := np.flatnonzero(np.diff(pairs[:, 0]) == 0)).size:
        one, other = pairs[twice[0] : twice[0] + 2, 1]
        raise InputError(
            f"the shared names make x[{one}] and x[{other}] one variable. Use one position for it."
        )
    return np.asarray(pairs[np.searchsorted(pairs[:, 0], wanted), 1])


def _partial_sums(
    rows: _Entries, shared: _Entries, names: list[str], none: bool
) -> tuple[Indices, np.ndarray, Indices]:
    """For each holder of each row: its head, whether it has a partial sum, and that one's index.

    The head is the holder nearest the root, so that the sums lie along the tree where they can.
    """
    depth = np.zeros(len(names), np.int64)
    if not none and np.unique(rows.number, return_counts=True)[1].max(initial=0) > 2:
        agent, index = map(np.concatenate, zip(rows, shared, strict=True))
        runs = {name: to_runs(index[agent == k]) for k, name in enumerate(names)}
        depth = plan_topology(
            {k: Member(k, 0, 0, 0, "", v, 0, False) for k, v in runs.items()}
        ).depth
    order = np.lexsort((rows.agent, depth[rows.agent], rows.number))
    first = np.searchsorted(rows.number[order], rows.number)
    place = np.argsort(order) - first
    start = max(rows.number.max(initial=-1), shared.number.max(initial=-1))
    index = np.where(place > 1, start + np.cumsum(place > 1), rows.number)
    return rows.agent[order[first]], (place > 0) & (not none), index
