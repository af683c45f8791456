"""How long an agent has spent computing, as opposed to waiting for its peers."""

from time import perf_counter


class Stopwatch:
    """Runs while at least one `start` lacks its `stop`."""

    def __init__(self) -> None:
        self._seconds = self._since = 0.0
        self._depth = 0

    @property
    def seconds(self) -> float:
        return self._seconds + (perf_counter() - self._since if self._depth else 0.0)

    def start(self) -> None:
        if not self._depth:
            self._since = perf_counter()
        self._depth += 1

    def stop(self) -> None:
        self._depth -= 1
        if not self._depth:
            self._seconds += perf_counter() - self._since
