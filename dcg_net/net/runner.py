"""Runs a solver's coroutine straight from the socket's callback.

An asyncio task would cost a future and a turn of the event loop for each frame. Here a coroutine
that lacks a frame yields the link, and is resumed in the very call that delivers one. It can also
be aborted on the spot, so no step of an old epoch ever runs in a new one.
"""

import asyncio
import contextvars
import types
from collections.abc import Callable, Coroutine, Generator
from typing import Any, Generic, TypeVar

import numpy as np

from dcg_net.net.link import Link
from dcg_net.solvers.stopwatch import Stopwatch

T = TypeVar("T")


@types.coroutine
def frame_on(link: Link) -> Generator[Link, bytes, bytes]:
    return (yield link)


@types.coroutine
def outcome_of(future: asyncio.Future[T]) -> Generator[asyncio.Future[T], None, T]:
    """Wait for `future`. Unlike a plain `await`, an aborted attempt does not cancel it."""
    if not future.done():
        yield future
    return future.result()


def quiet_context() -> contextvars.Context:
    """Copy the present context with NumPy's warnings off. Solvers report overflow themselves."""
    context = contextvars.copy_context()
    context.run(np.seterr, all="ignore")
    return context


class Runner(Generic[T]):
    """Drives a coroutine, which may await `frame_on`, `outcome_of` and `asyncio.sleep(0)`."""

    def __init__(
        self,
        coroutine: Coroutine[Any, Any, T],
        on_result: Callable[[T], None],
        on_error: Callable[[Exception], None],
        context: contextvars.Context,
        stopwatch: Stopwatch,
    ) -> None:
        self._coroutine, self._on_result, self._on_error = coroutine, on_result, on_error
        self._live = True
        self._context, self._stopwatch = context, stopwatch

    def step(self, frame: bytes | None = None) -> None:
        if not self._live:
            return
        self._stopwatch.start()
        try:
            awaited = self._context.run(self._coroutine.send, frame)
        except StopIteration as end:
            self._live = False
            self._on_result(end.value)
        except Exception as error:
            self._live = False
            self._on_error(error)
        else:
            if type(awaited) is Link:
                awaited.waiter = self.step
            elif awaited is None:
                asyncio.get_running_loop().call_soon(self.step)
            else:
                awaited.add_done_callback(self._resume)
        finally:
            self._stopwatch.stop()

    def abort(self) -> None:
        self._live = False
        self._coroutine.close()

    def _resume(self, future: asyncio.Future[Any]) -> None:
        if not future.cancelled():
            future.exception()  # after an abort, nobody else collects it
        self.step()
