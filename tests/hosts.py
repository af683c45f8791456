"""Test hosts in network namespaces, each with addresses of its own.

    with network(["north", "south"]) as hosts:
        daemon = hosts["north"].start(["dcg-net", "agent", ...])
        hosts["south"].run(["dcg-net", "status", f"{hosts['north'].ip}:7001"])
        hosts["south"].cut_off()

The bridge between them lives in one more namespace, so the machine's own network is untouched,
no packet can leave, and parallel runs may use the same addresses.
"""

import os
import shutil
import signal
import subprocess
import uuid
from contextlib import ExitStack, contextmanager, suppress

import pytest


class Host:
    def __init__(self, namespace, number):
        self.namespace = namespace
        self.ip = f"10.77.{number // 250}.{number % 250 + 1}"
        self.ip6 = f"fd77::{number + 1:x}"
        self._started = []

    def command(self, argv):
        """`argv`, to run on this host. `ip` replaces itself with it, so signals arrive."""
        return ["ip", "netns", "exec", self.namespace, *map(str, argv)]

    def run(self, argv, *, timeout=60, **options):
        """Run a command to its end, and capture its output as text."""
        return subprocess.run(
            self.command(argv), capture_output=True, text=True, timeout=timeout, **options
        )

    def start(self, argv, **options):
        """Start a command, which is killed with its children when the network is taken down."""
        process = subprocess.Popen(self.command(argv), text=True, start_new_session=True, **options)
        self._started.append(process)
        return process

    def drop(self, incoming=None, outgoing=None):
        """Silently drop what these nft expressions match, until `heal`. "" matches all.

        For example: drop(incoming="numgen random mod 100 < 5"). Loopback is spared.
        """
        chains = "".join(
            f"chain {hook} {{ type filter hook {hook} priority 0; {link} eth0 {match} drop; }}\n"
            for hook, link, match in [("input", "iif", incoming), ("output", "oif", outgoing)]
            if match is not None
        )
        self.nft(f"table inet faults {{\n{chains}}}\n")

    def cut_off(self, *others):
        """Lose all traffic with `others`, or with everyone, until `heal`."""
        if not others:
            self.drop("", "")
        for other in others:
            self.drop(f"ip saddr {other.ip}", f"ip daddr {other.ip}")
            self.drop(f"ip6 saddr {other.ip6}", f"ip6 daddr {other.ip6}")

    def heal(self):
        self.nft("flush ruleset")

    def nft(self, rules):
        """Load nftables rules on this host."""
        if not shutil.which("nft"):
            pytest.skip("nft (nftables) is not installed")
        done = self.run(["nft", "-f", "-"], input=rules)
        assert done.returncode == 0, done.stderr

    def _stop_all(self):
        for process in self._started:
            if process.poll() is None:
                with suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)
            with process:  # closes its pipes, and waits
                pass


@contextmanager
def network(names):
    """Yield {name: Host}, all on one bridge. Skips the test where namespaces cannot be made."""
    if not shutil.which("ip"):
        pytest.skip("ip (iproute2) is not installed")
    if os.geteuid() != 0:
        pytest.skip("network namespaces need root")
    switch = f"dcg-{uuid.uuid4().hex[:12]}"
    made = subprocess.run(["ip", "netns", "add", switch], capture_output=True, text=True)
    if made.returncode:
        pytest.skip(f"network namespaces cannot be made here: {made.stderr.strip()}")
    with ExitStack() as undo:
        undo.callback(_ip, None, f"netns delete {switch}")
        _ip(switch, "link add name lan type bridge mcast_snooping 0", "link set dev lan up")
        hosts = {}
        for number, name in enumerate(names):
            host = hosts[name] = Host(f"{switch}-{number}", number)
            _ip(None, f"netns add {host.namespace}")
            undo.callback(_ip, None, f"netns delete {host.namespace}")
            undo.callback(host._stop_all)
            _ip(
                switch,
                f"link add name port{number} type veth peer name eth0 netns {host.namespace}",
                f"link set dev port{number} master lan up",
            )
            _ip(
                host.namespace,
                "link set dev lo up",
                f"address add {host.ip}/16 dev eth0",
                f"address add {host.ip6}/64 dev eth0 nodad",
                "link set dev eth0 up",
            )
        yield hosts


def _ip(namespace, *commands):
    inside = ["-netns", namespace] if namespace else []
    subprocess.run(["ip", *inside, "-batch", "-"], input="\n".join(commands), text=True, check=True)
