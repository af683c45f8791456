"""A multifrontal Cholesky factorization, with the spanning tree as its elimination tree.

An agent adds its children's Schur complements to its own block, eliminates what it can, and sends
its parent one dense matrix. A right-hand side goes up the tree in the same way, and the solution
comes down. That is one *pass*, and it rides on a reduction: the first also factors, where a matrix
has changed.

Every complement has a key, a digest of all that went into it. So when one agent's S changes, only
the agents between it and the root factor again, and only their complements are sent.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dcg_net.solvers.collective import Collective, RiderStatus, StepName, T
from dcg_net.solvers.digests import key_of
from dcg_net.solvers.elimination.fronts import Fronts
from dcg_net.solvers.elimination.partial import Partial, eliminate
from dcg_net.solvers.preconditioners.factor import NotDefinite, diagonal_shift
from dcg_net.solvers.preconditioners.parcels import part
from dcg_net.solvers.system import LONG_STEP
from dcg_net.values.arrays import Matrix, Vector, as_dense

SHIFTS = (1e-13, 1e-10, 1e-6)
"""Multiples of the assembled diagonal that make a singular S definite, in the order tried.

With 0 or 1e-15 the factorization of a singular S fails, and 1e-10 costs 2 to 5 iterations.
"""


class Entries(NamedTuple):
    """What is to be factored."""

    S: Matrix
    key: int
    magnitude: float
    """Stands in for a zero on the diagonal."""
    exponent: int
    shift: float


@dataclass(frozen=True)
class _Stage:
    """An elimination, and what it leaves: a Schur complement, and under it S's own diagonal."""

    key: int
    factor: Partial | None
    rest: Matrix


class Elimination:
    """One agent's factors, kept from solve to solve."""

    def __init__(self, fronts: Fronts) -> None:
        self.fronts = fronts
        self.own: _Stage | None = None
        self.front: _Stage | None = None
        self.children: dict[int, tuple[int, bytes]] = {}
        """The latest complement from each, with its key."""
        self.parent_has = 0

    async def prepare(self, net: Collective, entries: Entries) -> None:
        """Eliminate the private indices, which waits for no other agent."""
        key = key_of(self.fronts.key, *entries[1:])
        if self.own is None or self.own.key != key:
            self.own = self.front = None
            step = partial(_own_stage, self.fronts, entries, key)
            self.own = await self.factoring(net, step, StepName(key, 1))

    def may_be_singular(self, unknowns: int) -> bool:
        """A null vector leaves a pivot that is the shift alone, added up over all its entries."""
        factors = (stage.factor for stage in (self.own, self.front) if stage and stage.factor)
        return any(factor.weakest < 30 * unknowns for factor in factors)

    async def factoring(self, net: Collective, step: Callable[[], T], name: StepName) -> T:
        return step() if self.fronts.is_small else await net.offload(step, "set-up", name)


