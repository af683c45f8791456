import json
import shlex
import shutil
import stat
import subprocess
import sys
import tomllib
from pathlib import Path

import networkx as nx
import numpy as np
import pytest

from dcg_net import InputError
from dcg_net.apps import QP
from dcg_net.deploy.certs import issue_certificates
from tests import manual
from tests.deploy.problems import (
    AWKWARD_NAMES,
    DCG_NET,
    assert_solves,
    joined,
    run,
    until,
    write_chain,
)
from tests.hosts import network
from tests.parts import write_generators


def configs(out):
    found = (tomllib.loads(path.read_text()) for path in out.glob("*/agent.toml"))
    return {config["name"]: config for config in found}


def test_a_bundle_holds_one_agents_share_and_no_other_key(tmp_path, deploy):
    write_chain(tmp_path / "problem", ["north", "south"])
    deploy("systemd", tmp_path / "problem", "a.test", "b.test", "--out", tmp_path / "out")
    bundle = tmp_path / "out/south"
    files = {str(path.relative_to(bundle)) for path in bundle.rglob("*") if path.is_file()}
    certificate = {"tls/ca.pem", "tls/cert.pem", "tls/key.pem"}
    assert files == {"agent.toml", "block.npz", "dcg-net-south.service", *certificate}
    assert (bundle / "block.npz").read_bytes() == (tmp_path / "problem/south.npz").read_bytes()
    key = bundle / "tls/key.pem"
    assert key.read_bytes() == (tmp_path / "out/authority/south/key.pem").read_bytes()
    assert stat.S_IMODE(key.stat().st_mode) == 0o600
    assert not bundle.stat().st_mode & stat.S_IRWXO


def test_hosts_may_be_names_or_addresses_with_or_without_a_port(tmp_path, deploy):
    write_chain(tmp_path / "problem", ["a", "b=c", "d", "e"])
    hosts = ["e=[fd00::2]:9", "a=a.test", "d=fd00::1", "b=c=192.0.2.1:8"]
    deploy("systemd", tmp_path / "problem", *hosts, "--out", tmp_path / "out")
    assert {name: c["advertise"] for name, c in configs(tmp_path / "out").items()} == {
        "a": "a.test:7001",
        "b=c": "192.0.2.1:8",
        "d": "[fd00::1]:7001",
        "e": "[fd00::2]:9",
    }


def test_the_swarm_can_form_where_only_neighbors_are_in_reach(tmp_path, deploy):
    chain = ["c", "f", "a", "d", "b", "e"]
    write_chain(tmp_path / "problem", chain)
    deploy("systemd", tmp_path / "problem", *sorted(chain), "--out", tmp_path / "out")
    joins = {name: [a[0] for a in c["join"]] for name, c in configs(tmp_path / "out").items()}
    assert nx.is_connected(nx.intersection(nx.Graph(joins), nx.path_graph(chain)))


