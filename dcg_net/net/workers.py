"""Threads for long local steps, so that the event loop goes on answering peers.

Each lane is one lasting thread. So a factorization that has outlived its job holds up no product, a
user's operator is never called twice at once, and a sparse factor is freed where it was made.
"""

import asyncio
import queue
from collections.abc import Callable
from concurrent.futures import Executor, Future
from typing import Any, TypeVar

import numpy as np

from dcg_net.net.threads import start_thread
from dcg_net.solvers.collective import Lane, StepName
from dcg_net.solvers.preconditioners import superlu
from dcg_net.solvers.stopwatch import Stopwatch

T = TypeVar("T")

_COMPILED: tuple[Lane, ...] = ("set-up", "arithmetic")

_computing: set[Future[Any]] = set()
"""The steps of the whole process that run compiled code just now."""


class Workers:
    """One agent's lanes."""

    def __init__(self) -> None:
        self.stopwatch = Stopwatch()
        self._threads: dict[Lane, _Thread] = {}
        self._named: dict[Lane, dict[StepName, asyncio.Future[Any]]] = {}

    def run(
        self, step: Callable[[], T], lane: Lane, name: StepName | None = None
    ) -> asyncio.Future[T]:
        """Start `step`, or find the one that was started under `name`.

        A lane remembers only its latest series of named steps, and drops the others.
        """
        if name is None:
            return self._start(step, lane)
        series = self._named.setdefault(lane, {})
        for old in list(series):
            if old.series != name.series or (old.number == name.number and old != name):
                series.pop(old).cancel()
        known = series.get(name)
        if known is None or (known.done() and known.exception()):
            series[name] = self._start(step, lane)
            series[name].add_done_callback(lambda done: done.cancelled() or done.exception())
        return series[name]

    def close(self) -> None:
        """The threads end once their present steps have."""
        for series in self._named.values():
            for future in series.values():
                future.cancel()
        self._named.clear()
        for thread in self._threads.values():
            thread.shutdown()
        self._threads.clear()

    def _start(self, step: Callable[[], T], lane: Lane) -> asyncio.Future[T]:
        if lane not in self._threads:
            self._threads[lane] = _Thread(lane)
        return asyncio.get_running_loop().run_in_executor(self._threads[lane], step)


class _Thread(Executor):
    """One lane's thread. Unlike a pool's, it does not hold up the exit for a user's operator."""

    def __init__(self, lane: Lane) -> None:
        self._lane = lane
        self._steps: queue.SimpleQueue[tuple[Future[Any], Callable[[], Any]] | None] | None = None
        self._is_busy = self._is_abandoned = False

    def submit(self, fn: Callable[..., T], /, *args: Any, **kwargs: Any) -> Future[T]:
        if self._steps is None:
            self._steps = queue.SimpleQueue()
            start_thread(self._lane, self._work, self._abandon)
        future: Future[T] = Future()
        self._steps.put((future, fn))
        return future

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        if self._steps:
            self._steps.put(None)

    def _abandon(self) -> bool:
        """Begin no more steps. Says whether the present one, if any, is sure to end."""
        self._is_abandoned = True
        self.shutdown()
        return self._lane in _COMPILED or not self._is_busy

    def _work(self) -> None:
        assert self._steps is not None
        with np.errstate(all="ignore"):
            while order := self._steps.get():
                self._take(*order)
                del order  # its arrays must not wait here for the next one
        superlu.free_unused()

    def _take(self, future: Future[Any], step: Callable[[], Any]) -> None:
        if not future.set_running_or_notify_cancel():
            return
        if self._lane in _COMPILED:
            _computing.add(future)
            future.add_done_callback(_computing.discard)
        try:
            future.set_result(self._perform(step))
        except Exception as error:
            future.set_exception(error)
        except BaseException as error:  # an operator that calls exit must not end the lane
            future.set_exception(RuntimeError(repr(error)))

    def _perform(self, step: Callable[[], Any]) -> Any:
        self._is_busy = True
        try:
            if self._is_abandoned:
                raise RuntimeError("the process is ending")
            return step()
        finally:
            self._is_busy = False


def is_computing() -> bool:
    """Whether leaving the interpreter now would have to wait for a step."""
    return bool(_computing)