class Pass:
    """Solves for a right-hand side of which `b` is this agent's term. The answer is `x`.

    Several right-hand sides are the columns of `b`.
    """

    def __init__(self, net: Collective, tree: Elimination, entries: Entries, b: Vector) -> None:
        self.tree, self.entries = tree, entries
        self.trouble = RiderStatus.NONE
        self.x = np.zeros(b.shape)
        self._net, self._b = net, b
        self._kind = [tree.fronts.relayed, entries.exponent, entries.shift, *b.shape[1:]]
        self._kept: tuple[Vector | None, Vector]

    async def alone(self, whole: bool = True) -> RiderStatus:
        """Make the pass in a round of its own, with the `whole` swarm or else with the group."""
        await self._net.reduce(rider=self, whole=whole)
        return self.trouble

    async def prepare(self) -> None:
        try:
            await self.tree.prepare(self._net, self.entries)
        except NotDefinite:
            self.trouble = RiderStatus.NOT_DEFINITE
        else:
            self.trouble = RiderStatus.NONE

    async def up(self, below: list[Any]) -> Any:
        tree = self.tree
        for k, (kind, key, complement, _) in enumerate(below):
            if kind == self._kind and complement is not None:
                tree.children[k] = key, complement
            if kind != self._kind or tree.children.get(k, (0,))[0] != key:
                self.trouble = RiderStatus.DECLINED
                return None
        own, keys = tree.own, [cargo[1] for cargo in below]
        assert own is not None
        key = key_of(own.key, *keys)
        if tree.front is None or tree.front.key != key:
            tree.front, complements = None, [tree.children[k][1] for k in range(len(below))]
            step = partial(_front_stage, tree.fronts, self.entries, own, complements, key)
            try:
                tree.front = await tree.factoring(self._net, step, StepName(own.key, 2, key))
            except NotDefinite:
                self.trouble = RiderStatus.NOT_DEFINITE
                return None
        step_up = partial(_forward, tree.fronts, own, tree.front, self._b, [c[3] for c in below])
        self._kept, b = await self._net.offload(step_up) if self._is_slow else step_up()
        complement = None
        if tree.parent_has != key:
            tree.parent_has, complement = 0, tree.front.rest.tobytes()
        return [self._kind, key, complement, b]

    async def down(self, above: Any) -> list[Any]:
        tree = self.tree
        step = partial(_backward, tree.fronts, tree.own, tree.front, self._kept, above or b"")
        self.x, below = await self._net.offload(step) if self._is_slow else step()
        return below

    def end(self, trouble: RiderStatus) -> None:
        self.trouble, front = trouble, self.tree.front
        self.tree.parent_has = front.key if front and not trouble else 0

    @property
    def _is_slow(self) -> bool:
        if self.tree.fronts.is_small:
            return False
        stages = self.tree.own, self.tree.front
        return sum(s.factor.entries for s in stages if s and s.factor) > LONG_STEP


def _own_stage(fronts: Fronts, entries: Entries, key: int) -> _Stage:
    S, own, private = entries.S, fronts.own, fronts.private
    rest, diagonal, factor = np.empty((own.size + 1, own.size)), S.diagonal(), None
    rest[:-1], rest[-1] = as_dense(S if own.size == diagonal.size else part(S, own)), diagonal[own]
    if private.size:
        shift = diagonal_shift(diagonal[private], entries.shift, entries.magnitude)
        factor, W = eliminate(part(S, private), shift, S[own][:, private])
        rest[:-1] -= W
    return _Stage(key, factor, rest)


def _front_stage(
    fronts: Fronts, entries: Entries, own: _Stage, complements: list[bytes], key: int
) -> _Stage:
    n, k = fronts.size, fronts.pivots
    F = np.zeros((n + 1, n))
    terms = [own.rest, *map(np.frombuffer, complements)]
    for (rows, columns), term in zip(fronts.squares, terms, strict=True):
        F[rows, columns] += term.reshape(rows.size, columns.size)
    shift = diagonal_shift(F[n, :k], entries.shift, entries.magnitude)
    factor, W = eliminate(F[:k, :k], shift, F[k:n, :k])
    rest = F[k:, k:].copy()
    rest[:-1] -= W
    return _Stage(key, factor, rest)


def _forward(
    fronts: Fronts, own: _Stage, front: Any, b: Vector, below: list[bytes]
) -> tuple[tuple[Vector | None, Vector], bytes]:
    total, private, ours = np.zeros((fronts.size, *b.shape[1:])), None, b[fronts.own]
    if own.factor:
        private, taken = own.factor.forward(b[fronts.private])
        ours -= taken
    total[fronts.own_places] = ours
    for places, term in zip(fronts.child_places, below, strict=True):
        total[places] += np.frombuffer(term).reshape(-1, *b.shape[1:])
    kept, taken = front.factor.forward(total[: fronts.pivots])
    return (private, kept), (total[fronts.pivots :] - taken).tobytes()


def _backward(
    fronts: Fronts, own: Any, front: Any, kept: tuple[Vector | None, Vector], above: bytes
) -> tuple[Vector, list[bytes]]:
    """Each entry is computed once and handed down, so all its holders get the same bits."""
    columns = kept[1].shape[1:]
    x, z = np.zeros((fronts.overlap.length, *columns)), np.frombuffer(above).reshape(-1, *columns)
    whole = np.concatenate([front.factor.backward(kept[1], z), z])
    x[fronts.own] = ours = whole[fronts.own_places]
    if own.factor:
        x[fronts.private] = own.factor.backward(kept[0], ours)
    return x, [whole[places].tobytes() for places in fronts.child_places]
