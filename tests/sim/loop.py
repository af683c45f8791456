"""An event loop on virtual time, shared by many pretended processes that can freeze and die."""

import asyncio
import contextlib
import contextvars
import heapq
import itertools
from functools import partial

PROCESS = contextvars.ContextVar("process", default=None)

MAX_STEPS = 2_000_000


class Hang(Exception):
    pass


class Process:
    """Owns every callback that is scheduled from its context."""

    def __init__(self, loop, name, host):
        self.name, self.host = name, host
        self.alive, self.put_off = True, None
        self.busy_until = {}
        """By thread."""
        self.long_steps = []
        """How long its next offloaded steps take."""
        self.context = contextvars.Context()
        self.context.run(PROCESS.set, self)
        self._loop, self._freezes = loop, 0

    def freeze(self):
        self._freezes += 1
        self.put_off = self.put_off or []

    def thaw(self):
        self._freezes -= 1
        if not self._freezes:
            handles, self.put_off = self.put_off, None
            for handle in handles:
                self._loop.schedule(0, handle, self)


class VirtualLoop(asyncio.AbstractEventLoop):
    """Callbacks run in the order of their times, and among equals in the order of their making."""

    def __init__(self):
        self.network = None
        self.errors = []
        self._now, self._queue, self._serial = 0.0, [], itertools.count()
        self._tasks, self._closed = [], False

    def run(self, coroutine, until):
        task = self.create_task(coroutine)
        asyncio._set_running_loop(self)
        try:
            for _ in range(MAX_STEPS):
                if task.done():
                    return task.result()
                if not self._queue or self._now > until:
                    raise Hang(f"nothing has ended it after {self._now:.0f} s")
                self._now, _, handle, process = heapq.heappop(self._queue)
                if handle.cancelled() or (process and not process.alive):
                    continue
                if process and process.put_off is not None:
                    process.put_off.append(handle)
                else:
                    handle._run()
            raise Hang(f"it spins at {self._now:.3f} s")
        finally:
            self._closed = True
            for left in self._tasks:  # now, and not whenever the collector finds them
                while left.get_coro().cr_frame:
                    with contextlib.suppress(RuntimeError):  # it awaits in a `finally`
                        left.get_coro().close()
            asyncio._set_running_loop(None)

    def schedule(self, when, handle, process):
        heapq.heappush(self._queue, (max(when, self._now), next(self._serial), handle, process))

    def time(self):
        return self._now

    def call_at(self, when, callback, *args, context=None):
        handle = asyncio.TimerHandle(when, callback, args, self, context)
        self.schedule(when, handle, PROCESS.get() if context is None else context.get(PROCESS))
        return handle

    def call_later(self, delay, callback, *args, context=None):
        return self.call_at(self._now + delay, callback, *args, context=context)

    def call_soon(self, callback, *args, context=None):
        return self.call_at(self._now, callback, *args, context=context)

    call_soon_threadsafe = call_soon

    def create_future(self):
        return asyncio.Future(loop=self)

    def create_task(self, coro, *, context=None, **_):
        task = asyncio.Task(coro, loop=self, context=context)
        task.add_done_callback(self._check)
        self._tasks.append(task)
        return task

    def _check(self, task):
        if not task.cancelled() and task.exception():
            self.errors.append(task.exception())

    def call_exception_handler(self, context):
        if not self._closed:
            self.errors.append(context.get("exception") or RuntimeError(context["message"]))

    def run_in_executor(self, executor, step, *args):
        process, future = PROCESS.get(), self.create_future()
        seconds = process.long_steps.pop() if process.long_steps else 1e-4
        end = max(process.busy_until.get(executor, 0.0), self._now) + seconds
        process.busy_until[executor] = end

        def finish():
            """Like a thread, a step runs to its end even if nobody waits for it any more."""
            try:
                settle = partial(future.set_result, step(*args))
            except Exception as error:
                settle = partial(future.set_exception, error)
            if not future.cancelled():
                settle()

        self.call_at(end, finish)
        return future

    async def create_server(self, factory, host, port, **_):
        return self.network.listen(PROCESS.get(), factory, port)

    async def create_connection(self, factory, host, port):
        return await self.network.connect(PROCESS.get(), factory, (host, port))

    def get_debug(self):
        return False

    def is_closed(self):
        return self._closed

    def _timer_handle_cancelled(self, handle):
        pass
