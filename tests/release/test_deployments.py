"""Settings and certificates that a release wrote serve today's daemons."""

from pathlib import Path

import numpy as np
import pytest
from cryptography import x509

from tests.daemons import until
from tests.release.history import since
from tests.release.problem import require_solution, write_problem

pytestmark = pytest.mark.slow

SETTINGS = {
    "method": "cg-classic",
    "preconditioner": "jacobi",
    "rtol": 1e-10,
    "atol": 1e-12,
    "max-iterations": 500,
    "rho": 2,
    "swarm": "plant",
    "peer-timeout": 30,
    "patience": 300,
    "log-format": "json",
    "log-level": "info",
    "metrics": "127.0.0.1:0",
}


@pytest.mark.parametrize("life", ["--once", "--serve"])
def test_a_systemd_bundle_serves_todays_daemon(release, cli, daemon, reserve, life):
    """South has flags, so the two meet and agree only if north's file is understood."""
    write_problem()
    here, there = reserve(), reserve()
    settings = SETTINGS | ({"relay": 3, "deadline": 300} if release.number >= 2 else {})
    release.command(
        *("deploy", "systemd", "problem", f"north={here}", f"south={there}", "--out", "bundles"),
        *(f"--set={key}={value}" for key, value in settings.items()),
        *("--set=reorthogonalize=true", life),
    )
    # The file would have it listen on every interface, and write under /var/lib.
    north = daemon("--config", "bundles/north/agent.toml", "--listen", here, "--out", "north.npz")
    serving = ["--serve"] if life == "--serve" else []
    south = daemon(
        *("problem/south.npz", "--agents", 2, "--listen", there, "--tls", "bundles/south/tls"),
        *(f"--{key}={value}" for key, value in settings.items()),
        *("--reorthogonalize", "--out", "south.npz", *serving),
    )
    north.logs("Converged in")
    if serving:
        until(lambda: Path("north.npz").exists() and Path("south.npz").exists())
        assert cli.report("status", here, "--tls", "bundles/south/tls")["name"] == "north"
    else:
        assert (north.exits(), south.exits()) == (0, 0)
    require_solution("north.npz")
    require_solution("south.npz")


@since(2)
def test_a_newcomers_bundle_gets_it_admitted(release, cli, daemon, reserve):
    """It has no count of agents, and so waits to be admitted."""
    write_problem()
    here, there = reserve(), reserve()
    release.commands(
        "certs north --out tls",
        f"deploy systemd problem south={there} --join {here} --certs tls --out bundles",
    )
    north = daemon("--serve", "--agents", 1, "--listen", here, "--tls", "tls/north")
    daemon("--config", "bundles/south/agent.toml", "--listen", there, "--out", "south.npz")
    way = (north.address, "--tls", "tls/north")
    until(lambda: cli.report("status", *way)["waiting"] == ["south"])
    assert cli.report("regroup", *way)["members"] == ["north", "south"]


def test_the_authority_is_extended_and_its_certificates_are_used(release, cli, daemon, reserve):
    """North keeps the release's certificate, south's is renewed, and east's is new."""
    write_problem()
    np.savez("problem/east.npz", indices=[0, 8], S=np.zeros((2, 2)), s=[0, 0])
    release.command("certs", "north", "south", "--out", "tls")
    before = {file: file.read_bytes() for file in Path("tls").rglob("*.pem")}
    cli.run("certs", "east", "--out", "tls")
    assert {file: file.read_bytes() for file in before} == before
    cli.run("certs", "south", "--out", "tls", "--renew")

    authority = x509.load_pem_x509_certificate(before[Path("tls/north/ca.pem")])
    for name in ("east", "south"):
        issued = Path(f"tls/{name}/cert.pem").read_bytes()
        assert issued not in before.values()
        x509.load_pem_x509_certificate(issued).verify_directly_issued_by(authority)

    address = reserve()
    agents = [
        daemon(
            *(f"problem/{name}.npz", "--agents", 3, way, address),
            *("--tls", f"tls/{name}", "--out", f"{name}.npz"),
        )
        for name, way in (("north", "--listen"), ("south", "--join"), ("east", "--join"))
    ]
    assert [agent.exits() for agent in agents] == [0, 0, 0]
    require_solution("north.npz")
    require_solution("south.npz")
