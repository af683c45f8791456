"""Local steps that last until the test lets them end."""

import asyncio
import threading

from scipy.sparse.linalg import LinearOperator

from dcg_net import Block
from tests.daemons import WAIT


class Gate:
    """Lets `free` calls through, and holds the later ones until it opens or its `with` ends."""

    def __init__(self, free=0):
        self.calls = self.passed = 0
        self._free, self._reached, self._open = free, threading.Event(), threading.Event()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.open()

    def open(self):
        self._open.set()

    async def reached(self):
        assert await asyncio.to_thread(self._reached.wait, WAIT)

    @property
    def holds(self):
        return self.calls > self.passed

    def before(self, function):
        def held(*arguments, **named):
            self.calls += 1
            if self.calls > self._free:
                self._reached.set()
                self._open.wait(2 * WAIT)
            self.passed += 1
            return function(*arguments, **named)

        return held

    def operator(self, block):
        product = self.before(lambda v: block.S @ v)
        return Block(block.indices, LinearOperator(block.S.shape, product, dtype=float), block.s)
