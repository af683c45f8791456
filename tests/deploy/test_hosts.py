"""The fault tests mean something only if the test hosts' faults are real."""

import subprocess
import sys

import pytest

from tests.hosts import network

pytestmark = pytest.mark.slow

LISTEN = """
import signal, socket
server = socket.create_server(("::", 7001), family=socket.AF_INET6, dualstack_ipv6=True)
print(flush=True)
signal.pause()
"""
DIAL = "import socket, sys; socket.create_connection((sys.argv[1], 7001), float(sys.argv[2]))"


def reaches(host, address, seconds=30):
    return host.run([sys.executable, "-c", DIAL, address, seconds]).returncode == 0


def test_hosts_are_cut_off_healed_and_removed():
    with network("abc") as hosts:
        a, b, c = hosts.values()
        server = a.start([sys.executable, "-c", LISTEN], stdout=subprocess.PIPE)
        server.stdout.readline()
        assert reaches(b, a.ip)
        assert reaches(b, a.ip6)
        a.cut_off(b)
        assert not reaches(b, a.ip, 0.5)
        assert not reaches(b, a.ip6, 0.5)
        assert reaches(c, a.ip)
        a.cut_off()
        assert not reaches(c, a.ip, 0.5)
        a.heal()
        assert reaches(b, a.ip)
    assert server.returncode is not None
    left = subprocess.check_output(["ip", "netns", "list"], text=True)
    assert a.namespace.removesuffix("-0") not in left
