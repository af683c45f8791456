"""Daemons on hosts of their own, with the kernel's TCP and a network that loses packets."""

import signal

import pytest

from tests.faults.swarms import SLOWLY, Line
from tests.hosts import network

pytestmark = pytest.mark.slow


@pytest.fixture
def hosts():
    with network(range(4)) as made:
        yield list(made.values())


def start(daemon, folder, hosts, *options, length):
    addresses = [f"{host.ip}:7001" for host in hosts]
    swarm = Line(daemon, folder, addresses, "--insecure", *options, length=length)
    for k, host in enumerate(hosts):
        swarm.start(k, "--listen", "0.0.0.0:7001", prefix=host.command([]))
    return swarm


def test_a_healed_partition(daemon, tmp_path, hosts):
    addresses = [f"{host.ip}:7001" for host in hosts]
    swarm = Line(daemon, tmp_path, addresses, "--insecure", *SLOWLY, "--peer-timeout", 3)
    swarm.start_until_frozen(0, [host.command([]) for host in hosts])
    hosts[1].cut_off(*hosts[2:])
    hosts[0].cut_off(*hosts[2:])
    swarm[0].signal(signal.SIGCONT)
    swarm[1].logs("Lost a2: it was silent")
    swarm[2].logs("Lost a1: it was silent")
    for host in hosts:
        host.heal()
    assert all(report["recoveries"] for report in swarm.converges())


def test_five_percent_packet_loss(daemon, tmp_path, hosts):
    for host in hosts:
        host.drop(incoming="numgen random mod 100 < 5 counter")
    start(daemon, tmp_path, hosts, *SLOWLY, "--peer-timeout", 10, length=15).converges()
    counters = [host.run(["nft", "list", "ruleset"]).stdout for host in hosts]
    assert any("counter packets 0 " not in text for text in counters)


def test_a_line_of_hosts_that_each_reach_only_the_next(daemon, tmp_path, hosts):
    """And only one way round: no host can open a connection to a later one."""
    for k, host in enumerate(hosts):
        for far in hosts[k + 2 :]:
            host.cut_off(far)
        for later in hosts[k + 1 : k + 2]:
            host.drop(outgoing=f"ip daddr {later.ip} tcp dport 7001")
    start(daemon, tmp_path, hosts, length=50).converges()
