"""Which unknowns of Newton's system an agent has, and which of them it shares."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dcg_net.values.arrays import Indices, Vector


class Links(NamedTuple):
    """Which entries of a vector are held by other agents too, and in which slots."""

    entries: Indices
    slots: Indices


@dataclass(frozen=True)
class Layout:
    """The unknowns are *nodes*: variables, and rows, each of which stands for its multiplier."""

    is_row: np.ndarray
    weights: Vector
    """One over the number of a node's holders, so that a global sum counts each node once."""
    links: Links
    indices: Indices
    """The swarm's number for each slot."""
    idle_slots: Indices
    """Slots that no node at any agent is linked through."""
    links_rows: bool
    """Whether the linked nodes are rows. Otherwise they are variables, at every agent."""

    @cached_property
    def size(self) -> int:
        return self.is_row.size

    @cached_property
    def signs(self) -> Vector:
        """Irregular ones, on which all holders of a node agree."""
        numbers = np.arange(self.size)
        numbers[self.links.entries] = self.indices[self.links.slots]
        return irregular_signs(numbers)

    def with_variables(self, count: int) -> "Layout":
        """Append so many private variables."""
        is_row = np.append(self.is_row, np.zeros(count, bool))
        return replace(self, is_row=is_row, weights=np.append(self.weights, np.ones(count)))

    def without_rows(self) -> "Layout":
        """Return the layout of a positive definite system on the same nodes."""
        return replace(self, is_row=np.zeros(self.size, bool), links_rows=False)


def irregular_signs(numbers: Indices) -> Vector:
    """From the top bit of a multiplicative hash (Knuth), applied to their squares."""
    mixed = (numbers.astype(np.uint64) + np.uint64(1)) ** 2 * np.uint64(0x9E3779B97F4A7C15)
    return 1.0 - 2.0 * (mixed >> np.uint64(63))
