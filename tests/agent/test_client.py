"""`Client`, against daemons in this process."""

import socket
import threading

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

from dcg_net import Block, Client, InputError, SwarmError
from dcg_net.agent.serving import handler
from dcg_net.agent.serving.client_connection import ClientConnection
from tests.agent.calls import outcomes
from tests.agent.servers import comes_to, is_right
from tests.clients import hand, in_thread
from tests.daemons import WAIT
from tests.problems import chain, random_blocks

(BLOCK,) = chain(1)


@pytest.fixture
def alone(served):
    return served("a0", 1)


@pytest.fixture
def client(alone):
    with Client(alone.address, timeout=WAIT) as made:
        yield made


@pytest.fixture
def dials(monkeypatch):
    made, dial = [], socket.create_connection
    monkeypatch.setattr(socket, "create_connection", lambda *a: made.append(dial(*a)) or made[-1])
    return made


def solves(client, block, job="job"):
    return is_right([client.submit(block, job)], [block])


def test_one_connection_serves_every_request_and_refusal(client, dials):
    assert client.jobs() == []
    result = client.submit(BLOCK, job="step-17", x0=None)
    with pytest.raises(InputError, match="no result of a job step-18"):
        client.fetch("step-18")
    assert client.cancel("step-18") is False
    again = client.fetch("step-17")
    assert (again.x.tobytes(), again.report()) == (result.x.tobytes(), result.report())
    assert (again.job, client.status()["phase"]) == ("step-17", "idle")
    assert client.status(whole=True)["unreachable"] == []
    assert is_right([result], [BLOCK])
    client.close()
    assert [connection.fileno() for connection in dials] == [-1]


def test_a_daemon_that_takes_no_jobs_says_so_once_for_each_request(served):
    with Client(served("a0", 1, options=False).address, timeout=WAIT) as client:
        for request in (lambda: client.submit(BLOCK, "j"), lambda: client.fetch("j"), client.jobs):
            with pytest.raises(InputError, match="start it with --serve"):
                request()
            assert client.status()["name"] == "a0"


def test_a_restarted_daemon_is_dialed_again_and_gets_the_whole_block(served, reserve):
    address = reserve()
    with Client(address, timeout=WAIT) as client:
        for k in range(3):
            with pytest.raises(SwarmError, match="connection refused"):
                client.status()
            for life in range(2):
                daemon = served("a0", 1, listen=address)
                assert solves(client, BLOCK.with_rhs(BLOCK.s + k + life))
                daemon.stop()


def test_only_a_new_s_is_sent_while_the_matrix_stays(client, monkeypatch):
    sent, ask = [], ClientConnection.ask
    monkeypatch.setattr(ClientConnection, "ask", lambda *a: sent.append(len(a[1])) or ask(*a))
    (first,), (other,) = chain(1, 50), chain(1, 50, seed=1)
    for block, is_whole in [
        (first, True),
        (first.with_rhs(other.s), False),
        (Block(first.indices, first.S.copy(), -first.s), False),
        (other, True),
        (Block(other.indices[::-1], other.S, other.s), True),
        (Block(other.indices, sparse.csr_array(other.S), other.s), True),
        (first, True),
    ]:
        assert solves(client, block)
        assert (sent[-1] > 8 * 50 * 50) == is_whole


@pytest.mark.parametrize(
    ("mistake", "cause"),
    [
        ({"x0": [1]}, "x0 has 1 entries"),
        ({"x0": [np.nan] * 6}, "x0 holds nan"),
        ({"name": "a9"}, "--name says a9"),
        ({"name": object()}, "cannot be sent"),
        ({"job": "\ud800"}, "id is text"),
        ({"deadline": -1}, "deadline must"),
        ({"job": None}, "id is text"),
        ({"block": [BLOCK]}, "takes a Block"),
        ({"block": Block(BLOCK.indices, aslinearoperator(BLOCK.S), BLOCK.s)}, "LinearOperator"),
    ],
)
def test_after_a_mistake_the_next_job_has_its_own_matrix(client, mistake, cause):
    assert solves(client, chain(1, seed=1)[0])
    with pytest.raises(InputError, match=cause):
        client.submit(**{"block": BLOCK, "job": "job", **mistake})
    assert solves(client, BLOCK)


@pytest.mark.parametrize("job", [17, np.int64(17), "", "é\n", "\udcff", "x" * 5000])
def test_any_text_or_number_is_an_id(client, job):
    assert solves(client, BLOCK, job)
    assert client.fetch(job).job == str(job)
    assert [row["job"] for row in client.jobs()] == [str(job)]
    assert client.cancel(job) is False


def test_a_start_is_used(client):
    assert client.submit(BLOCK, "job", np.linalg.solve(BLOCK.S, BLOCK.s)).iterations == 0


def test_a_large_block_arrives_whole(client):
    (block,) = chain(1, 600)
    assert solves(client, block)


async def test_threads_share_a_client_and_each_gets_its_own_answers(client, dials):
    start = threading.Barrier(4)

    def work(k):
        start.wait(WAIT)
        blocks = random_blocks([range(3 + k)] * 3, seed=k)
        return all(solves(client, blocks[n // 4], f"{k}-{n}") for n in range(12))

    assert await outcomes(in_thread(lambda k=k: work(k)) for k in range(4)) == [True] * 4
    assert len(dials) <= 4


async def test_one_thread_cancels_what_another_waits_for(served):
    daemon = served("a0", 2)
    with Client(daemon.address, timeout=WAIT) as client:
        waiting = in_thread(lambda: client.submit(BLOCK, "job"))
        await comes_to("waiting", daemon, "job")
        assert client.cancel("job") is True
        with pytest.raises(SwarmError, match="cancelled at a0"):
            await waiting


async def test_a_connection_that_is_busy_at_the_close_ends_with_its_call(served, dials):
    daemon = served("a0", 2)
    with Client(daemon.address, timeout=WAIT) as client:
        waiting = in_thread(lambda: client.submit(BLOCK, "job"))
        await comes_to("waiting", daemon, "job")
    with Client(daemon.address, timeout=WAIT) as other:
        assert other.cancel("job")
    assert isinstance((await outcomes([waiting]))[0], SwarmError)
    assert {connection.fileno() for connection in dials} == {-1}


async def test_idle_connections_make_room_and_their_clients_come_back(serving, monkeypatch):
    monkeypatch.setattr(handler, "MAX_CLIENTS", 2)
    swarm, blocks = serving(2), chain(2)
    waiting = hand(swarm[0], "job", blocks[0])
    await comes_to("waiting", swarm[0], "job")
    clients = [Client(swarm[0].address, timeout=WAIT) for _ in range(8)]
    assert [client.status()["name"] for client in clients * 2] == ["a0"] * 16
    assert is_right(await outcomes([waiting, hand(swarm[1], "job", blocks[1])]), blocks)
    for client in clients:
        client.close()


def test_a_daemon_that_is_silent_is_given_up():
    with socket.create_server(("127.0.0.1", 0)) as mute:
        client = Client(f"127.0.0.1:{mute.getsockname()[1]}", timeout=0.05)
        with pytest.raises(SwarmError, match=r"silent for 0\.05 s"):
            client.submit(BLOCK, "job")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"address": "7001"}, "not HOST:PORT"),
        ({"timeout": 0}, "timeout"),
        ({"timeout": float("nan")}, "timeout"),
        ({"tls": "no such folder"}, "no such folder"),
    ],
)
def test_bad_arguments(arguments, cause):
    with pytest.raises(InputError, match=cause):
        Client(**{"address": "127.0.0.1:1", **arguments})
