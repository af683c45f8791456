"""A daemon's blocking clients, for tests that have an event loop."""

import asyncio
import threading
from concurrent.futures import Future

from dcg_net import Client
from tests.daemons import WAIT


def in_thread(function):
    """A thread of its own, which a test may leave blocked."""
    future = Future()
    future.set_running_or_notify_cancel()

    def run():
        try:
            future.set_result(function())
        except Exception as error:
            future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return asyncio.wrap_future(future)


def ask(daemon, request, *arguments, tls=None, **named):
    def call():
        with Client(daemon.address, tls, timeout=WAIT) as client:
            return getattr(client, request)(*arguments, **named)

    return in_thread(call)


def hand(daemon, job, block, **named):
    return ask(daemon, "submit", block, job, **named)
