"""Who may ask a daemon for what."""

import pytest

from dcg_net import Client, InputError, SwarmError
from dcg_net.agent.serving.client_connection import ClientConnection
from dcg_net.deploy.certs import issue_certificates
from tests.agent.calls import eventually, outcomes
from tests.agent.servers import is_right
from tests.clients import ask, hand
from tests.daemons import COMMAND, WAIT
from tests.hosts import network
from tests.problems import chain, save

BLOCKS = chain(2)
GUARDED = {
    "submit": lambda client: client.submit(BLOCKS[0], "waits"),
    "jobs": lambda client: client.jobs(),
    "cancel": lambda client: client.cancel("waits"),
    "fetch": lambda client: client.fetch("done"),
    "whole": lambda client: client.status(whole=True),
}


def heedless(monkeypatch):
    """A client that asks although its greeting objects, so that the daemon itself must refuse."""
    ignored = property(lambda line: None, lambda line, objection: None)
    monkeypatch.setattr(ClientConnection, "objection", ignored, raising=False)


@pytest.mark.parametrize("asks_anyway", [pytest.param(False, marks=pytest.mark.slow), True])
async def test_with_tls_all_but_the_status_needs_the_agents_own_certificate(
    served, tmp_path, monkeypatch, asks_anyway
):
    issue_certificates(["a0", "a1"], tmp_path)
    own = [tmp_path / "a0", tmp_path / "a1"]
    first = served("a0", 2, tls=own[0])
    swarm = [first, served("a1", 2, tls=own[1], join=first.address)]
    done = await outcomes(hand(swarm[k], "done", BLOCKS[k], tls=own[k]) for k in range(2))
    waiting = hand(first, "waits", BLOCKS[0], tls=own[0])
    await eventually(lambda: first.server._pending)
    if asks_anyway:
        heedless(monkeypatch)
    with Client(first.address, own[1], timeout=WAIT) as other:
        for request in GUARDED.values():
            with pytest.raises(InputError, match="only with the certificate of a0, not of a1"):
                request(other)
            assert other.status()["name"] == "a0"
    with Client(first.address, timeout=WAIT) as plain:
        for request in GUARDED.values():
            with pytest.raises(InputError, match="requires TLS"):
                request(plain)
    assert [row["state"] for row in await ask(first, "jobs", tls=own[0])] == ["waiting", "finished"]
    assert is_right([await ask(first, "fetch", "done", tls=own[0]), done[1]], BLOCKS)
    assert (await ask(first, "status", whole=True, tls=own[0]))["unreachable"] == []
    assert await ask(first, "cancel", "waits", tls=own[0])
    with pytest.raises(SwarmError, match="cancelled at a0"):
        await waiting


async def test_a_client_with_tls_is_told_of_a_daemon_without(served, tmp_path):
    issue_certificates(["a0"], tmp_path)
    with pytest.raises(InputError, match="plain text"):
        await ask(served("a0", 1), "jobs", tls=tmp_path / "a0")


@pytest.mark.slow
def test_without_tls_all_but_the_status_needs_the_daemons_own_machine(daemon, tmp_path):
    (path,) = save(chain(1), tmp_path)
    with network(["home", "away"]) as hosts:
        home, away = hosts.values()
        at = f"{home.ip}:7001"
        how = ("--serve", "--name", "a0", "--agents", 1, "--listen", at, "--insecure")
        daemon(*how, prefix=home.command([])).logs("Listening on")
        for request, at_home in [
            (("submit", path, "--to", at, "--job", "done"), 0),
            (("fetch", "--to", at, "--job", "done"), 0),
            (("jobs", at), 0),
            (("status", at, "--whole"), 0),
            (("cancel", "--to", at, "--job", "done"), 2),
        ]:
            allowed, refused = (host.run([*COMMAND, *request]) for host in (home, away))
            assert (allowed.returncode, "own machine" in allowed.stderr) == (at_home, False)
            assert (refused.returncode, refused.stdout) == (2, "")
            assert "only from its own machine" in refused.stderr
        assert away.run([*COMMAND, "status", at]).returncode == 0
