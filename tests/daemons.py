"""A small vocabulary for real `dcg-net` processes. Every wait is for an event, within WAIT."""

import json
import os
import socket
import subprocess
import sys
import threading
import time

import pytest

WAIT = 90 * float(os.environ.get("DCG_TEST_SLOWNESS", 1))
COMMAND = [sys.executable, "-m", "dcg_net"]


def run(*arguments, **options):
    """Run `dcg-net ARGUMENTS` to its end."""
    argv = [*COMMAND, *map(str, arguments)]
    return subprocess.run(argv, capture_output=True, text=True, timeout=WAIT, **options)


def until(condition):
    """Poll what offers no event to wait on, and return its first true value."""
    deadline = time.monotonic() + WAIT
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.02)
    return value


class Daemon:
    """`dcg-net agent ARGUMENTS`, with its report on standard output and its log in JSON."""

    def __init__(self, *arguments, prefix=(), **options):
        argv = [*prefix, *COMMAND, "agent", "--json", "--log-format", "json", *map(str, arguments)]
        self.process = subprocess.Popen(
            argv, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **options
        )
        self.log, self._output, self._ended = [], "", False
        self._news = threading.Condition()
        self._readers = [threading.Thread(target=f, daemon=True) for f in (self._out, self._err)]
        for reader in self._readers:
            reader.start()

    def _out(self):
        self._output = self.process.stdout.read()

    def _err(self):
        for line in self.process.stderr:
            with self._news:
                self.log.append(json.loads(line)["message"] if line[0] == "{" else line.rstrip())
                self._news.notify_all()
        with self._news:
            self._ended = True
            self._news.notify_all()

    def logs(self, text, times=1):
        """Wait until `times` lines have held `text`, and return the last of them."""

        def lines():
            return [line for line in self.log if text in line]

        with self._news:
            self._news.wait_for(lambda: self._ended or len(lines()) >= times, WAIT)
            assert len(lines()) >= times, f"{text!r} never came: {self.log}"
            return lines()[times - 1]

    @property
    def address(self):
        return self.logs("Listening on ").removeprefix("Listening on ")

    def signal(self, number):
        self.process.send_signal(number)

    def exits(self):
        """Wait for the end, and return the exit code."""
        code = self.process.wait(WAIT)
        for reader in self._readers:
            reader.join(WAIT)
        assert not any("Traceback" in line for line in self.log), self.log
        return code

    @property
    def report(self):
        self.exits()
        return json.loads(self._output)


@pytest.fixture
def daemon():
    """Starts Daemons, and kills those that the test leaves."""
    started = []

    def start(*arguments, **options):
        started.append(Daemon(*arguments, **options))
        return started[-1]

    yield start
    for one in started:
        one.process.kill()
    for one in started:
        one.process.wait()


@pytest.fixture
def reserve():
    """Gives addresses for daemons that others must know of before they start.

    A bound socket that never listens keeps the port from everyone but a server that asks for it.
    """
    held = []

    def address():
        held.append(socket.socket())
        held[-1].setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        held[-1].bind(("127.0.0.1", 0))
        return f"127.0.0.1:{held[-1].getsockname()[1]}"

    yield address
    for one in held:
        one.close()
