"""A state machine whose transitions all stand in one table."""

from collections.abc import Mapping
from enum import Enum
from typing import Generic, TypeVar

State = TypeVar("State", bound=Enum)
Trigger = TypeVar("Trigger", bound=Enum)


class Machine(Generic[State, Trigger]):
    def __init__(self, table: Mapping[State, Mapping[Trigger, State]], state: State) -> None:
        self._table, self.state = table, state

    def takes(self, trigger: Trigger) -> bool:
        """Make the transition if the table has one, and say whether it did."""
        following = self._table[self.state].get(trigger)
        if following is not None:
            self.state = following
        return following is not None

    def must_take(self, trigger: Trigger) -> None:
        if not self.takes(trigger):
            raise AssertionError(f"{trigger!r} has no place in {self.state!r}")
