"""Calls for an owner that does not use asyncio.

They run on an event loop of their own. The owner's thread may already have one, as a notebook's
does, and on the agent's own loop a long step, such as compiling a model, would stop the heartbeats.
"""

import asyncio
import concurrent.futures
import contextlib
import threading
from collections.abc import Coroutine
from typing import Any, TypeVar

from dcg_net.errors import InputError, SwarmError
from dcg_net.net.loop import new_loop
from dcg_net.net.threads import start_thread

T = TypeVar("T")

WAKE_UP = 0.1
"""Seconds between two looks for Ctrl-C, which on Windows and in notebooks does not end a wait."""


class CallThread:
    """A thread that runs coroutines for callers that block. It starts on first use."""

    def __init__(self, name: str) -> None:
        self._name, self._lock = name, threading.Lock()
        self._loop: asyncio.AbstractEventLoop | None = None

    def run(self, call: Coroutine[Any, Any, T]) -> T:
        """Return the call's result. Ctrl-C cancels it, and a second one does not wait for that."""
        answer: concurrent.futures.Future[T] = concurrent.futures.Future()
        tasks: list[asyncio.Task[None]] = []

        def begin() -> None:
            tasks.append(asyncio.create_task(self._answer(call, answer)))

        def cancel() -> None:
            # This comes after the task's first step, so the call is counted and gives an answer.
            if tasks:
                asyncio.get_running_loop().call_soon(tasks[0].cancel)
            else:
                answer.set_exception(asyncio.CancelledError())

        loop = None
        try:
            with self._lock:
                if self._loop and self._loop is _running_loop():
                    call.close()
                    raise InputError("agent.run was used inside a call that it runs. Use `await`.")
                loop = self._loop = self._loop or self._start()
                loop.call_soon_threadsafe(begin)
            _wait_for(answer)
        except BaseException:
            if loop:
                with contextlib.suppress(RuntimeError):  # it has closed, and so has the call
                    loop.call_soon_threadsafe(cancel)
                    _wait_for(answer)
            raise
        return answer.result()

    def close(self) -> None:
        """Cancel the calls that are left, and let the thread end. A later call starts another."""
        with self._lock:
            loop, self._loop = self._loop, None
        if loop:
            _stop(loop)

    def _start(self) -> asyncio.AbstractEventLoop:
        loop = new_loop()

        def serve() -> None:
            with asyncio.Runner(loop_factory=lambda: loop) as runner:  # its end cancels all tasks
                runner.get_loop().run_forever()

        start_thread(f"{self._name} calls", serve, lambda: _stop(loop))
        return loop

    async def _answer(
        self, call: Coroutine[Any, Any, T], answer: concurrent.futures.Future[T]
    ) -> None:
        try:
            answer.set_result(await call)
        except asyncio.CancelledError as error:
            is_closed = self._loop is not asyncio.get_running_loop()
            closed = SwarmError(f"{self._name} was closed during this call.")
            answer.set_exception(closed if is_closed else error)
        except BaseException as error:  # SystemExit too, which would else end only this thread
            answer.set_exception(error)


def _wait_for(answer: concurrent.futures.Future[Any]) -> None:
    while not answer.done():
        with contextlib.suppress(TimeoutError):
            answer.exception(WAKE_UP)


def _stop(loop: asyncio.AbstractEventLoop) -> bool:
    """Stop it after one more turn, in which a call that was just handed over begins."""
    with contextlib.suppress(RuntimeError):  # it has just closed
        loop.call_soon_threadsafe(loop.call_soon, loop.stop)
    return True


def _running_loop() -> asyncio.AbstractEventLoop | None:
    try:
        return asyncio.get_running_loop()
    except RuntimeError:
        return None
