"""The seam between the numerical methods and the network."""

from collections.abc import Awaitable, Callable, Coroutine, Sequence
from enum import IntEnum
from typing import Any, Literal, NamedTuple, Protocol, TypeAlias, TypeVar, TypeVarTuple

from dcg_net.problem.overlap import Overlap
from dcg_net.solvers.stopwatch import Stopwatch
from dcg_net.values.arrays import Indices, Vector

T = TypeVar("T")
Records = TypeVarTuple("Records")

Lane: TypeAlias = Literal["arithmetic", "set-up", "operator", "files"]
"""The kinds of long local step. Those of one kind run in turn."""


class StepName(NamedTuple):
    series: int
    number: int
    version: int = 0
    """A new one replaces the old."""


Parcels: TypeAlias = dict[int, bytes]
"""By the number of the neighbor that each goes to or comes from, ascending."""

FoldStep: TypeAlias = Callable[[Parcels], Awaitable[Parcels]]


class Tree(NamedTuple):
    """The spanning tree around one agent. Neighbors are numbered in the order of their names."""

    parent: int | None
    children: list[int]
    disconnected: Indices
    """This agent's indices whose holders the tree does not connect."""
    relay: int
    """How many indices cross the link to the parent, beyond those that its two ends share."""
    crossing: Callable[[int], Indices]
    """The indices that are held on both sides of the link to the parent or a child, ascending."""


class RiderStatus(IntEnum):
    NONE = 0
    NOT_DEFINITE = 1
    DECLINED = 2


class Rider(Protocol):
    """Work that goes up and down the tree on the frames of a reduction, if all agents bring it."""

    trouble: RiderStatus

    async def prepare(self) -> None:
        """Before the children are waited for."""

    async def up(self, below: list[Any]) -> Any:
        """From the children's cargo to the parent's. It is skipped after any trouble."""

    async def down(self, above: Any) -> list[Any]:
        """From the parent's cargo, or None at a root, to the children's."""

    def end(self, trouble: RiderStatus) -> None:
        """With the worst trouble in the whole swarm."""


class Collective(Protocol):
    """Rounds of communication, which all agents make in the same order.

    A group is a connected part of the neighbor graph, and an independent problem (the paper's
    Remark 2). Every agent concerned gets the same bits from a sum.
    """

    overlap: Overlap
    names: list[str]
    """Of the whole swarm, sorted."""
    tree: Tree
    groups: int
    is_root: bool
    """True for one agent in each group."""
    stopwatch: Stopwatch

    def exchange(self, v: Vector) -> Awaitable[object]:
        """Add `v` up in place over the holders of its entries; each row, if 2-D."""

    def exchange_max(self, v: Vector) -> Awaitable[object]:
        """Like `exchange`, but take the greatest. A NaN at any holder gives NaN, and −0 is 0."""

    def sum(self, scalars: Sequence[float]) -> Awaitable[Sequence[float]]:
        """Add `scalars` up over the group."""

    def exchange_and_sum(self, v: Vector, scalars: Sequence[float]) -> Awaitable[Sequence[float]]:
        """`exchange` and `sum` in one round."""

    def swap(self, parcels: Parcels) -> Awaitable[Parcels]:
        """Hand a parcel to each neighbor in `overlap.direct`, and get one from each."""

    def fold(self, up: FoldStep, down: FoldStep) -> Awaitable[object]:
        """Sweep the trees of the wide indices, which completes a `swap`.

        `up` turns the parcels from `overlap.below` into those for `overlap.above`, and `down` turns
        the answers into those for `overlap.below`. An agent with no wide index calls neither.
        """

    def gather(self, row: bytes) -> Awaitable[list[bytes]]:
        """Get every agent's `row`, from all groups, in the order of `names`."""

    def reduce(
        self, *records: *Records, rider: Rider | None = None, whole: bool = True
    ) -> Awaitable[tuple[*Records]]:
        """Combine records with named fields (see `reduction`) in one sweep of the tree.

        That goes over the `whole` swarm, or else over the group.
        """

    def repeat(self, rounds: Coroutine[Any, Any, T]) -> Awaitable[T]:
        """Await a long run of `rounds`, which then resumes without going through its callers."""

    def offload(
        self, step: Callable[[], T], lane: Lane = "arithmetic", name: StepName | None = None
    ) -> Awaitable[T]:
        """Run a long local step so that the agent keeps answering its peers meanwhile.

        One with a `name` runs on if its attempt is cut short, and is not run a second time.
        """
