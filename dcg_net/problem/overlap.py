"""Which of an agent's entries its neighbors hold too, and adding vectors up over them.

Floating-point addition is not associative, so every holder of an entry adds the same terms in the
same order, by agent's name. All then get the same bits, and copies never drift apart.
"""

from bisect import bisect
from collections.abc import Mapping, Sequence
from itertools import accumulate, pairwise

import numpy as np

from dcg_net.problem.arrays import Indices, Vector

SHORT = 2048
"""Up to this length a NumPy call costs more than the arithmetic in it."""


class Overlap:
    """The paper's Nᵢ (less i itself), Iᵢⱼ and Λᵢ.

    `positions[name]` says where in this agent's vectors the entries shared with that neighbor
    are, in the order of their global indices.
    """

    def __init__(self, name: str, length: int, positions: Mapping[str, Indices]) -> None:
        self.name = name
        self.length = length
        self.neighbors = sorted(positions)
        self.positions = [positions[neighbor] for neighbor in self.neighbors]
        self._outgoing = np.concatenate([np.empty(0, np.int64), *self.positions])
        self.multiplicity = np.bincount(self._outgoing, minlength=length) + 1.0
        self.shared = np.flatnonzero(self.multiplicity > 1)
        self.piece_bytes = [8 * p.size for p in self.positions]
        self._cuts = [slice(*ends) for ends in pairwise(accumulate(self.piece_bytes, initial=0))]
        self._place = bisect(self.neighbors, name)
        self._whole = length <= SHORT or self.shared.size == length
        own = np.arange(length) if self._whole else self.shared
        terms = [*self.positions[: self._place], own, *self.positions[self._place :]]
        self._bins = np.searchsorted(own, np.concatenate(terms))
        self._stacks: dict[int, Overlap] = {}

    def pieces(self, v: Vector) -> list[bytes]:
        """What each neighbor needs of `v`, as little-endian float64."""
        raw = v[self._outgoing].tobytes()
        return [raw[cut] for cut in self._cuts]

    def add(self, v: Vector, pieces: list[bytes]) -> None:
        """Add the neighbors' `pieces` to `v` in place. The list is used up."""
        if self._whole:
            pieces.insert(self._place, v.tobytes())
            v[:] = np.bincount(self._bins, np.frombuffer(b"".join(pieces)))
        else:
            pieces.insert(self._place, v[self.shared].tobytes())
            v[self.shared] = np.bincount(self._bins, np.frombuffer(b"".join(pieces)))

    def stacked(self, count: int) -> "Overlap":
        """The overlap of `count` vectors laid end to end, so that they share one exchange."""
        if count not in self._stacks:
            offsets = np.arange(count)[:, None] * self.length
            positions = zip(self.neighbors, self.positions, strict=True)
            self._stacks[count] = Overlap(
                self.name, count * self.length, {n: (offsets + p).ravel() for n, p in positions}
            )
        return self._stacks[count]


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


def find_overlap(name: str, indices: Indices, others: Sequence[tuple[str, bytes]]) -> Overlap:
    """The overlap of `indices` with other agents' index sets, given as (name, runs)."""
    order = np.argsort(indices)
    ordered = indices[order]
    positions = {}
    for other, runs in others:
        starts, stops = read_runs(runs)
        common = spread(np.searchsorted(ordered, starts), np.searchsorted(ordered, stops))
        if common.size:
            positions[other] = order[common]
    return Overlap(name, indices.size, positions)