def test_parts_that_share_a_name_are_neighbors(tmp_path, deploy):
    chain = ["c", "f", "a", "d", "b", "e"]
    for k, name in enumerate(chain):
        QP(B=np.eye(2), shared={k: 0, k + 1: 1}).save(tmp_path / f"{name}.npz")
    deploy("systemd", tmp_path, *sorted(chain), "--out", tmp_path / "out")
    joins = {name: [a[0] for a in c["join"]] for name, c in configs(tmp_path / "out").items()}
    assert nx.is_connected(nx.intersection(nx.Graph(joins), nx.path_graph(chain)))


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["a"], "1 hosts for 2 agents"),
        (["a", "a"], "both listen"),
        (["a", "0.0.0.0"], "Nobody can dial"),
        (["a", "::"], "Nobody can dial"),
        (["a", "b:port"], "not HOST:PORT"),
        (["a", "root@b"], "not a host"),
        (["north=a", "west=b"], "No host is given for south"),
        (["south=b", "--join", "a"], "holds no authority"),
        (["south=b", "--join", "a", "--once"], "leave out --once"),
        (["a", "b", "--executable", "dcg-net"], "absolute path"),
    ],
)
def test_mistakes_are_refused_before_anything_is_written(tmp_path, deploy, words, cause):
    write_chain(tmp_path / "problem", ["north", "south"])
    with pytest.raises(InputError, match=cause):
        deploy("systemd", tmp_path / "problem", *words, "--out", tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_writing_again_needs_force_and_keeps_the_certificates(tmp_path, deploy):
    write_chain(tmp_path / "problem", ["north"])
    key = (issue_certificates(["north"], tmp_path / "tls")["north"] / "key.pem").read_bytes()
    words = [tmp_path / "problem", "a", "--out", tmp_path / "out", "--certs", tmp_path / "tls"]
    deploy("systemd", *words)
    with pytest.raises(InputError, match="--force"):
        deploy("systemd", *words, "--set", "rtol=1e-3")
    assert "rtol" not in configs(tmp_path / "out")["north"]
    deploy("systemd", *words, "--set", "rtol=1e-3", "--force")
    assert configs(tmp_path / "out")["north"]["rtol"] == 1e-3
    assert (tmp_path / "out/north/tls/key.pem").read_bytes() == key


def test_systemd_accepts_the_units_and_rates_them_hardened(tmp_path, deploy, tool):
    analyze = tool("systemd-analyze")
    write_chain(tmp_path / "problem", AWKWARD_NAMES)
    executable = tmp_path / "100% $PATH dcg-net"
    executable.symlink_to(DCG_NET)
    deploy("systemd", tmp_path / "problem", *"abcde", "--out", tmp_path, "--executable", executable)
    units = sorted(tmp_path.glob("*/*.service"))
    assert len(units) == len(AWKWARD_NAMES)
    # An unknown key or value only draws a warning.
    assert str(tmp_path) not in run(analyze, "verify", *units).stderr
    # The threshold is an exposure of 2 out of 10. A unit with no hardening has 9.6.
    run(analyze, "security", "--offline=true", "--threshold=20", units[0])


def is_restarted(bundles, code):
    """By systemd.service(5): on-failure restarts after any code but 0 and those listed."""
    (unit,) = bundles.glob("*/*.service")
    keys = dict(line.partition("=")[::2] for line in unit.read_text().splitlines())
    assert keys["Restart"] == "on-failure"
    return str(code) not in ["0", *keys["RestartPreventExitStatus"].split()]


@pytest.mark.slow
def test_a_unit_restarts_after_a_crash_and_gives_up_when_it_is_alone(tmp_path, deploy):
    write_chain(tmp_path / "problem", ["north"])
    deploy("systemd", tmp_path / "problem", "a", "--once", "--out", tmp_path / "out")
    words = ["agent", tmp_path / "problem/north.npz", "--agents", 2, "--patience", 0]
    run(DCG_NET, *words, code=3)
    assert not is_restarted(tmp_path / "out", 3)
    faulty = "import dcg_net.agent.node as n, dcg_net.cli.main as m; n.Node.start = None; m.main()"
    assert "TypeError" in run(sys.executable, "-c", faulty, *words, code=70).stderr
    assert is_restarted(tmp_path / "out", 70)


class Machine:
    """A test host with an /etc and a /var/lib of its own, and one bundle installed."""

    def __init__(self, host, bundle, root, hosts_file):
        self.host, self.root = host, root
        self.home = f"/etc/dcg-net/{bundle.name}"
        shutil.copytree(bundle, root / "etc/dcg-net" / bundle.name)
        (root / "etc/hosts").write_text(hosts_file)
        (root / "etc/nsswitch.conf").write_text("hosts: files\n")
        (unit,) = bundle.glob("*.service")
        self.unit = dict(line.partition("=")[::2] for line in unit.read_text().splitlines())
        self.state = root / "lib" / self.unit["StateDirectory"]
        self.state.mkdir(parents=True)
        self.address = tomllib.loads((bundle / "agent.toml").read_text())["advertise"]

    def start(self, *argv, **options):
        # `ip netns exec` gives each command mounts of its own, which end with it.
        mounts = 'mount --bind "$0/lib" /var/lib && mount --bind "$0/etc" /etc && exec "$@"'
        return self.host.start(["sh", "-c", mounts, self.root, *argv], **options)

    def start_unit(self):
        return self.start(*shlex.split(self.unit["ExecStart"]), cwd="/")

    def client(self, *words):
        tls = ["--tls", f"{self.home}/tls", "--json"]
        return self.start(DCG_NET, *words, *tls, stdout=subprocess.PIPE)

    def phase(self):
        output = self.client("status", self.address).communicate(timeout=60)[0]
        return json.loads(output or "{}").get("phase")


@pytest.mark.slow
def test_bundles_with_parts_optimize_over_tls(tmp_path, deploy):
    problem, out = write_generators(tmp_path / "problem"), tmp_path / "out"
    with network(["coal", "gas"]) as hosts:
        options = ["--once", "--executable", DCG_NET, "--set=relay=all", "--set=max-steps=50"]
        deploy("systemd", problem, *(host.ip for host in hosts.values()), "--out", out, *options)
        machines = {k: Machine(host, out / k, tmp_path / k, "") for k, host in hosts.items()}
        daemons = [machine.start_unit() for machine in machines.values()]
        assert [daemon.wait(120) for daemon in daemons] == [0, 0]
    for name, machine in machines.items():
        assert np.load(machine.state / f"{name}.npz")["x"] == pytest.approx([1.5])


@pytest.mark.slow
@pytest.mark.timeout(600)
def test_three_bundles_solve_over_tls_and_then_serve_three_jobs(tmp_path, deploy):
    names = ["007", "north", "Zoë's $HOME"]
    S, s = write_chain(tmp_path / "problem", names)
    with network(names) as hosts:
        a, b, c = hosts.values()
        places = [f"007={a.ip}", "north=north.test:7002", f"{names[2]}={c.ip6}"]
        options = ["--out", tmp_path / "out", "--executable", DCG_NET, "--set", "patience=120"]
        deploy("systemd", tmp_path / "problem", *places, *options)
        machines = {}
        for config in (tmp_path / "out").glob("*/agent.toml"):
            name, root = tomllib.loads(config.read_text())["name"], tmp_path / config.parent.name
            machines[name] = Machine(hosts[name], config.parent, root, f"{b.ip} north.test\n")
        daemons = {name: machine.start_unit() for name, machine in machines.items()}

        results = [machine.state / f"{name}.npz" for name, machine in machines.items()]
        until(lambda: all(map(Path.exists, results)) or any(d.poll() for d in daemons.values()))
        assert_solves(joined(results, s.size), S, s)
        plain = a.run([DCG_NET, "status", f"{b.ip}:7002"])
        assert plain.returncode != 0
        assert "requires TLS" in plain.stderr

        for job in (1, 2, 3):
            if job == 3:  # what Restart=on-failure would do after a crash
                daemons["north"].kill()
                daemons["north"].wait()
                daemons["north"] = machines["north"].start_unit()
                until(lambda: machines["north"].phase() == "idle")
            folder = tmp_path / f"job-{job}"
            S, s = write_chain(folder, names, length=4 + job, seed=job)
            results = [folder / f"x-{name}.npz" for name in machines]
            clients = [
                m.client("submit", folder / f"{n}.npz", "--to", m.address, "--job", job, "--out", x)
                for (n, m), x in zip(machines.items(), results, strict=True)
            ]
            for client in clients:
                report = json.loads(client.communicate(timeout=180)[0])
                assert (report["status"], client.returncode) == ("converged", 0)
            assert_solves(joined(results, s.size), S, s)

        for daemon in daemons.values():
            daemon.terminate()
        assert [daemon.wait(60) for daemon in daemons.values()] == [0, 0, 0]


@pytest.mark.slow
def test_the_recipe_for_adding_and_retiring(tmp_path, deploy):
    """But for the path of dcg-net, and with each unit's command started by hand."""
    writing, asking = manual.examples("docs/deployment.md", "sh", "Under systemd")
    write_chain(tmp_path / "problem", ["north", "south"])
    with network(["north", "south", "east"]) as hosts:
        records = "".join(
            f"{h.ip} {n}.example\n" for n, h in zip("abc", hosts.values(), strict=True)
        )
        deploy(
            "systemd", tmp_path / "problem", "a.example", "b.example", "--out", tmp_path / "bundles"
        )

        def install(name):
            machine = Machine(hosts[name], tmp_path / "bundles" / name, tmp_path / name, records)
            command = machine.unit["ExecStart"].replace("/opt/dcg-net/bin/dcg-net", DCG_NET)
            return machine, machine.start(*shlex.split(command))

        (north, _), (_, south) = install("north"), install("south")
        until((north.state / "north.npz").exists)
        write_chain(tmp_path / "problem", ["east"])
        manual.run(["sh", "-ec", writing], tmp_path)
        install("east")
        script = asking.replace("/opt/dcg-net/bin/dcg-net", DCG_NET)
        output = north.start("sh", "-ec", script, stdout=subprocess.PIPE).communicate(timeout=120)[
            0
        ]
        assert output.splitlines() == [
            "The swarm has 3 members: east, north, south.",
            "The swarm has 2 members: east, north.",
        ]
        assert south.wait(60) == 0
