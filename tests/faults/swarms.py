"""A line of real daemons with their files, and ways to catch them in mid-solve."""

import sys

import numpy as np
import psutil

from dcg_net import Client
from tests.daemons import WAIT, until
from tests.faults import tripwire
from tests.problems import relative_residual, rod, save

SLOWLY = ("--preconditioner", "none", "--rtol", 1e-6)
ENDLESSLY = ("--method", "admm", "--rho", 1e6, "--rtol", 0, "--max-iterations", 10**12)


def status(daemon):
    with Client(daemon.address, timeout=WAIT) as client:
        return client.status()


class Line:
    """Agents a0, a1, ...: each shares an unknown with the next, and joins the one before."""

    def __init__(self, daemon, folder, addresses, *options, length=40, blocks=None):
        """With other `blocks`, only the ways in are a line."""
        self.blocks, self.addresses = blocks or rod(len(addresses), length), addresses
        self.paths = save(self.blocks, folder / "blocks")
        self.outs = [folder / path.name for path in self.paths]
        self.daemons = {}
        self._daemon, self._options = daemon, options

    def __getitem__(self, k):
        return self.daemons[k]

    def start(self, k, *options, block=None, join=None, **how):
        """Later options override earlier ones."""
        ways_in = self.addresses[max(k - 1, 0) : k] if join is None else join
        self.daemons[k] = self._daemon(
            *(block or self.paths[k], "--agents", len(self.paths), "--out", self.outs[k]),
            *("--listen", self.addresses[k], *(f"--join={address}" for address in ways_in)),
            *("--peer-timeout", WAIT, "--patience", WAIT, *self._options, *options),
            **how,
        )
        return self.daemons[k]

    def start_all(self, *options):
        for k in range(len(self.paths)):
            self.start(k, *options)
        return self

    def start_until_frozen(self, victim, prefixes=None):
        """Start all, and wait until `victim` has stopped itself in mid-solve."""
        for k in range(len(self.paths)):
            wire = [sys.executable, tripwire.__file__] if k == victim else []
            self.start(k, prefix=[*(prefixes[k] if prefixes else ()), *wire])
        process = psutil.Process(self[victim].process.pid)
        until(lambda: process.status() == psutil.STATUS_STOPPED)
        return self

    def iterating(self):
        for daemon in self.daemons.values():
            daemon.logs("Began a job")
        until(lambda: status(self[0])["iteration"] > 50)
        return self

    def others(self, k):
        return [daemon for number, daemon in self.daemons.items() if number != k]

    def converges(self):
        """Every daemon exits 0, and the files hold one right answer. Returns the reports."""
        for daemon in self.daemons.values():
            assert daemon.exits() == 0, daemon.log
        x, parts = np.zeros(self.blocks[-1].size), [dict(np.load(out)) for out in self.outs]
        for part in parts:
            x[part["indices"]] = part["x"]
        for part in parts:
            assert part["x"].tobytes() == x[part["indices"]].tobytes()
        assert relative_residual(self.blocks, x) <= 1.001e-6
        return [daemon.report for daemon in self.daemons.values()]
