"""Which of an agent's entries its neighbors hold too, and adding vectors up over them.

Floating-point addition is not associative, so every holder of an entry adds the same terms in the
same order, by agent's name. All then get the same bits, and copies never drift apart.

A *wide* entry has too many holders for that. It is added up along a tree among them, and the root's
total is handed down as it is.
"""

from bisect import bisect
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from dcg_net.values.arrays import Indices, Vector

SHORT = 2048
"""Up to this length a NumPy call costs more than the arithmetic in it."""


class HolderTree(NamedTuple):
    """One agent's place in the tree among the holders of some wide indices.

    Neighbors are numbered in the order of their names.
    """

    entries: Indices
    """The indices, ascending. In an `Overlap`, their positions in this agent's vectors."""
    holders: int
    parent: int | None
    children: list[int]
    in_spanning_tree: bool
    """Whether the spanning tree connects these holders, so that this tree is a part of it."""


class Overlap:
    """The paper's Nᵢ (less i itself), Iᵢⱼ and Λᵢ.

    `positions[name]` says where in this agent's vectors the entries shared with that neighbor
    are, in the order of their global indices. Of the holders of a wide index, only some are
    neighbors. All holders list their `trees` in the same order.
    """

    def __init__(
        self,
        name: str,
        length: int,
        positions: Mapping[str, Indices],
        trees: Sequence[HolderTree] = (),
    ) -> None:
        self.name = name
        self.length = length
        self.neighbors = sorted(positions)
        self.positions = [positions[neighbor] for neighbor in self.neighbors]
        self.trees = trees
        self.is_wide = np.zeros(length, bool)
        for tree in trees:
            self.is_wide[tree.entries] = True
        self._direct = [where[~self.is_wide[where]] for where in self.positions]
        self.direct = {k: where for k, where in enumerate(self._direct) if where.size}
        """By neighbor: the positions that are not wide, whose terms go straight to that one."""
        self.above = _by_neighbor((t.parent, t.entries) for t in trees if t.parent is not None)
        self.below = _by_neighbor((child, t.entries) for t in trees for child in t.children)
        """By neighbor: the wide positions for which it is the parent, and a child."""
        outgoing = np.concatenate([np.empty(0, np.int64), *self._direct])
        self.outgoing = selection(outgoing)
        self.multiplicity: Vector = np.bincount(outgoing, minlength=length).astype(float) + 1
        for tree in trees:
            self.multiplicity[tree.entries] = tree.holders
        self.shared = np.flatnonzero(self.multiplicity > 1)
        ends = accumulate((8 * p.size for p in self._direct), initial=0)
        self.cuts = [slice(*pair) for pair in pairwise(ends)]
        """Each neighbor's piece of the bytes of v[outgoing]."""
        self.place = bisect(self.neighbors, name)
        """Where this agent's own term, v[own], comes among the neighbors'."""
        whole = length <= SHORT or self.shared.size == length
        self.own = slice(None) if whole else selection(self.shared)
        self.own_bytes = 8 * (length if whole else self.shared.size)
        self._stacks = {1: self}

    def adder(self, gaps: Sequence[int]) -> Callable[[Vector, bytes], None]:
        """A function that adds all holders' terms, joined in order, up into v.

        Before each neighbor's piece it passes over that neighbor's entry of `gaps`, in bytes.
        A wide entry has only this agent's term.
        """
        own, summed = self.own, np.arange(self.length)[self.own]
        terms = [
            np.append(np.full(gap // 8, summed.size), np.searchsorted(summed, where))
            for gap, where in zip(gaps, self._direct, strict=True)
        ]
        terms.insert(self.place, np.arange(summed.size))
        bins, useful = np.concatenate(terms), slice(summed.size)  # the gaps go to one more bin
        bincount, frombuffer = np.bincount, np.frombuffer

        def add(v: Vector, joined: bytes) -> None:
            v[own] = bincount(bins, frombuffer(joined))[useful]

        return add

    def stacked(self, count: int) -> "Overlap":
        """The overlap of `count` vectors laid end to end, so that they share one exchange."""
        if count not in self._stacks:
            offsets = np.arange(count)[:, None] * self.length
            positions = zip(self.neighbors, self.positions, strict=True)
            self._stacks[count] = Overlap(
                self.name,
                count * self.length,
                {name: (offsets + where).ravel() for name, where in positions},
                [tree._replace(entries=(offsets + tree.entries).ravel()) for tree in self.trees],
            )
        return self._stacks[count]


def _by_neighbor(parts: Iterable[tuple[int, Indices]]) -> dict[int, Indices]:
    lists: dict[int, list[Indices]] = {}
    for k, where in parts:
        lists.setdefault(k, []).append(where)
    return {k: np.concatenate(lists[k]) for k in sorted(lists)}


def selection(positions: Indices) -> Indices | slice:
    """`positions` as a slice if they are one, which picks entries out several times faster."""
    if positions.size and (np.diff(positions) == 1).all():
        return slice(int(positions[0]), int(positions[-1]) + 1)
    return positions


def to_runs(indices: Indices) -> bytes:
    """An index set as ascending [start, stop) pairs of little-endian uint32."""
    if not indices.size:
        return b""
    ordered = np.sort(indices)
    ends = np.flatnonzero(np.diff(ordered) > 1)
    starts, stops = ordered[np.append(0, ends + 1)], ordered[np.append(ends, -1)] + 1
    return np.column_stack([starts, stops]).astype("<u4").tobytes()


def read_runs(runs: bytes) -> tuple[Indices, Indices]:
    """The starts and the stops in `runs`."""
    bounds = np.frombuffer(runs, "<u4").astype(np.int64)
    return bounds[0::2], bounds[1::2]


def spread(starts: Indices, stops: Indices) -> Indices:
    """All of range(start, stop), for each pair in turn."""
    lengths = stops - starts
    return np.arange(lengths.sum()) + np.repeat(stops - np.cumsum(lengths), lengths)


def find_overlap(
    name: str,
    indices: Indices,
    others: Sequence[tuple[str, bytes]],
    trees: Sequence[HolderTree] = (),
) -> Overlap:
    """The overlap of `indices` with the neighbors' index sets, given as (name, runs)."""
    order = np.argsort(indices)
    ordered = indices[order]
    positions = {}
    for other, runs in others:
        starts, stops = read_runs(runs)
        common = spread(np.searchsorted(ordered, starts), np.searchsorted(ordered, stops))
        if common.size:
            positions[other] = order[common]
    trees = [tree._replace(entries=order[np.searchsorted(ordered, tree.entries)]) for tree in trees]
    return Overlap(name, indices.size, positions, trees)
