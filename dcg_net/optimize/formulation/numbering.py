"""From shared names and coupling rows to the indices by which agents find their neighbors.

The agents gather what each holds, with names as digests, and all work out the same numbers.
Coupling rows that have numbers keep them. Each index is one *slot* of an agent's vectors: first its
coupling rows, then its shared variables, then further partial sums (see `partial_sums`).
"""

import hashlib
from collections.abc import Iterable
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from dcg_net.errors import InputError
from dcg_net.net import codec
from dcg_net.net.log import Log
from dcg_net.optimize.formulation.partial_sums import Entries, partial_sums
from dcg_net.optimize.problems.part import PartData
from dcg_net.problem.overlap import spread
from dcg_net.values.arrays import Indices, Vector
from dcg_net.values.names import counted, listing

_DIGEST = np.dtype("S16")


class Numbering(NamedTuple):
    key: int
    """Of what all agents share."""
    indices: Indices
    variables: Indices
    """The position in x of each shared variable."""
    heads: np.ndarray
    """For each coupling row, whether this agent is its head."""
    sum_rows: Indices
    sum_slots: Indices
    sum_signs: Vector
    """The row and the slot of each partial sum, which is +1 for a child's and −1 for its own."""
    by_multipliers: bool
    has_sums: bool
    """Whether any agent has."""
    lone_names: list[str]
    lone_rows: list[str]
    """This agent's shared names, and names of coupling rows, that no other agent uses."""


class _Names(NamedTuple):
    """Each use of a name by any agent, in the order of the agents."""

    agent: Indices
    length: Indices
    start: Indices
    """The number of its first entry. Those of different names do not overlap."""
    is_lone: np.ndarray


def provisional(part: PartData, earlier: Numbering | None) -> Indices | None:
    """Return the indices to declare until the agents have numbered this part.

    None keeps the neighbors that an agent has, which is all that one with names can do. A new row
    must wait too: its number may be an old shared variable's, and so make neighbors of two agents
    that share nothing and may be unable to reach each other.
    """
    if part.shared or part.row_labels:
        return None
    return part.indices[np.isin(part.indices, earlier.indices)] if earlier else part.indices


def describe(part: PartData) -> bytes:
    """Return what the other agents need to know."""
    lengths = np.array([at.size for at in part.shared.values()], np.int64)
    # One position may have several names. Each entry points to the first for its position.
    _, firsts, which = np.unique(_positions(part), return_index=True, return_inverse=True)
    rows = part.row_labels
    named_rows = _digests(rows), np.array(list(rows.values()), np.int64)
    variables = _digests(part.shared), lengths, firsts[which]
    return codec.pack([part.indices, part.at_most, *named_rows, *variables])


def number(
    part: PartData, rank: int, names: list[str], described: list[bytes], key: int, convex: bool
) -> Numbering:
    """Only the agents of a `convex` problem can be asked for their answer to a price."""
    columns = zip(*map(codec.unpack, described), strict=True)
    held, at_most, row_digests, counts, digests, lengths, firsts = columns
    uses = _compare(list(part.row_labels), rank, names, row_digests, counts, "row")
    rows, is_lone_row = _number_rows(held, uses), uses.is_lone[uses.agent == rank]
    _check_senses(part, rank, rows, np.concatenate(at_most), names)
    uses = _compare(list(part.shared), rank, names, digests, lengths, "position")
    variables = _number_variables(uses, firsts)
    used = np.unique(np.column_stack(variables), axis=0)
    used = used[np.bincount(used[:, 1])[used[:, 1]] > 1]
    start = int(rows.number.max(initial=-1)) + 1
    shared = Entries(used[:, 0], start + np.unique(used[:, 1], return_inverse=True)[1])
    own = used[:, 0] == rank
    places = _places(part, variables.number[variables.agent == rank], used[own, 1])

    by_multipliers = convex and not shared.number.size
    parent, index = rows.agent, rows.number
    if not by_multipliers:
        parent, index = partial_sums(rows, shared, len(names))
    is_sum, is_mine = parent != rows.agent, rows.agent == rank
    numbers, sums = rows.number[is_mine], np.flatnonzero(is_sum & (is_mine | (parent == rank)))
    order = np.argsort(numbers)
    sum_rows = order[np.searchsorted(numbers, rows.number[sums], sorter=order)]
    is_extra = index[sums] != rows.number[sums]
    sum_slots = np.where(is_extra, order.size + places.size + np.cumsum(is_extra) - 1, sum_rows)
    return Numbering(
        key=key,
        indices=np.concatenate([numbers, shared.number[own], index[sums][is_extra]]),
        variables=places,
        heads=_are_heads(rows, is_sum, by_multipliers)[is_mine],
        sum_rows=sum_rows,
        sum_slots=sum_slots,
        sum_signs=np.where(is_mine[sums], -1.0, 1.0),
        by_multipliers=by_multipliers,
        has_sums=bool(is_sum.any()),
        lone_names=list(compress(part.shared, uses.is_lone[uses.agent == rank])),
        lone_rows=list(compress(part.row_labels, is_lone_row)) if len(names) > 1 else [],
    )


