"""Gathering over separate groups, which share no index and so no tree."""

import asyncio
from collections.abc import Iterator

from dcg_net.net.messages import GroupRows


class GroupBoard:
    """The rows that the groups' roots have flooded in the current epoch."""

    def __init__(self) -> None:
        self._rows: dict[int, dict[int, GroupRows]] = {}
        self._waiter: tuple[int, int, asyncio.Future[list[bytes]]] | None = None

    def __iter__(self) -> Iterator[GroupRows]:
        return (rows for gather in self._rows.values() for rows in gather.values())

    def add(self, rows: GroupRows) -> None:
        self._rows.setdefault(rows.number, {})[rows.group] = rows
        # No group gets more than one gather ahead of another.
        while len(self._rows) > 2:
            del self._rows[min(self._rows)]
        self._wake()

    def wait(self, number: int, groups: int) -> asyncio.Future[list[bytes]]:
        future: asyncio.Future[list[bytes]] = asyncio.get_running_loop().create_future()
        self._waiter = number, groups, future
        self._wake()
        return future

    def _wake(self) -> None:
        if self._waiter:
            number, groups, future = self._waiter
            if len(gather := self._rows.get(number, {})) == groups:
                self._waiter = None
                future.set_result([rows.rows for rows in gather.values()])