def digest_of(label: str) -> bytes:
    return hashlib.blake2b(label.encode(), digest_size=_DIGEST.itemsize).digest()


def remark_on_lone_names(agent: str, labels: list[str], kind: str = "shared name") -> None:
    """They may be misspelt."""
    if labels:
        Log(agent).warning("Only %s uses the %s %s.", agent, kind, listing(labels))


def _positions(part: PartData) -> Indices:
    return np.concatenate([np.zeros(0, np.int64), *part.shared.values()])


def _owners(pieces: tuple[Indices, ...]) -> Indices:
    return np.repeat(np.arange(len(pieces)), [piece.size for piece in pieces])


def _digests(labels: Iterable[str]) -> bytes:
    return b"".join(map(digest_of, labels))


def _compare(
    labels: list[str],
    rank: int,
    names: list[str],
    digests: tuple[bytes, ...],
    lengths: tuple[Indices, ...],
    noun: str,
) -> _Names:
    """Find the uses of one name, which must all have one length. `labels` are this agent's."""
    agent, length = _owners(lengths), np.concatenate(lengths)
    everyone = np.frombuffer(b"".join(digests), _DIGEST)
    _, first, name, users = np.unique(everyone, True, True, True)
    mine = np.flatnonzero(agent == rank)
    disputed = np.isin(name[mine], name[length != length[first[name]]])
    for label, k in zip(compress(labels, disputed), mine[disputed], strict=True):
        other = np.flatnonzero((name == name[k]) & (length != length[k]))[0]
        one, two = (f"{counted(length[j], noun)} at {names[agent[j]]}" for j in sorted([k, other]))
        kind = "coupling" if noun == "row" else "shared name"
        raise InputError(f"the {kind} {label} has {one}, but {two}. Give it one length.")
    longest = np.zeros(first.size, np.int64)  # a dispute is for the name's own users to report
    np.maximum.at(longest, name, length)
    return _Names(agent, length, (np.cumsum(longest) - longest)[name], users[name] == 1)


def _number_rows(held: tuple[Indices, ...], uses: _Names) -> Entries:
    """Rows with names come after those with numbers. An agent has only one kind."""
    agent, numbers = _owners(held), np.concatenate(held)
    is_named = np.isin(agent, uses.agent)
    starts = uses.start + numbers[~is_named].max(initial=-1) + 1
    numbers[is_named] = spread(starts, starts + uses.length)
    return Entries(agent, numbers)


def _check_senses(
    part: PartData, rank: int, rows: Entries, at_most: np.ndarray, names: list[str]
) -> None:
    """A dispute is for the row's own holders to report, who know what it is called."""
    disputed = np.intersect1d(rows.number[at_most], rows.number[~at_most])
    own = rows.number[rows.agent == rank]
    for row in np.flatnonzero(np.isin(own, disputed))[:1]:
        here = rows.number == own[row]
        less, equal = ([names[k] for k in rows.agent[here & side]] for side in (at_most, ~at_most))
        senses = f"is ≤ at {listing(less)}, but = at {listing(equal)}"
        if not part.row_labels:
            raise InputError(
                f"coupling row {own[row]} {senses}. Give at_most alike to all that hold it."
            )
        label = np.repeat(list(part.row_labels), list(part.row_labels.values()))[row]
        raise InputError(f"the coupling {label} {senses}. Give it one sense.")


def _are_heads(rows: Entries, is_sum: np.ndarray, by_multipliers: bool) -> np.ndarray:
    """Each row has one holder that takes its slack: the root of its sums, or else the first."""
    if not by_multipliers:
        return ~is_sum
    return np.isin(np.arange(rows.number.size), np.unique(rows.number, return_index=True)[1])


def _number_variables(uses: _Names, firsts: tuple[Indices, ...]) -> Entries:
    """Entries get one number if a name or a position ties them together."""
    entry, holder = spread(uses.start, uses.start + uses.length), np.repeat(uses.agent, uses.length)
    twin = entry[np.concatenate(firsts) + np.searchsorted(holder, holder)]
    size = int(entry.max(initial=-1)) + 1
    ties = sparse.coo_array((np.ones(entry.size), (entry, twin)), (size, size))
    joined = csgraph.connected_components(ties, directed=False)[1] if entry.size else entry
    return Entries(holder, joined[entry].astype(np.int64))


def _places(part: PartData, numbers: Indices, wanted: Indices) -> Indices:
    """The position in x of each `wanted` number, given the `numbers` of this agent's entries."""
    pairs = np.unique(np.column_stack([numbers, _positions(part)]), axis=0)
    if (twice := np.flatnonzero(np.diff(pairs[:, 0]) == 0)).size:
        one, other = pairs[twice[0] : twice[0] + 2, 1]
        raise InputError(
            f"the shared names make x[{one}] and x[{other}] one variable. Use one position for it."
        )
    return np.asarray(pairs[np.searchsorted(pairs[:, 0], wanted), 1])
